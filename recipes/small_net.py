"""An MLP or a convolutional net on your own file.

python recipes/small_net.py --model convnet --data FILE --out DIR
torchrun --standalone --nproc-per-node 4 recipes/small_net.py --data FILE --out DIR
torchrun --standalone --nproc-per-node 4 recipes/small_net.py --own-data --data site{rank}.csv
"""

import argparse
from functools import partial
from typing import Any

import torch
from common import experiment, models
from common.data import Data
from common.experiment import Method, positive
from torch import Tensor, nn

import torchdec


def make_model(args: argparse.Namespace, data: Data) -> nn.Module:
    if data.is_sparse:
        raise ValueError(
            f"{data.examples:,} rows of {data.x.shape[1]:,} features are too many for the nets, "
            "which need them dense. Use logistic_regression.py, which keeps them sparse."
        )
    features, classes = data.x.shape[1], len(data.classes)
    if args.model == "mlp":
        return models.mlp(features, classes)
    return models.convnet(features, classes, data.image)


def choose(args: argparse.Namespace, model: nn.Module, data: Data, shards: list[Tensor]) -> Method:
    lr, steps = args.lr or (3e-3 if args.method == "adamw" else 0.03), args.steps or 600

    def adamw(model: nn.Module, **options: Any) -> torchdec.Decentralized:
        return torchdec.Decentralized(torch.optim.AdamW(model.parameters(), lr), **options)

    stm = partial(torchdec.DecentralizedSTM, lr=lr, weight_decay=5e-4)
    make = partial(adamw if args.method == "adamw" else stm, local_steps=args.local_steps)
    return Method(make, [args.batch] * steps, {"lr": lr, "steps": steps}, weighted=args.own_data)


if __name__ == "__main__":
    parser = experiment.parser(__doc__, "small_net", ["stm", "adamw"])
    add = parser.add_argument
    add("--model", choices=["mlp", "convnet"], default="mlp", help="the net")
    add("--lr", type=positive(float), help="the first rate of a cosine; else the method's usual")
    add("--batch", type=positive(int), default=32, help="on each node")
    add("--local-steps", type=positive(int), default=1, help="between exchanges")
    experiment.main(parser, make_model, choose)

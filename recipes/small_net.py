"""An MLP or a convolutional net on your own file.

python recipes/small_net.py --model convnet --data FILE --out DIR
torchrun --standalone --nproc-per-node 4 recipes/small_net.py --data FILE --out DIR
"""

import argparse
import math
from functools import partial
from typing import Any

import torch
from common import experiment
from common.data import Data
from common.experiment import Method, positive
from torch import Tensor, nn

import torchdec


def make_model(args: argparse.Namespace, data: Data) -> nn.Module:
    if data.is_sparse:
        raise ValueError(
            f"{len(data.y):,} rows of {data.x.shape[1]:,} features are too many for the nets, "
            "which need them dense. Use logistic_regression.py, which keeps them sparse."
        )
    features, classes = data.x.shape[1], len(data.classes)
    if args.model == "mlp":
        hidden = nn.Linear(features, 128), nn.ReLU(), nn.Linear(128, 64), nn.ReLU()
        return nn.Sequential(*hidden, nn.Linear(64, classes))
    image = data.image or (math.isqrt(features),) * 2
    if len(image) != 2 or math.prod(image) != features:
        raise ValueError(
            f"a convolutional net needs grey images, and {features} features are no square. "
            "Use --model mlp."
        )
    layers = [nn.Unflatten(1, (1, *image))]
    for before, after in ((1, 16), (16, 32)):
        layers += [nn.Conv2d(before, after, 3, stride=2, padding=1), nn.ReLU()]
    pixels = math.prod(math.ceil(side / 4) for side in image)
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(32 * pixels, classes))


def choose(args: argparse.Namespace, model: nn.Module, data: Data, shards: list[Tensor]) -> Method:
    lr, steps = args.lr or (3e-3 if args.method == "adamw" else 0.03), args.steps or 600

    def adamw(model: nn.Module, **options: Any) -> torchdec.Decentralized:
        return torchdec.Decentralized(torch.optim.AdamW(model.parameters(), lr), **options)

    stm = partial(torchdec.DecentralizedSTM, lr=lr, weight_decay=5e-4)
    make = partial(adamw if args.method == "adamw" else stm, local_steps=args.local_steps)
    return Method(make, [args.batch] * steps, {"lr": lr, "steps": steps})


if __name__ == "__main__":
    parser = experiment.parser(__doc__, "small_net", ["stm", "adamw"])
    add = parser.add_argument
    add("--model", choices=["mlp", "convnet"], default="mlp", help="the net")
    add("--lr", type=positive(float), help="the first rate of a cosine; else the method's usual")
    add("--batch", type=positive(int), default=32, help="on each node")
    add("--local-steps", type=positive(int), default=1, help="between exchanges")
    experiment.main(parser, make_model, choose)

"""Logistic regression on your own file, with no rate to tune.

python recipes/logistic_regression.py --data FILE --out DIR
torchrun --standalone --nproc-per-node 4 recipes/logistic_regression.py --data FILE --out DIR

With `--own-data --data site{rank}.csv`, each rank reads a file of its own.
"""

import argparse
import math
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from common import experiment, scores, sparse
from common.data import Data
from common.experiment import Method, positive
from torch import Tensor, nn

import torchdec

# The default l2 keeps L/mu under this, and with it the steps under a thousand.
MAX_CONDITION = 1e4
POWER_STEPS = 100


def make_model(args: argparse.Namespace, data: Data) -> nn.Module:
    model = nn.Linear(data.x.shape[1], len(data.classes) if len(data.classes) > 2 else 1)
    for param in model.parameters():
        nn.init.zeros_(param)
    return model


def curvature(data: Data) -> float:
    """A logit's is at most 1/4, and a softmax's 1/2."""
    return 1 / 2 if len(data.classes) > 2 else 1 / 4


def smoothness(data: Data, shards: list[Tensor]) -> float:
    """The largest of the nodes'."""

    def largest_eigenvalue(shard: Tensor) -> float:
        if data.is_sparse:
            return sparse.largest_eigenvalue(data.x[shard.numpy()])
        x = F.pad(data.x[shard], (0, 1), value=1.0)
        return torch.linalg.eigvalsh(x.T @ x if len(x) > x.shape[1] else x @ x.T)[-1].item()

    largest = max(data.sites.gather([largest_eigenvalue(rows) for rows in shards if len(rows)]))
    return curvature(data) * largest * len(shards) / data.examples


def pooled_smoothness(data: Data) -> float:
    """That of all sites' examples on one node, by the power method."""
    x = data.x if data.is_sparse else data.x.numpy()
    vector = torch.rand(x.shape[1] + 1, generator=torch.Generator().manual_seed(0))
    for _ in range(POWER_STEPS):
        vector = (vector / vector.norm()).numpy()
        logits = x @ vector[:-1] + vector[-1]
        vector = data.sites.sum(F.pad(torch.from_numpy(x.T @ logits), (0, 1), value=logits.sum()))
    return curvature(data) * vector.norm().item() / data.examples


def default_l2(data: Data, L: float) -> float:
    """It must not grow because one site is larger than the others, or unlike them."""
    if data.sites.size > 1 and 1 / data.examples < L / MAX_CONDITION:
        L = pooled_smoothness(data)
    return max(1 / data.examples, L / MAX_CONDITION)


def noise(model: nn.Module, data: Data) -> float:
    """The sigma of one example's gradient, as a mean over the sites."""
    examples = sparse.sample(data.x, data.y) if data.is_sparse else (data.x, data.y)
    sigma = torchdec.estimate_sigma(
        model, lambda *pair: scores.losses(*pair).mean(), examples, examples=300
    )
    share = torch.tensor(sigma**2 * len(data.y) / data.examples, dtype=torch.float64)
    return data.sites.sum(share).sqrt().item()


def choose(args: argparse.Namespace, model: nn.Module, data: Data, shards: list[Tensor]) -> Method:
    L = smoothness(data, shards)
    mu = args.l2 or default_l2(data, L)
    L, sigma = L + mu, noise(model, data)
    steps = args.steps or max(100, math.ceil(math.sqrt(L / mu) * math.log(1e4)))
    batches: list[int | None] = [None] * steps
    if args.batches == "scheduled":
        # A batch that would outgrow the data is cheaper, and better, as the exact gradient.
        largest = max(data.sizes if args.own_data else map(len, shards))
        schedule = torchdec.BatchSchedule.bstm(
            L=L, mu=mu, sigma=sigma, eps=args.eps, steps=steps, nodes=len(shards), scale=0.1
        )
        batches = [size if size < largest else None for size in schedule]

    def penalised(model: nn.Module, network: torchdec.Network, **options: Any) -> Any:
        penalty = torchdec.QuadraticPenalty.for_eps(
            args.eps, network.topology, gradient_bound=sigma
        )
        return stm(model, L=L, mu=mu, network=network, penalty=penalty, **options)

    stm = partial(torchdec.DecentralizedSTM, weight_decay=mu)
    makers = {
        "stm": partial(stm, L=L, mu=mu),
        "penalty": penalised,
        "sgd": partial(stm, lr=0.4 / L),
    }
    return Method(makers[args.method], batches, {"L": L, "mu": mu, "sigma": sigma, "steps": steps})


if __name__ == "__main__":
    parser = experiment.parser(__doc__, "logistic_regression", ["stm", "penalty", "sgd"])
    add = parser.add_argument
    add("--l2", type=positive(float), help="the ridge term, which is mu; else from the data")
    add("--batches", choices=["full", "scheduled"], default="full", help="all, or growing samples")
    add("--eps", type=positive(float), default=0.01, help="the error for the penalty and schedule")
    experiment.main(parser, make_model, choose)

"""Count the gradients that the defaults need on a9a sorted by label, beside centralized STM.

python benchmarks/convergence.py --data a9a

a9a is in the LIBSVM collection: UCI Adult, by Becker and Kohavi, as prepared by Platt.
"""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import networkx as nx
import torch
from report import table, verdict
from sklearn.datasets import load_svmlight_file
from torch import Tensor
from tqdm import tqdm

import torchdec

NODES, CONDITION, TOLERANCE, LIMIT = 16, 1000, 1e-6, 3000
L1_WEIGHT = 1e-3


class Problem:
    """Logistic regression with an L2 term, in float64, and a node's share of the rows each."""

    def __init__(self, path: Path) -> None:
        features, labels = load_svmlight_file(str(path))
        features, labels = torch.from_numpy(features.toarray()), torch.from_numpy(labels)
        signs = torch.where(labels == labels.max(), 1.0, -1.0)
        order = signs.argsort(stable=True)[: len(signs) // NODES * NODES].view(NODES, -1)
        self.rows = (signs[:, None] * features)[order]
        curvature = torch.linalg.matrix_norm(self.rows, 2).max().item() ** 2 / (4 * order.shape[1])
        self.mu = curvature / (CONDITION - 1)
        self.L = curvature + self.mu

    def gradients(self, w: Tensor) -> Tensor:
        slopes = torch.sigmoid(-self.rows @ w[:, :, None])
        return self.mu * w - (slopes.mT @ self.rows)[:, 0] / self.rows.shape[1]

    def zeros(self) -> Tensor:
        return torch.zeros_like(self.rows[:, 0])


def centralized(problem: Problem, l1: float) -> Iterator[Tensor]:
    """Algorithm 1 of Dvinskikh and Gasnikov on the mean loss, written without torchdec."""
    L, mu, total = problem.L, problem.mu, 0.0
    x = u = problem.zeros()[0]
    while True:
        b = 1 + total * mu
        alpha = (b + math.sqrt(b * b + 4 * L * total * b)) / (2 * L)
        total += alpha
        y = torch.lerp(x, u, alpha / total)
        step = alpha / (1 + total * mu)
        g = problem.gradients(y.expand(NODES, -1)).mean(dim=0)
        u = torch.nn.functional.softshrink(u - step * (g + mu * (u - y)), step * l1)
        x = torch.lerp(x, u, alpha / total)
        yield x


def decentralized(problem: Problem, network: torchdec.Network, **options: Any) -> Iterator[Tensor]:
    w = problem.zeros().requires_grad_()
    optimizer = torchdec.DecentralizedSTM(
        [w], L=problem.L, mu=problem.mu, network=network, **options
    )
    while True:
        w.grad = problem.gradients(w.detach())
        optimizer.step()
        with optimizer.solution():
            x = w.detach().clone()
        yield x


def gradients_needed(iterates: Iterator[Tensor], optimum: Tensor) -> float:
    for count, x in zip(range(1, LIMIT + 1), iterates, strict=False):
        if (x - optimum).norm(dim=-1).max() <= TOLERANCE * optimum.norm():
            return count
    return math.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="a9a, in LIBSVM's format")
    problem = Problem(parser.parse_args().data)
    topologies = {
        "ring": "ring",
        "star": "star",
        "one-peer": "one-peer",
        "changing random": lambda round: nx.gnp_random_graph(NODES, 0.15, seed=round),
    }
    rows, ratios = [], []
    for term, l1 in {"none": 0.0, "L1": L1_WEIGHT}.items():
        # 2,000 steps at this condition number leave only rounding.
        *_, (_, optimum) = zip(range(2000), centralized(problem, l1), strict=False)
        baseline = gradients_needed(centralized(problem, l1), optimum)
        rows.append(["centralized STM", term, baseline, "1.00", ""])
        for name, topology in tqdm(topologies.items(), desc=f"prox {term}", leave=False):
            network = torchdec.simulate(topology, NODES)
            iterates = decentralized(problem, network, prox=torchdec.L1(l1) if l1 else None)
            count = gradients_needed(iterates, optimum)
            ratios.append(count / baseline)
            rows.append([name, term, count, f"{ratios[-1]:.2f}", network.stats.rounds])
    table(["graph", "prox", "gradients", "ratio", "rounds"], rows)
    verdict({f"at most 1.2 times the gradients: {max(ratios):.2f}": max(ratios) <= 1.2})


if __name__ == "__main__":
    main()

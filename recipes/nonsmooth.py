"""A linear SVM and least absolute deviations, beside decentralized subgradient descent.

python recipes/nonsmooth.py

The examples are sorted by their target, so that the nodes disagree.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from common import plots
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import QuantileRegressor
from sklearn.svm import LinearSVC
from torch import Tensor
from tqdm import tqdm

import torchdec

METHODS = {"Sliding": torchdec.Sliding, "MSPD": torchdec.MSPD}


class Problem(NamedTuple):
    """Node i's loss is the mean of `kink(A_i w − b_i)`, plus `(mu/2)‖w‖²`."""

    A: Tensor
    b: Tensor
    kink: Callable[[Tensor], Tensor]
    mu: float
    optimum: Tensor

    def loss(self, w: Tensor) -> Tensor:
        errors = (self.A @ w[:, :, None])[:, :, 0] - self.b
        return self.kink(errors).mean(dim=1).sum() + self.mu / 2 * w.square().sum()

    def error(self, w: Tensor) -> float:
        """The worst node's mean loss, above the least."""
        least, *losses = (self.loss(row.expand_as(w)) for row in [self.optimum, *w.detach()])
        return float(max(losses) - least) / len(w)

    def constants(self) -> tuple[Tensor, float]:
        """Each node's Lipschitz bound, and the radius. In earnest, the radius is a guess."""
        radius = self.optimum.norm().item()
        spread = torch.linalg.matrix_norm(self.A, 2) / math.sqrt(self.A.shape[1])
        return spread + self.mu * radius, radius


def shards(load: Callable[..., Any], nodes: int) -> tuple[Tensor, Tensor]:
    x, y = (torch.tensor(array).double() for array in load(return_X_y=True))
    order = y.argsort(stable=True)[: len(y) // nodes * nodes].view(nodes, -1)
    return F.normalize(F.pad((x - x.mean(0)) / x.std(0), (0, 1), value=1), dim=1)[order], y[order]


def svm(nodes: int, mu: float = 0.05) -> Problem:
    x, y = shards(load_breast_cancer, nodes)
    peer = LinearSVC(C=1 / (mu * y.numel()), loss="hinge", fit_intercept=False, tol=1e-8)
    optimum = torch.tensor(peer.fit(x.flatten(0, 1), y.flatten()).coef_[0])
    return Problem((1 - 2 * y)[:, :, None] * x, -torch.ones_like(y), torch.relu, mu, optimum)


def deviations(nodes: int) -> Problem:
    x, y = shards(load_diabetes, nodes)
    y = (y - y.mean()) / y.std()
    peer = QuantileRegressor(alpha=0, fit_intercept=False).fit(x.flatten(0, 1), y.flatten())
    return Problem(x, y, torch.abs, 0.0, torch.tensor(peer.coef_))


def start(problem: Problem) -> Tensor:
    return torch.zeros_like(problem.A[:, 0], requires_grad=True)


def planned(problem: Problem, kind: Any, topology: str, eps: float) -> tuple[int, int, float]:
    """The rounds, the subgradients and the error of one run."""
    w, network = start(problem), torchdec.simulate(topology, len(problem.A))
    optimizer = kind([w], *problem.constants(), eps, problem.mu, network=network)
    for _ in tqdm(range(optimizer.budget.steps), f"{kind.__name__}, eps {eps}", leave=False):
        optimizer.step(lambda: problem.loss(w).backward())
    return optimizer.budget.rounds, optimizer.budget.gradients, problem.error(w)


def descent(problem: Problem, topology: str, steps: int) -> Iterator[tuple[int, int, float]]:
    """Subgradient descent with textbook steps. A node's answer is its weighted mean."""
    w, network = start(problem), torchdec.simulate(topology, len(problem.A))
    optimizer = torchdec.DecentralizedSTM([w], 0.0, momentum=0, overlap=False, network=network)
    (lipschitz, radius), mean = problem.constants(), w.detach().clone()
    for t in tqdm(range(1, steps + 1), "subgradient descent", leave=False):
        lr = 2 / (problem.mu * (t + 1)) if problem.mu else radius / lipschitz.max() / math.sqrt(t)
        optimizer.param_groups[0]["lr"] = lr
        optimizer.zero_grad()
        optimizer.step(lambda: problem.loss(w).backward())
        mean.lerp_(w.detach(), 2 / (t + 1))
        if t.bit_count() == 1 or t == steps:
            yield t, t, problem.error(mean)


def main() -> None:
    parser = plots.parser(__doc__, "nonsmooth")
    parser.add_argument("--nodes", type=int, default=16, help="simulated nodes")
    parser.add_argument("--topology", default="ring", help="a fixed graph")
    parser.add_argument("--eps", type=float, nargs="+", default=[0.32, 0.16, 0.08, 0.04])
    args = parser.parse_args()
    figures = {}
    for title, make in {"svm": svm, "least_deviations": deviations}.items():
        problem = make(args.nodes)
        runs = {
            name: list(map(partial(planned, problem, kind, args.topology), args.eps))
            for name, kind in METHODS.items()
        }
        longest = max(run[-1][1] for run in runs.values())
        runs["subgradient descent"] = list(descent(problem, args.topology, longest))
        figure, axes = plots.subplots(2)
        for name, run in runs.items():
            rounds, gradients, errors = zip(*run, strict=True)
            for axis, work in zip(axes, (rounds, gradients), strict=True):
                axis.loglog(work, errors, "o-" if name in METHODS else "k--", label=name)
                if name in METHODS:
                    colour = axis.lines[-1].get_color()
                    axis.loglog(work, args.eps, ":", color=colour, label=f"{name}'s bound, eps")
            print(f"{title}, {name}: error {errors[-1]:.2g} after {rounds[-1]} rounds")
        axes[0].set(xlabel="rounds", ylabel="worst node's error")
        axes[1].set(xlabel="subgradients on a node", ylabel="worst node's error")
        axes[0].legend(fontsize=8)
        figure.suptitle(title.replace("svm", "linear SVM").replace("_", " absolute "))
        figures[title] = figure
    plots.save_all(args, **figures)


if __name__ == "__main__":
    main()

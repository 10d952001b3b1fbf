"""Our methods on the worst-case functions, beside what no method can beat.

python recipes/lower_bounds.py
"""

from typing import Any

import torch
from common import plots
from tqdm import tqdm

import torchdec

NONSMOOTH = {"Sliding": torchdec.Sliding, "MSPD": torchdec.MSPD}
SMOOTH = {
    "STM, Exact": {},
    "STM, penalty": {"penalty": torchdec.QuadraticPenalty(1e6)},
    "STM, tree average": {"consensus": torchdec.TreeAverage()},
}


def start(nodes: int, dimension: int) -> torch.Tensor:
    return torch.zeros(nodes, dimension, dtype=torch.float64, requires_grad=True)


def smooth(axis: Any, topology: torchdec.Topology, rounds: int, mu: float) -> None:
    case = torchdec.SmoothWorstCase(topology, rounds, mu=mu)
    for name, hooks in SMOOTH.items():
        network, x = torchdec.simulate(topology), start(topology.size, case.dimension)
        optimizer = torchdec.DecentralizedSTM([x], L=case.L, mu=mu, network=network, **hooks)
        points = []
        while network.stats.rounds < rounds:
            optimizer.zero_grad()
            optimizer.step(lambda x=x, nodes=network.nodes: case.loss(x, nodes).backward())
            with optimizer.solution():
                points.append((network.stats.rounds, case.error(x)))
        axis.plot(*zip(*points, strict=True), label=name)
        report(f"mu={mu:g}, {name}", min(e / max(case.lower_bound(r), 1e-15) for r, e in points))
    ticks = range(1, rounds + 1)
    axis.plot(ticks, list(map(case.lower_bound, ticks)), "k--", label="lower bound")
    title = "smooth, strongly convex" if mu else "smooth"
    axis.set(title=title, xscale="linear" if mu else "log", yscale="log")


def nonsmooth(axis: Any, topology: torchdec.Topology, errors: list[float]) -> None:
    """Each run gets the function that is hardest for its own budget."""
    lipschitz, bounds = torchdec.NonsmoothWorstCase(topology, 1).lipschitz, []
    for colour, (name, kind) in enumerate(NONSMOOTH.items()):
        points = []
        for eps in tqdm(errors, name, leave=False):
            network = torchdec.simulate(topology)
            budget = kind([start(topology.size, 1)], lipschitz, 1.0, eps, network=network).budget
            case = torchdec.NonsmoothWorstCase(topology, budget.rounds, budget.gradients)
            x = start(topology.size, case.dimension)
            optimizer = kind([x], lipschitz, case.radius, eps, network=network)
            while not optimizer.done:
                optimizer.step(lambda x=x, c=case, nodes=network.nodes: c.loss(x, nodes).backward())
            points.append(
                (budget.rounds, case.error(x), case.lower_bound(budget.rounds, budget.gradients))
            )
        rounds, reached, _ = zip(*points, strict=True)
        axis.loglog(rounds, reached, "o-", color=f"C{colour}", label=name)
        axis.loglog(rounds, errors, ":", color=f"C{colour}", label=f"{name}'s eps")
        report(name, min(error / bound for _, error, bound in points))
        bounds += [(r, bound) for r, _, bound in points]
    axis.loglog(*zip(*sorted(bounds), strict=True), "k--", label="lower bound")
    axis.set(title="non-smooth")
    axis.tick_params(which="minor", labelbottom=False)


def report(name: str, ratio: float) -> None:
    print(f"{name}: never below {ratio:.2f} times the lower bound")


def main() -> None:
    parser = plots.parser(__doc__, "lower_bounds")
    parser.add_argument("--nodes", type=int, default=5, help="on a path")
    parser.add_argument("--rounds", type=int, default=1000, help="for the smooth functions")
    parser.add_argument("--eps", type=float, nargs="+", default=[0.32, 0.16, 0.08, 0.04, 0.02])
    args = parser.parse_args()
    topology = torchdec.Topology("path", args.nodes)
    figure, axes = plots.subplots(3)
    smooth(axes[0], topology, args.rounds, mu=0.0)
    smooth(axes[1], topology, args.rounds, mu=4e-4)
    nonsmooth(axes[2], topology, args.eps)
    for axis in axes:
        axis.set(xlabel="rounds", ylabel="best node's error")
        axis.legend(fontsize=8)
    plots.save_all(args, plot=figure)


if __name__ == "__main__":
    main()

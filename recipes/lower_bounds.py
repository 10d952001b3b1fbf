"""Our methods on the worst-case functions, beside what no method can beat.

python recipes/lower_bounds.py

plot.png has the bounds for a path whose two end nodes hold the whole loss. local.png has those in
terms of each node's own constants, Theorems 14 to 17 of Scaman et al., on the hardest graph of a
given mixing time. For those, it prints how many times the bound's rounds each method needs.
"""

import bisect
from collections.abc import Callable, Iterator
from typing import Any

import torch
from common import plots
from matplotlib.ticker import LogLocator
from tqdm import tqdm

import torchdec

NONSMOOTH = {"Sliding": torchdec.Sliding, "MSPD": torchdec.MSPD}
SMOOTH = {
    "STM, Exact": {},
    "STM, penalty": {"penalty": torchdec.QuadraticPenalty(1e6)},
    "STM, tree average": {"consensus": torchdec.TreeAverage()},
}
CURVATURES = {"smooth": 0.0, "smooth, strongly convex": 4e-4}
# A smaller error is mostly rounding.
FLOOR = 1e-13


def start(nodes: int, dimension: int) -> torch.Tensor:
    return torch.zeros(nodes, dimension, dtype=torch.float64, requires_grad=True)


def run(
    case: Any, topology: torchdec.Topology, pick: Callable[..., float], kind: Any, **options: Any
) -> Iterator[tuple[int, float]]:
    """After each step, the rounds so far, and the `min` or `max` of the nodes' errors."""
    network, x = torchdec.simulate(topology), start(topology.size, case.dimension)
    optimizer = kind([x], network=network, **options)
    while not getattr(optimizer, "done", False):
        optimizer.zero_grad()
        optimizer.step(lambda: case.loss(x, network.nodes).backward())
        with optimizer.solution():
            error = pick(map(case.error, x))
        yield network.stats.rounds, error


def smooth(axis: Any, topology: torchdec.Topology, rounds: int, title: str, local: bool) -> None:
    mu = CURVATURES[title]
    case = torchdec.SmoothWorstCase(topology, rounds, mu=mu, spread=local)
    for name, hooks in SMOOTH.items():
        points, options = [], {"L": case.L, "mu": mu, **hooks}
        for point in run(
            case, topology, max if local else min, torchdec.DecentralizedSTM, **options
        ):
            points.append(point)
            if point[0] >= rounds or point[1] < FLOOR:
                break
        axis.plot(*zip(*points, strict=True), label=name)
        if local:
            taken, error = min(points, key=lambda point: point[1])
            least = bisect.bisect_left(range(taken), -error, key=lambda r: -case.lower_bound(r))
            report_rounds(f"{title}, {name}", error, taken, least)
        else:
            ratios = (e / max(case.lower_bound(r), 1e-15) for r, e in points)
            report_error(f"mu={mu:g}, {name}", min(ratios))
    ticks = range(1, rounds + 1)
    axis.plot(ticks, list(map(case.lower_bound, ticks)), "k--", label="lower bound")
    axis.set(title=title, xscale="linear" if mu else "log", yscale="log")


def nonsmooth(axis: Any, topology: torchdec.Topology, errors: list[float]) -> None:
    """Each run gets the function that is hardest for its own budget."""
    bounds, lipschitz = [], torchdec.NonsmoothWorstCase(topology, 1).lipschitz
    for colour, (name, kind) in enumerate(NONSMOOTH.items()):
        points = []
        for eps in tqdm(errors, name, leave=False):
            budget = plan(kind, topology, lipschitz, eps)
            case = torchdec.NonsmoothWorstCase(topology, budget.rounds, budget.gradients)
            *_, last = run(case, topology, min, kind, lipschitz=lipschitz, radius=1.0, eps=eps)
            points.append((*last, case.lower_bound(budget.rounds, budget.gradients)))
        rounds, reached, _ = zip(*points, strict=True)
        axis.loglog(rounds, reached, "o-", color=f"C{colour}", label=name)
        axis.loglog(rounds, errors, ":", color=f"C{colour}", label=f"{name}'s eps")
        report_error(name, min(error / bound for _, error, bound in points))
        bounds += [(r, bound) for r, _, bound in points]
    axis.loglog(*zip(*sorted(bounds), strict=True), "k--", label="lower bound")


def nonsmooth_local(axis: Any, topology: torchdec.Topology, trips: list[int]) -> None:
    """Each function has an error that takes `2 · trips` crossings. Methods run until they beat it.

    The functions are strongly convex too, but knowing that changes no plan at these errors.
    """
    distance = torchdec.NonsmoothWorstCase(topology, 1, spread=True).distance
    least = [2 * count * distance for count in trips]
    cases = [torchdec.NonsmoothWorstCase(topology, r - 1, spread=True) for r in least]
    errors = [case.lower_bound(r - 1) for case, r in zip(cases, least, strict=True)]
    for colour, (name, kind) in enumerate(NONSMOOTH.items()):
        taken, planned = [], []
        for case, eps in zip(tqdm(cases, name, leave=False), errors, strict=True):
            points = run(case, topology, max, kind, lipschitz=case.lipschitz, radius=1.0, eps=eps)
            taken.append(next(rounds for rounds, error in points if error < eps))
            planned.append(plan(kind, topology, case.lipschitz, eps).rounds)
        axis.loglog(taken, errors, "o-", color=f"C{colour}", label=name)
        axis.loglog(planned, errors, ":", color=f"C{colour}", label=f"{name}'s budget")
        report_rounds(f"non-smooth, {name}", errors[-1], taken[-1], least[-1])
        report_rounds(f"non-smooth, {name}'s budget", errors[-1], planned[-1], least[-1])
    axis.loglog(least, errors, "k.--", label="lower bound")
    axis.set_ylim(bottom=min(errors) / 2.5)  # Room for the legend.


def plan(kind: Any, topology: torchdec.Topology, lipschitz: list[float], eps: float) -> Any:
    network = torchdec.simulate(topology)
    return kind([start(topology.size, 1)], lipschitz, 1.0, eps, network=network).budget


def report_error(name: str, ratio: float) -> None:
    print(f"{name}: never below {ratio:.2f} times the lower bound")


def report_rounds(name: str, error: float, taken: int, least: int) -> None:
    ratio = f"{taken / least:.1f} times the bound's {least}" if least else "the bound needs none"
    print(f"local, {name}: {taken} rounds for an error of {error:.2g}; {ratio}")


def main() -> None:
    parser = plots.parser(__doc__, "lower_bounds")
    add = parser.add_argument
    add("--nodes", type=int, default=5, help="on the path")
    add("--rounds", type=int, default=1000, help="for the smooth functions")
    add("--eps", type=float, nargs="+", default=[0.32, 0.16, 0.08, 0.04, 0.02], help="on the path")
    add("--mixing-time", type=float, default=6.0, help="√χ of the local bounds' graph")
    add("--trips", type=int, nargs="+", default=[1, 2, 4], help="there and back, if not smooth")
    args = parser.parse_args()
    path = torchdec.Topology("path", args.nodes)
    hardest = torchdec.SmoothWorstCase.graph(args.mixing_time)
    figures = {}
    for name, topology, local in (("plot", path, False), ("local", hardest, True)):
        figures[name], axes = plots.subplots(3)
        for axis, title in zip(axes, CURVATURES, strict=False):
            smooth(axis, topology, args.rounds, title, local)
        if local:
            nonsmooth_local(axes[2], topology, args.trips)
        else:
            nonsmooth(axes[2], topology, args.eps)
        axes[2].set(title="non-smooth")
        axes[2].xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes[2].xaxis.set_major_formatter("{x:g}")
        axes[2].tick_params(which="minor", labelbottom=False)
        for axis in axes:
            axis.set(xlabel="rounds", ylabel=f"{'worst' if local else 'best'} node's error")
            axis.legend(fontsize=8)
    plots.save_all(args, **figures)


if __name__ == "__main__":
    main()

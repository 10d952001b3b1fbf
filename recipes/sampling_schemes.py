"""A barycenter's dual value and consensus gap, by sampling scheme, graph and number of nodes.

python recipes/sampling_schemes.py

This is the experiment of Figure 1 of Pasechnyuk, Dvurechensky, Uribe and Gasnikov.
"""

from typing import NamedTuple

import torch
from common import plots
from torch import Tensor

import torchdec

BINS, REG = 100, 0.3
POSITIONS = torch.linspace(-5, 5, BINS, dtype=torch.float64)
COST = (POSITIONS[:, None] - POSITIONS) ** 2
KERNEL = (-COST / REG).exp()
# Tuned: the inverse of the dual's curvature, and how far the multipliers have to go.
MU, DISTANCE = 3.0, 60.0


class Run(NamedTuple):
    """`batch` is the paper's `r`, and `samples` its `M`. `None` lets both grow with the step."""

    nodes: int = 10
    topology: str = "erdos-renyi"
    batch: int | None = 10
    samples: int = 1


SCHEMES = {
    "unquantized, r = 10": Run(samples=0),
    "M = 1, r = 10": Run(),
    "M = 10, r = 10": Run(samples=10),
    "M = 100, r = 100": Run(batch=100, samples=100),
    "M and r grow": Run(batch=None),
}
PANELS = {
    "sampling, on 10 nodes": SCHEMES,
    "graphs, M = 1": {name: Run(topology=name) for name in ("ring", "star", "complete")},
    "nodes, M = 1": {f"{nodes} nodes": Run(nodes) for nodes in (5, 10, 30)},
}


def conjugate(lam: Tensor, masses: Tensor) -> Tensor:
    """The sum of the nodes' conjugates, but for a constant. Its gradients are their barycenters."""
    top = lam.detach().amax(dim=1, keepdim=True)
    return (masses * (REG * (((lam - top) / REG).exp() @ KERNEL).log() + top)).sum()


def solve(run: Run, steps: int) -> Tensor:
    """At every tenth step: the step, the nodes' mean dual value, and the consensus gap."""
    torch.manual_seed(0)
    means, widths = torch.rand(run.nodes, 2).T[:, :, None]
    masses = (-(((POSITIONS - 6 * means + 3) / (0.3 + 0.6 * widths)) ** 2) / 2).softmax(dim=1)
    schedule = torchdec.BatchSchedule(run.batch or 1 + step // 10 for step in range(steps))
    if run.batch is None:
        schedule.samples = tuple(schedule)
    network, lam = torchdec.simulate(run.topology, run.nodes), torch.zeros_like(masses)
    optimizer = torchdec.QuantizedPrimalDual(
        [lam.requires_grad_()],
        MU,
        sigma=(0.05 / schedule[0] + (run.samples and 1 / run.samples)) ** 0.5,
        gradient_bound=DISTANCE,
        network=network,
        compressor=torchdec.PPS(run.samples, simplex=True) if run.samples else None,
        schedule=schedule,
    )
    laplacian, points = torch.eye(run.nodes) - network.topology.mixing_matrix(), []
    for step, batch in enumerate(schedule, start=1):
        draws = masses.multinomial(batch, replacement=True)
        optimizer.zero_grad()
        conjugate(
            lam, torch.zeros_like(masses).scatter_(1, draws, 1 / batch, reduce="add")
        ).backward()
        optimizer.step()
        if step % 10 == 0:
            (p,) = optimizer.primal()
            value = conjugate(lam.detach(), masses) / run.nodes
            points.append([step, value, (p * (laplacian @ p)).sum().div(run.nodes).sqrt()])
    return torch.tensor(points)


def main() -> None:
    parser = plots.parser(__doc__, "sampling_schemes")
    parser.add_argument("--steps", type=int, default=1000, help="rounds for each run")
    args = parser.parse_args()
    (values, above), (gaps, below) = plots.subplots(3), plots.subplots(3)
    for (title, runs), first, second in zip(PANELS.items(), above, below, strict=True):
        for name, run in runs.items():
            rounds, value, gap = solve(run, max(10, args.steps)).T
            first.plot(rounds, value, label=name, linewidth=1)
            second.loglog(rounds, gap, label=name)
            print(f"{title}; {name}: dual value {value[-1]:.4f}, consensus gap {gap[-1]:.3g}")
        for axis, label in ((first, "dual value, for a node"), (second, "consensus gap √(pᵀΛp/m)")):
            axis.set(title=title, xlabel="rounds", ylabel=label)
            axis.legend(fontsize=8)
    plots.save_all(args, dual_value=values, consensus_gap=gaps)


if __name__ == "__main__":
    main()

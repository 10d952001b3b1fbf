"""See how a graph's shape trades rounds for bytes, before you commit real machines to it.

python recipes/compare_topologies.py --nodes 16 --out runs/topologies
"""

import math
from pathlib import Path

import torch
from common import plots

import torchdec

FEATURES, ROWS, MU = 20, 10, 1e-2


def curvatures(x: torch.Tensor) -> torch.Tensor:
    """Each node's Hessian."""
    return x.mT @ x / ROWS + MU * torch.eye(FEATURES, dtype=x.dtype)


def solve(name: str, x: torch.Tensor, y: torch.Tensor, steps: int) -> list[tuple[float, ...]]:
    """Ridge regression: the rounds, a node's mean bytes and the worst error after each step."""
    nodes, hessians = len(x), curvatures(x)
    optimum = torch.linalg.solve(hessians.sum(0), (x.mT @ y).sum(0) / ROWS)
    network = torchdec.simulate(name, nodes)
    w = torch.zeros(nodes, FEATURES, 1, dtype=x.dtype, requires_grad=True)
    L = torch.linalg.eigvalsh(hessians)[:, -1]
    optimizer = torchdec.DecentralizedSTM([w], L=L, mu=MU, weight_decay=MU, network=network)
    history = []
    for _ in range(steps):
        optimizer.zero_grad()
        ((x @ w - y).square().sum() / (2 * ROWS)).backward()
        optimizer.step()
        with optimizer.solution():
            error = (w - optimum).norm(dim=1).max() / optimum.norm()
        history.append((network.stats.rounds, network.stats.bytes_sent / nodes, error.item()))
    return history


def main() -> None:
    parser = plots.parser(__doc__, "compare_topologies")
    parser.add_argument("--nodes", type=int, default=16)
    parser.add_argument("--topologies", nargs="+", default=["ring", "star", "complete", "one-peer"])
    parser.add_argument("--steps", type=int, default=300)
    parser.set_defaults(out=Path("runs/topologies.png"))
    args = parser.parse_args()
    torch.manual_seed(0)
    x = torch.randn(args.nodes, ROWS, FEATURES, dtype=torch.float64)
    y = torch.randn(args.nodes, ROWS, 1, dtype=torch.float64)

    figure, (by_rounds, by_bytes) = plots.subplots(2, sharey=True)
    kappa = torch.linalg.eigvalsh(curvatures(x)).max().item() / MU
    for name in args.topologies:
        rounds, sent, errors = zip(*solve(name, x, y, args.steps), strict=True)
        print(f"{name}: error {errors[-1]:.1e}, {rounds[-1]} rounds, {sent[-1]:,.0f} bytes a node")
        (line,) = by_rounds.semilogy(rounds, errors, label=name)
        pace = math.sqrt(torchdec.Topology(name, args.nodes).chi * kappa)
        by_rounds.plot(rounds, [math.exp(-r / pace) for r in rounds], ":", color=line.get_color())
        by_bytes.semilogy([size / 1000 for size in sent], errors)
    by_rounds.plot([], [], "k:", label="the papers' rate, exp(−rounds/√(χL/μ))")
    for axis, work in ((by_rounds, "rounds"), (by_bytes, "kB sent by a node, on average")):
        axis.set(xlabel=work, ylabel="worst node's relative error")
    by_bytes.legend(*by_rounds.get_legend_handles_labels(), fontsize=8, loc="upper right")
    plots.save_all(args, plot=figure)


if __name__ == "__main__":
    main()

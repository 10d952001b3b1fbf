"""See how a graph's shape trades rounds for bytes, before you commit real machines to it.

python recipes/compare_topologies.py --nodes 16 --out runs/topologies.png
"""

import argparse
from pathlib import Path

import torch
from common import plots

import torchdec

FEATURES, ROWS, MU = 20, 10, 1e-2


def solve(name: str, x: torch.Tensor, y: torch.Tensor, steps: int) -> list[tuple[float, ...]]:
    """Ridge regression: the rounds, a node's mean bytes and the worst error after each step."""
    nodes = len(x)
    hessians = x.mT @ x / ROWS + MU * torch.eye(FEATURES, dtype=x.dtype)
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
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--nodes", type=int, default=16)
    parser.add_argument("--topologies", nargs="+", default=["ring", "star", "complete", "one-peer"])
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--out", type=Path, default=Path("runs/topologies.png"))
    args = parser.parse_args()
    torch.manual_seed(0)
    x = torch.randn(args.nodes, ROWS, FEATURES, dtype=torch.float64)
    y = torch.randn(args.nodes, ROWS, 1, dtype=torch.float64)

    figure, (by_rounds, by_bytes) = plots.subplots(2, sharey=True)
    for name in args.topologies:
        rounds, sent, errors = zip(*solve(name, x, y, args.steps), strict=True)
        print(f"{name}: error {errors[-1]:.1e}, {rounds[-1]} rounds, {sent[-1]:,.0f} bytes a node")
        by_rounds.semilogy(rounds, errors, label=name)
        by_bytes.semilogy([size / 1000 for size in sent], errors)
    by_rounds.set(xlabel="rounds", ylabel="worst node's relative error")
    by_bytes.set(xlabel="kB sent by a node, on average")
    by_rounds.legend()
    plots.save(figure, args.out, "compare_topologies")


if __name__ == "__main__":
    main()

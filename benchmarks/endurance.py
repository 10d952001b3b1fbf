"""Watch the memory of two ranks over 100,000 steps of a small model. It needs Linux.

python benchmarks/endurance.py
"""

import argparse
import resource
import sys
from pathlib import Path

import report
import torch
from contenders import mlp
from hosts import hand_back, hosts, shared_folder
from tqdm import trange

import torchdec

READINGS = 10


def on_a_rank(steps: int) -> list[float]:
    """The resident megabytes after each tenth of the run."""
    model = mlp(16, 32, 4)
    optimizer = torchdec.DecentralizedSTM(model, lr=0.01, weight_decay=1e-3)
    checkpoints = torchdec.Checkpoints(shared_folder(), optimizer)
    megabytes = []
    for step in trange(1, steps + 1, disable=optimizer.network.nodes != [0], leave=False):
        x = torch.randn(8, 16)
        optimizer.zero_grad()
        (model(x) - x[:, :4]).square().mean().backward()
        optimizer.step()
        if step % 1000 == 0:
            checkpoints.save()
            with optimizer.averaged():
                pass
        if step % (steps // READINGS) == 0:
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            megabytes.append(pages * resource.getpagesize() / 1e6)
    return megabytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=100_000)
    args = parser.parse_args()
    if shared_folder():
        hand_back(on_a_rank(args.steps))
        return
    with hosts(2, None) as cluster:
        megabytes = cluster.run(sys.argv)
    steps = [f"{args.steps // READINGS * (i + 1):,}" for i in range(READINGS)]
    report.table(["step", *steps], [["MB", *(f"{mb:.1f}" for mb in megabytes)]])
    growth = megabytes[-1] - megabytes[0]
    report.verdict({f"memory grows by {growth:.2f} MB after the first tenth, for 1": growth <= 1})


if __name__ == "__main__":
    main()

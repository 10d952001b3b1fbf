"""Whether `traffic="auto"` hides its exchange and still uses the link, on four ranks.

sudo python benchmarks/auto_traffic.py
"""

import argparse
import logging
import statistics
import sys
import time

import report
import torch
import torch.distributed as dist
from contenders import WIDTHS, alone, mlp, ours
from hosts import hand_back, hosts, sent_bytes, shared_folder

RANKS, BATCH = 4, 256
# Steps before the clock starts in each turn, and timed ones.
LEAD_IN, STEPS = 16, 64


def measure(turns: int) -> dict[str, list[list[float]]]:
    """As one rank: the seconds and the bytes of a step in each turn, averaged over the ranks."""
    dist.init_process_group("gloo")
    if dist.get_rank() == 0:
        logging.basicConfig(level=logging.INFO, format="%(message)s")
    torch.manual_seed(dist.get_rank())
    steps = {"no exchange": alone(mlp(*WIDTHS)), "torchdec": ours(mlp(*WIDTHS), traffic="auto")}
    inputs, labels = torch.randn(STEPS, BATCH, WIDTHS[0]), torch.randint(10, (STEPS, BATCH))
    batches, results = list(zip(inputs, labels, strict=True)), {name: [] for name in steps}
    for _ in range(turns):
        for name, step in steps.items():
            dist.barrier()
            for batch in batches[:LEAD_IN]:
                step(*batch)
            start, sent = time.perf_counter(), sent_bytes()
            for batch in batches:
                step(*batch)
            costs = torch.tensor([time.perf_counter() - start, sent_bytes() - sent])
            dist.all_reduce(costs)
            results[name].append((costs / STEPS / RANKS).tolist())
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--megabits", type=float, default=20)
    parser.add_argument("--turns", type=int, default=4)
    args = parser.parse_args()
    if shared_folder():
        hand_back(measure(args.turns))
        return
    with hosts(RANKS, args.megabits) as cluster:
        results = cluster.run(sys.argv)
    rows = [[name, *(f"{1000 * s:.0f}" for s, _ in turns)] for name, turns in results.items()]
    report.table(["ms a step in turn", *range(1, args.turns + 1)], rows)
    ratio = statistics.median(b[0] / a[0] for a, b in zip(*results.values(), strict=True))
    busy = statistics.median(8e-6 * sent / s / args.megabits for s, sent in results["torchdec"])
    report.verdict(
        {
            f"a step takes {ratio:.2f} times as long as without an exchange, for 1.2": ratio <= 1.2,
            f"the link is {busy:.0%} busy, for a third": busy >= 1 / 3,
        }
    )


if __name__ == "__main__":
    main()

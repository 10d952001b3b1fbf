"""Time a training step on four ranks behind slow links, beside the peers in the same run.

sudo python benchmarks/step_time.py
"""

import argparse
import statistics
import sys
import time
from operator import truediv
from pathlib import Path

import report
import torch
import torch.distributed as dist
from contenders import CONTENDERS, WIDTHS, best_settings, mlp
from hosts import hand_back, hosts, shared_folder
from tqdm import trange

RANKS, BATCH = 4, 256
# Steps before the clock starts, so that an overlapped method has its usual exchange in flight.
LEAD_IN = 2
LINKS = {"loopback": None, "1 Gbit/s": 1000, "200 Mbit/s": 200}
LOSSLESS = ("no exchange", "DDP", "Decent-DP", "torchdec")
# On this link, our mode is at least so many times as fast as this peer.
TARGETS = [
    ("loopback", "torchdec", 1.0, "DDP"),
    ("1 Gbit/s", "torchdec", 1.5, "DDP"),
    ("1 Gbit/s", "torchdec", 1 / 1.03, "Decent-DP"),
    ("200 Mbit/s", "torchdec", 1 / 1.03, "Decent-DP"),
    ("200 Mbit/s", "torchdec, bf16", 1.7, "Decent-DP"),
    ("200 Mbit/s", "torchdec, PPS 5%", 3.0, "DDP"),
    ("200 Mbit/s", "torchdec, PPS 5%, ring", 3.0, "DDP"),
]


def measure(args: argparse.Namespace) -> dict[str, list[float]]:
    """As one rank: each contender's ms a step in each turn, averaged over the ranks.

    The contenders take turns, so that a slow moment of the machine hits them all.
    """
    dist.init_process_group("gloo")
    torch.manual_seed(dist.get_rank())
    names = [n for n in CONTENDERS if not args.only or n.partition(" | ")[0] in args.only]
    steps = {name: CONTENDERS[name](mlp(*WIDTHS)) for name in names}
    times: dict[str, list[float]] = {name: [] for name in names}
    # On fast links the lossless contenders are close, and need more timings to tell them apart.
    close = [n for n in names if n.partition(" | ")[0] in LOSSLESS and args.links != ["200 Mbit/s"]]
    order = names + 2 * close
    for turn in trange(args.turns, disable=dist.get_rank() > 0, leave=False):
        count = LEAD_IN + args.steps
        inputs, labels = torch.randn(count, BATCH, WIDTHS[0]), torch.randint(10, (count, BATCH))
        batches = list(zip(inputs, labels, strict=True))
        for name in order[:: -1 if turn % 2 else 1]:
            dist.barrier()
            for batch in batches[:LEAD_IN]:
                steps[name](*batch)
            start = time.perf_counter()
            for batch in batches[LEAD_IN:]:
                steps[name](*batch)
            seconds = torch.tensor((time.perf_counter() - start) / args.steps / RANKS)
            dist.all_reduce(seconds)
            times[name].append(1000 * seconds.item())
            time.sleep(seconds.item())  # lets the last exchange end before the next turn
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--links", nargs="+", choices=LINKS, default=list(LINKS))
    parser.add_argument("--only", nargs="+", choices=best_settings(dict.fromkeys(CONTENDERS, 0)))
    parser.add_argument("--turns", type=int, default=4)
    parser.add_argument("--steps", type=int, default=8, help="timed steps in each turn")
    parser.add_argument("--plot", type=Path, default=Path("runs/step-time.png"))
    args = parser.parse_args()
    if shared_folder():
        hand_back(measure(args))
        return

    ms: dict[str, dict[str, float]] = {}
    turns: dict[str, dict[str, list[float]]] = {}
    for link in args.links:
        print(link, flush=True)
        with hosts(RANKS, LINKS[link]) as cluster:
            times = cluster.run([*sys.argv, "--links", link])
        medians = {name: statistics.median(t) for name, t in times.items()}
        rows = [
            [name, f"{medians[name]:.0f}", f"{min(t):.0f} to {max(t):.0f}"]
            for name, t in times.items()
        ]
        report.table(["setting", "ms a step", "range"], rows)
        turns[link] = {name: times[best] for name, best in best_settings(medians).items()}
        ms[link] = {name: statistics.median(t) for name, t in turns[link].items()}

    figure, axes = report.subplots(len(ms), 2.5 + 2.7 * len(ms), 4.2, sharey=True)
    for axis, (link, values) in zip(axes, ms.items(), strict=True):
        report.bars(axis, values)
        axis.set(title=link, xlabel="ms a step")
    report.save(figure, args.plot)
    names = list(ms[args.links[0]])
    report.table(["ms a step", *ms], [[n, *(f"{ms[link][n]:.0f}" for link in ms)] for n in names])
    targets = {}
    for link, mode, factor, peer in TARGETS:
        if link in ms and mode in names and peer in names:
            ratio = statistics.median(map(truediv, turns[link][peer], turns[link][mode]))
            claim = f"{link}: {mode} is {ratio:.2f} times as fast as {peer}, for {factor:.2f}"
            targets[claim] = ratio >= factor
    report.verdict(targets)


if __name__ == "__main__":
    main()

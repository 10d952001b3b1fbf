"""Accuracy while ranks are killed or slow, and the pace beside a slow one.

python benchmarks/unreliable.py
"""

import argparse
import logging
import math
import os
import signal
import statistics
import time
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import report
import torch
from contenders import SETTINGS, mlp
from hosts import Hosts
from images import FASHION_MNIST, Images, fashion_mnist
from simulated import BATCH, HIDDEN, STEPS, Trial, run_all
from supervisor import FORK, Supervisor

import torchdec

RANKS, KILL_EVERY, SLOWDOWN = 4, 50, 5
# The seconds that a step's forward and backward take, as if on a device of the rank's own.
COMPUTE = 0.016


class Run(NamedTuple):
    """With `slow`, the last rank takes five times as long, and ends when the others do."""

    kills: bool = False
    slow: bool = False
    asynchronous: bool = False
    int8: bool = False


RUNS = {
    "no faults": Run(),
    "a kill every 50 steps": Run(kills=True),
    "asynchronous": Run(asynchronous=True),
    "asynchronous, a slow rank": Run(slow=True, asynchronous=True),
    "asynchronous, a slow rank, Int8": Run(slow=True, asynchronous=True, int8=True),
}


class Result(NamedTuple):
    """`own` is the accuracy of the last rank's own model, and `pace` rank 0's steps a second."""

    mean: float
    own: float
    pace: float
    kills: float


def train(rank: int, run: Run, data: Images, by_label: bool, seed: int, board: list[float]) -> None:
    """`board` is shared: a `Result`, and then rank 0's progress."""
    logging.disable()
    warnings.simplefilter("ignore")
    torch.manual_seed(seed)
    shard, model = data.shards(RANKS, by_label)[rank], mlp(data.x.shape[1], *HIDDEN)
    network = torchdec.connect(on_failure="continue", timeout=30)
    compressor = torchdec.Int8() if run.int8 else None
    options = {"asynchronous": run.asynchronous, "compressor": compressor}
    optimizer = torchdec.DecentralizedSTM(model, **SETTINGS, network=network, **options)
    torch.manual_seed(RANKS * (seed + 1000 * optimizer.steps) + rank)
    slowdown, began = SLOWDOWN if run.slow and rank == RANKS - 1 else 1, time.monotonic()
    while (progress := board[-1] if slowdown > 1 else optimizer.steps / STEPS) < 1:
        optimizer.param_groups[0]["lr"] = SETTINGS["lr"] * (1 + math.cos(math.pi * progress)) / 2
        batch = shard[torch.randint(len(shard), (BATCH,))]
        due = time.monotonic() + slowdown * COMPUTE
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(data.x[batch]), data.y[batch]).backward()
        time.sleep(max(0.0, due - time.monotonic()))
        optimizer.step()
        turn, rest = divmod(optimizer.steps, KILL_EVERY)
        if run.kills and not rest and turn % RANKS == rank and optimizer.steps < STEPS:
            board[3] += 1
            os.kill(os.getpid(), signal.SIGKILL)
        if rank == 0:
            board[2], board[-1] = STEPS / (time.monotonic() - began), optimizer.steps / STEPS
    if rank == RANKS - 1:
        board[1] = data.accuracy(model(data.test_x))
    with optimizer.averaged():
        if rank == network.reachable[0]:
            board[0] = data.accuracy(model(data.test_x))
    network.close()


def measure(run: Run, data: Images, by_label: bool, seed: int) -> Result:
    board = FORK.RawArray("d", len(Result._fields) + 1)
    work = partial(train, run=run, data=data, by_label=by_label, seed=seed, board=board)
    with Supervisor(Hosts(RANKS), work) as ranks:
        if not ranks.wait(lambda: bool(board[0] and board[1]), 600):
            raise SystemExit(f"{run} has hung.")
    return Result(*board[:-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=FASHION_MNIST, help="the IDX files' folder")
    parser.add_argument("--seeds", type=int, default=2)
    args = parser.parse_args()
    torch.set_num_threads(1)
    data, seeds = fashion_mnist(args.data, pooled=True), range(args.seeds)
    trials = {(b, seed): Trial(None, b, seed, RANKS) for b in (False, True) for seed in seeds}
    all_reduce, targets = run_all(trials, args.data), {}
    for by_label, split in enumerate(("shuffled", "sorted by label")):
        peer, results = statistics.mean(all_reduce[by_label, seed] for seed in seeds), {}
        rows = [["all-reduce", f"{peer:.1f}", "", "", ""]]
        for name, run in RUNS.items():
            each = [measure(run, data, bool(by_label), seed) for seed in seeds]
            results[name] = r = Result(*map(statistics.mean, zip(*each, strict=True)))
            pace = "" if run.kills else f"{r.pace:.1f}"
            rows.append([name, f"{r.mean:.1f}", f"{r.own:.1f}", pace, f"{r.kills:.0f}"])
        report.table([split, "mean model", "last rank's own", "steps a second", "kills"], rows)
        gap = results["no faults"].mean - results["a kill every 50 steps"].mean
        targets[f"{split}, kills cost {gap:.2f} points, for 1"] = gap <= 1
        slow = results["asynchronous, a slow rank"]
        share = slow.pace / max(results[name].pace for name in ("no faults", "asynchronous"))
        targets[f"{split}, the others keep {share:.0%} of their pace, for 90%"] = share >= 0.9
        if not by_label:
            gap = peer - slow.mean
            targets[f"beside a slow rank, {gap:.2f} points behind all-reduce, for 1"] = gap <= 1
    report.verdict(targets)


if __name__ == "__main__":
    main()

"""A rank's peak resident memory in each part of a job, in sizes of the float32 model.

python benchmarks/peak_memory.py

Two ranks train, average and save. One is then killed and returns, and at last both restore.
"""

import argparse
import gc
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import report
import torch
from hosts import free_port
from torch import nn

import torchdec

WIDTH, STEPS = 1024, 9
PARTS = ["a step", "averaged()", "save()", "restore()", "giving", "returning", "resuming"]
# The most that each may take beyond a step.
ALLOWED = dict.fromkeys(PARTS[2:], 0.5) | {"averaged()": 1.2}
ADAMW, SGD = partial(torch.optim.AdamW, fused=True), partial(torch.optim.SGD, momentum=0.9)


class Case(NamedTuple):
    """`held` and `saved` are the manual's formulas for a step and for a file."""

    make: partial
    options: dict
    held: float
    saved: float
    dtype: torch.dtype = torch.float32


CASES = {
    "AdamW, traffic=1/100": Case(ADAMW, {"traffic": 1 / 100}, 5.5 + 1.5 / 4, 4.5 + 0.5 / 4),
    "the same in bf16": Case(
        ADAMW, {"traffic": 1 / 100}, 5.5 + 1.5 / 4, 4.5 + 0.5 / 4, torch.bfloat16
    ),
    "AdamW, traffic=1/30": Case(ADAMW, {"traffic": 1 / 30}, 5.5 + 1.5, 4.5 + 0.5),
    "SGD, traffic=1/100": Case(SGD, {"traffic": 1 / 100}, 7, 5),
    "AdamW, gossip": Case(ADAMW, {}, 7, 4),
}


def resident(kind: str) -> int:
    return 1024 * int(re.search(rf"{kind}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def forget_the_peak() -> None:
    Path("/proc/self/clear_refs").write_text("5")


class Job:
    def __init__(self, case: Case, layers: int, network: torchdec.Network, folder: Path) -> None:
        layer = partial(nn.Linear, WIDTH, WIDTH, dtype=case.dtype)
        self.model, self._dtype = nn.Sequential(*(layer() for _ in range(layers))), case.dtype
        inner = case.make(self.model.parameters())
        self.optimizer = torchdec.Decentralized(inner, network=network, **case.options)
        self.checkpoints = torchdec.Checkpoints(folder, self.optimizer, model=self.model)

    def train(self, steps: int) -> None:
        for _ in range(steps):
            self.optimizer.zero_grad()
            self.model(torch.randn(2, WIDTH, dtype=self._dtype)).square().mean().backward()
            self.optimizer.step()


def on_a_rank(case: Case, layers: int, folder: Path, life: str) -> None:
    """Each figure goes into a file of its own."""
    rank, size = int(os.environ["RANK"]), 4 * layers * WIDTH * (WIDTH + 1)

    @contextmanager
    def measuring(part: str) -> Iterator[None]:
        forget_the_peak()
        began = time.perf_counter()
        yield
        peak = (resident("VmHWM") - before) / size
        (folder / f"{part}.{rank}").write_text(f"{peak} {time.perf_counter() - began}")

    # A small job first loads the code that each part needs.
    size_of_job, os.environ["WORLD_SIZE"], os.environ["RANK"] = os.environ["WORLD_SIZE"], "1", "0"
    (small := Job(case, 1, torchdec.connect(), folder / f"small {rank} {life}")).train(2)
    small.checkpoints.save(), small.checkpoints.restore()
    os.environ.update(WORLD_SIZE=size_of_job, RANK=str(rank))
    network = torchdec.connect("complete", on_failure="continue", timeout=120)
    small.optimizer.network.close()
    del small
    gc.collect()
    before = resident("VmRSS")
    if life != "first":
        with measuring(life):
            (job := Job(case, layers, network, folder / "run")).checkpoints.restore()
            job.train(STEPS)
        return
    with measuring("a step"):
        (job := Job(case, layers, network, folder / "run")).train(STEPS)
    with measuring("averaged()"), job.optimizer.averaged():
        pass
    with measuring("save()"):
        job.checkpoints.save()
    with measuring("restore()"):
        job.checkpoints.restore()
        job.train(1)
    if rank == 1:
        os.kill(os.getpid(), signal.SIGKILL)
    job.train(STEPS)
    with measuring("giving"):
        while len(network.reachable) < 2:
            job.train(1)
        job.train(STEPS - 1)


def measure(name: str, layers: int) -> dict[str, tuple[float, float]]:
    """Each part's peak on either rank, and its seconds. The file's size comes last."""
    with tempfile.TemporaryDirectory() as folder:

        def start(rank: int, life: str) -> subprocess.Popen:
            place = {"RANK": str(rank), "MASTER_PORT": str(port), "MASTER_ADDR": "127.0.0.1"}
            # With the last, glibc returns each freed tensor at once.
            place |= {"WORLD_SIZE": "2", "OMP_NUM_THREADS": "1", "MALLOC_MMAP_THRESHOLD_": "131072"}
            arguments = ["--only", name, "--layers", str(layers), "--rank-of", folder, life]
            started.append(
                subprocess.Popen([sys.executable, __file__, *arguments], env=os.environ | place)
            )
            return started[-1]

        started, port = list[subprocess.Popen](), free_port()
        try:
            first, second = start(0, "first"), start(1, "first")
            second.wait(1200)
            codes = [each.wait(1200) for each in (start(1, "returning"), first)]
            port = free_port()
            codes += [each.wait(1200) for each in [start(rank, "resuming") for rank in range(2)]]
        finally:
            for each in started:
                each.kill()
        if any(codes):
            raise SystemExit(f"the ranks' exit codes are {codes}")
        found = {part: Path(folder).glob(f"{part}.*") for part in PARTS}
        figures = {
            p: max(tuple(map(float, f.read_text().split())) for f in found[p]) for p in PARTS
        }
        file = next(Path(folder, "run").glob("*.pt")).stat().st_size
        return figures | {"a file": (file / (4 * layers * WIDTH * (WIDTH + 1)), 0.0)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--layers", type=int, default=10, help="of a million parameters each")
    parser.add_argument("--rank-of", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.rank_of:
        on_a_rank(CASES[args.only[0]], args.layers, Path(args.rank_of[0]), args.rank_of[1])
        return
    results, targets = {name: measure(name, args.layers) for name in args.only}, {}
    rows = [[name, *(f"{peak:.2f}" for peak, _ in own.values())] for name, own in results.items()]
    report.table(["model sizes", *PARTS, "a file"], rows)
    rows = [[name, *(f"{own[part][1]:.2f}" for part in PARTS[:4])] for name, own in results.items()]
    report.table(["seconds", f"the start and {STEPS} steps", *PARTS[1:4]], rows)
    for name, own in results.items():
        (step, _), (file, _), case = own["a step"], own["a file"], CASES[name]
        targets[f"{name}: a step takes {step:.2f}, for 7.5"] = step <= 7.5
        targets[f"{name}: the formulas give {case.held:.2f} and {case.saved:.2f}"] = (
            abs(step / case.held - 1) < 0.1 and abs(file / case.saved - 1) < 0.05
        )
        for part, most in ALLOWED.items():
            more = own[part][0] - step
            targets[f"{name}: {part} takes {more:.2f} more, for {most}"] = more <= most
    report.verdict(targets)


if __name__ == "__main__":
    main()

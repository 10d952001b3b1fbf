"""Steps, `connect` and `averaged()` on links with delay, beside the peers in the same run.

sudo python benchmarks/long_links.py

Sleeping stands for a GPU's forward and backward. AdamW's step and all exchanges are real.
"""

import argparse
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, NamedTuple

import report
import torch
import torch.distributed as dist
from contenders import add_diloco, streaming_diloco, wrap_in_ddp
from hosts import hand_back, hosts, shared_folder
from torch import nn

import torchdec

COMPUTE, FLOOR = 0.25, "no exchange"
OURS = {
    f"traffic=1/{share}, {on_failure}": (1 / share, on_failure)
    for share in (100, 30)
    for on_failure in ("raise", "continue")
}
# DiLoCo sends a little more than 1/30 here, and is timed over whole periods.
PERIOD = 28
PEERS = ["DDP", "DiLoCo", "Streaming DiLoCo"]


class Case(NamedTuple):
    """`limit` is the target for our steps, as a multiple of the floor."""

    ranks: int
    megabits: float
    round_trip: float
    loss: float = 0.0
    width: int = 1_000_000
    limit: float | None = None


CASES = {
    "4 hosts, 150 ms": Case(4, 50, 0.15, limit=1.15),
    "8 hosts, 150 ms": Case(8, 50, 0.15, limit=1.15),
    "ten times the size": Case(4, 500, 0.15, width=10_000_000, limit=1.3),
    "30 ms": Case(4, 50, 0.03),
    "30 ms, 1% lost": Case(4, 50, 0.03, 0.01),
    "150 ms, 1% lost": Case(4, 50, 0.15, 0.01),
}
AVERAGING, START = Case(4, 100, 0.1), Case(8, 50, 0.15)


class Model(nn.Module):
    """Its gradient is noise."""

    def __init__(self, width: int, start: float = 0.0) -> None:
        super().__init__()
        self.halves = nn.ParameterList(torch.full((width // 2,), start) for _ in range(2))
        self._noise = torch.randn(2 * width)

    def gradients(self) -> list[torch.Tensor]:
        size = len(self.halves[0])
        return [self._noise[start : start + size] for start in torch.randint(size, (2,))]

    def forward(self) -> torch.Tensor:
        return sum(half @ noise for half, noise in zip(self.halves, self.gradients(), strict=True))


def adamw(model: nn.Module) -> torch.optim.Optimizer:
    return torch.optim.AdamW(model.parameters(), fused=True)


@cache
def network(on_failure: str) -> torchdec.Network:
    """Sites that only dial out have direct links to the hub alone."""
    hubs = os.environ.get("TORCHDEC_HUB", ",")
    return torchdec.connect("complete" if "," in hubs else "star", on_failure=on_failure)


@contextmanager
def stepper(name: str, width: int) -> Iterator[Callable[[], None]]:
    optimizer = adamw(model := Model(width))
    wrapped = wrap_in_ddp(model, 25) if name == "DDP" else None

    def step() -> None:
        time.sleep(COMPUTE)
        if wrapped is None:
            model.halves[0].grad, model.halves[1].grad = model.gradients()
        else:
            optimizer.zero_grad()
            wrapped().backward()
        optimizer.step()

    with ExitStack() as stack:
        if name in OURS:
            traffic, on_failure = OURS[name]
            optimizer = torchdec.Decentralized(
                optimizer, network=network(on_failure), traffic=traffic
            )
        elif name == "DiLoCo":
            add_diloco(optimizer, every=PERIOD)
        elif name == "Streaming DiLoCo":
            # The longest delay that it allows.
            options = {"every": PERIOD, "delay": PERIOD // 2 - 1, "outer_lr": 0.7, "momentum": 0.9}
            stack.enter_context(streaming_diloco(model, optimizer, **options))
        yield step


def timed(job: Callable[[], Any], times: int = 1, lead_in: int = 0) -> float:
    """The slowest rank's seconds for one call.

    Ranks leave a barrier up to several round trips apart. The calls of the `lead_in` absorb that.
    """
    dist.barrier()
    for _ in range(lead_in):
        job()
    start = time.perf_counter()
    for _ in range(times):
        job()
    dist.all_reduce(seconds := torch.tensor(time.perf_counter() - start), dist.ReduceOp.MAX)
    return seconds.item() / times


def time_steps(case: Case, names: list[str]) -> dict[str, float]:
    dist.init_process_group("gloo")
    torch.manual_seed(dist.get_rank())
    seconds = {}
    for name in names:
        lead_in, count = {"DDP": (2, 2), FLOOR: (2, 8)}.get(name, (8, PERIOD))
        lead_in = PERIOD if "DiLoCo" in name else lead_in
        with stepper(name, case.width) as step:
            seconds[name] = timed(step, count, lead_in)
    return seconds


def time_averaging() -> dict[str, float]:
    dist.init_process_group("gloo")
    optimizer = torchdec.Decentralized(adamw(model := Model(AVERAGING.width)), model=model)
    values = torch.zeros(AVERAGING.width)

    def average() -> None:
        with optimizer.averaged():
            pass

    jobs = {"all-reduce": lambda: dist.all_reduce(values), "averaged()": average}
    turns = [{name: timed(job) for name, job in jobs.items()} for _ in range(5)]
    return {name: statistics.median(turn[name] for turn in turns) for name in jobs}


def time_start(name: str) -> dict[str, float]:
    """From when the last rank has its imports, until all are ready."""
    # Equal weights would not be sent.
    inner, ranks = adamw(Model(START.width, float(os.environ["RANK"]))), START.ranks
    (shared_folder() / f"{os.environ['RANK']}.ready").touch()
    while len(list(shared_folder().glob("*.ready"))) < ranks:
        time.sleep(0.01)
    start = time.perf_counter()
    network = dist.init_process_group("gloo") if name == "gloo" else torchdec.connect(name)
    dist.all_reduce(seconds := torch.tensor(time.perf_counter() - start), dist.ReduceOp.MAX)
    if name == "gloo":
        return {"init_process_group": seconds.item()}
    making = timed(lambda: torchdec.Decentralized(inner, network=network, traffic=1 / 100))
    return {f"connect, {name}": seconds.item(), f"the constructor, {name}": making}


def on(case: Case, *arguments: str) -> dict[str, float]:
    with hosts(case.ranks, case.megabits, case.round_trip, case.loss) as cluster:
        return cluster.run([*sys.argv, "--only", *arguments])


def steps(title: str) -> dict[str, bool]:
    seconds, limit = on(CASES[title], title), CASES[title].limit
    ratios = {name: own / seconds[FLOOR] for name, own in seconds.items()}
    rows = [[name, f"{1000 * seconds[name]:.0f}", f"{ratios[name]:.2f}"] for name in seconds]
    report.table([title, "ms a step", "times the floor"], rows)
    claims = {name: f"{title}: {name} takes {ratios[name]:.2f}, for {limit}" for name in OURS}
    return {claim: ratios[name] <= limit for name, claim in claims.items() if limit}


def averaging() -> dict[str, bool]:
    seconds = on(AVERAGING, "averaging")
    report.table(["", "seconds"], [[name, f"{own:.2f}"] for name, own in seconds.items()])
    ratio = seconds["averaged()"] / seconds["all-reduce"]
    return {f"averaged() takes {ratio:.2f} times all-reduce's time, for 1": ratio <= 1}


def start() -> dict[str, bool]:
    seconds, graphs = {}, ["one-peer", "complete"]
    for name in ["gloo", *graphs]:
        seconds |= on(START, "start", "--graph", name)
    report.table(["", "seconds"], [[name, f"{own:.1f}"] for name, own in seconds.items()])
    ratios = {name: seconds[f"connect, {name}"] / seconds["init_process_group"] for name in graphs}
    return {f"connect on {n} takes {r:.2f} times as long, for 2": r <= 2 for n, r in ratios.items()}


def main() -> None:
    parts = [*CASES, "averaging", "start"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    parser.add_argument("--graph", help=argparse.SUPPRESS)
    args, targets = parser.parse_args(), {}
    for part in args.only:
        if not shared_folder():
            targets |= steps(part) if part in CASES else averaging() if part != "start" else start()
        elif part in CASES:
            hand_back(time_steps(CASES[part], [FLOOR, *OURS, *args.peers]))
        else:
            hand_back(time_start(args.graph) if part == "start" else time_averaging())
    if not shared_folder():
        report.verdict(targets)


if __name__ == "__main__":
    main()

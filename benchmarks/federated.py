"""A federated round of 5 million parameters on four sites, beside Flower's, all on loopback.

python benchmarks/federated.py

The bytes are those of the loopback interface, so let nothing else use it meanwhile.
"""

import multiprocessing
import os
import secrets
import socket
import statistics
import time
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import report

SITES, SHAPES, ROUNDS = 4, [(1000, 1000)] * 5, 7
CONTEXT = multiprocessing.get_context("spawn")
Marks = list[tuple[float, int]]
os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1", FLWR_LOG_LEVEL="ERROR")


def mark() -> tuple[float, int]:
    """The time, and the bytes that loopback has carried."""
    (line,) = (line for line in Path("/proc/net/dev").read_text().splitlines() if "lo:" in line)
    return time.perf_counter(), int(line.partition(":")[2].split()[0])


def free_port() -> int:
    """That of `hosts` would load torch into Flower's processes."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def our_site(node: int, hub: str, secret: str, masked: bool, results: Any) -> None:
    import torch

    import torchdec

    torch.set_num_threads(1)
    params = [torch.zeros(shape, requires_grad=True) for shape in SHAPES]
    network = torchdec.connect("star", hub=hub, node=node, nodes=SITES, secret=secret)
    optimizer = torchdec.Decentralized(
        torch.optim.SGD(params, 0.01),
        network=network,
        consensus=torchdec.SecureAverage() if masked else None,
        local_steps=None,
        weight=1 + node,
    )
    marks = []
    for param in params:
        param.grad = torch.randn_like(param)
    for _ in range(ROUNDS):
        optimizer.step()
        optimizer.exchange()
        marks.append(mark())
    network.close()
    if node == 0:
        results.put(marks)


def ours(masked: bool) -> Marks:
    results = CONTEXT.Queue()
    job = f"127.0.0.1:{free_port()}", secrets.token_hex(), masked, results
    return beside(
        [(our_site, (node, *job)) for node in range(SITES)], lambda: results.get(True, 600)
    )


def beside(jobs: list[tuple[Callable[..., None], tuple]], main: Callable[[], Marks]) -> Marks:
    processes = [CONTEXT.Process(target=job, args=args, daemon=True) for job, args in jobs]
    for process in processes:
        process.start()
    try:
        return main()
    finally:
        for process in processes:
            process.join(5)
            process.kill()


def main() -> None:
    import flower_peer

    contenders = {
        "torchdec": lambda: ours(masked=False),
        "Flower, FedAvg": flower_peer.fed_avg,
        "torchdec, masks": lambda: ours(masked=True),
        "Flower, SecAgg+": flower_peer.sec_agg_plus,
    }
    seconds, sent = {}, {}
    for name, contender in contenders.items():
        steps = [(b[0] - a[0], b[1] - a[1]) for a, b in pairwise(contender()[1:])]
        seconds[name], sent[name] = map(statistics.median, zip(*steps, strict=True))
    rows = [[name, f"{seconds[name]:.2f}", f"{sent[name] / 1e6:.0f}"] for name in contenders]
    report.table(["method", "seconds a round", "MB a round"], rows)
    plain, flower, masked, secure = seconds.values()
    report.verdict(
        {
            f"{flower / plain:.1f} times as fast as Flower, for 3": flower >= 3 * plain,
            "on fewer bytes": sent["torchdec"] < sent["Flower, FedAvg"],
            f"masks take {masked / plain:.1f} times as long, for 2": masked <= 2 * plain,
            f"and are {secure / masked:.1f} times as fast as SecAgg+": masked < secure,
        }
    )


if __name__ == "__main__":
    main()

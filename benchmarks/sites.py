"""Sites behind firewalls and NAT, which meet over TLS, beside gloo in the same run.

sudo python benchmarks/sites.py

It needs nftables and tcpdump. `faults.py --sites` kills, freezes and cuts off such sites.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import long_links
import report
import torch
from hosts import Hosts, Sites, hand_back, hosts, sent_bytes, shared_folder
from torch import nn

import torchdec

MARK, ALL = 1234.5678, range(8)


def of_all(network: torchdec.Network, value: float) -> list[float]:
    return list(network._comm.gather(value, float).values())


def pulled(network: torchdec.Network) -> torch.Tensor:
    """The first half of the weights stays at a mark, which is easy to find in a capture."""
    points = torch.randn(network.size, 5000, generator=torch.Generator().manual_seed(0))
    x = torch.full((len(network.nodes), 10_000), MARK, requires_grad=True)
    optimizer = torchdec.DecentralizedSTM([x], 0.1, network=network)
    for _ in range(20):
        x.grad = torch.cat([0 * x[:, :5000], x[:, 5000:] - points[network.nodes]], dim=1).detach()
        optimizer.step()
    return x.detach()


def distance_from_simulator() -> float:
    network = torchdec.connect()
    expected = pulled(torchdec.simulate("one-peer", network.size))[network.nodes]
    return max(of_all(network, float((pulled(network) - expected).abs().max())))


def seconds_a_step(step: Callable[[], None], lead_in: int, count: int) -> float:
    for _ in range(lead_in):
        step()
    start = time.perf_counter()
    for _ in range(count):
        step()
    return (time.perf_counter() - start) / count


def lossless_step() -> float:
    layers = nn.Linear(784, 1024), nn.ReLU(), nn.Linear(1024, 1024), nn.ReLU(), nn.Linear(1024, 10)
    optimizer = torchdec.DecentralizedSTM(model := nn.Sequential(*layers), 0.05)
    x, y = torch.randn(256, 784), torch.randint(10, (256,))

    def step() -> None:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()

    # The median leaves out the pause in which the job finds out why it is slow.
    times = [seconds_a_step(step, 0, 4) for _ in range(7)]
    return max(of_all(optimizer.network, statistics.median(times[2:])))


def transfer_rate() -> float:
    """In Mbit/s, one way, once the link is warm."""
    network, data = torchdec.connect(), torch.zeros(500_000_000, dtype=torch.uint8)
    network._comm.collectives.spread([data[: len(data) // 2]], [0])
    start = time.perf_counter()
    network._comm.collectives.spread([data], [0])
    return 8e-6 * len(data) / max(of_all(network, time.perf_counter() - start))


def long_link_steps(width: str) -> dict[str, float]:
    seconds = {}
    torch.manual_seed(int(os.environ["TORCHDEC_NODE"]))
    for name in [long_links.FLOOR, *long_links.OURS]:
        with long_links.stepper(name, int(width)) as step:
            own = seconds_a_step(step, 8, long_links.PERIOD if name in long_links.OURS else 8)
        seconds[name] = max(of_all(long_links.network("raise"), own))
    return seconds


def bytes_on_the_wire() -> float:
    network, model = torchdec.connect(), long_links.Model(1_000_000)
    wrapped = nn.parallel.DistributedDataParallel(model) if network.world_size > 2 else model
    optimizer = torchdec.Decentralized(long_links.adamw(model), network=network, traffic=1 / 100)
    torch.manual_seed(network.rank)
    before = sent_bytes()
    for _ in range(100):
        optimizer.zero_grad()
        wrapped().backward()
        optimizer.step()
    of_all(network, 0.0)
    return sum(of_all(network, float(sent_bytes() - before)))


def on(cluster: Hosts, job: Callable[..., Any], *arguments: object) -> Any:
    return cluster.run([sys.argv[0], job.__name__, *map(str, arguments)])


def captured(cluster: Hosts) -> tuple[float, int, int]:
    """The distance from the simulator, and the bytes and the marks on the first host's link."""
    with tempfile.TemporaryDirectory() as folder:
        enter = f"ip netns exec {cluster.namespaces[0]}"
        command = f"{enter} tcpdump -i eth0 -Z root -B 16384 --immediate-mode -w {folder}/all"
        with subprocess.Popen(command.split(), stderr=subprocess.DEVNULL) as capture:
            try:
                distance = on(cluster, distance_from_simulator)
            finally:
                capture.terminate()
        data = Path(folder, "all").read_bytes()
    return distance, len(data), data.count(torch.tensor([MARK] * 2).numpy().tobytes())


def one_port() -> dict[str, bool]:
    with hosts(4, 200) as cluster:
        results = {"gloo": captured(cluster), "sites": captured(Sites.on(cluster))}
    rows = [[name, f"{off:.0e}", size, marks] for name, (off, size, marks) in results.items()]
    report.table(["", "from the simulator", "bytes captured", "weights found"], rows)
    (_, plain, found), (distance, size, marks) = results.values()
    return {
        "four sites with one open port take the simulator's steps": distance < 1e-3,
        "a capture has gloo's weights, and none of theirs": found > marks == 0 and size > plain,
    }


def step_time() -> dict[str, bool]:
    seconds: dict[str, list[float]] = {"gloo": [], "sites": []}
    for name in 2 * list(seconds):
        with hosts(4, 200) as cluster:
            cluster = cluster if name == "gloo" else Sites.on(cluster, listening=ALL[:4])
            seconds[name].append(on(cluster, lossless_step))
    gloo, sites = (1000 * statistics.mean(each) for each in seconds.values())
    claim = f"at 200 Mbit/s a step takes {sites:.0f} ms, {sites / gloo:.2f} times gloo's, for 1.05"
    return {claim: sites <= 1.05 * gloo}


def fast_link() -> dict[str, bool]:
    with hosts(2, 1000, 0.1) as cluster:
        gloo, sites = on(cluster, transfer_rate), on(Sites.on(cluster), transfer_rate)
    claim = f"1 Gbit/s at 100 ms carries {sites:.0f} Mbit/s, for 700. gloo carries {gloo:.0f}"
    return {claim: sites >= 700}


def long_link() -> dict[str, bool]:
    cases = {
        f"{title}, direct": (case, ALL[: case.ranks]) for title, case in long_links.CASES.items()
    }
    cases["through the hub"] = long_links.Case(4, 50, 0.15, limit=1.3), ALL[:1]
    targets = {}
    for title, (case, listening) in cases.items():
        if case.limit:
            with hosts(case.ranks, case.megabits, case.round_trip) as cluster:
                seconds = on(Sites.on(cluster, listening=listening), long_link_steps, case.width)
            for name in long_links.OURS:
                ratio = seconds[name] / seconds[long_links.FLOOR]
                print(claim := f"{title}: {name} takes {ratio:.2f} times the floor", flush=True)
                if len(listening) > 1 or "1/100" in name:
                    targets[f"{claim}, for {case.limit}"] = ratio <= case.limit
    return targets


def several_ranks() -> dict[str, bool]:
    sent = []
    for sizes in ([1, 1], [3, 2]):
        with hosts(2, 200) as cluster:
            sent.append(on(Sites.on(cluster, sizes), bytes_on_the_wire))
    claim = f"sites of 3 and 2 ranks send {sent[1] / sent[0]:.2f} times two ranks' bytes, for 1.15"
    return {claim: sent[1] <= 1.15 * sent[0]}


def main() -> None:
    if shared_folder():
        return hand_back(globals()[sys.argv[1]](*sys.argv[2:]))
    parts = {
        part.__name__: part for part in (one_port, step_time, fast_link, long_link, several_ranks)
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    results = (parts[name]() for name in parser.parse_args().only)
    return report.verdict({claim: met for each in results for claim, met in each.items()})


if __name__ == "__main__":
    main()

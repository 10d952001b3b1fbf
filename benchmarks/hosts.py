"""Test hosts on one machine: a network namespace for each rank, behind a rate-limited link.

It needs root, and `ip` and `tc` from iproute2. The switch lives in a namespace of its own, so the
machine's real network is never touched. Links with delay also need a C compiler.
"""

import ctypes
import fcntl
import json
import os
import secrets
import shutil
import signal
import socket
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

# From linux/if_tun.h: the request, and the flags for IP packets without a prefix.
_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
SITE_PORT, _SECRET = 8443, secrets.token_hex(32)
_FIREWALL = """
table ip site {
    chain input {
        type filter hook input priority 0; policy drop
        iif lo accept
        ct state established,related accept
        %s
    }
    chain nat {
        type nat hook postrouting priority 100
        oif eth0 masquerade fully-random
    }
}
"""


def _run(command: str) -> None:
    done = subprocess.run(command.split(), capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"`{command}` failed: {done.stderr.strip()}")


def _enter(name: str) -> None:
    with open(f"/run/netns/{name}") as namespace:
        if ctypes.CDLL(None).setns(namespace.fileno(), 0):
            raise SystemExit(f"cannot enter the namespace {name}.")


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@dataclass
class Hosts:
    """Where ranks run. Without namespaces they all share the loopback interface."""

    count: int
    namespaces: Sequence[str] = ()

    def environment(self, rank: int, port: int) -> dict[str, str]:
        return {
            "RANK": str(rank),
            "WORLD_SIZE": str(self.count),
            "LOCAL_RANK": "0",
            "LOCAL_WORLD_SIZE": "1",
            "MASTER_ADDR": _address(0) if self.namespaces else "127.0.0.1",
            "MASTER_PORT": str(port),
            "GLOO_SOCKET_IFNAME": "eth0" if self.namespaces else "lo",
            "OMP_NUM_THREADS": "1",
            "TORCH_CPP_LOG_LEVEL": "ERROR",
            "RUST_LOG": "error",
            "BENCHMARK_ADDRESS": _address(rank) if self.namespaces else "127.0.0.1",
        }

    def enter(self, rank: int) -> None:
        """Move the calling thread, and those that it starts, to a rank's host."""
        if self.namespaces:
            _enter(self.namespaces[rank])

    def start(
        self, arguments: Sequence[str], environment: dict[str, str]
    ) -> list[subprocess.Popen]:
        """Start `python arguments…` as each rank, with one thread."""
        port, processes = free_port(), []
        for rank in range(self.count):
            enter = ["ip", "netns", "exec", self.namespaces[rank]] if self.namespaces else []
            own = os.environ | environment | self.environment(rank, port)
            processes.append(subprocess.Popen([*enter, sys.executable, *arguments], env=own))
        return processes

    def run(self, arguments: Sequence[str], timeout: float = 3600) -> Any:
        """Run all ranks to their end, and return what rank 0 passed to `hand_back`."""
        with tempfile.TemporaryDirectory() as folder:
            self._wait(self.start(arguments, {"BENCHMARK_FOLDER": folder}), timeout)
            return json.loads(Path(folder, "result.json").read_text())

    def _wait(self, processes: list[subprocess.Popen], timeout: float) -> None:
        deadline = time.monotonic() + timeout
        try:
            while (codes := [process.poll() for process in processes]) != [0] * self.count:
                if any(codes) or time.monotonic() > deadline:
                    raise SystemExit(f"the ranks failed or timed out; their exit codes: {codes}")
                time.sleep(0.2)
        finally:
            for process in processes:
                process.kill()
                process.wait()


@dataclass
class Sites(Hosts):
    """Each host is a site, and the first is the hub. `sizes` has their ranks, by default one each.

    Only the `listening` ones accept connections. `count` and `namespaces` go by rank.
    """

    sizes: Sequence[int] = ()
    listening: Sequence[int] = (0,)

    @classmethod
    def on(
        cls, cluster: Hosts, sizes: Sequence[int] = (), listening: Sequence[int] = (0,)
    ) -> "Sites":
        """In namespaces, nftables closes all other ports, and translates the callers' own."""
        sizes = sizes or [1] * cluster.count
        for node, name in enumerate(cluster.namespaces):
            rules = _FIREWALL % (f"tcp dport {SITE_PORT} accept" * (node in listening))
            subprocess.run(
                f"ip netns exec {name} nft -f -".split(), input=rules.encode(), check=True
            )
        names = [
            name for name, size in zip(cluster.namespaces, sizes, strict=False) for _ in range(size)
        ]
        return cls(sum(sizes), names, sizes, listening)

    def environment(self, rank: int, port: int) -> dict[str, str]:
        node, own = [(n, r) for n, size in enumerate(self.sizes) for r in range(size)][rank]

        def place(node: int) -> str:
            return (
                f"{_address(node)}:{SITE_PORT}" if self.namespaces else f"127.0.0.1:{port + node}"
            )

        variables = super().environment(own, port) | {"WORLD_SIZE": str(self.sizes[node])}
        variables |= {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "no_proxy": "*"}
        variables |= {"TORCHDEC_NODE": str(node), "TORCHDEC_NODES": str(len(self.sizes))}
        variables |= {
            "TORCHDEC_HUB": ",".join(map(place, self.listening)),
            "TORCHDEC_SECRET": _SECRET,
        }
        return variables | {"TORCHDEC_LISTEN": place(node) * (node in self.listening)}


def shared_folder() -> Path | None:
    """In a rank, a folder that all ranks see. In the process that starts them, `None`."""
    return Path(os.environ["BENCHMARK_FOLDER"]) if "BENCHMARK_FOLDER" in os.environ else None


def mean_through_files(x: torch.Tensor) -> torch.Tensor:
    """In a rank, the mean of all ranks' tensors, without a load on the links."""
    torch.save(x, shared_folder() / f"{dist.get_rank()}.pt")
    dist.barrier()
    ranks = dist.get_world_size()
    return sum(torch.load(shared_folder() / f"{rank}.pt") for rank in range(ranks)) / ranks


def hand_back(result: Any) -> None:
    if os.environ["RANK"] == os.environ.get("TORCHDEC_NODE", "0") == "0":
        (shared_folder() / "result.json").write_text(json.dumps(result))


def _address(rank: int) -> str:
    return f"10.77.0.{rank + 1}"


@contextmanager
def cut_off(peer: int, namespace: str | None = None) -> Iterator[None]:
    """A context in which a namespace's packets to a peer vanish without a word; by default ours."""
    ip = "ip" if namespace is None else f"ip -n {namespace}"
    _run(f"{ip} neighbour replace {_address(peer)} lladdr 02:00:00:00:00:01 dev eth0")
    try:
        yield
    finally:
        _run(f"{ip} neighbour delete {_address(peer)} dev eth0")


def sent_bytes() -> int:
    """In a rank's namespace, what its link has carried away so far, with TCP's overhead."""
    (row,) = (r for r in Path("/proc/net/dev").read_text().splitlines() if "eth0:" in r)
    return int(row.partition(":")[2].split()[8])


def unsent_bytes() -> int:
    """In a rank's namespace, what its TCP connections have yet to deliver."""
    rows = Path("/proc/net/tcp").read_text().splitlines()[1:]
    return sum(int(row.split()[4].partition(":")[0], 16) for row in rows)


@contextmanager
def hosts(
    count: int, megabits: float | None, round_trip: float = 0.0, loss: float = 0.0
) -> Iterator[Hosts]:
    """Hosts whose links carry that many Mbit/s each way. `None` means plain loopback.

    With a `round_trip`, in seconds, the share `loss` of the packets is dropped at random.
    """
    if megabits is None:
        yield Hosts(count)
        return
    if os.geteuid() or not (shutil.which("ip") and shutil.which("tc")):
        raise SystemExit("network namespaces need root, and `ip` and `tc` from iproute2.")
    switch, *names = (f"torchdec{os.getpid()}-{name}" for name in ["switch", *range(count)])
    limit = f"root tbf rate {megabits}mbit burst {32 if round_trip else 256}kb latency 200ms"
    # Being terminated must still delete the namespaces.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    with ExitStack() as stack:
        for name in [switch, *names]:
            _run(f"ip netns add {name}")
            stack.callback(_run, f"ip netns delete {name}")
        if round_trip:
            stack.enter_context(_delay_line(names, [round_trip / 2, megabits * 1e6 / 8, loss]))
        else:
            _bridge(switch, names, limit)
        for rank, name in enumerate(names):
            _run(f"ip -n {name} address add {_address(rank)}/24 dev eth0")
            _run(f"ip -n {name} link set eth0 up txqueuelen 10000")
            _run(f"ip -n {name} link set lo up")
            _run(f"tc -n {name} qdisc add dev eth0 {limit}")
        yield Hosts(count, names)


def _bridge(switch: str, names: list[str], limit: str) -> None:
    _run(f"ip -n {switch} link add bridge0 up type bridge")
    for rank, name in enumerate(names):
        _run(f"ip -n {switch} link add port{rank} type veth peer name eth0 netns {name}")
        _run(f"ip -n {switch} link set port{rank} master bridge0 up")
        _run(f"tc -n {switch} qdisc add dev port{rank} {limit}")


@contextmanager
def _delay_line(names: list[str], settings: list[float]) -> Iterator[None]:
    def open_tun(name: str) -> int:
        _enter(name)
        device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", b"eth0", _IFF_TUN | _IFF_NO_PI))
        return device

    # A thread of its own enters the namespaces, so that this one stays where it is.
    with ThreadPoolExecutor(1) as thread:
        devices = list(thread.map(open_tun, names))
    with tempfile.TemporaryDirectory() as folder:
        _run(f"cc -O2 -o {folder}/delay_line {Path(__file__).with_name('delay_line.c')}")
        command = [f"{folder}/delay_line", *map(str, settings + devices)]
        with subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=devices) as process:
            os.setpriority(os.PRIO_PROCESS, process.pid, -10)  # A real link waits for no core.
            for device in devices:
                os.close(device)
            yield

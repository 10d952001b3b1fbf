"""Words for a connection that failed: where it led, and the likely cure."""

import ipaddress
import os
import re
import socket
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

from torchdec.transport.store import Store, read, write

_INTERFACE = "GLOO_SOCKET_IFNAME"
# How gloo names the other end.
_REMOTE = re.compile(r"remote=\[([^\]]+)\]:(\d+)")
# Seconds to wait for the explanation of the end that has dialled.
_PATIENCE = 1.0
# Linux's request for an interface's address.
_SIOCGIFADDR = 0x8915


def check_interface() -> None:
    known = [name for _, name in socket.if_nameindex()]
    names = [name for name in os.environ.get(_INTERFACE, "").split(",") if name]
    # An alias such as eth0:1 has no index of its own.
    if unknown := [name for name in names if name.partition(":")[0] not in known]:
        raise RuntimeError(
            f"{_INTERFACE} names the interface {unknown[0]}, but the host {socket.gethostname()} "
            f"has only {', '.join(known)}. Name the one that reaches the other hosts."
        )


def explain_store(rank: int, master: Store, error: BaseException) -> str:
    where, cause = master.place, _first_line(error)
    if master.hosting:
        return f"rank 0 cannot listen at {where}: {cause}. End what uses it, or change MASTER_PORT."
    if isinstance(error, socket.gaierror):
        cure = "MASTER_ADDR must be a name that this host can resolve, or an address."
    else:
        cure = "Rank 0 has not been started or has ended, or a firewall blocks that port."
        if _is_loopback(master.host):
            cure += " If rank 0 is on another host, MASTER_ADDR must not resolve to loopback."
    return f"rank {rank} cannot reach the rendezvous at {where}, {_origin()}: {cause}. {cure}"


def explain_gloo(store: Any, rank: int, peer: str, error: BaseException) -> str:
    """Only the end that dials learns the cause, so it leaves its words for the other."""
    if words := _explain_dialling(rank, peer, str(error)):
        with suppress(RuntimeError):
            write(store, "failure", words)
        return words
    waited = f"rank {rank} waited in vain for a connection with {peer}, {_origin()}"
    deadline = time.monotonic() + _PATIENCE
    with suppress(RuntimeError):
        while not (told := read(store, "failure", str)) and time.monotonic() < deadline:
            time.sleep(0.05)
        if told:
            return f"{waited}, since {told}"
    return (
        f"{waited}: {_first_line(error)}. That rank has failed and says why, a firewall blocks "
        f"this host's TCP ports, or {_INTERFACE} must name another interface."
    )


def find_firewall(open_store: Callable[[], Any], rank: int, size: int, seconds: float) -> str:
    """The ranks whose connections stall dial each other, in those seconds. Empty, if all can."""
    with suppress(OSError, RuntimeError), ExitStack() as sockets:
        store, own = open_store(), _own_address()
        write(store, f"probe/{rank}", sockets.enter_context(_listen(own)).getsockname()[:2])
        time.sleep(seconds / 3)
        for peer in set(range(size)) - {rank}:
            if place := read(store, f"probe/{peer}", tuple[str, int]):
                try:
                    socket.create_connection(tuple(place), seconds / 3).close()
                except TimeoutError:
                    blocked = f"rank {rank} at {own} cannot connect to rank {peer} at {place[0]}"
                    write(store, "blocked", blocked)
                    break
                except OSError:
                    continue  # It has got through meanwhile, or else gloo says why not.
        else:
            time.sleep(seconds / 3)
        time.sleep(seconds / 3)
        if blocked := read(store, "blocked", str):
            return (
                f"{blocked}: a firewall drops connections in that direction. gloo needs all TCP "
                "ports open, both ways. With connect(hub=), one port at one site is enough."
            )
    return ""


def _listen(host: str) -> socket.socket:
    return socket.create_server(
        (host, 0), family=socket.AF_INET6 if ":" in host else socket.AF_INET
    )


def _own_address() -> str:
    """The one at which gloo listens."""
    if (interface := os.environ.get(_INTERFACE, "").partition(",")[0]) and sys.platform == "linux":
        import fcntl

        with socket.socket() as probe:
            answer = fcntl.ioctl(probe, _SIOCGIFADDR, interface.encode().ljust(40, b"\0"))
        return socket.inet_ntoa(answer[20:24])
    return _address(socket.gethostname())


def _explain_dialling(rank: int, peer: str, error: str) -> str:
    """Empty, unless this rank has dialled."""
    failure = f"rank {rank} could not connect to {peer}"
    elsewhere = f"the peer's {_INTERFACE} names a network that this host is not on"
    if not (remote := _REMOTE.search(error)):
        return f"{failure}, {_origin()}: no route, so {elsewhere}." * ("unreachable" in error)
    failure += f" at {remote[1]}, port {remote[2]}, {_origin()}"
    if _is_loopback(remote[1]):
        return (
            f"{failure}. If the peer is on another host, its host name resolves to loopback, or "
            f"its {_INTERFACE} is lo. Set that to the interface that reaches this host."
        )
    return (
        f"{failure}. A firewall may block it: gloo listens on a free port, so allow all TCP ports "
        f"between the hosts. Or {elsewhere}."
    )


def _origin() -> str:
    host = socket.gethostname()
    if interface := os.environ.get(_INTERFACE):
        return f"from the host {host} and its interface {interface}"
    address = _address(host)
    kind = ", which is loopback" if _is_loopback(address) else ""
    return f"from the host {host} and the interface of its name ({address}{kind})"


def _address(host: str) -> str:
    try:
        return str(socket.getaddrinfo(host, None)[0][4][0])
    except (OSError, UnicodeError):
        return host


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(_address(host)).is_loopback
    except ValueError:
        return False


def _first_line(error: BaseException) -> str:
    return (str(error).splitlines() or [type(error).__name__])[0][:200].rstrip(".")

"""Where a site finds the others, from `connect`'s arguments or else from the environment."""

import ipaddress
import os
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from torchdec import _checks


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        """By its spelling. A host's own name may resolve to loopback there, and nowhere else."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


class Arguments(NamedTuple):
    """`listen` is where others reach this node. Without a host, that is as the hub sees it."""

    hubs: list[Address]
    node: int
    nodes: int
    listen: Address | None
    certificates: Path | None


def site_arguments(**arguments: Any) -> Arguments | None:
    """`None` for a job without a hub."""
    given: dict[str, Any] = {
        name: os.environ.get(_variable(name)) or None for name in ("hub", *Arguments._fields[1:])
    }
    given |= {name: value for name, value in arguments.items() if value is not None}
    if (hub := given["hub"]) is None:
        if stray := [name for name, value in given.items() if value is not None]:
            raise ValueError(f"{_both(stray[0])} is for a job of sites. Give {_both('hub')} too.")
        return None
    hubs = [_address("hub", each.strip()) for each in str(hub).split(",")]
    node, nodes = (_number(name, given[name]) for name in ("node", "nodes"))
    if node >= nodes:
        raise ValueError(
            f"node {node} is beyond nodes={nodes}. The sites are numbered from 0, which is the "
            "hub. To add a site, start the whole job again with a larger nodes=."
        )
    listen = hubs[0] if node == 0 else None
    if given["listen"] is not None:
        listen = _address("listen", str(given["listen"]))
    folder = given["certificates"] and Path(given["certificates"]).expanduser()
    return Arguments(hubs, node, nodes, listen, folder)


def _variable(name: str) -> str:
    return f"TORCHDEC_{name.upper()}"


def _both(name: str) -> str:
    return f"{name}= or {_variable(name)}"


def _number(name: str, value: Any) -> int:
    if value is None:
        raise ValueError(
            f"a job with a hub needs {_both(name)}: nodes is the number of sites, and node is this "
            "one's, from 0."
        )
    digits = isinstance(value, str) and value.strip().isdecimal()
    return _checks.whole(_both(name), int(value) if digits else value, minimum=name == "nodes")


def _address(name: str, text: str) -> Address:
    try:
        parts = urlsplit(f"//{':' * text.isdecimal()}{text}")
        host, port = parts.hostname or "", parts.port
        host.encode("idna")
    except ValueError:
        port = None
    if not port or parts.path or parts.username or not (host or name == "listen"):
        raise ValueError(
            f'{_both(name)} must be a host and a port, as "cloud.example.org:443" or '
            f'"[2001:db8::1]:443", but is {text!r}.'
        )
    return Address("" if name == "listen" and host in ("0.0.0.0", "::") else host, port)

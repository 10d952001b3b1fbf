"""The key-value store in which ranks find each other. It may go away with rank 0, and return."""

import json
import os
import socket
import sys
from abc import ABC, abstractmethod
from datetime import timedelta
from typing import Any

import torch.distributed as dist

from torchdec.coordination import fits, parse

# Seconds for the store's host to accept a connection.
_KNOCK = 3.0


class Store(ABC):
    """Where ranks meet.

    Attributes:
        hosting: Whether this process is its server.
        public: Whether strangers may come. In a process group, they are members already.
        many_clients: Whether `open` can really give a new one. Before torch 2.8, a group's cannot.
    """

    host, place, hosting, public = "", "the process group's store", False, False
    many_clients = True

    @abstractmethod
    def open(self) -> Any:
        """A new client, since one that waits blocks its other users. Raises if no one is there."""


class MasterStore(Store):
    """The store at `MASTER_ADDR` and `MASTER_PORT`. Rank 0 hosts it, unless torchrun does."""

    def __init__(self, rank: int, scope: str, timeout: float) -> None:
        host, port = os.environ.get("MASTER_ADDR"), os.environ.get("MASTER_PORT", "")
        if not (host and port.isdigit() and int(port) < 2**16):
            raise ValueError(
                f"MASTER_ADDR={host} and MASTER_PORT={port or None} do not say where the ranks "
                "meet. Set both, or launch with torchrun."
            )
        self.host, self.port, self._scope, self._timeout = host, int(port), scope, timeout
        self.place, self.public = f"{host}, port {port}", True
        self.hosting = rank == 0 and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True"
        self._server: Any = None

    def open(self) -> Any:
        limit = timedelta(seconds=self._timeout)
        if self.hosting and self._server is None:
            libuv = os.environ.get("USE_LIBUV", "0" if sys.platform == "win32" else "1") == "1"
            options = {"wait_for_workers": False, "multi_tenant": True, "use_libuv": libuv}
            self._server = dist.TCPStore(self.host, self.port, None, True, limit, **options)
            return dist.PrefixStore(self._scope, self._server)
        # torch's client would keep trying, and print each failure.
        socket.create_connection((self.host, self.port), min(_KNOCK, self._timeout)).close()
        return dist.PrefixStore(
            self._scope, dist.TCPStore(self.host, self.port, None, False, limit)
        )


class GroupStore(Store):
    """The store of a process group. Once it is gone, it stays so."""

    def __init__(self, store: Any) -> None:
        self._store, self._gone = store, False
        self.many_clients = hasattr(store, "clone")

    def open(self) -> Any:
        if self._gone:
            raise ConnectionError("the process group's store is gone.")
        try:
            self._store.check(["torchdec"])
        except RuntimeError:
            self._gone = True
            raise
        return self._store.clone() if self.many_clients else self._store


def write(store: Any, key: str, value: Any) -> None:
    store.set(key, json.dumps(value))


def read(store: Any, key: str, shape: Any) -> Any:
    """The value under a key, if it is there and of that shape; or `None`. It does not wait."""
    value = parse(store.get(key)) if store.check([key]) else None
    return value if fits(value, shape) else None

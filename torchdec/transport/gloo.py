"""The transport over TCP, which tells a lost peer from one that only waits for another."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from functools import partial
from typing import Any

import torch
import torch.distributed as dist

from torchdec.transport.base import BRIEFLY, CLOSED, UNEQUAL_STEPS, Finish, Message, Transport
from torchdec.transport.gloo_connection import Connection
from torchdec.transport.membership import Membership

# A node that uses the network shows a sign of life this often in each timeout.
_BEATS = 8
# The most seconds between two looks at the clock.
_TICK = 0.2
# Seconds for an edge to report what had already arrived when its connection closed.
_GRACE = 2.0


class GlooTransport(Transport):
    """A gloo group of two ranks for each edge, and three notices that neighbours send each other.

    - `alive`, with the seconds since anything moved, here or at the nodes that the sender waits
      for. Only the training thread sends it, so a node that is stuck in its own code falls silent.
      A peer is lost after `timeout` of silence. If all are alive and nothing moves for twice as
      long, they wait for each other.
    - `lost`, with an edge that was given up. It is passed on, so that all know whom they can reach.
    - `leaving`, with the sender's error if it has one, which is passed on unless losses are
      tolerated. The receiver answers in kind, and so shows that it has read everything.

    A timeout closes every connection of a gloo group. With a group for each edge it closes that
    edge alone, and the user's own process group is never touched.
    """

    def __init__(
        self, store: Any, rank: int, peers: list[int], timeout: float, membership: Membership | None
    ) -> None:
        super().__init__(rank, torch.device("cpu"), timeout)
        self.membership = membership
        self._changed = threading.Event()
        self._connections: dict[int, Connection] = {}
        self._reasons: dict[int, str] = {}
        self._last_beat = self._last_told = time.monotonic()
        # Making a group blocks until the peer does too. Rising order cannot deadlock.
        for peer in sorted(peers):
            group = self._connect(store, peer)
            self._connections[peer] = Connection(group, self._changed, partial(self._hear, peer))
        for connection in self._connections.values():
            connection.open()

    def abort(self, cause: str) -> RuntimeError:
        if self.failure is None:
            self.failure = cause
            self._leave(BRIEFLY)
        return super().abort(cause)

    def close(self, patient: bool) -> None:
        seconds = self.timeout if patient and self.failure is None else BRIEFLY
        if self.failure is None:
            with suppress(RuntimeError):
                batches = {
                    peer: connection.posted for peer, connection in self._connections.items()
                }
                for peer, _ in self._await(batches, seconds):
                    self._connections[peer].cut()
        self._leave(seconds)
        self.failure = CLOSED
        connections, self._connections = self._connections, {}
        for connection in connections.values():
            connection.release()

    def _connect(self, store: Any, peer: int) -> Any:
        keys = dist.PrefixStore(f"{min(self.rank, peer)}-{max(self.rank, peer)}", store)
        limit = timedelta(seconds=self.timeout)
        try:
            return dist.ProcessGroupGloo(keys, int(self.rank > peer), 2, limit)
        except RuntimeError as error:
            raise RuntimeError(
                f"rank {self.rank} could not connect to rank {peer}. If the hosts have several "
                "network interfaces, name the right one in GLOO_SOCKET_IFNAME."
            ) from error

    def _start(self, receives: list[Message], sends: list[Message], tag: int) -> Finish:
        parts: dict[int, tuple[list[torch.Tensor], list[torch.Tensor]]] = {}
        for side, messages in enumerate((receives, sends)):
            for peer, data in messages:
                parts.setdefault(peer, ([], []))[side].append(data)
        batches = {
            peer: self._connections[peer].post(*parts[peer], tag) for peer in self.live(parts)
        }
        return partial(self._finish, batches, parts.keys() - batches.keys())

    def _finish(self, batches: dict[int, int], lost: set[int]) -> set[int]:
        for peer, cause in self._await(batches, self.timeout):
            self._connections[peer].cut()
            if self.membership is None:
                raise self.abort(f"{cause} {UNEQUAL_STEPS}")
            self.membership.give_up(peer, cause)
            self._spread_loss(self.rank, peer)
            lost.add(peer)
        if self.membership is not None:
            self.membership.report()
        return lost

    def _await(self, batches: dict[int, int], patience: float) -> Iterator[tuple[int, str]]:
        """Wait for each peer's batch of that number. Yield the peers that are lost, and why."""
        start = moved = time.monotonic()
        while True:
            self._changed.clear()
            now = time.monotonic()
            troubles = {peer: self._trouble(peer, start, now, patience) for peer in batches}
            self.check_open()
            for peer, cause in troubles.items():
                arrived = self._connections[peer].finished >= batches[peer]
                if arrived or cause:
                    del batches[peer]
                    moved = now
                    self.waited[peer] += now - start
                if cause and not arrived:
                    yield peer, cause
            moved = max([moved, *(self._connections[peer].moved for peer in batches)])
            self._beat(now, moved)
            if not batches:
                return
            if now - moved > 2 * patience:
                raise self.abort(
                    f"rank {self.rank} has waited for rank {min(batches)} for {now - start:.0f} s. "
                    f"That rank is alive, but the ranks wait for each other. {UNEQUAL_STEPS}"
                )
            self._changed.wait(min(_TICK, self.timeout / _BEATS))

    def _trouble(self, peer: int, start: float, now: float, patience: float) -> str | None:
        connection = self._connections[peer]
        if now > connection.closed + (0 if connection.broken else _GRACE):
            return self._reasons.get(peer) or self._gone(f"rank {peer}")
        return (
            self._silent(f"rank {peer}") if now > max(start, connection.heard) + patience else None
        )

    def _beat(self, now: float, moved: float) -> None:
        # Fresh movement is passed on at once, or it would be stale at the end of a long chain.
        if max(now - self._last_beat, moved - self._last_told) > self.timeout / _BEATS:
            self._last_beat, self._last_told = now, moved
            self._tell_all("alive", now - moved)

    def _hear(self, peer: int, notice: list[Any]) -> bool:
        """Take a notice, in the edge's thread, and return whether the peer stays."""
        match notice:
            case ["alive", float(idle)] if connection := self._connections.get(peer):
                connection.moved = max(connection.moved, time.monotonic() - idle)
                return True
            case ["lost", int(a), int(b)]:
                self._spread_loss(a, b)
                return True
            case ["leaving", str(reason)]:
                self._reasons[peer] = f"rank {peer} failed: {reason}"
                if self.membership is None and self.failure is None:
                    for connection in self._open_connections():
                        connection.leave(reason)
                    self.failure = reason
        return False

    def _spread_loss(self, a: int, b: int) -> None:
        if self.membership is not None and self.membership.learn(a, b):
            self._tell_all("lost", a, b)

    def _open_connections(self) -> list[Connection]:
        return [c for c in self._connections.values() if c.closed == math.inf]

    def _tell_all(self, *notice: Any) -> None:
        for connection in self._open_connections():
            connection.tell(*notice)

    def _leave(self, seconds: float) -> None:
        """Say goodbye, and give the neighbours that long to have read everything."""
        for connection in self._open_connections():
            connection.leave(self.failure)
        deadline = time.monotonic() + seconds
        while self._open_connections() and time.monotonic() < deadline:
            self._changed.wait(_TICK)
            self._changed.clear()

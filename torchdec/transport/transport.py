"""A rank's connections to its neighbours. It tells a lost peer from one that only waits."""

import math
import sys
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch

from torchdec.transport.batch import BRIEFLY, CLOSED, OUT_OF_STEP, Finish, Message, malformed, stage
from torchdec.transport.dialer import Pair
from torchdec.transport.gloo import Connection
from torchdec.transport.roll_call import RollCall
from torchdec.transport.shapes import unexpected

# A node that uses the network shows a sign of life this often in each timeout.
_BEATS = 8
# The most seconds between two looks at the clock.
_TICK = 0.2
# Seconds for an edge to report what had already arrived when its connection closed.
_GRACE = 2.0
# Seconds for a peer that has sent NaN to say so itself.
_OWN_WORD = 3.0
_CPU = torch.device("cpu")


class Transport:
    """A gloo group of two ranks for each edge, and the notices that neighbours send each other.

    - `alive`, with the seconds since anything moved, here or at the nodes that the sender waits
      for. Only the training thread sends it, so a node that is stuck in its own code falls silent.
      A peer is lost after `timeout` of silence. If all are alive and nothing moves for twice as
      long, they wait for each other.
    - `leaving`, with the sender's error if it has one, which is passed on unless losses are
      tolerated. The receiver answers in kind, and so shows that it has read everything.
    - `note`, with a JSON value for the neighbours alone.
    - Those of the `RollCall`.

    A timeout closes every connection of a gloo group. With a group for each edge it closes that
    edge alone, and the user's own process group is never touched.

    Attributes:
        failure: Why the transport can no longer be used, if so.
        aborted: Whether an error has been raised, which may have ended an exchange half-way.
        waited: The seconds spent waiting for each peer.
        notes: For each topic, the last notes that have come, each after its sender.
        matches_lengths: Whether a payload can only ever meet a receive of its own length.
    """

    backend, matches_lengths = "gloo", True

    def __init__(self, rank: int, pairs: dict[int, Pair], timeout: float) -> None:
        self.rank, self.timeout = rank, timeout
        self.failure: str | None = None
        self.aborted = False
        self.waited: dict[int, float] = defaultdict(float)
        self.notes: dict[int, deque[tuple[int, Any]]] = defaultdict(partial(deque, maxlen=256))
        self.roll_call = RollCall(rank, self._tell_job)
        self._changed = threading.Event()
        self._connections: dict[int, Connection] = {}
        self._reasons: dict[int, str] = {}
        self._last_beat = self._last_told = time.monotonic()
        for peer, pair in pairs.items():
            self._add(peer, pair)
        for connection in self._connections.values():
            connection.open()

    def start(self) -> None:
        """Once all ranks have their connections."""

    def post(self, receives: Sequence[Message], sends: Sequence[Message], tag: int) -> Finish:
        """Start a batch. The tensors must be left alone until it has been finished, once."""
        return self.post_control(receives, sends, tag)

    def post_control(
        self, receives: Sequence[Message], sends: Sequence[Message], tag: int
    ) -> Finish:
        """As `post`, for what the host itself reads. It always goes over gloo."""
        self.check_open()
        return stage(partial(self._start, tag=tag), receives, sends, _CPU)

    def send_note(self, topic: int, value: Any) -> None:
        self._tell_all("note", topic, value)

    def wait_until(self, done: Callable[[], bool], limit: float | None) -> bool:
        """Wait for notices. With a `limit` in seconds, that or a lost peer just ends the wait."""
        start = time.monotonic()

        def over() -> bool:
            gone = len(self._open_connections()) < len(self._connections)
            return done() or (limit is not None and (gone or time.monotonic() > start + limit))

        forever = dict.fromkeys(self.live(self._connections), sys.maxsize)
        for peer, cause in self._await(forever, self.timeout, over):
            if limit is not None:
                break
            self._lose(peer, cause)
        self._report()
        return limit is None or done()

    def live(self, peers: Iterable[int]) -> list[int]:
        """Those of some neighbours that have not been given up."""
        return list(peers)

    def has_arrived(self, peer: int) -> bool:
        """Whether all batches with a peer can be finished without waiting."""
        return not self.live([peer]) or self._connections[peer].idle

    def poll(self, peer: int, since: float) -> bool:
        """As `has_arrived`, for a node that never waits. It keeps the timeout from that time on."""
        self.check_open()
        self._beat(now := time.monotonic(), now)
        if not self.has_arrived(peer) and (cause := self._trouble(peer, since, now, self.timeout)):
            self._lose(peer, cause)
            self._report()
        return self.has_arrived(peer)

    def check_open(self) -> None:
        if self.failure is not None:
            raise self.abort(self.failure) if self.failure != CLOSED else RuntimeError(CLOSED)

    def reject(self, peer: int, cause: str) -> None:
        """Treat a peer as lost for what it sent. Its own error, if one comes, says more."""
        deadline = time.monotonic() + min(_OWN_WORD, self.timeout)
        while self.live([peer]) and self.failure is None and peer not in self._reasons:
            if time.monotonic() > deadline:
                break
            self._changed.wait(_TICK)
            self._changed.clear()
        self.check_open()
        self._lose(peer, self._reasons.get(peer, cause))

    def abort(self, cause: str) -> RuntimeError:
        """Stop using the network, and return the error. Every later use raises it again."""
        if self.failure is None:
            self.failure = cause
            self._leave(BRIEFLY)
        self.aborted = True
        return RuntimeError(self.failure)

    def close(self, patient: bool) -> None:
        """Let the transfers in flight end, if they do soon, so that slower peers see no failure."""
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

    def _add(self, peer: int, pair: Pair) -> None:
        self._reasons.pop(peer, None)
        self._connections[peer] = Connection(*pair, self._changed, partial(self._hear, peer))

    def _open(self, peer: int, pair: Pair) -> None:
        if peer in self._connections:
            self._connections[peer].release(wait=False)
        self._add(peer, pair)
        self._connections[peer].open()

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
        self.check_open()
        for peer, cause in self._await(batches, self.timeout):
            self._connections[peer].cut()
            self._lose_in_batch(peer, cause)
            lost.add(peer)
        self._report()
        return lost

    def _lose(self, peer: int, cause: str) -> None:
        raise self.abort(cause)

    def _lose_in_batch(self, peer: int, cause: str) -> None:
        self._lose(peer, f"{cause} {OUT_OF_STEP}")

    def _report(self) -> None:
        """Tell the user what losses have come to."""

    def _await(
        self, batches: dict[int, int], patience: float, done: Callable[[], bool] = bool
    ) -> Iterator[tuple[int, str]]:
        """Wait for each peer's batch of that number, or until `done()`.

        Yields the peers that are lost, and why.
        """
        start = moved = time.monotonic()
        while True:
            self._changed.clear()
            now = time.monotonic()
            troubles = {peer: self._trouble(peer, start, now, patience) for peer in batches}
            self.check_open()
            if done():
                return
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
                    f"That rank is alive, but the ranks wait for each other. {OUT_OF_STEP}"
                )
            self._changed.wait(min(_TICK, self.timeout / _BEATS))

    def _trouble(self, peer: int, start: float, now: float, patience: float) -> str | None:
        connection = self._connections[peer]
        if now > connection.closed + (0 if connection.broken or connection.idle else _GRACE):
            return self._reasons.get(peer) or (
                f"rank {peer} closed its connection to rank {self.rank}. It was killed, it failed "
                "and its own output says why, or it ended early."
            )
        if now > max(start, connection.heard) + patience:
            return (
                f"rank {peer} did not answer rank {self.rank} within {self.timeout:g} s. It is "
                "frozen, cut off, or busy for longer than connect(timeout=) allows."
            )
        return None

    def _beat(self, now: float, moved: float) -> None:
        # Fresh movement is passed on at once, or it would be stale at the end of a long chain.
        if max(now - self._last_beat, moved - self._last_told) > self.timeout / _BEATS:
            self._last_beat, self._last_told = now, moved
            self._tell_all("alive", now - moved)

    def _hear(self, peer: int, notice: Any) -> bool:
        """Take a notice, in the edge's thread, and return whether the peer stays."""
        match notice:
            case ["alive", float(idle)]:
                if connection := self._connections.get(peer):
                    connection.moved = max(connection.moved, time.monotonic() - max(0.0, idle))
            case ["leaving", None]:
                return False
            case ["leaving", str(reason)]:
                self._reasons[peer] = f"rank {peer} failed: {reason}"
                self._hear_failure(reason)
                return False
            case ["note", int(topic), value]:
                self.notes[topic].append((peer, value))
            case _ if not self._hear_other(notice):
                self._reasons[peer] = malformed(peer, self.rank, unexpected(notice))
                return False
        return True

    def _hear_failure(self, reason: str) -> None:
        if self.failure is None:
            for connection in self._open_connections():
                connection.leave(reason)
            self.failure = reason

    def _hear_other(self, notice: Any) -> bool:
        return self.roll_call.hear(notice)

    def _tell_job(self, *notice: Any) -> None:
        """Send news that the neighbours pass on."""
        self._tell_all(*notice)

    def _open_connections(self) -> list[Connection]:
        return [c for c in list(self._connections.values()) if c.closed == math.inf]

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

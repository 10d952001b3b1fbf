"""A rank's links to its neighbours. It tells a lost peer from one that only waits."""

import json
import math
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, Protocol

import torch

from torchdec.coordination import (
    Ballots,
    Coordinator,
    Edge,
    Membership,
    Topic,
    malformed,
    parse,
    unexpected,
)
from torchdec.transport.batch import Batch, Message, stage
from torchdec.transport.dialer import Dialer
from torchdec.transport.link import BRIEFLY, Clock, Link
from torchdec.transport.on_links import OnLinks

OUT_OF_STEP = (
    "Every rank must make the same calls in the same order. One may take fewer steps than the "
    "others only before averaged(), save() or its exit, at the same line and on one network."
)
_CLOSED = "the network has been closed."
# A node that uses the network shows a sign of life this often in each timeout.
_BEATS = 8
# The most seconds between two looks at the clock.
_TICK = 0.2
# Seconds for a link to report what had already arrived when it closed.
_GRACE = 2.0
# Seconds for a peer that has sent NaN to say so itself.
_OWN_WORD = 3.0
_REASON_LENGTH = 2000
_CPU = torch.device("cpu")


class Carrier(Protocol):
    """Takes the payloads in the links' place, as NCCL does between GPUs."""

    def post(self, receives: Sequence[Message], sends: Sequence[Message]) -> Batch: ...
    def close(self, seconds: float) -> None: ...


class Companion:
    """What lives and fails with a transport, as the other ranks of a site do."""

    def beat(self, now: float, moved: float) -> None: ...
    def close(self, patient: bool, seconds: float) -> None: ...

    def abort(self, cause: str) -> str:
        """Returns the words of the transport's error."""
        return cause


class Transport:
    """Waits on the links, and feeds their notices to the coordinator. It has three of its own.

    - `alive`, with the seconds since anything moved, here or at the nodes that the sender waits
      for. Only the training thread sends it, so a node that is stuck in its own code falls silent.
      A peer is lost after `timeout` of silence. If all are alive and nothing moves for twice as
      long, they wait for each other.
    - `leaving`, with the sender's error if it has one. The receiver closes the link.
    - `note`, with a JSON value for the neighbours alone.

    Attributes:
        dialer: Makes new links, in a job that outlives lost peers. Without one, a loss is an error.
        failure: Why the transport can no longer be used, if so.
        aborted: Whether an error has been raised, which may have ended an exchange half-way.
        waited: The seconds spent waiting for each peer's batches. `blocked` has all waits.
        sent: The bytes that have been posted to each peer.
        companion: Is told of its signs of life, its failure and its end.
        on_end: Is called, in any thread, when a batch may have ended.
        notes: For each topic, the last notes that have come, each after its sender.
    """

    carrier: Carrier | None = None

    def __init__(
        self,
        membership: Membership,
        links: dict[int, Link],
        timeout: float,
        dialer: Dialer | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.rank, self.membership, self.timeout = membership.rank, membership, timeout
        self.links: dict[int, Link] = {}
        self.clock, self.companion = clock or Clock(), Companion()
        self.coordinator = Coordinator(membership, self._tell)
        self.failure: str | None = None
        self.aborted = False
        self.waited: dict[int, float] = defaultdict(float)
        self.sent: dict[int, int] = defaultdict(int)
        self.blocked = 0.0
        self.on_end: Callable[[], None] = lambda: None
        self.notes: dict[int, deque[tuple[int, Any]]] = defaultdict(partial(deque, maxlen=256))
        self._changed = threading.Event()
        self._reasons: dict[int, str] = {}
        self._last_beat = self._last_told = self.clock.now()
        self._reconfiguring = False
        self.add_links(links, dialer)

    @classmethod
    def alone(cls, rank: int = 0, size: int = 1) -> "Transport":
        return cls(Membership(rank, size, [], [rank], False), {}, 1.0)

    @property
    def peers(self) -> set[int]:
        return self.coordinator.peers

    def add_links(self, links: dict[int, Link], dialer: Dialer | None) -> None:
        """The first ones. Until then, all peers count as lost."""
        self.links, self.dialer, self.coordinator.peers = links, dialer, set(links)
        self._open(links)

    def post(
        self, receives: Sequence[Message], sends: Sequence[Message], tag: int, lane: int = 0
    ) -> Batch:
        """Start a batch. The tensors must be left alone until it has landed.

        Keep to NCCL's rules, the stricter set: all ranks post their batches in the same order, and
        a batch holds the receives and the sends that belong together. Without a `carrier`, the
        order need only be the same within each lane.
        """
        for peer, data in sends if self.links else ():
            self.sent[peer] += data.nbytes
        if self.carrier is None:
            return self.post_on_links(receives, sends, tag, lane)
        self.check_open()
        return self.carrier.post(receives, sends)

    def post_on_links(
        self, receives: Sequence[Message], sends: Sequence[Message], tag: int, lane: int = 0
    ) -> Batch:
        """As `post`, for what the host itself reads."""
        self.check_open()
        return stage(partial(OnLinks, self, tag, lane), receives, sends, _CPU)

    def send_note(self, topic: int, value: Any) -> None:
        self._tell(self.peers, ["note", topic, value])

    def vote(self, topic: Topic, value: Any) -> Ballots:
        self.coordinator.vote(topic, value)
        return self.conclude(topic)

    def conclude(self, topic: Topic) -> Ballots:
        self.wait(partial(self.coordinator.is_complete, topic))
        return self.coordinator.conclude(topic)

    def wait(
        self, done: Callable[[], bool], needed: Callable[[], Collection[int]] | None = None
    ) -> bool:
        """Wait until `done()`, and give up peers that fail meanwhile: all, or the `needed`."""
        needed = needed or (lambda: self.peers)
        start = moved = self.clock.now()
        while True:
            self._changed.clear()
            now = self.clock.now()
            # In this order, so that what came before a link closed still counts.
            troubles = {peer: self.trouble(peer, start) for peer in needed()}
            self.check_open()
            if done():
                break
            for peer in (peer for peer in needed() if troubles.get(peer)):
                moved = now
                self.lose(peer, troubles[peer] + f" {OUT_OF_STEP}" * (self.dialer is None))
            moved = max([moved, *(self.links[peer].moved for peer in troubles)])
            self.beat(now, moved)
            if troubles and now - moved > 2 * self.timeout:
                raise self.abort(
                    f"rank {self.rank} has waited for rank {min(troubles)} for {now - start:.0f} "
                    f"s. That rank is alive, but the ranks wait for each other. {OUT_OF_STEP}"
                )
            self.clock.wait(self._changed, min(_TICK, self.timeout / _BEATS))
            # If this process was frozen itself, it cannot tell what the others did meanwhile.
            if (gap := self.clock.now() - now) > self.timeout / 2:
                start, moved = start + gap, moved + gap
        self.blocked += now - start
        self.report()
        return True

    def wait_briefly(self, done: Callable[[], bool], seconds: float, tick: float = _TICK) -> bool:
        """Wait no longer than that, and blame no one. Returns whether `done()`."""
        deadline = self.clock.now() + seconds
        while True:
            self._changed.clear()
            if (over := done()) or (now := self.clock.now()) >= deadline:
                return over
            self.beat(now, now)
            self.clock.wait(self._changed, min(tick, self.timeout / _BEATS))

    def linger(self, done: Callable[[], bool], seconds: float) -> bool:
        """As `wait_briefly`, but a peer's failure ends the wait too."""
        troubled = partial(self.trouble, start=self.clock.now())
        self.wait_briefly(lambda: done() or any(map(troubled, self.peers)), seconds)
        return done()

    def has_arrived(self, peer: int) -> bool:
        """Whether all batches with a peer can be finished without waiting."""
        return peer not in self.peers or self.links[peer].idle

    def poll(self, peer: int, since: float) -> bool:
        """As `has_arrived`, for a node that never waits. It keeps the timeout from that time on."""
        self.check_open()
        self.beat(now := self.clock.now(), now)
        if not self.has_arrived(peer) and (cause := self.trouble(peer, since)):
            self.lose(peer, cause)
            self.report()
        return self.has_arrived(peer)

    def trouble(self, peer: int, start: float) -> str:
        """Why a peer that has been waited for since `start` is lost. Empty, if it is not."""
        link, now = self.links[peer], self.clock.now()
        if now >= link.closed + (0 if link.broken or link.idle else _GRACE):
            return self.why_closed(peer)
        if now > max(start, link.heard) + self.timeout:
            return (
                f"rank {peer} did not answer rank {self.rank} within {self.timeout:g} s. It is "
                "frozen, cut off, or busy for longer than connect(timeout=) allows."
            )
        return ""

    def why_closed(self, peer: int) -> str:
        return self._reasons.get(peer) or (
            f"rank {peer} closed its connection to rank {self.rank}. It was killed, it failed and "
            f"its own output says why, or it ended early.{self.links[peer].remark}"
        )

    def beat(self, now: float, moved: float) -> None:
        # Fresh movement is passed on at once, or it would be stale at the end of a long chain.
        if max(now - self._last_beat, moved - self._last_told) > self.timeout / _BEATS:
            self._last_beat, self._last_told = now, moved
            self._tell(self.peers, alive := ["alive", float(now - moved)])
            # A rank that joins may have to wait for a long step, or for another's transfer.
            for link, _ in self.dialer.offers.values() if self.dialer else ():
                link.tell(json.dumps(alive).encode())
            self.companion.beat(now, moved)

    def lose(self, peer: int, cause: str) -> None:
        if self.dialer is None:
            raise self.abort(cause)
        if peer in self.peers:
            self.links[peer].cut()
            self.coordinator.lose(peer)
            self.membership.record(f"rank {self.rank} lost rank {peer}, and trains on: {cause}")
            self._changed.set()
            self.on_end()
            self.dial()

    def reject(self, peer: int, cause: str) -> None:
        """Treat a peer as lost for what it sent. Its own error, if one comes, says more."""
        if not self.links:
            return  # This rank only follows its site's leader.
        self.wait_briefly(
            lambda: peer not in self.peers or peer in self._reasons or bool(self.failure),
            min(_OWN_WORD, self.timeout),
        )
        self.check_open()
        if self.dialer is not None:
            self.dialer.distrusted.add(peer)
        self.lose(peer, self._reasons.get(peer, cause))

    def dial(self) -> None:
        with self.coordinator.lock:
            if self.dialer is not None and not self._reconfiguring and self.failure is None:
                self.dialer.want(self.membership.wanted(self.peers))

    def begin_reconfiguration(self) -> list[int]:
        """Begin a generation with the dialer's new links, and return their peers."""
        assert self.dialer is not None
        with self.coordinator.lock:
            self._reconfiguring, new = True, self.dialer.take()
            self.notes.clear()
            replaced = [self.links[peer] for peer in new.keys() & self.links]
            self.links.update(new)
            self.coordinator.begin_generation(new)
        self._open(new)
        for link in replaced:
            link.release(0)
        return sorted(new)

    def end_reconfiguration(self, generation: int, edges: list[Edge]) -> None:
        """Go on with the edges that a vote has found, and close the links that are not needed."""
        self.membership.begin(generation, edges)
        kept = self.membership.neighbours(self.rank, self.membership.view.edges)
        for peer in self.peers.difference(kept):
            self._tell([peer], ["leaving", None])
            self.coordinator.drop(peer)
        self._reconfiguring = False
        self.dial()

    def report(self) -> None:
        """Tell the user what losses have come to."""
        if self.dialer is not None and not (self._reconfiguring or self.dialer.newcomer):
            self.membership.report(self.clock.now())

    def check_open(self) -> None:
        if self.failure is not None:
            raise self.abort(self.failure) if self.failure != _CLOSED else RuntimeError(_CLOSED)

    def abort(self, cause: str) -> RuntimeError:
        """Stop using the network, and return the error. Every later use raises it again."""
        if self.failure is None:
            self.failure = cause
            self._leave(BRIEFLY)
        if not self.aborted:
            self.aborted = True
            self.failure = self.companion.abort(self.failure)
        return RuntimeError(self.failure)

    def close(self, patient: bool, busy: Callable[[], bool] = lambda: False) -> None:
        """Let the transfers in flight end, if they do soon, so that slower peers see no failure.

        While the background is `busy`, it has more of them to post.
        """
        seconds, start = self.timeout if patient and not self.failure else BRIEFLY, self.clock.now()

        def settled(peer: int) -> bool:
            if self.carrier is None and busy():
                return any(self.trouble(other, start) for other in self.peers)
            return self.has_arrived(peer) or bool(self.trouble(peer, start))

        if self.dialer is not None:
            self.dialer.close()
        if self.failure is None:
            self.wait_briefly(lambda: all(map(settled, self.peers)), 2 * seconds, _TICK / 20)
        if self.carrier is not None:
            self.carrier.close(seconds)
        for peer in (peer for peer in self.peers if not self.has_arrived(peer) and patient):
            self.links[peer].cut()
        self._leave(seconds)
        self.failure = _CLOSED
        for link in self.links.values():
            link.release(BRIEFLY)
        self.companion.close(patient, seconds)

    def _open(self, links: dict[int, Link]) -> None:
        for peer, link in links.items():
            self._reasons.pop(peer, None)
            link.open(self._changed, partial(self._hear, peer, link))

    def _hear(self, peer: int, link: Link, text: bytes) -> bool:
        """Take a notice, in the link's thread, and return whether the peer stays."""
        if link is not self.links[peer]:
            return False
        match notice := parse(text):
            case ["alive", float(idle)]:
                link.moved = max(link.moved, self.clock.now() - max(0.0, idle))
            case ["leaving", None]:
                return False
            case ["leaving", str(reason)]:
                self._reasons[peer] = f"rank {peer} failed: {reason}"
                if self.dialer is None and self.failure is None:
                    self._tell(self.peers - {peer}, notice)
                    self.failure = reason
                return False
            case ["note", int(topic), value]:
                self.notes[topic].append((peer, value))
            case _:
                lost = self.membership.lost
                if not self.coordinator.hear(peer, notice):
                    self._reasons[peer] = malformed(peer, self.rank, unexpected(notice))
                    return False
                if lost != self.membership.lost:
                    self.dial()
        return True

    def _tell(self, peers: Collection[int], notice: Any) -> None:
        text = json.dumps(notice, separators=(",", ":")).encode() if peers else b""
        for peer in peers:
            if self.links[peer].closed == math.inf:
                self.links[peer].tell(text)

    def _leave(self, seconds: float) -> None:
        """Say goodbye, and give the neighbours that long to have read everything."""
        self._tell(self.peers, ["leaving", self.failure and self.failure[:_REASON_LENGTH]])
        links = [self.links[peer] for peer in self.peers]
        self.wait_briefly(lambda: all(link.closed < math.inf for link in links), seconds)

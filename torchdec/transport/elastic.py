"""A transport that outlives lost peers, and takes them back."""

import threading
import time
from collections import deque
from collections.abc import Iterable
from typing import Any

from torchdec.transport.dialer import Dialer, Pair
from torchdec.transport.lobby import Identity
from torchdec.transport.membership import Edge, Membership
from torchdec.transport.store import Store
from torchdec.transport.transport import Transport

# Seconds from a new connection to the call for it, so that one regrouping takes in all of a rank's.
_GATHERING = 0.25
_EARLY_NOTICES = 1 << 16


class ElasticTransport(Transport):
    """A new connection stays unused until all ranks regroup, between `begin` and `end_regroup`.

    Each regrouping starts an epoch. News of the whole job, which neighbours pass on, counts only in
    its own epoch: the roll call's notices, and `lost`, with an edge that was given up.

    Attributes:
        epoch: Its number, which is the same on all ranks that train together.
    """

    def __init__(
        self,
        pairs: dict[int, Pair],
        timeout: float,
        membership: Membership,
        store: Store,
        own: Identity,
        newcomer: bool,
    ) -> None:
        self.membership, self.epoch, self._regrouping = membership, 0, False
        self._lock = threading.RLock()
        self._early: deque[tuple[int, list[Any]]] = deque(maxlen=_EARLY_NOTICES)
        self._offers: dict[int, Pair] = {}
        self._first_offer = 0.0
        self._dialer = Dialer(store, own, timeout, self._offer)
        self._dialer.newcomer = newcomer
        super().__init__(own.rank, pairs, timeout)
        if not newcomer:
            self._dial()

    @property
    def newcomer(self) -> bool:
        """Whether this rank has come to a running job, and still lacks its state."""
        return self._dialer.newcomer

    def live(self, peers: Iterable[int]) -> list[int]:
        return self.membership.live(peer for peer in peers if peer in self._connections)

    def reject(self, peer: int, cause: str) -> None:
        self._dialer.distrusted.add(peer)
        super().reject(peer, cause)

    def regroup_is_due(self) -> bool:
        """Whether any rank has a new connection. Asking is what tells the others of this one's."""
        if self._offers and time.monotonic() > self._first_offer + _GATHERING:
            self.roll_call.call_regroup()
        return self.roll_call.regroup

    def wait_for_offers(self, deadline: float) -> bool:
        self._dial()
        while not self.regroup_is_due() and time.monotonic() < deadline:
            time.sleep(0.01)
        return self.roll_call.regroup

    def begin_regroup(self) -> tuple[list[int], list[int]]:
        """Returns the peers that this rank has had, and the new ones. No batch may be in flight."""
        with self._lock:
            self._regrouping, offers, self._offers = True, self._offers, {}
            self._dialer.want(set())
        self.notes.clear()
        kept = self.live(self._connections)
        for peer, pair in offers.items():
            self.membership.admit(peer)
            self._dialer.distrusted.discard(peer)
            self._open(peer, pair)
        return kept, list(offers)

    def end_regroup(self, epoch: int, edges: list[Edge]) -> None:
        """Go on with the edges that all have agreed on."""
        live = self.live(self._connections)
        with self._lock:
            self.membership.reset(edges)
            self.roll_call.reset()
            self.epoch, self._regrouping = epoch, False
            agreed = self.membership.live()
            for peer in set(self._connections).difference(agreed):
                self._connections.pop(peer).release(wait=False)
            early = [notice for number, notice in self._early if number == epoch]
            self._early.clear()
            for notice in early:
                self._hear_of_job(notice)
        for peer in set(agreed).difference(live):
            self._lose(peer, "it went while the ranks regrouped.")
        self._dial()

    def settle(self) -> None:
        """This rank has got the job's state."""
        self._dialer.newcomer = False

    def drop_all(self, cause: str) -> None:
        for peer in self.live(self._connections):
            self._lose(peer, cause)

    def close(self, patient: bool) -> None:
        self._dialer.close()
        self._offers.clear()
        super().close(patient)

    def _lose(self, peer: int, cause: str) -> None:
        self._connections[peer].cut()
        self.membership.give_up(peer, cause)
        self.spread_loss(self.rank, peer)

    def _lose_in_batch(self, peer: int, cause: str) -> None:
        self._lose(peer, cause)

    def _hear_failure(self, reason: str) -> None:
        """The others train on."""

    def _report(self) -> None:
        if not (self._regrouping or self.newcomer):
            self.membership.report()

    def _offer(self, peer: int, pair: Pair) -> None:
        """One that comes while the ranks regroup is dropped, or its other end would wait for it."""
        with self._lock:
            if not self._regrouping and peer in self.membership.wanted():
                self._first_offer = self._first_offer if self._offers else time.monotonic()
                self._offers[peer] = pair
                self._dial()

    def _dial(self) -> None:
        with self._lock:
            if not self._regrouping and self.failure is None:
                self._dialer.want(self.membership.wanted() - self._offers.keys())

    def spread_loss(self, a: int, b: int) -> None:
        with self._lock:
            if self.membership.learn(a, b) and not self._regrouping:
                self._tell_job("lost", a, b)
                self._dial()

    def _tell_job(self, *notice: Any) -> None:
        self._tell_all("in", self.epoch, notice)

    def _hear_other(self, notice: Any) -> bool:
        match notice:
            case ["in", int(epoch), list(inner)]:
                with self._lock:
                    if self._regrouping:
                        self._early.append((epoch, inner))
                    return self._regrouping or epoch != self.epoch or self._hear_of_job(inner)
        return False

    def _hear_of_job(self, notice: list[Any]) -> bool:
        size = self.membership.graphs.size
        match notice:
            case ["lost", int(a), int(b)] if 0 <= min(a, b) < max(a, b) < size:
                self.spread_loss(a, b)
                return True
        return self.roll_call.hear(notice)

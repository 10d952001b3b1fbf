"""Making new links in the background, for a job that outlives lost peers."""

import logging
import threading
import time
from abc import ABC, abstractmethod
from typing import Any

import torch.distributed as dist

from torchdec.transport.gloo import GlooLink
from torchdec.transport.link import Link
from torchdec.transport.lobby import Identity, answer
from torchdec.transport.secret import challenge
from torchdec.transport.store import Store, read, write

_log = logging.getLogger("torchdec")
# The most seconds for one attempt.
_ATTEMPT = 5.0
# Seconds between two looks at the store: at first, and once a peer has long been away.
_EAGER, _IDLE = 0.02, 0.2


class Dialer(ABC):
    """Keeps trying to reach the wanted peers. A new link waits here until all ranks reconfigure.

    Attributes:
        newcomer: Whether this rank still lacks the job's state. Two such have nothing to exchange.
        receiving: Whether that state is on its way. A later rank may then wait for this one.
        distrusted: Peers that have sent nonsense. They are let in again only as newcomers.
        offers: The new links, each with the time at which it was made.
    """

    def __init__(self, newcomer: bool) -> None:
        self.newcomer, self.receiving, self.distrusted = newcomer, False, set[int]()
        self.offers: dict[int, tuple[Link, float]] = {}
        self._wanted: set[int] = set()
        self._lock, self._closed = threading.RLock(), threading.Event()

    @property
    def outside(self) -> bool:
        """Whether the job has yet to take this rank in."""
        return self.newcomer and not self.receiving

    def want(self, peers: set[int]) -> None:
        """Dial these peers from now on, and no others. Any thread may call it."""
        with self._lock:
            self._wanted = set() if self._closed.is_set() else peers - self.offers.keys()
            for peer in self._wanted:
                self._dial(peer)

    def take(self) -> dict[int, Link]:
        """Stop dialling, and hand over the new links."""
        with self._lock:
            offers, self.offers, self._wanted = self.offers, {}, set()
            self.distrusted -= offers.keys()
        return {peer: link for peer, (link, _) in offers.items()}

    def close(self) -> None:
        self._closed.set()
        for link in self.take().values():
            link.cut()

    @abstractmethod
    def _dial(self, peer: int) -> None:
        """Make sure that a peer is being dialled, for as long as it is wanted."""

    def _offer(self, peer: int, link: Link, now: float) -> None:
        """One that is no longer wanted is cut, or its other end would wait for it."""
        with self._lock:
            if peer in self._wanted:
                self.offers = self.offers | {peer: (link, now)}
                self._wanted = self._wanted - {peer}
            else:
                link.cut()


class StoreDialer(Dialer):
    """A thread for each wanted peer, which meets the peer's own in the store.

    Both post a challenge and prove themselves against the other's. The two challenges then name a
    part of the store that no earlier connection has used.
    """

    def __init__(self, store: Store, own: Identity, timeout: float, newcomer: bool) -> None:
        super().__init__(newcomer)
        self._store, self._own, self._seconds = store, own, min(_ATTEMPT, timeout)
        self._threads: dict[int, threading.Thread] = {}

    def close(self) -> None:
        """A thread that came back from torch while Python exits would abort the process."""
        super().close()
        deadline = time.monotonic() + 2 * _ATTEMPT
        for thread in list(self._threads.values()):
            thread.join(max(0.0, deadline - time.monotonic()))

    def _dial(self, peer: int) -> None:
        if peer not in self._threads:
            thread = threading.Thread(target=self._run, args=(peer,), name="torchdec", daemon=True)
            self._threads[peer] = thread
            thread.start()

    def _run(self, peer: int) -> None:
        store: Any = None
        told = False
        while self._goes_on(peer):
            try:
                store = store or self._store.open()
                name = self._meet(store, peer)
            except (OSError, RuntimeError):
                store, name = None, None
                self._closed.wait(_IDLE)
            if name is None:
                continue
            try:
                link = GlooLink(dist.PrefixStore(name, store), self._own.rank, peer, self._seconds)
                self._offer(peer, link, time.monotonic())
            except RuntimeError as error:
                _log.log(logging.DEBUG if told else logging.WARNING, "%s It keeps trying.", error)
                told = True

    def _goes_on(self, peer: int) -> bool:
        with self._lock:
            if peer not in self._wanted:
                del self._threads[peer]
            return peer in self._wanted

    def _meet(self, store: Any, peer: int) -> str | None:
        own, ours, theirs, news = self._own, challenge(), "", time.monotonic()
        while peer in self._wanted:
            if not (outside := self.outside):
                answer(store, own, peer)
            record = read(store, f"dials/{peer}-{own.rank}", tuple[str, bool, str])
            before, (theirs, new, proof) = theirs, record or ("", False, "")
            news = news if theirs == before else time.monotonic()
            welcome = not (new and outside) and (new or peer not in self.distrusted)
            reply = own.secret.prove("dial", own.rank, ours, theirs, outside, own.setup)
            write(store, f"dials/{own.rank}-{peer}", [ours, outside, reply * welcome])
            if welcome and own.secret.accepts(proof, "dial", peer, theirs, ours, new, own.setup):
                return "".join(sorted([ours, theirs]))
            self._closed.wait(min(_IDLE, _EAGER + (time.monotonic() - news) / 10))
        return None

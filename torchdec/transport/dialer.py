"""Connecting two ranks: at the start, and again in the background after a loss."""

import logging
import threading
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from torchdec.transport.diagnosis import explain_gloo
from torchdec.transport.lobby import Identity, answer
from torchdec.transport.secret import challenge
from torchdec.transport.store import Store, read, write

_log = logging.getLogger("torchdec")
_PING_TAG = 2**31 - 1
# The most seconds for one attempt in the background.
_ATTEMPT = 5.0
# Seconds between two looks at the store: at first, and once a peer has long been away.
_EAGER, _IDLE = 0.02, 0.2


class Pair(NamedTuple):
    """A gloo group of two ranks, and the seconds that a short message takes there and back."""

    group: Any
    round_trip: float


def connect_pair(store: Any, rank: int, peer: int, timeout: float) -> Pair:
    """It blocks until the peer calls it too."""
    keys = dist.PrefixStore(f"{min(rank, peer)}-{max(rank, peer)}", store)
    limit, own, times = timedelta(seconds=timeout), int(rank > peer), []
    try:
        group: Any = dist.ProcessGroupGloo(keys, own, 2, limit)
        for _ in range(3):
            began = time.monotonic()
            verbs = group.recv, group.send
            for work in [
                verb([torch.zeros(1, device="cpu")], 1 - own, _PING_TAG) for verb in verbs
            ]:
                work.wait(limit)
            times.append(time.monotonic() - began)
    except RuntimeError as error:
        raise RuntimeError(explain_gloo(keys, rank, f"rank {peer}", error)) from error
    return Pair(group, min(times))


class Dialer:
    """A thread for each wanted peer, which meets the peer's own in the store.

    Both post a challenge and prove themselves against the other's. The two challenges then name a
    part of the store that no earlier connection has used.

    Attributes:
        newcomer: Whether this rank still lacks the job's state. Two such have nothing to exchange.
        distrusted: Peers that have sent nonsense. They are let in again only as newcomers.
    """

    def __init__(
        self,
        store: Store,
        own: Identity,
        timeout: float,
        offer: Callable[[int, Pair], None],
    ) -> None:
        """`offer` is called, in a thread, with each new connection."""
        self._store, self._own, self._timeout, self._offer = store, own, timeout, offer
        self.newcomer, self.distrusted = False, set[int]()
        self._wanted: set[int] = set()
        self._threads: dict[int, threading.Thread] = {}
        self._lock, self._closed = threading.Lock(), threading.Event()

    def want(self, peers: set[int]) -> None:
        """Dial these peers from now on, and no others. Any thread may call it."""
        with self._lock:
            self._wanted = set() if self._closed.is_set() else peers
            for peer in self._wanted - self._threads.keys():
                thread = threading.Thread(target=self._run, args=(peer,), name="torchdec")
                self._threads[peer], thread.daemon = thread, True
                thread.start()

    def close(self) -> None:
        """A thread that came back from torch while Python exits would abort the process."""
        self._closed.set()
        self.want(set())
        deadline = time.monotonic() + 2 * _ATTEMPT
        for thread in list(self._threads.values()):
            thread.join(max(0.0, deadline - time.monotonic()))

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
                keys, seconds = dist.PrefixStore(name, store), min(_ATTEMPT, self._timeout)
                self._offer(peer, connect_pair(keys, self._own.rank, peer, seconds))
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
            if not self.newcomer:
                answer(store, own, peer)
            record = read(store, f"dials/{peer}-{own.rank}", tuple[str, bool, str])
            before, (theirs, new, proof) = theirs, record or ("", False, "")
            news = news if theirs == before else time.monotonic()
            welcome = not (new and self.newcomer) and (new or peer not in self.distrusted)
            reply = own.secret.prove("dial", own.rank, ours, theirs, self.newcomer, own.setup)
            write(store, f"dials/{own.rank}-{peer}", [ours, self.newcomer, reply * welcome])
            if welcome and own.secret.accepts(proof, "dial", peer, theirs, ours, new, own.setup):
                return "".join(sorted([ours, theirs]))
            self._closed.wait(min(_IDLE, _EAGER + (time.monotonic() - news) / 10))
        return None

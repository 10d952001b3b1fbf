"""Which ranks wait for the others, and how far those have got, from notices that are passed on."""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

# So many steps are remembered, for a waiting rank that must take several optimizers' in order.
_HISTORY = 512


class Progress(NamedTuple):
    """The steps and collectives that a rank has begun on its network.

    Attributes:
        purpose: That of the last collective.
        recent: The optimizers of the last steps; or just one, if they are all the same.
    """

    steps: int
    collectives: int
    rank: int
    purpose: int
    recent: list[int]

    @property
    def place(self) -> tuple[int, int]:
        return self.steps, self.collectives


class Arrival(NamedTuple):
    """A rank that waits for all others.

    Attributes:
        steps: The network's steps when it began to wait.
        optional: Whether it gives up as soon as any rank goes further.
        familiar: The purposes for which it has itself waited before.
        detail: A JSON value for the others.
    """

    purpose: int
    optimizer: int
    steps: int
    optional: bool
    familiar: list[int]
    detail: Any


class RollCall:
    """It sends nothing until a rank waits. Then all tell of their progress.

    Each node passes news on in the order in which it came. So whoever hears of an arrival or of a
    lost edge has already heard of all progress that went before it.

    Attributes:
        furthest: The most progress that any rank has told of.
        stop: The number of a signal that some rank has got, or 0. A signal handler may set it.
    """

    def __init__(self, rank: int, tell: Callable[..., None]) -> None:
        self._rank, self._tell, self._lock = rank, tell, threading.RLock()
        self.furthest = Progress(0, 0, rank, 0, [])
        self.steps = self._collectives = self._purpose = 0
        self._recent: deque[int] = deque(maxlen=_HISTORY)
        self.stop, self._stop_told = 0, False
        self._meeting = self._attempts = 0
        # For each meeting and rank: the number of its attempt, its collectives and its arrival.
        self._arrivals: dict[int, dict[int, tuple[int, int, Arrival]]] = {}

    @property
    def behind(self) -> bool:
        return self.furthest.place > (self.steps, self._collectives)

    def begin_step(self, optimizer: int) -> None:
        with self._lock:
            self.steps += 1
            self._recent.append(optimizer)
            self._answer()

    def undo_step(self) -> None:
        with self._lock:
            self.steps -= 1
            self._recent.pop()

    def begin_collective(self, purpose: int) -> None:
        with self._lock:
            self._collectives, self._purpose = self._collectives + 1, purpose
            self._answer()

    def arrive(self, arrival: Arrival) -> None:
        with self._lock:
            self._attempts += 1
            self._spread(self._own())
            self._admit(self._meeting, self._rank, self._attempts, self._collectives, arrival)

    def complete(self, ranks: Iterable[int]) -> bool:
        with self._lock:
            return self._waiting(self._meeting).keys() >= set(ranks)

    def conclude(self) -> dict[int, Arrival]:
        """End a complete meeting. A collective must follow, unless the ranks exit."""
        with self._lock:
            arrivals = self._waiting(self._meeting)
            del self._arrivals[self._meeting]
            self._meeting += 1
            return arrivals

    def spread_stop(self) -> int:
        if self.stop and not self._stop_told:
            self._stop_told = True
            self._tell("stop", self.stop)
        return self.stop

    def hear(self, notice: list[Any]) -> bool:
        """Take a notice, in an edge's thread, and return whether it is one of ours."""
        with self._lock:
            match notice:
                case ["progress", int(), int(), int(), int(), list()]:
                    self._spread(Progress(*notice[1:]))
                case ["arrival", int(meeting), int(rank), int(attempt), int(collectives), list(a)]:
                    self._admit(meeting, rank, attempt, collectives, Arrival(*a))
                case ["stop", int(number)]:
                    self.stop = self.stop or number
                    self.spread_stop()
                case _:
                    return False
        return True

    def _own(self) -> Progress:
        recent = list(self._recent)
        recent = recent if len(set(recent)) > 1 else recent[:1]
        return Progress(self.steps, self._collectives, self._rank, self._purpose, recent)

    def _waiting(self, meeting: int) -> dict[int, Arrival]:
        return {
            rank: arrival
            for rank, (_, collectives, arrival) in sorted(self._arrivals.get(meeting, {}).items())
            if not arrival.optional or (arrival.steps, collectives) >= self.furthest.place
        }

    def _answer(self) -> None:
        if any(map(self._waiting, self._arrivals)):
            self._spread(self._own())

    def _spread(self, progress: Progress) -> None:
        if progress.place > self.furthest.place:
            self.furthest = progress
            self._tell("progress", *progress)

    def _admit(
        self, meeting: int, rank: int, attempt: int, collectives: int, arrival: Arrival
    ) -> None:
        if meeting < self._meeting:
            return
        known = self._arrivals.setdefault(meeting, {})
        if rank not in known or attempt > known[rank][0]:
            known[rank] = attempt, collectives, arrival
            self._tell("arrival", meeting, rank, attempt, collectives, arrival)
            self._answer()

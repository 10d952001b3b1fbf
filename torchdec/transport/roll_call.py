"""Which ranks wait for the others, and how far those have got, from notices that are passed on."""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from torchdec.transport.shapes import fits

# So many steps are remembered, for a waiting rank that must take several optimizers' in order.
_HISTORY = 512
# Stands among a wish's ranks if any has vetoed it.
_VETO = -1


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
        site: Tells apart an optimizer's calls of one purpose.
        steps: The network's steps when it began to wait.
        familiar: The purposes and sites of its own last calls.
        detail: A JSON value for the others.
    """

    purpose: int
    optimizer: int
    site: int
    steps: int
    familiar: list[list[int]]
    detail: Any


class RollCall:
    """It sends nothing until a rank waits. Then all tell of their progress.

    A rank may also begin a step with a wish. Any rank that begins that step without it answers with
    a veto, so all learn the same outcome, and only those that wish have to wait for it.

    Each node passes news on in the order in which it came. So whoever hears of an arrival or of a
    lost edge has already heard of all progress that went before it.

    Attributes:
        furthest: The most progress that any rank has told of.
        stop: The number of a signal that some rank has got, or 0. A signal handler may set it.
        regroup: Whether some rank has called for all to regroup.
    """

    def __init__(self, rank: int, tell: Callable[..., None]) -> None:
        self._rank, self._tell, self._lock = rank, tell, threading.RLock()
        self.stop = 0
        self.reset()

    def reset(self) -> None:
        """Begin to count anew, as all ranks do after they have regrouped."""
        with self._lock:
            self.furthest = Progress(0, 0, self._rank, 0, [])
            self.steps = self._collectives = self._purpose = self._meeting = 0
            self._recent: deque[int] = deque(maxlen=_HISTORY)
            self.regroup = self._stop_told = False
            self._arrivals: dict[int, dict[int, Arrival]] = {}
            # By step and wish: the ranks that have it.
            self._wishes: dict[int, dict[str, set[int]]] = {}

    @property
    def behind(self) -> bool:
        return self.furthest.place > (self.steps, self._collectives)

    def begin_step(self, optimizer: int, wishes: Iterable[str]) -> None:
        with self._lock:
            for wish in wishes:
                self._count(self.steps + 1, wish, self._rank)
            self.steps += 1
            self._recent.append(optimizer)
            self._answer()
            for wish in list(self._wishes.get(self.steps, ())):
                self._veto_unless_shared(self.steps, wish)

    def outcome(self, wish: str, ranks: Iterable[int]) -> bool | None:
        """Whether all have begun this step with that wish, or `None` if that is not yet known."""
        with self._lock:
            voters = self._wishes[self.steps][wish]
            return False if _VETO in voters else voters.issuperset(ranks) or None

    def undo_step(self) -> None:
        with self._lock:
            if self.steps:
                self.steps -= 1
                self._recent.pop()

    def begin_collective(self, purpose: int) -> None:
        with self._lock:
            self._collectives, self._purpose = self._collectives + 1, purpose
            self._answer()

    def arrive(self, arrival: Arrival) -> None:
        with self._lock:
            self._spread(self._own())
            self._admit(self._meeting, self._rank, arrival)

    def arrived(self) -> set[int]:
        with self._lock:
            return set(self._arrivals.get(self._meeting, ()))

    def conclude(self) -> dict[int, Arrival]:
        """End a complete meeting. A collective must follow, unless the ranks exit."""
        with self._lock:
            self._meeting += 1
            return dict(sorted(self._arrivals.pop(self._meeting - 1).items()))

    def spread_stop(self) -> int:
        if self.stop and not self._stop_told:
            self._stop_told = True
            self._tell("stop", self.stop)
        return self.stop

    def call_regroup(self) -> None:
        with self._lock:
            if not self.regroup:
                self.regroup = True
                self._tell("regroup")

    def hear(self, notice: Any) -> bool:
        """Take a notice, in an edge's thread, and return whether it is one of ours."""
        with self._lock:
            match notice:
                case ["progress", *progress] if fits(progress, Progress):
                    self._spread(Progress(*progress))
                case ["arrival", int(meeting), int(rank), arrival] if fits(arrival, Arrival):
                    self._admit(meeting, rank, Arrival(*arrival))
                case ["wish", int(step), str(wish), int(rank)]:
                    self._count(step, wish, rank)
                    self._veto_unless_shared(step, wish)
                case ["stop", int(number)]:
                    self.stop = self.stop or number
                    self.spread_stop()
                case ["regroup"]:
                    self.call_regroup()
                case _:
                    return False
        return True

    def _own(self) -> Progress:
        recent = list(self._recent)
        recent = recent if len(set(recent)) > 1 else recent[:1]
        return Progress(self.steps, self._collectives, self._rank, self._purpose, recent)

    def _answer(self) -> None:
        if self._arrivals:
            self._spread(self._own())

    def _spread(self, progress: Progress) -> None:
        if progress.place > self.furthest.place:
            self.furthest = progress
            self._tell("progress", *progress)

    def _admit(self, meeting: int, rank: int, arrival: Arrival) -> None:
        if meeting >= self._meeting and rank not in self._arrivals.setdefault(meeting, {}):
            self._arrivals[meeting][rank] = arrival
            self._tell("arrival", meeting, rank, arrival)
            self._answer()

    def _count(self, step: int, wish: str, rank: int) -> None:
        if rank not in (voters := self._wishes.setdefault(step, {}).setdefault(wish, set())):
            voters.add(rank)
            self._tell("wish", step, wish, rank)

    def _veto_unless_shared(self, step: int, wish: str) -> None:
        if step <= self.steps and self._rank not in self._wishes[step][wish]:
            self._count(step, wish, _VETO)

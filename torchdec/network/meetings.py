"""Waiting until all ranks have arrived, and meanwhile answering the rounds of those that train."""

import logging
import math
import time
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

from torchdec.network.links import Links
from torchdec.transport import OUT_OF_STEP, Arrival, Header, Purpose, RollCall

_log = logging.getLogger("torchdec")
# If ranks have come for different things, all of them do the first of these.
_ORDER: list[int] = [Purpose.FREEZE, Purpose.SAVE, Purpose.AVERAGE, Purpose.EXIT]
# A wait is suspect if it lasts for more steps than these, and than the rank had taken before it.
_LONG_WAIT = 100
# The others seem to have stopped after so many seconds, or the time of so many steps.
_QUIET_SECONDS, _QUIET_STEPS = 5.0, 20
# What a rank needs at its exit, by when the user's variables may be gone: the optimizers that have
# stepped since the last one was made, and their checkpoints.
_kept: dict["Member", list[object]] = {}


class Member:
    """An optimizer's part in its network's meetings."""

    def __init__(self, meetings: "Meetings", number: int) -> None:
        self._meetings, self.number = meetings, number
        self._services: dict[int, weakref.WeakMethod[Callable[..., None]]] = {}

    def offer(self, purpose: Purpose, method: Callable[..., None]) -> None:
        """Say how a waiting rank joins in. For `ROUND`, the method takes a step without an update.

        For other purposes, it gets the details of the ranks that have come for them.
        """
        self._services[purpose] = weakref.WeakMethod(method)
        self._meetings.keep(self)

    def service(self, purpose: int) -> Callable[..., None] | None:
        return self._services[purpose]() if purpose in self._services else None

    def stepping(self) -> AbstractContextManager[None]:
        """A context for one step."""
        return self._meetings.stepping(self)

    def meet(self, purpose: Purpose, detail: Any = None, optional: bool = False) -> list[Any]:
        """Wait for all ranks, and return the details of those that have come for the same.

        A collective must follow. An `optional` wait ends with no details if any rank trains on.
        """
        return self._meetings.meet(purpose, self.number, detail, optional)

    def owners(self) -> list[object]:
        return [getattr(self.service(purpose), "__self__", None) for purpose in self._services]


class Meetings:
    """Ranks have their network's steps in common, though not the number of their own updates.

    A rank that waits takes idle steps, up to the most that any rank has begun. That number does not
    depend on timing, so neither do the iterates. If all ranks arrive together, there are none.

    Attributes:
        roll_call: It has no one to tell if all nodes are local.
    """

    def __init__(self, links: Links, tolerant: bool) -> None:
        self._links, self._tolerant = links, tolerant
        self.roll_call = links.roll_call or RollCall(0, lambda *_: None)
        self._members: list[Member] = []
        self._familiar: set[int] = set()
        self._busy = self._interrupted = False
        # When the first and the last step began.
        self._began = self._last = 0.0
        self._patience = math.inf

    def join(self) -> Member:
        if self._links.roll_call is not None:
            _kept.clear()
        self._members.append(Member(self, len(self._members)))
        return self._members[-1]

    def keep(self, member: Member) -> None:
        if self._links.roll_call is not None and not self._tolerant:
            _kept[member] = member.owners()

    @contextmanager
    def stepping(self, member: Member) -> Iterator[None]:
        self.keep(member)
        self._last = time.monotonic()
        self._began = self._began if self.roll_call.steps else self._last
        self.roll_call.begin_step(member.number)
        with self.occupied():
            self._interrupted = True
            try:
                yield
            except BaseException:
                self.roll_call.undo_step()
                raise
            self._interrupted = False

    @contextmanager
    def occupied(self) -> Iterator[None]:
        """A context in which a signal handler's meeting would find things half done."""
        before, self._busy = self._busy, True
        try:
            yield
        finally:
            self._busy = before

    def meet(self, purpose: Purpose, optimizer: int, detail: Any, optional: bool) -> list[Any]:
        if self._busy:
            raise RuntimeError(
                "save() or averaged() was called in the middle of a step or of another such call, "
                "as from a signal handler. To save on a signal, call "
                "Checkpoints.save_if_preempted() after each step."
            )
        if self._links.roll_call is None:
            return [detail]
        familiar = sorted(self._familiar)
        own = Arrival(purpose, optimizer, self.roll_call.steps, optional, familiar, detail)
        self._familiar.add(purpose)
        with self.occupied():
            while arrivals := self._wait(own):
                first = min(arrivals.values(), key=lambda a: (_ORDER.index(a.purpose), a.optimizer))
                callers = {rank: a for rank, a in arrivals.items() if _same(a, first)}
                self._check(callers, arrivals)
                details = [arrival.detail for arrival in callers.values()]
                if _same(own, first):
                    return details
                self._serve(own, *min(callers.items()), details)
        return []

    def leave(self, patient: bool, alone: bool) -> None:
        """Before the network closes. Where peers may be lost, the others train on without us.

        A rank that may be closing `alone` stays only while the others keep stepping.
        """
        if alone:
            pace = (self._last - self._began) / max(1, self.roll_call.steps - 1)
            self._patience = max(_QUIET_SECONDS, _QUIET_STEPS * pace)
        needed = any(member.service(Purpose.ROUND) for member in self._members)
        if patient and needed and not (self._tolerant or self._interrupted):
            # The ranks that still use the network raise the error.
            with suppress(RuntimeError, ValueError, SystemExit):
                self.meet(Purpose.EXIT, 0, None, optional=False)
        for member in self._members:
            _kept.pop(member, None)

    def _wait(self, own: Arrival) -> dict[int, Arrival]:
        """All ranks' arrivals, or none if this rank gives up."""
        roll_call, links, leaving = self.roll_call, self._links, own.purpose == Purpose.EXIT

        def news() -> bool:
            roll_call.spread_stop()
            return roll_call.complete(links.reachable()) or roll_call.behind

        roll_call.arrive(own)
        while links.wait_until(news, self._patience if leaving else None):
            if not roll_call.behind:
                return roll_call.conclude()
            furthest = roll_call.furthest
            if own.optional or (leaving and furthest.steps == roll_call.steps):
                break
            if furthest.steps == roll_call.steps:
                raise self._mismatch(furthest.rank, furthest.purpose, links.rank, own.purpose)
            self._take_idle_step(own)
        return {}

    def _take_idle_step(self, own: Arrival) -> None:
        furthest, steps, rank = self.roll_call.furthest, self.roll_call.steps, self._links.rank
        back, where = (
            min(furthest.steps - steps, len(furthest.recent)),
            Header(own.purpose).describe(),
        )
        if steps == own.steps:
            level = logging.WARNING if own.purpose == Purpose.EXIT else logging.INFO
            _log.log(level, "rank %d is %s, and only answers the others' rounds.", rank, where)
        if steps - own.steps == max(_LONG_WAIT, own.steps) and own.purpose != Purpose.EXIT:
            warnings.warn(
                f"rank {rank} has been {where} for {steps - own.steps} steps of the others, and "
                "its data are not trained on. Every rank must make that call, not only one.",
                stacklevel=1,
            )
        self._service(furthest.recent[-back], Purpose.ROUND, furthest.rank, own)()

    def _check(self, callers: dict[int, Arrival], arrivals: dict[int, Arrival]) -> None:
        """A rank whose data ran out joins in. One that trained past a call that it never makes has
        kept the caller idle, and that is a fault."""
        caller, call = min(callers.items(), key=lambda item: item[1].steps)
        for rank, other in arrivals.items():
            if (
                rank not in callers
                and other.steps > call.steps
                and call.purpose not in other.familiar
            ):
                raise self._mismatch(caller, call.purpose, rank, other.purpose)

    def _serve(self, own: Arrival, rank: int, call: Arrival, details: list[Any]) -> None:
        if (own.purpose, call.purpose) == (Purpose.EXIT, Purpose.AVERAGE):
            message = "rank %d is at its end, and joins a call of averaged() that only others make."
            _log.warning(message, self._links.rank)
        self._service(call.optimizer, call.purpose, rank, own)(details)

    def _service(
        self, optimizer: int, purpose: int, rank: int, own: Arrival
    ) -> Callable[..., None]:
        known = optimizer < len(self._members)
        if known and (service := self._members[optimizer].service(purpose)):
            return service
        raise self._links.abort(
            f"rank {rank} uses an optimizer or a Checkpoints that rank {self._links.rank} does not "
            f"have, which is {Header(own.purpose).describe()}. {OUT_OF_STEP}"
        )

    def _mismatch(self, a: int, first: int, b: int | None, second: int) -> RuntimeError:
        doing = Header(first).describe(), Header(second).describe()
        return self._links.abort(
            f"rank {a} is {doing[0]}, while rank {b} is {doing[1]}. {OUT_OF_STEP}"
        )


def _same(a: Arrival, b: Arrival) -> bool:
    return (a.purpose, a.optimizer) == (b.purpose, b.optimizer)

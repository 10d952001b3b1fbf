"""Waiting until all ranks have arrived, and meanwhile answering the rounds of those that train."""

import itertools
import logging
import math
import time
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

from torchdec.network.links import Links
from torchdec.network.regrouping import Handover, Regrouping
from torchdec.transport import OUT_OF_STEP, Arrival, Header, Purpose, RollCall

_log = logging.getLogger("torchdec")
# A rank remembers so many of its own calls.
_FAMILIAR = 16
# A wait is suspect if it lasts for more steps than these, and than the rank had taken before it.
_LONG_WAIT = 100
# The others seem to have stopped after so many seconds, or the time of so many steps.
_QUIET_SECONDS, _QUIET_STEPS = 5.0, 20
_STOP, _REGROUP = "stop", "regroup"
# What a rank needs at its exit, by when the user's variables may be gone: the optimizers that have
# stepped since the last one was made, and their checkpoints.
_kept: dict["Member", list[object]] = {}


class Member:
    """An optimizer's part in its network's meetings."""

    def __init__(self, meetings: "Meetings", number: int) -> None:
        self._meetings, self.number, self.sites = meetings, number, itertools.count(1)
        self._services: dict[tuple[int, int], weakref.WeakMethod[Callable[..., None]]] = {}

    def offer(self, purpose: Purpose, method: Callable[..., None], site: int = 0) -> None:
        """Say how a waiting rank joins in. For `ROUND`, the method takes a step without an update.

        For other purposes, it gets the details of the ranks that have come for them. That of site 0
        serves all sites.
        """
        self._services = {key: old for key, old in self._services.items() if old() is not None}
        self._services[purpose, site] = weakref.WeakMethod(method)
        self._meetings.keep(self)

    def service(self, purpose: int, site: int = 0) -> Callable[..., None] | None:
        found = self._services.get((purpose, site)) or self._services.get((purpose, 0))
        return None if found is None else found()

    def stepping(self, wishes: list[str]) -> AbstractContextManager[list[str]]:
        """A context for one step. It gives those of the wishes that all ranks have in this step."""
        return self._meetings.stepping(self, wishes)

    def meet(self, purpose: Purpose, site: int, detail: Any) -> list[Any]:
        """Wait for all ranks, and return the details of those that have come for the same.

        A collective must follow.
        """
        return self._meetings.meet(purpose, self.number, site, detail)

    def enrol(
        self, give: Callable[[], Any], take: Callable[[Handover], None], site: int = 0
    ) -> None:
        """Say how a state is given to a rank that comes back, and how a regrouping is taken."""
        self._meetings.regrouping.enrol(f"{self.number}/{site}", give, take)

    def catch_up(self, site: int = 0) -> None:
        """On a rank that has just come to a running job: take the job's state, or take it again."""
        self._meetings.regrouping.hand_over(f"{self.number}/{site}")

    def owners(self) -> list[object]:
        return [getattr(method(), "__self__", None) for method in self._services.values()]


class Meetings:
    """Ranks have their network's steps in common, though not the number of their own updates.

    A rank that waits takes idle steps, up to the most that any rank has begun. That number does not
    depend on timing, so neither do the iterates. If all ranks arrive together, there are none.

    Attributes:
        roll_call: It has no one to tell if all nodes are local.
        regrouping: How ranks come back.
    """

    def __init__(self, links: Links, tolerant: bool) -> None:
        self._links, self._tolerant = links, tolerant
        self.roll_call = links.roll_call or RollCall(0, lambda *_: None)
        self._members: list[Member] = []
        self._familiar: deque[list[int]] = deque(maxlen=_FAMILIAR)
        self.regrouping = Regrouping(links, self._familiar)
        # The optimizer whose step begins a pass of the loop, where a rank that returns starts.
        self._opener: Member | None = None
        self._stopping = False
        self._busy = self._interrupted = False
        # When the first and the last step began.
        self._began = self._last = 0.0
        self._steps = 0
        self._patience = math.inf

    def join(self) -> Member:
        if self._links.roll_call is not None:
            _kept.clear()
        self._opener = None
        self._members.append(Member(self, len(self._members)))
        return self._members[-1]

    @property
    def members(self) -> int:
        return len(self._members)

    def keep(self, member: Member) -> None:
        if self._links.roll_call is not None and not self._tolerant:
            _kept[member] = member.owners()

    @property
    def stop(self) -> int:
        """The number of a signal, from the step in which all ranks have known of it; or 0."""
        return self.roll_call.stop if self._stopping or self._links.roll_call is None else 0

    @contextmanager
    def stepping(self, member: Member, wishes: list[str]) -> Iterator[list[str]]:
        self.keep(member)
        self._last = time.monotonic()
        self._began, self._opener = self._began or self._last, self._opener or member
        self._steps += 1
        asynchronous, together = self._links.asynchronous, self._links.roll_call is not None
        wishes = wishes + [_STOP] * bool(self.roll_call.spread_stop())
        wishes += [_REGROUP] * (member is self._opener and self.regrouping.is_due())
        # Asynchronous ranks count only the steps that they take together, for a wish.
        counted = bool(wishes) or not asynchronous
        if counted:
            self.roll_call.begin_step(member.number, wishes if together else ())
        with self.occupied():
            self._interrupted = True
            try:
                granted = list(filter(self._granted, wishes)) if together else wishes
                if _REGROUP in granted:
                    self.regrouping.run()
                    self.roll_call.begin_step(member.number, granted := [])
                self.regrouping.count_step()
                self._stopping |= _STOP in granted
                yield granted
            except BaseException:
                if counted:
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

    def meet(self, purpose: Purpose, optimizer: int, site: int, detail: Any) -> list[Any]:
        if self._busy:
            raise RuntimeError(
                "save() or averaged() was called in the middle of a step or of another such call, "
                "as from a signal handler. To save on a signal, call "
                "Checkpoints.save_if_preempted() after each step."
            )
        if self._links.roll_call is None or self._links.alone:
            return [detail]
        own = Arrival(purpose, optimizer, site, self.roll_call.steps, list(self._familiar), detail)
        if [purpose, site] not in self._familiar:
            self._familiar.append([int(purpose), site])
        with self.occupied():
            while arrivals := self._wait(own):
                own = arrivals[self._links.rank or 0]
                if self._links.asynchronous is not None:
                    self._links.asynchronous.drain()
                first = max(arrivals.values(), key=lambda call: _urgency(call, arrivals.values()))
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
            pace = (self._last - self._began) / max(1, self._steps - 1)
            self._patience = max(_QUIET_SECONDS, _QUIET_STEPS * pace)
        needed = any(member.service(Purpose.ROUND) for member in self._members)
        if patient and needed and not (self._tolerant or self._interrupted):
            # The ranks that still use the network raise the error.
            with suppress(RuntimeError, ValueError, SystemExit):
                self.meet(Purpose.EXIT, 0, 0, None)
        for member in self._members:
            _kept.pop(member, None)

    def _granted(self, wish: str) -> bool:
        """That waits only for the others to begin this step, as a round may."""

        def outcome() -> bool | None:
            return self.roll_call.outcome(wish, self._links.reachable())

        self._links.wait_until(lambda: outcome() is not None, None)
        return bool(outcome())

    def _wait(self, own: Arrival) -> dict[int, Arrival]:
        """All ranks' arrivals, or none if this rank gives up."""
        roll_call, links, leaving = self.roll_call, self._links, own.purpose == Purpose.EXIT

        def complete() -> bool:
            return roll_call.arrived().issuperset(links.reachable())

        def news() -> bool:
            roll_call.spread_stop()
            if links.asynchronous and links.asynchronous.can_answer(roll_call.arrived()):
                return True
            return complete() or roll_call.behind

        roll_call.arrive(own)
        while links.wait_until(news, self._patience if leaving else None):
            # In this order, since all progress is heard of before the last arrival.
            everyone, behind, epoch = complete(), roll_call.behind, self.regrouping.epoch
            furthest = roll_call.furthest
            if everyone and not behind:
                return roll_call.conclude()
            if not behind and links.asynchronous:
                links.asynchronous.answer()
            elif furthest.steps > roll_call.steps:
                self._take_idle_step(own)
            elif leaving:
                break
            else:
                raise self._mismatch(furthest.rank, furthest.purpose, links.rank, own.purpose)
            if epoch != self.regrouping.epoch:
                roll_call.arrive(own := own._replace(steps=0))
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
        if steps - own.steps == max(_LONG_WAIT, own.steps):
            warnings.warn(
                f"rank {rank} has been {where} for {steps - own.steps} steps of the others, and "
                "its data are not trained on. It has stopped early, or makes a call alone.",
                stacklevel=1,
            )
        self._service(furthest.recent[-back], Purpose.ROUND, 0, furthest.rank, own)()

    def _check(self, callers: dict[int, Arrival], arrivals: dict[int, Arrival]) -> None:
        """A rank whose data ran out joins in. One that trained past a call that it never makes has
        kept the caller idle, and that is a fault."""
        caller, call = min(callers.items(), key=lambda item: item[1].steps)
        for rank, other in arrivals.items():
            if rank not in callers and _passed(other, call):
                raise self._mismatch(caller, call.purpose, rank, other.purpose)

    def _serve(self, own: Arrival, rank: int, call: Arrival, details: list[Any]) -> None:
        if (own.purpose, call.purpose) == (Purpose.EXIT, Purpose.AVERAGE):
            message = "rank %d is at its end, and joins a call of averaged() that only others make."
            _log.warning(message, self._links.rank)
        self._service(call.optimizer, call.purpose, call.site, rank, own)(details)

    def _service(
        self, optimizer: int, purpose: int, site: int, rank: int, own: Arrival
    ) -> Callable[..., None]:
        known = optimizer < len(self._members)
        if known and (service := self._members[optimizer].service(purpose, site)):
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
    alike = (a.purpose, a.optimizer) == (b.purpose, b.optimizer)
    return alike and (a.site == b.site or a.steps == b.steps)


def _passed(other: Arrival, call: Arrival) -> bool:
    """Whether a rank has trained past a call that it has never made."""
    return other.steps > call.steps and [call.purpose, call.site] not in other.familiar


def _urgency(call: Arrival, arrivals: Iterable[Arrival]) -> tuple[bool, bool, int]:
    """A routine save comes first, and the exit last.

    Otherwise it is the call of the rank that trained longest. An earlier one may be a short shard's
    last, and must then get the final model.
    """
    routine = not any(_passed(other, call) and not _same(other, call) for other in arrivals)
    return call.purpose != Purpose.EXIT, call.purpose == Purpose.SAVE and routine, call.steps

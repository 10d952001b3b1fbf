"""Waiting until all ranks have arrived, and meanwhile joining the steps of those that train."""

import logging
import math
import warnings
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from torchdec.network.communicator import Communicator
from torchdec.transport import OUT_OF_STEP, Header, Purpose

_log = logging.getLogger("torchdec")
# A rank remembers so many of its own calls.
_FAMILIAR = 16
# A wait is suspect if it lasts for more steps than these, and than the rank had taken before it.
_LONG_WAIT = 100
# No rank can join in these without a value of its own.
_WITH_VALUES = Purpose.SUM, Purpose.GATHER


class Call(NamedTuple):
    """What a rank waits for.

    Attributes:
        origin: Tells apart the places in the program that make such calls.
        steps: The network's steps when it began to wait.
        familiar: The origins of its own last calls.
        detail: A JSON value for the others.
    """

    purpose: int
    optimizer: int
    origin: int
    steps: int
    familiar: list[int]
    detail: Any


class Barrier:
    """Ranks have their network's steps in common, though not the number of their own updates.

    As under DDP's `Join`, a rank that waits takes idle steps, up to the most that any rank has
    begun. That number does not depend on timing, so neither do the iterates. If ranks have come for
    different calls, all serve the most urgent one, and the others go on waiting for theirs.
    """

    def __init__(
        self, comm: Communicator, services: Callable[[int, int, int], Callable[..., None] | None]
    ) -> None:
        """`services` finds how to join an optimizer's call of some purpose and origin."""
        self._comm, self._transport, self._services = comm, comm.transport, services
        self._coordinator, self._rank = comm.transport.coordinator, comm.transport.rank
        self.familiar: deque[int] = deque(maxlen=_FAMILIAR)

    def wait(
        self, purpose: Purpose, optimizer: int, origin: int, detail: Any, quiet: float = math.inf
    ) -> list[Any]:
        """The details of all who make this call. An exit gives up after `quiet` idle seconds."""
        own = Call(purpose, optimizer, origin, self._coordinator.steps, list(self.familiar), detail)
        if origin not in self.familiar:
            self.familiar.append(origin)
        while calls := self._gather_calls(own, quiet):
            own = calls[self._rank]
            self._comm.pacing.drain()
            first = max(calls.values(), key=lambda call: _urgency(call, calls.values()))
            callers = {rank: call for rank, call in calls.items() if _same(call, first)}
            # A rank whose data ran out joins in. One that trained past a call that it never makes
            # has kept the caller idle, and that is a fault.
            caller, call = min(callers.items(), key=lambda item: item[1].steps)
            for rank, other in calls.items():
                if rank not in callers and (_passed(other, call) or call.purpose in _WITH_VALUES):
                    raise self._mismatch(caller, call.purpose, rank, other.purpose)
            details = [call.detail for call in callers.values()]
            if self._rank in callers:
                return details
            if (own.purpose, first.purpose) == (Purpose.EXIT, Purpose.AVERAGE):
                words = (
                    "rank %d is at its end, and joins a call of averaged() that only others make."
                )
                _log.warning(words, self._rank)
            self._service(first.optimizer, first.purpose, first.origin, caller, own)(details)
        return []

    def _gather_calls(self, own: Call, quiet: float) -> dict[int, Call]:
        """Those of all ranks, or none if this one gives up its exit."""
        coordinator, comm, leaving = self._coordinator, self._comm, own.purpose == Purpose.EXIT

        def news() -> bool:
            if coordinator.stop:
                coordinator.request("stop")
            answerable = comm.pacing.can_answer(coordinator.voters("barrier"))
            return answerable or coordinator.is_complete("barrier") or coordinator.lagging

        coordinator.vote("barrier", own)
        while self._transport.linger(news, quiet) if leaving else self._transport.wait(news):
            # In this order, since all progress is heard of before the last ballot.
            complete, lagging = coordinator.is_complete("barrier"), coordinator.lagging
            generation, furthest = comm.membership.view.generation, coordinator.furthest
            if complete and not lagging:
                ballots = comm.well_formed(coordinator.conclude("barrier"), Call)
                return {rank: Call(*ballot.value) for rank, ballot in ballots.items()}
            if not lagging:
                comm.pacing.answer()
            elif furthest.steps > coordinator.steps:
                self._take_idle_step(own)
            elif leaving:
                break
            else:
                raise self._mismatch(furthest.rank, furthest.purpose, self._rank, own.purpose)
            if generation != comm.membership.view.generation:
                coordinator.vote("barrier", own := own._replace(steps=0))
        return {}

    def _take_idle_step(self, own: Call) -> None:
        furthest, steps, rank = self._coordinator.furthest, self._coordinator.steps, self._rank
        where = Header(own.purpose).describe()
        if steps == own.steps:
            level = logging.WARNING if own.purpose == Purpose.EXIT else logging.INFO
            _log.log(level, "rank %d is %s, and only joins the others' exchanges.", rank, where)
        if steps - own.steps == max(_LONG_WAIT, own.steps):
            warnings.warn(
                f"rank {rank} has been {where} for {steps - own.steps} steps of the others, and "
                "its data are not trained on. It has stopped early, or makes a call alone.",
                stacklevel=1,
            )
        optimizer = furthest.recent[-min(furthest.steps - steps, len(furthest.recent))]
        self._service(optimizer, Purpose.ROUND, 0, furthest.rank, own)()

    def _service(
        self, optimizer: int, purpose: int, origin: int, rank: int, own: Call
    ) -> Callable[..., None]:
        if service := self._services(optimizer, purpose, origin):
            return service
        raise self._comm.abort(
            f"rank {rank} uses an optimizer or a Checkpoints that rank {self._rank} does not have, "
            f"which is {Header(own.purpose).describe()}. {OUT_OF_STEP}"
        )

    def _mismatch(self, a: int, first: int, b: int, second: int) -> RuntimeError:
        return self._comm.mismatch(a, Header(first), b, Header(second))


def _same(a: Call, b: Call) -> bool:
    alike = (a.purpose, a.optimizer) == (b.purpose, b.optimizer)
    return alike and (a.origin == b.origin or a.steps == b.steps)


def _passed(other: Call, call: Call) -> bool:
    """Whether a rank has trained past a call that it has never made."""
    return other.steps > call.steps and call.origin not in other.familiar


def _urgency(call: Call, calls: Iterable[Call]) -> tuple[bool, bool, int]:
    """A routine save comes first, and the exit last.

    Otherwise it is the call of the rank that trained longest. An earlier one may be a short shard's
    last, and must then get the final model.
    """
    routine = not any(_passed(other, call) and not _same(other, call) for other in calls)
    return call.purpose != Purpose.EXIT, call.purpose == Purpose.SAVE and routine, call.steps

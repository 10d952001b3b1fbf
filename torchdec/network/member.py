"""An optimizer's part in what all ranks do together: steps, barriers and reconfigurations."""

import itertools
import math
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from typing import Any

import torch

from torchdec.network.barrier import Barrier
from torchdec.network.communicator import Communicator
from torchdec.network.reconfiguration import Holder, Reconfiguration
from torchdec.network.reports import Reports
from torchdec.network.slowness import DIAGNOSE, Slowness
from torchdec.transport import Header, Purpose

# The others seem to have stopped after so many seconds, or the time of so many steps.
_QUIET_SECONDS, _QUIET_STEPS = 5.0, 20
# What a rank needs at its exit, by when the user's variables may be gone: the optimizers that have
# stepped since the last one was made, and their checkpoints.
_kept: dict["Member", list[object]] = {}


class Members:
    """What the optimizers on one network have in common.

    Attributes:
        opener: The one whose step begins a pass of the loop, which is where a rank joins.
        stopping: Whether all ranks have known of a signal at one step.
        busy: Whether a signal handler's barrier would find things half done.
        interrupted: Whether a step has ended in an error.
        steps: Their number so far, and when the first and the last began.
    """

    def __init__(self, comm: Communicator) -> None:
        self.comm, self.all = comm, list[Member]()
        self.barrier = Barrier(comm, self._service)
        self.reconfiguration = Reconfiguration(comm, self.barrier.familiar)
        self.slowness, self._serve = Slowness(comm), comm.site.joint("serve", self._serve_here)
        self.reports = Reports(self)
        self.opener: Member | None = None
        self.stopping = self.busy = self.interrupted = False
        self.steps = 0, 0.0, 0.0

    def add(self) -> "Member":
        if not self.comm.local:
            _kept.clear()
        self.opener = None
        self.all.append(Member(self, len(self.all)))
        return self.all[-1]

    def close(self, patient: bool, alone: bool = False) -> None:
        """If `patient`, first join the ranks that still train. Where peers may be lost, just go.

        A rank that may be closing `alone` stays only while the others keep stepping.
        """
        comm, (count, first, last) = self.comm, self.steps
        if comm.local:
            return
        quiet = max(_QUIET_SECONDS, _QUIET_STEPS * (last - first) / max(1, count - 1))
        needed = any(member.service(Purpose.ROUND) for member in self.all)
        try:
            if patient and needed and not (comm.tolerant or self.interrupted or self.busy):
                # The ranks that still use the network raise the error.
                with suppress(RuntimeError, ValueError, SystemExit):
                    self.wait(Purpose.EXIT, 0, 0, None, quiet if alone else math.inf)
        finally:
            for member in self.all:
                _kept.pop(member, None)
            # An asynchronous round may never get its answer.
            comm.transport.close(patient and comm.pacing.in_step, lambda: comm.pipeline.busy)
            comm.pipeline.close()

    def meet(self, purpose: Purpose, optimizer: int, origin: int, detail: Any) -> list[Any]:
        """The barrier of one of the user's calls."""
        if self.busy:
            raise RuntimeError(
                "save() or averaged() was called in the middle of a step or of another such call, "
                "as from a signal handler. To save on a signal, call "
                "Checkpoints.save_if_preempted() after each step."
            )
        if self.comm.local or self.comm.joining:
            return [detail]
        with self.occupied():
            return self.wait(purpose, optimizer, origin, detail)

    @contextmanager
    def occupied(self) -> Iterator[None]:
        before, self.busy = self.busy, True
        try:
            yield
        finally:
            self.busy = before

    def wait(self, purpose: Purpose, *call: Any) -> list[Any]:
        """At the barrier."""
        self.reconfiguration.waiting = True
        try:
            job = partial(self.barrier.wait, purpose, *call)
            return self.comm.site.share(Header(purpose).describe(), job)
        finally:
            self.reconfiguration.waiting = False

    def _service(self, optimizer: int, purpose: int, origin: int) -> Callable[..., None] | None:
        self.slowness.restart()  # This rank joins in what only others do.
        offered = optimizer < len(self.all) and self.all[optimizer].service(purpose, origin)
        return partial(self._serve, optimizer, purpose, origin) if offered else None

    def _serve_here(self, optimizer: int, purpose: int, origin: int, *details: Any) -> None:
        if service := self.all[optimizer].service(purpose, origin):
            service(*details)


class Member:
    """Attributes: `origins`, which numbers the optimizer's `Checkpoints`."""

    def __init__(self, members: Members, number: int) -> None:
        self._members, self._comm, self.number = members, members.comm, number
        self._coordinator, self.origins = members.comm.transport.coordinator, itertools.count(1)
        self._services: dict[tuple[int, int], weakref.WeakMethod[Callable[..., None]]] = {}

    @property
    def stop(self) -> int:
        """The number of a signal, from the step in which all ranks have known of it; or 0."""
        return self._coordinator.stop if self._members.stopping or self._comm.local else 0

    def signal(self, number: int) -> bool:
        """Take note of a signal, from its handler. Returns whether it is the job's first."""
        first, self._coordinator.stop = not self._coordinator.stop, number
        return first

    def is_summoned(self, summon: bool) -> bool:
        """Whether any rank, such as this one, has asked all to take their next step together."""
        name = f"step {self._coordinator.steps}"
        if summon:
            self._coordinator.request(name)
        return name in self._coordinator.requests

    def offer(self, purpose: Purpose, method: Callable[..., None], origin: int = 0) -> None:
        """Say how a waiting rank joins in. For `ROUND`, the method takes a step without an update.

        For other purposes, it gets the details of the ranks that have come for them. That of
        origin 0 serves all origins.
        """
        self._services = {key: old for key, old in self._services.items() if old() is not None}
        self._services[purpose, origin] = weakref.WeakMethod(method)
        self._keep()

    def service(self, purpose: int, origin: int = 0) -> Callable[..., None] | None:
        found = self._services.get((purpose, origin)) or self._services.get((purpose, 0))
        return None if found is None else found()

    def explain_waits(self, device: torch.device) -> None:
        """Have the user told why, if from now on the ranks wait much for exchanges on a device."""
        self._members.slowness.restart()
        if not self._comm.local:
            self._members.slowness.device = device

    def enrol(self, holder: Holder, origin: int = 0) -> None:
        """Have it take part in each reconfiguration. On a rank that joins, it gets its state."""
        self._members.reconfiguration.holders[f"{self.number}/{origin}"] = holder
        self.catch_up(origin)

    def catch_up(self, *origins: int) -> bool:
        """On a rank that is joining, take the job's state again. Returns whether it is."""
        for origin in (
            origins if self._comm.joining and not self._members.reconfiguration.taken else ()
        ):
            self._members.reconfiguration.hand_over(f"{self.number}/{origin}")
        return self._comm.joining

    def barrier(self, purpose: Purpose, origin: int, detail: Any) -> list[Any]:
        """Wait for all ranks, and return the details of those that have come for the same."""
        return self._members.meet(purpose, self.number, origin, detail)

    def occupied(self) -> AbstractContextManager[None]:
        return self._members.occupied()

    @contextmanager
    def alone(self) -> Iterator[None]:
        """A context for a step that involves no other node. Those that wait hear that it lives."""
        transport = self._comm.transport
        transport.check_open()
        transport.beat(now := transport.clock.now(), now)
        # A peer cannot come back until this rank has noticed that it is gone.
        for peer in transport.peers if self._comm.tolerant else ():
            if cause := transport.trouble(peer, now):
                transport.lose(peer, cause)
        self._keep()
        self._members.reconfiguration.let_go()
        with self.occupied():
            yield

    @contextmanager
    def stepping(self, proposals: list[str], may_reconfigure: bool = True) -> Iterator[set[str]]:
        """A context for one step. It gives the proposals that all ranks make in this step.

        Those wait only for the others to begin the step, as a round may.
        """
        members, coordinator, transport = self._members, self._coordinator, self._comm.transport
        self._keep()
        now, (count, first, _) = transport.clock.now(), members.steps
        members.steps = count + 1, first or now, now
        members.opener = members.opener or (self if may_reconfigure else None)
        self._comm.site.pass_on_signal()
        if coordinator.stop:
            coordinator.request("stop")
            proposals = [*proposals, "stop"]
        if may_reconfigure and self is members.opener and members.reconfiguration.is_due_in_site():
            proposals = [*proposals, "reconfigure"]
        if self is members.opener and members.slowness.is_due():
            proposals = [*proposals, DIAGNOSE]
        # Asynchronous ranks count only the steps that they take together, for a proposal.
        if counted := bool(proposals) or self._comm.pacing.in_step:
            coordinator.begin_step(self.number, proposals)
        with self.occupied():
            members.interrupted = True
            try:
                granted = set(self._comm.site.share("in a step", partial(self._grant, proposals)))
                members.reconfiguration.count_step()
                members.stopping |= "stop" in granted
                yield granted
            except BaseException:
                if counted:
                    coordinator.undo_step()
                raise
            members.interrupted = False

    def _grant(self, proposals: list[str]) -> list[str]:
        members, coordinator, granted = self._members, self._coordinator, set[str]()
        if proposals:
            self._comm.transport.wait(lambda: coordinator.granted() is not None)
            granted = coordinator.granted() or granted
        if "reconfigure" in granted:
            members.reconfiguration.run()
            coordinator.begin_step(self.number, [])
            return []
        if DIAGNOSE in granted:
            members.slowness.diagnose()
        return sorted(granted)

    def _keep(self) -> None:
        if not (self._comm.local or self._comm.tolerant):
            _kept[self] = [getattr(weak(), "__self__", None) for weak in self._services.values()]

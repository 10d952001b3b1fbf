"""What a link to one neighbour is, whatever carries it, and the clock that times it."""

import math
import os
import queue
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from torch import Tensor

# Seconds to wait for others when this process is failing anyway.
BRIEFLY = 1.0
LONGEST_NOTICE = 1 << 28


@contextmanager
def patient_threads() -> Iterator[None]:
    """Threads that start in this context wait for a free core when they wake, on Linux.

    They would take the core from the thread that holds their lock, and wait for that lock.
    """
    changed = False
    with suppress(AttributeError, OSError):
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
            changed = True
    try:
        yield
    finally:
        if changed:
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))


class Worker:
    """A thread that does jobs in turn. Unlike an executor's, it still works in an exit handler."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="torchdec", daemon=True)
        with patient_threads():
            self._thread.start()

    def submit(self, job: Callable[[], object]) -> None:
        self._jobs.put(job)

    def stop(self, seconds: float) -> None:
        """Give the jobs so far that long to end."""
        self._jobs.put(None)
        self._thread.join(seconds)

    def _work(self) -> None:
        while (job := self._jobs.get()) is not None:
            job()
            del job  # It holds tensors, which must not outlive their owner.


class Clock:
    """A running job's timeouts and background work go by one of these, which a test can replace."""

    def now(self) -> float:
        return time.monotonic()

    def wait(self, event: threading.Event, seconds: float) -> None:
        event.wait(seconds)

    def worker(self) -> Worker:
        return Worker()


class Link(ABC):
    """Carries batches of bytes, and beside them notices, in order. No call blocks.

    A message meets the oldest receive that has its tag, its lane and its length. The batches of a
    lane end in order, so both ends must post them in the same one. Lanes do not wait for each
    other.

    Attributes:
        round_trip: Its seconds, when the link was new.
        relay: The node that passes its bytes on, if any does.
        remark: What else may explain why it has closed, in sentences that each follow a space.
        heard: When anything last came.
        moved: When part of a batch last moved, here or at the nodes that the peer waits for.
        closed: When the link closed, or infinity. No notice comes after that.
        broken: Whether the unfinished batches will never end.
    """

    relay: int | None = None
    round_trip, remark = 0.0, ""
    heard = moved = -math.inf
    closed, broken = math.inf, False

    @property
    @abstractmethod
    def idle(self) -> bool:
        """Whether all batches have ended well."""

    @abstractmethod
    def open(self, changed: threading.Event, on_notice: Callable[[bytes], bool]) -> None:
        """Begin to receive, and set `changed` whenever anything happens.

        `on_notice` may run in any thread. If it returns false, both ends close.
        """

    @abstractmethod
    def post(
        self,
        receives: list[Tensor],
        sends: list[Tensor],
        tag: int,
        lane: int,
        on_end: Callable[[], None],
    ) -> None:
        """Start a batch of flat byte tensors on the CPU. If it ends well, some thread says so."""

    @abstractmethod
    def tell(self, notice: bytes) -> None:
        """Send a notice, if the link is still there. Any thread may."""

    @abstractmethod
    def cut(self) -> None:
        """Close both ends, so that nothing more is written to any buffer."""

    @abstractmethod
    def release(self, seconds: float) -> None:
        """Cut, and give the link's threads so long to end."""

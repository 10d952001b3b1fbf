"""A gloo connection to one neighbour, which the training thread never has to block on."""

import json
import math
import queue
import threading
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import Any

import torch
from torch import Tensor

from torchdec.transport.base import BRIEFLY, from_buffer, unprofiled

_NOTICE_TAG, _UNUSED_TAG, _FIRST_DATA_TAG = range(3)
_NOTICE_BYTES = 1024
_FOREVER = timedelta(days=3650)


class Connection:
    """Carries batches of tensors, and beside them short JSON notices.

    gloo's waits cannot be polled or interrupted, and one that is in mid-transfer does not even
    notice a closed connection. So two threads do all the waiting, one for what was posted and one
    for notices, and set the event `changed` when anything happens.

    Attributes:
        posted: The number of batches posted.
        finished: The number that have ended well. They end in order.
        heard: When a batch last ended, or a notice last came.
        moved: When a batch last ended, here or at the nodes that the peer waits for.
        closed: When the connection closed, or infinity.
        broken: Whether the unfinished batches will never end.
    """

    def __init__(
        self, group: Any, changed: threading.Event, on_notice: Callable[[list[Any]], bool]
    ) -> None:
        """`group` has two ranks. `on_notice` runs in a thread, and says whether the peer stays."""
        self.posted = self.finished = 0
        self.heard = self.moved = -math.inf
        self.closed, self.broken = math.inf, False
        self._group, self._other = group, 1 - group.rank()
        self._leaving = False
        self._changed, self._on_notice = changed, on_notice
        self._works: queue.SimpleQueue[tuple[list[Any], bool] | None] = queue.SimpleQueue()
        self._threads = [
            threading.Thread(target=job, name="torchdec", daemon=True)
            for job in (self._follow, self._listen)
        ]

    def open(self) -> None:
        for thread in self._threads:
            thread.start()

    def post(self, receives: list[Tensor], sends: list[Tensor], tag: int) -> int:
        """Start a batch, and return its number."""
        self.posted += 1
        works = []
        with suppress(RuntimeError), unprofiled():
            for verb, tensors in ((self._group.recv, receives), (self._group.send, sends)):
                for data in tensors:
                    works.append(verb([data], self._other, _data_tag(tag, len(data))))
        whole = len(works) == len(receives) + len(sends)
        self._works.put((works if whole else [*works, _Failed()], True))
        return self.posted

    def tell(self, *notice: Any) -> None:
        """Send a notice, if the connection is still there. Any thread may."""
        with suppress(RuntimeError):
            self._works.put(([self._send_notice(notice)], False))

    def leave(self, reason: str | None) -> None:
        """Send the last notice. The peer answers with its own, and closes the connection."""
        while reason and len(json.dumps(["leaving", reason])) > _NOTICE_BYTES:
            reason = reason[: len(reason) * 3 // 4]
        self._leaving = True
        self.tell("leaving", reason)

    def cut(self) -> None:
        """Close the connection, so that nothing more is written to any buffer."""
        # A timeout is the only way to make gloo close a connection that is in use.
        with suppress(RuntimeError), unprofiled():
            never = self._group.recv([from_buffer(b"?")], self._other, _UNUSED_TAG)
            never.wait(timedelta(milliseconds=1))
        self._mark_closed()

    def release(self) -> None:
        """Cut, and end the threads. One that gloo leaves stuck stays asleep for good."""
        self.cut()
        self._works.put(None)
        for thread in self._threads:
            thread.join(BRIEFLY)

    def _follow(self) -> None:
        while (item := self._works.get()) is not None:
            works, counted = item
            try:
                for work in works:
                    work.wait(_FOREVER)
            except RuntimeError:
                self.broken |= counted
            if counted:
                if not self.broken:
                    self.heard = self.moved = time.monotonic()
                    self.finished += 1
                self._changed.set()
            # A work holds its tensors, which must not outlive their owner.
            item = works = work = None  # type: ignore[assignment]

    def _listen(self) -> None:
        # Whatever is not a notice ends the connection, as a failure of it does.
        with suppress(RuntimeError, ValueError, TypeError):
            while self._on_notice(self._receive_notice()):
                self._changed.set()
            # The peer would not see the connection close while a forked worker holds it open.
            if not self._leaving:
                self._send_notice(["leaving", None]).wait(timedelta(seconds=BRIEFLY))
        self.cut()

    def _send_notice(self, notice: Any) -> Any:
        data = from_buffer(json.dumps(notice).encode().ljust(_NOTICE_BYTES))
        with unprofiled():
            return self._group.send([data], self._other, _NOTICE_TAG)

    def _receive_notice(self) -> Any:
        data = bytearray(b" " * _NOTICE_BYTES)
        landing = torch.frombuffer(data, dtype=torch.uint8)
        self._group.recv([landing], self._other, _NOTICE_TAG).wait(_FOREVER)
        self.heard = time.monotonic()
        return json.loads(data)

    def _mark_closed(self) -> None:
        self.closed = min(self.closed, time.monotonic())
        self._changed.set()


class _Failed:
    """Stands for an operation that could not be posted."""

    def wait(self, timeout: timedelta) -> None:
        raise RuntimeError("the connection is closed.")


def _data_tag(tag: int, length: int) -> int:
    """A tag that only a message of the expected length matches.

    gloo would take a shorter one without a word, and abort the process on a longer one.
    """
    return _FIRST_DATA_TAG + zlib.crc32(b"%d %d" % (tag, length)) % 2**30

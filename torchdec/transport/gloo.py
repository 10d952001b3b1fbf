"""A gloo connection to one neighbour, which the training thread never has to block on."""

import json
import math
import queue
import threading
import time
import zlib
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from itertools import repeat
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdec.transport.batch import BRIEFLY, from_buffer, unprofiled
from torchdec.transport.shapes import parse

_NOTICE_TAG, _UNUSED_TAG, _FIRST_DATA_TAG = range(3)
# A notice travels in frames, whose last byte says whether another follows.
_FRAME_BYTES, _MOST_FRAMES, _MORE = 128, 1 << 13, b"+"
_REASON_LENGTH = 2000
_FOREVER = timedelta(days=3650)
# Messages travel in segments of this many bytes.
_SEGMENT = 1 << 19
# A sender may be ahead by two round trips and this many seconds of traffic.
_LEAD = 0.03


class _Send(NamedTuple):
    """A segment that waits until the receives have come within a window of number `after`."""

    after: int
    data: Tensor
    tag: int


class _Batch(NamedTuple):
    """The works of a batch's receives, and its number of sends."""

    receives: list[Any]
    sends: int


class Connection:
    """Carries batches of tensors, and beside them short JSON notices.

    gloo's waits cannot be polled or interrupted, and one that is in mid-transfer does not even
    notice a closed connection. So two threads do all the waiting, one for what was posted and one
    for notices, and set the event `changed` when anything happens.

    Sends keep in step with receives. Left to itself, one direction fills the link's queue and
    delays the other's acknowledgements, and a swap takes a sixth longer.

    Attributes:
        posted: The number of batches posted.
        finished: The number that have ended well. They end in order.
        heard: When a segment or a notice last came.
        moved: When a segment last came, here or at the nodes that the peer waits for.
        closed: When the connection closed, or infinity.
        broken: Whether the unfinished batches will never end.
    """

    def __init__(
        self,
        group: Any,
        round_trip: float,
        changed: threading.Event,
        on_notice: Callable[[Any], bool],
    ) -> None:
        """`group` has two ranks. `on_notice` runs in a thread, and says whether the peer stays."""
        self.posted = self.finished = 0
        self.heard = self.moved = -math.inf
        self.closed, self.broken = math.inf, False
        self._group, self._other = group, 1 - group.rank()
        self._leaving = False
        self._changed, self._on_notice = changed, on_notice
        self._round_trip, self._window = round_trip, 2
        # Counts of segments.
        self._expected = self._received = 0
        self._arrivals: deque[float] = deque()
        self._held: deque[_Send] = deque()
        self._sending: deque[Any] = deque()
        self._lock, self._telling = threading.Lock(), threading.Lock()
        # Batches, and the works of notices.
        self._queue: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._threads = [
            threading.Thread(target=job, name="torchdec", daemon=True)
            for job in (self._follow, self._listen)
        ]

    @property
    def idle(self) -> bool:
        return self.finished == self.posted

    def open(self) -> None:
        for thread in self._threads:
            thread.start()

    def post(self, receives: list[Tensor], sends: list[Tensor], tag: int) -> int:
        """Start a batch, and return its number."""
        self.posted += 1
        inbound, outbound = _segments(receives, tag), _segments(sends, tag)
        with unprofiled():
            works = [self._start(self._group.recv, *segment) for segment in inbound]
        first, self._expected = self._expected, self._expected + len(works)
        with self._lock:
            for i, segment in enumerate(outbound):
                self._held.append(_Send(min(first + i, self._expected), *segment))
        self._release_sends()
        self._queue.put(_Batch(works, len(outbound)))
        return self.posted

    def tell(self, *notice: Any) -> None:
        """Send a notice, if the connection is still there. Any thread may."""
        with suppress(RuntimeError):
            for work in self._send_notice(notice):
                self._queue.put(work)

    def leave(self, reason: str | None) -> None:
        """Send the last notice. The peer answers with its own, and closes the connection."""
        self._leaving = True
        self.tell("leaving", reason and reason[:_REASON_LENGTH])

    def cut(self) -> None:
        """Close the connection, so that nothing more is written to any buffer."""
        # A timeout is the only way to make gloo close a connection that is in use.
        with suppress(RuntimeError), unprofiled():
            never = self._group.recv([from_buffer(b"?")], self._other, _UNUSED_TAG)
            never.wait(timedelta(milliseconds=1))
        self._mark_closed()

    def release(self, wait: bool = True) -> None:
        """Cut, and end the threads. One that gloo leaves stuck stays asleep for good."""
        self.cut()
        self._queue.put(None)
        for thread in self._threads if wait else ():
            thread.join(BRIEFLY)

    def _start(self, verb: Callable[..., Any], data: Tensor, tag: int) -> Any:
        try:
            return verb([data], self._other, tag)
        except RuntimeError:
            return _Failed()

    def _release_sends(self) -> None:
        with self._lock, unprofiled():
            while self._held and self._held[0].after < self._received + self._window:
                self._sending.append(self._start(self._group.send, *self._held.popleft()[1:]))

    def _follow(self) -> None:
        while (item := self._queue.get()) is not None:
            if isinstance(item, _Batch):
                self._follow_batch(item)
            else:
                with suppress(RuntimeError):
                    item.wait(_FOREVER)
            # A work holds its tensors, which must not outlive their owner.
            item = None

    def _follow_batch(self, batch: _Batch) -> None:
        try:
            while batch.receives and not self.broken:
                # On a fast link, waking up for each segment would take the processor from training.
                stride = self._window // 2
                for work in reversed(batch.receives[:stride]):
                    work.wait(_FOREVER)
                    self._note_arrival()
                del batch.receives[:stride]
                self._release_sends()
            for _ in range(0 if self.broken else batch.sends):
                self._sending.popleft().wait(_FOREVER)
                self.heard = self.moved = time.monotonic()
        except RuntimeError:
            self.broken = True
        self.finished += not self.broken
        self._changed.set()

    def _note_arrival(self) -> None:
        """Make the window what arrives within the lead. It shrinks only on a busy link."""
        now, lead = time.monotonic(), _LEAD + 2 * self._round_trip
        self.heard = self.moved = now
        self._received += 1
        self._arrivals.append(now)
        while self._arrivals[0] < now - lead:
            self._arrivals.popleft()
        self._window = max(2, len(self._arrivals), self._window - bool(self._held))

    def _listen(self) -> None:
        with suppress(RuntimeError):
            while self._on_notice(self._receive_notice()):
                self._changed.set()
            # The peer would not see the connection close while a forked worker holds it open.
            if not self._leaving:
                self._send_notice(["leaving", None])[0].wait(timedelta(seconds=BRIEFLY))
        self.cut()

    def _send_notice(self, notice: Any) -> list[Any]:
        text, size = json.dumps(notice, separators=(",", ":")).encode(), _FRAME_BYTES - 1
        text = _MORE.join(text[start : start + size] for start in range(0, len(text), size))
        data = from_buffer(text + b" " * (-len(text) % _FRAME_BYTES))
        with self._telling, unprofiled():
            frames = data.split(_FRAME_BYTES)
            return [self._group.send([frame], self._other, _NOTICE_TAG) for frame in frames]

    def _receive_notice(self) -> Any:
        text, frame = bytearray(), bytearray(b" " * _FRAME_BYTES)
        landing = torch.frombuffer(frame, dtype=torch.uint8)
        for _ in range(_MOST_FRAMES):
            self._group.recv([landing], self._other, _NOTICE_TAG).wait(_FOREVER)
            self.heard = time.monotonic()
            text += frame[:-1]
            if not frame.endswith(_MORE):
                break
        return parse(bytes(text))

    def _mark_closed(self) -> None:
        self.closed = min(self.closed, time.monotonic())
        self._changed.set()


class _Failed:
    """Stands for an operation that could not be posted."""

    def wait(self, timeout: timedelta) -> None:
        raise RuntimeError("the connection is closed.")


def _segments(messages: list[Tensor], tag: int) -> list[tuple[Tensor, int]]:
    segments: list[tuple[Tensor, int]] = []
    for data in messages:
        length = data.numel()
        parts = data.tensor_split(-(-length // _SEGMENT)) if length > _SEGMENT else [data]
        segments += zip(parts, repeat(_data_tag(tag, length)))
    return segments


def _data_tag(tag: int, length: int) -> int:
    """A tag that only a message of the expected length matches.

    gloo would take a shorter one without a word, and abort the process on a longer one.
    """
    return _FIRST_DATA_TAG + zlib.crc32(b"%d %d" % (tag, length)) % 2**30

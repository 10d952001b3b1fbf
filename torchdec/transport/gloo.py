"""A link over gloo."""

import queue
import threading
import time
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from itertools import repeat
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from torchdec.transport.diagnosis import explain_gloo
from torchdec.transport.link import BRIEFLY, Link, from_buffer

_FRAME_TAG, _UNUSED_TAG, _PING_TAG, _FIRST_DATA_TAG = range(4)
# A notice's length and its beginning fill a frame, and any rest follows as one message. gloo sends
# only once it has heard of the receive, so some frames always wait.
_FRAME_BYTES, _LENGTH_BYTES, _WAITING_FRAMES, _LONGEST_NOTICE = 256, 4, 16, 1 << 28
_REST = -1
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


class GlooLink(Link):
    """A gloo group of two ranks, since a timeout closes every connection of its group.

    gloo's waits cannot be polled or interrupted, and one that is in mid-transfer does not even
    notice a closed connection. So two threads do all the waiting, one for what was posted and one
    for notices.

    Sends keep in step with receives. Left to itself, one direction fills the link's queue and
    delays the other's acknowledgements, and a swap takes a sixth longer.
    """

    def __init__(self, store: Any, rank: int, peer: int, timeout: float) -> None:
        """It blocks until the peer connects too."""
        keys = dist.PrefixStore(f"{min(rank, peer)}-{max(rank, peer)}", store)
        self._other, limit = int(peer > rank), timedelta(seconds=timeout)
        try:
            self._group: Any = dist.ProcessGroupGloo(keys, 1 - self._other, 2, limit)
            self._round_trip = min(self._ping(limit) for _ in range(3))
        except RuntimeError as error:
            raise RuntimeError(explain_gloo(keys, rank, f"rank {peer}", error)) from error
        self._changed = threading.Event()
        # Counts of segments.
        self._window, self._expected, self._received = 2, 0, 0
        self._arrivals: deque[float] = deque()
        self._held: deque[_Send] = deque()
        self._sending: deque[Any] = deque()
        self._lock, self._telling = threading.Lock(), threading.Lock()
        # Batches, and the works of notices.
        self._queue: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._threads: list[threading.Thread] = []

    def open(self, changed: threading.Event, on_notice: Callable[[bytes], bool]) -> None:
        self._changed = changed
        for job in (self._follow, lambda: self._listen(on_notice)):
            self._threads.append(threading.Thread(target=job, name="torchdec", daemon=True))
            self._threads[-1].start()

    def post(self, receives: list[Tensor], sends: list[Tensor], tag: int) -> int:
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

    def tell(self, notice: bytes) -> None:
        for work in self._send_notice(notice):
            self._queue.put(work)

    def cut(self) -> None:
        # A timeout is the only way to make gloo close a connection that is in use.
        with suppress(RuntimeError), unprofiled():
            never = self._group.recv([from_buffer(b"?")], self._other, _UNUSED_TAG)
            never.wait(timedelta(milliseconds=1))
        self.closed = min(self.closed, time.monotonic())
        self._changed.set()

    def release(self, seconds: float) -> None:
        """A thread that gloo leaves stuck stays asleep for good."""
        self.cut()
        self._queue.put(None)
        for thread in self._threads:
            thread.join(seconds)

    def _ping(self, limit: timedelta) -> float:
        began, verbs = time.monotonic(), (self._group.recv, self._group.send)
        for work in [verb([from_buffer(b"?")], self._other, _PING_TAG) for verb in verbs]:
            work.wait(limit)
        return time.monotonic() - began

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

    def _listen(self, on_notice: Callable[[bytes], bool]) -> None:
        with suppress(RuntimeError):
            for notice in self._notices():
                if not on_notice(notice):
                    # The peer would not see the link close while a forked worker holds it open.
                    self._send_notice(b"")[0].wait(timedelta(seconds=BRIEFLY))
                    break
                self._changed.set()
        self.cut()

    def _send_notice(self, notice: bytes) -> list[Any]:
        data = (len(notice).to_bytes(_LENGTH_BYTES, "little") + notice).ljust(_FRAME_BYTES)
        parts = [(from_buffer(data[:_FRAME_BYTES]), _FRAME_TAG)]
        if rest := data[_FRAME_BYTES:]:
            parts += _segments([from_buffer(rest)], _REST)
        with self._telling, unprofiled():
            return [self._start(self._group.send, *part) for part in parts]

    def _notices(self) -> Iterator[bytes]:
        """They end with an empty one."""
        frames: deque[tuple[bytearray, Any]] = deque()
        while True:
            while len(frames) < _WAITING_FRAMES:
                landing = torch.frombuffer(frame := bytearray(_FRAME_BYTES), dtype=torch.uint8)
                frames.append((frame, self._start(self._group.recv, landing, _FRAME_TAG)))
            frame, work = frames.popleft()
            work.wait(_FOREVER)
            if not (length := int.from_bytes(frame[:_LENGTH_BYTES], "little")):
                return
            notice, self.heard = bytes(frame[_LENGTH_BYTES:][:length]), time.monotonic()
            if len(notice) < length <= _LONGEST_NOTICE:
                # Memory is taken only for what really comes.
                rest = torch.empty(length - len(notice), dtype=torch.uint8, device="cpu")
                for segment in _segments([rest], _REST):
                    self._start(self._group.recv, *segment).wait(_FOREVER)
                    self.heard = time.monotonic()
                notice += rest.numpy().tobytes()
            yield notice


class _Failed:
    """Stands for an operation that could not be posted."""

    def wait(self, timeout: timedelta) -> None:
        raise RuntimeError("the connection is closed.")


@contextmanager
def unprofiled() -> Iterator[None]:
    """Hide operations from torch's profiler, which corrupts memory if one outlives the profile."""
    if not torch.autograd._profiler_enabled():
        yield
        return
    torch.autograd._enable_record_function(False)
    try:
        yield
    finally:
        torch.autograd._enable_record_function(True)


def _segments(messages: list[Tensor], tag: int) -> list[tuple[Tensor, int]]:
    """Each has a tag that only a message of the expected length matches.

    gloo would take a shorter one without a word, and abort the process on a longer one.
    """
    segments: list[tuple[Tensor, int]] = []
    for data in messages:
        length = data.numel()
        parts = data.tensor_split(-(-length // _SEGMENT)) if length > _SEGMENT else [data]
        segments += zip(
            parts, repeat(_FIRST_DATA_TAG + zlib.crc32(b"%d %d" % (tag, length)) % 2**30)
        )
    return segments

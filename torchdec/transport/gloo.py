"""A link over gloo."""

import threading
import time
import zlib
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from torchdec.transport.batch import from_buffer
from torchdec.transport.diagnosis import explain_gloo
from torchdec.transport.lead import Lead
from torchdec.transport.link import BRIEFLY, LONGEST_NOTICE, Link, Worker, patient_threads

_FRAME_TAG, _UNUSED_TAG, _PING_TAG, _FIRST_DATA_TAG = range(4)
# A notice's length and its beginning fill a frame, and any rest follows as one message. gloo sends
# only once it has heard of the receive, so some frames always wait.
_FRAME_BYTES, _LENGTH_BYTES, _WAITING_FRAMES = 256, 4, 16
_REST = -1, 0
_FOREVER = timedelta(days=3650)
# Messages travel in segments of this many bytes.
_SEGMENT = 1 << 19
# From a round trip of so many seconds, receives are posted ahead: so many bytes for a tag and lane.
_LONG, _AHEAD = 0.003, 1 << 24
# A short round trip is measured several times, since a busy processor lengthens some.
_PINGS, _PING_SECONDS = 4, 0.05


class _Send(NamedTuple):
    """A segment that waits until the receives have come within the lead of byte `after`."""

    after: int
    data: Tensor
    tag: int


class _Receive(NamedTuple):
    """`spare` is where the segment lands, if its receive was posted ahead."""

    work: Any
    data: Tensor
    spare: Tensor | None = None


class _Lane:
    """`expected` and `received` count bytes, and `unfinished` batches."""

    def __init__(self) -> None:
        self.worker, self.held, self.sending = Worker(), deque[_Send](), deque[Any]()
        self.expected = self.received = self.unfinished = 0


class GlooLink(Link):
    """A gloo group of two ranks, since a timeout closes every connection of its group.

    gloo's waits cannot be polled or interrupted, and one that is in mid-transfer does not even
    notice a closed connection. So threads do all the waiting: one for each lane, and one for
    notices.

    gloo sends only once it has heard of the receive, which costs a whole round trip where half
    would do. Training repeats its messages, so on a long link each receive leaves a spare one
    behind for the next of its kind.
    """

    def __init__(self, store: Any, rank: int, peer: int, timeout: float) -> None:
        """It blocks until the peer connects too."""
        keys = dist.PrefixStore(f"{min(rank, peer)}-{max(rank, peer)}", store)
        self._other, limit = int(peer > rank), timedelta(seconds=timeout)
        try:
            with patient_threads():
                self._group: Any = dist.ProcessGroupGloo(keys, 1 - self._other, 2, limit)
            pings = [self._ping(limit)]
            while len(pings) < _PINGS and sum(pings) < _PING_SECONDS:
                pings.append(self._ping(limit))
            self.round_trip = min(pings)
        except RuntimeError as error:
            raise RuntimeError(explain_gloo(keys, rank, f"rank {peer}", error)) from error
        self._changed, self._lanes, self._listener = threading.Event(), {0: _Lane()}, Worker()
        self._lead = Lead(2 * _SEGMENT, seconds=0.03)
        self._spares: dict[int, deque[_Receive]] = defaultdict(deque)
        self._spare_bytes: Counter[tuple[int, int]] = Counter()
        self._lock, self._telling = threading.RLock(), threading.Lock()

    @property
    def idle(self) -> bool:
        with self._lock:
            return not any(lane.unfinished for lane in self._lanes.values())

    def open(self, changed: threading.Event, on_notice: Callable[[bytes], bool]) -> None:
        self._changed = changed
        self._listener.submit(partial(self._listen, on_notice))

    def post(
        self,
        receives: list[Tensor],
        sends: list[Tensor],
        tag: int,
        lane: int,
        on_end: Callable[[], None],
    ) -> None:
        inbound, outbound = _segments(receives, tag, lane), _segments(sends, tag, lane)
        with self._lock, unprofiled():
            own = self._lanes[lane] = self._lanes.get(lane) or _Lane()
            posted = self._receive(inbound, (tag, lane), 1 + own.unfinished)
            place, own.expected = own.expected, own.expected + sum(data.nbytes for data in receives)
            for data, kind in outbound:
                own.held.append(_Send(min(place, own.expected), data, kind))
                place += data.nbytes
            own.unfinished += 1
            self._release_sends(own)
        own.worker.submit(partial(self._follow, own, posted, len(outbound), on_end))

    def tell(self, notice: bytes) -> None:
        for work in self._send_notice(notice):
            self._lanes[0].worker.submit(partial(_outlast, work))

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
        for worker in (self._listener, *(lane.worker for lane in list(self._lanes.values()))):
            worker.stop(seconds)
        self._spares.clear()

    def _ping(self, limit: timedelta) -> float:
        """Swap three messages. The two ends' waits for the second add up to a round trip."""
        landings = [torch.zeros(1, dtype=torch.float64, device="cpu") for _ in range(3)]
        works = [self._group.recv([landing], self._other, _PING_TAG) for landing in landings]
        times = [0.0]
        for work in works:
            began, last = time.monotonic(), landings[0].new_full((1,), times[-1])
            self._group.send([last], self._other, _PING_TAG).wait(limit)
            work.wait(limit)
            times.append(time.monotonic() - began)
        return times[2] + float(landings[2])

    def _start(self, verb: Callable[..., Any], data: Tensor, tag: int) -> Any:
        try:
            return verb([data], self._other, tag)
        except RuntimeError:
            return _Failed()

    def _receive(
        self, segments: list[tuple[Tensor, int]], kind: tuple[int, int], batches: int
    ) -> list[_Receive]:
        """Leave spares for as many such `batches` as are under way."""
        posted = []
        for data, tag in segments:
            if self._spares.get(tag):
                self._spare_bytes[kind] -= data.nbytes
                posted.append(self._spares[tag].popleft()._replace(data=data))
            else:
                posted.append(_Receive(self._start(self._group.recv, data, tag), data))
        wanted: Counter[int] = Counter()
        for data, tag in segments if self.round_trip >= _LONG else ():
            wanted[tag] += batches
            while len(self._spares[tag]) < wanted[tag] and self._spare_bytes[kind] < _AHEAD:
                self._spare_bytes[kind] += data.nbytes
                work = self._start(self._group.recv, spare := torch.empty_like(data), tag)
                self._spares[tag].append(_Receive(work, spare, spare))
        return posted

    def _release_sends(self, lane: _Lane) -> None:
        with self._lock, unprofiled():
            while lane.held and lane.held[0].after < lane.received + self._lead.bytes:
                lane.sending.append(self._start(self._group.send, *lane.held.popleft()[1:]))

    def _follow(
        self, lane: _Lane, receives: list[_Receive], sends: int, on_end: Callable[[], None]
    ) -> None:
        try:
            while receives and not self.broken:
                # On a fast link, waking up for each segment would take the processor from training.
                stride = self._lead.bytes // (2 * _SEGMENT)
                for work, data, spare in reversed(receives[:stride]):
                    work.wait(_FOREVER)
                    if spare is not None:
                        data.numpy()[:] = spare.numpy()
                    self._note_arrival(lane, data.nbytes)
                del receives[:stride]
                if lane.held:
                    self._release_sends(lane)
            for _ in range(0 if self.broken else sends):
                lane.sending.popleft().wait(_FOREVER)
                self.heard = self.moved = time.monotonic()
        except RuntimeError:
            self.broken = True
        if not self.broken:
            on_end()
            with self._lock:
                lane.unfinished -= 1
        self._changed.set()

    def _note_arrival(self, lane: _Lane, size: int) -> None:
        with self._lock:
            self.heard = self.moved = time.monotonic()
            lane.received += size
            self._lead.note_arrival(size, self.round_trip, bool(lane.held))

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
            parts += _segments([from_buffer(rest)], *_REST)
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
            if len(notice) < length <= LONGEST_NOTICE:
                # Memory is taken only for what really comes.
                rest = torch.empty(length - len(notice), dtype=torch.uint8, device="cpu")
                for segment in _segments([rest], *_REST):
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


def _outlast(work: Any) -> None:
    """A notice's bytes must stay until they are sent."""
    with suppress(RuntimeError):
        work.wait(_FOREVER)


def _segments(messages: list[Tensor], tag: int, lane: int) -> list[tuple[Tensor, int]]:
    """Each has a tag that only a message of the expected length matches.

    gloo would take a shorter one without a word, and abort the process on a longer one.
    """
    segments: list[tuple[Tensor, int]] = []
    for data in messages:
        length = data.numel()
        parts = data.tensor_split(-(-length // _SEGMENT)) if length > _SEGMENT else [data]
        for part in parts:
            kind = b"%d %d %d %d" % (tag, lane, length, part.numel())
            segments.append((part, _FIRST_DATA_TAG + zlib.crc32(kind) % 2**30))
    return segments

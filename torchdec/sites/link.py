"""A link over streams."""

import asyncio
import math
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import cycle

from torch import Tensor

from torchdec.sites import frames
from torchdec.sites.frames import CREDIT, PAYLOAD, PIECE, Kind, ProtocolError
from torchdec.sites.streams import KEEP_ALIVE, Stream, event_loop, first_of, spawn
from torchdec.transport import LONGEST_NOTICE, Lead, Link

# A lane may be so many bytes ahead of its receives, which fills 1 Gbit/s for a quarter of a second.
_WINDOW = 1 << 25
# All lanes together may be so far ahead.
_MOST_EARLY = 1 << 30
# A payload is spread over the streams, but in no shorter pieces. TCP sends these without waiting.
_SHORTEST_PIECE = 1 << 13
_DROPPED = 'A NAT or a proxy may also have dropped it, which on_failure="continue" outlives.'


@dataclass
class _Batch:
    """Its sends keep in step with the lane's receives, from the byte `after` until `expected`."""

    open: int
    on_end: Callable[[], None]
    after: int = 0
    expected: int = 0


@dataclass
class _Message:
    """`rest` is what has yet to be sent or filled. Messages with the same `key` meet in order."""

    key: bytes
    rest: memoryview
    batch: _Batch


@dataclass
class _Lane:
    """`credit` is what this end may still send, and `taken` what it has yet to give credit for.

    `expected` and `received` count the bytes of all its receives.
    """

    batches: deque[_Batch] = field(default_factory=deque)
    sends: deque[_Message] = field(default_factory=deque)
    credit: int = _WINDOW
    taken: int = 0
    expected: int = 0
    received: int = 0

    def may_send(self, lead: int) -> bool:
        if not self.sends or self.credit <= 0:
            return False
        batch = self.sends[0].batch
        return min(batch.after, batch.expected) < self.received + lead


class StreamLink(Link):
    """Frames take the streams in turn, since one TCP connection cannot fill a long link.

    A payload leaves at once, and waits at the other end for its receive. So a hop takes half a
    round trip, and what a peer has sent before it left can still be received.
    """

    def __init__(self, streams: Sequence[Stream], round_trip: float, relay: int | None) -> None:
        self.round_trip, self.relay, self._streams = round_trip, relay, streams
        through = "" if relay is None else f"Node {relay}, which relays it, may have failed. "
        self.remark = f" {through}{_DROPPED}"
        self._lock, self._changed, self._wake = (
            threading.RLock(),
            threading.Event(),
            asyncio.Event(),
        )
        # A longer lead would take the link from a peer that is still busy with its last round.
        self._lead = Lead(PIECE * len(streams), seconds=0.015)
        self._lanes: dict[int, _Lane] = defaultdict(_Lane)
        self._receives: dict[bytes, deque[_Message]] = defaultdict(deque)
        self._early: dict[bytes, deque[memoryview]] = defaultdict(deque)
        self._early_bytes, self._notice, self._urgent = 0, bytearray(), deque[bytes]()
        self._on_notice: Callable[[bytes], bool] = lambda notice: True
        self._opened, self._ending, self._loop = asyncio.Event(), asyncio.Event(), event_loop()
        self._running, self._ended = spawn(self._run()), threading.Event()

    @property
    def idle(self) -> bool:
        with self._lock:
            return not any(lane.batches for lane in self._lanes.values())

    def open(self, changed: threading.Event, on_notice: Callable[[bytes], bool]) -> None:
        self._changed, self._on_notice = changed, on_notice
        self._loop.call_soon_threadsafe(self._opened.set)

    def post(
        self,
        receives: list[Tensor],
        sends: list[Tensor],
        tag: int,
        lane: int,
        on_end: Callable[[], None],
    ) -> None:
        def messages(tensors: list[Tensor]) -> list[_Message]:
            views = (tensor.numpy().data for tensor in tensors if len(tensor))
            return [_Message(PAYLOAD.pack(lane, tag, len(view)), view, batch) for view in views]

        batch = _Batch(0, on_end)
        inbound, outbound = messages(receives), messages(sends)
        with self._lock:
            own, batch.open = self._lanes[lane], len(inbound) + len(outbound)
            batch.after = own.expected
            batch.expected = own.expected = own.expected + sum(len(each.rest) for each in inbound)
            own.batches.append(batch)
            own.sends.extend(outbound)
            for message in inbound:
                self._receives[message.key].append(message)
                self._match(message.key)
            self._settle(own)
        if own.sends or self._urgent:
            self._loop.call_soon_threadsafe(self._wake.set)

    def tell(self, notice: bytes) -> None:
        *parts, last = (notice[i : i + PIECE] for i in range(0, len(notice) or 1, PIECE))
        with self._lock:
            self._urgent.extend(frames.pack(Kind.NOTICE_PART, part) for part in parts)
            self._urgent.append(frames.pack(Kind.NOTICE, last))
        self._loop.call_soon_threadsafe(self._wake.set)

    def cut(self) -> None:
        with self._lock:
            self._early.clear()
            self._close()
        self._loop.call_soon_threadsafe(self._ending.set)

    def release(self, seconds: float) -> None:
        self.cut()
        self._ended.wait(seconds)

    async def _run(self) -> None:
        try:
            await first_of(self._read(), self._write(), self._keep_alive(), self._ending.wait())
        except ProtocolError as error:
            self.remark = f" The other end {error}."
        except OSError:
            pass
        finally:
            for stream in self._streams:
                stream.close()
            self._close()
            self._ended.set()

    def _close(self) -> None:
        with self._lock:
            self.closed, self.broken = min(self.closed, time.monotonic()), not self.idle
            self._receives.clear()
            for lane in self._lanes.values():
                lane.sends.clear()
        self._changed.set()

    async def _read(self) -> None:
        for stream in cycle(self._streams):
            kind, body = await stream.read_frame()
            if kind is Kind.NOTICE:
                notice, self._notice = bytes(self._notice + body), bytearray()
                await self._opened.wait()
                self.heard = time.monotonic()
                if self.closed < math.inf or not self._on_notice(notice):
                    return
                self._changed.set()
            elif kind is not Kind.KEEP_ALIVE:
                with self._lock:
                    self._take(kind, body)
                self._wake.set()

    def _take(self, kind: Kind, body: bytearray) -> None:
        if self.closed < math.inf:
            return
        self.heard = self.moved = time.monotonic()
        if kind is Kind.CREDIT:
            lane, credit = CREDIT.unpack(body)
            self._lanes[lane].credit += credit
        elif kind is Kind.NOTICE_PART and len(self._notice) < LONGEST_NOTICE:
            self._notice += body
        elif kind is Kind.PAYLOAD and self._early_bytes < _MOST_EARLY:
            key, piece = bytes(body[: PAYLOAD.size]), memoryview(body)[PAYLOAD.size :]
            self._early[key].append(piece)
            self._early_bytes += len(piece)
            self._settle(own := self._match(key))
            self._lead.note_arrival(len(piece), self.round_trip, bool(own.sends))
        else:
            raise ProtocolError(f"has sent a frame that was not due, of the kind {kind.value}")

    def _match(self, key: bytes) -> _Lane:
        number, pieces, receives = PAYLOAD.unpack(key)[0], self._early[key], self._receives[key]
        lane = self._lanes[number]
        while pieces and receives:
            piece, message = pieces.popleft(), receives[0]
            size = min(len(piece), len(message.rest))
            message.rest[:size] = piece[:size]
            if size < len(piece):
                pieces.appendleft(piece[size:])
            self._advance(receives, size)
            self._early_bytes, lane.taken = self._early_bytes - size, lane.taken + size
            lane.received += size
        if lane.taken >= _WINDOW // 16:
            self._urgent.append(frames.pack(Kind.CREDIT, CREDIT.pack(number, lane.taken)))
            lane.taken = 0
        return lane

    def _advance(self, messages: deque[_Message], size: int) -> None:
        messages[0].rest = messages[0].rest[size:]
        if not messages[0].rest:
            messages.popleft().batch.open -= 1

    def _settle(self, lane: _Lane) -> None:
        while lane.batches and not lane.batches[0].open:
            lane.batches.popleft().on_end()
            self._changed.set()
        self.broken = self.closed < math.inf and not self.idle

    async def _write(self) -> None:
        for stream in cycle(self._streams):
            while (frame := self._next_frame()) is None:
                await self._wake.wait()
                self._wake.clear()
            stream.write(frame)
            await stream.drain()

    def _next_frame(self) -> bytes | None:
        """Notices come first, and then the later hops, which belong to the older rounds."""
        with self._lock:
            if self._urgent:
                return self._urgent.popleft()
            ready = [n for n, lane in self._lanes.items() if lane.may_send(self._lead.bytes)]
            if not ready:
                return None
            # Lane 0 has the headers.
            lane = self._lanes[0 if 0 in ready else max(ready)]
            key, rest = lane.sends[0].key, lane.sends[0].rest
            share = -(-PAYLOAD.unpack(key)[2] // len(self._streams))
            piece = rest[: min(PIECE, self._lead.bytes // 4, max(_SHORTEST_PIECE, share))]
            frame = frames.pack(Kind.PAYLOAD, key, piece)
            lane.credit, self.moved = lane.credit - len(piece), time.monotonic()
            lane.sends[0].batch.after += len(piece)
            self._advance(lane.sends, len(piece))
            self._settle(lane)
            return frame

    async def _keep_alive(self) -> None:
        """These say nothing of the training thread, so they do not count as heard."""
        while True:
            await asyncio.sleep(KEEP_ALIVE)
            if not self._urgent:
                self._urgent.extend([frames.pack(Kind.KEEP_ALIVE)] * len(self._streams))
                self._wake.set()

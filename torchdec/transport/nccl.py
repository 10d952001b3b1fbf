"""Payloads between GPUs. Headers and notices go over gloo beside them."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import Any

import torch
import torch.distributed as dist

from torchdec.transport.batch import Batch, Message, stage
from torchdec.transport.gloo import unprofiled
from torchdec.transport.link import BRIEFLY
from torchdec.transport.transport import Transport

# Seconds between two looks at the unfinished batches.
_POLL = 0.05


@dataclass
class _Posted:
    """`messages` must stay alive until `work` has ended. The GPU waits since `awaited`."""

    work: Any
    messages: list[Message]
    awaited: float | None = None


class NcclCarrier:
    """Posts coalesced batches on a communicator of its own, and never makes the host wait for one.

    Finishing a batch only orders the GPU's streams. A thread keeps the deadlines, and aborts the
    communicator on a failure, which frees a host that is blocked on the GPU. Because the
    communicator is ours, neither the timeout of the user's group nor torch's debugging wrapper,
    which would post a batch's operations singly, applies to it.

    NCCL has no tags: order is the only match, and unequal lengths are undefined.
    """

    def __init__(self, transport: Transport, store: Any, size: int, device: torch.device) -> None:
        self._transport, rank, timeout = transport, transport.rank, transport.timeout
        options = dist.ProcessGroupNCCL.Options()
        # torch's watchdog ends the process, so it must come after the error that names the peer.
        options._timeout = timedelta(seconds=4 * timeout)
        keys = dist.PrefixStore("nccl", store)
        self._nccl: Any = dist.ProcessGroupNCCL(keys, rank, size, options)
        self._device, self._closing = device, threading.Event()
        self._unfinished: deque[_Posted] = deque()
        receives, sends = ([(peer, self._byte()) for peer in transport.peers] for _ in "ab")
        if error := _run_within(timeout, partial(self._connect, receives, sends)):
            self._closing.set()
            _run_within(BRIEFLY, self._nccl.abort)
            raise transport.abort(
                f"rank {rank} could not connect to the ranks {sorted(transport.peers)} over NCCL: "
                f"{error}. Give each rank a GPU of its own, and name the hosts' network interface "
                "in NCCL_SOCKET_IFNAME. NCCL_DEBUG=INFO shows more."
            )
        self._watchdog = threading.Thread(target=self._watch, name="torchdec", daemon=True)
        self._watchdog.start()

    def post(self, receives: Sequence[Message], sends: Sequence[Message]) -> Batch:
        if not (receives or sends):
            return Batch()
        return stage(self._start_nccl, receives, sends, self._device)

    def close(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        for batch in list(self._unfinished):
            batch.awaited = batch.awaited or time.monotonic()
        while self._unfinished and self._watchdog.is_alive() and time.monotonic() < deadline:
            time.sleep(_POLL / 10)
        self._closing.set()
        self._watchdog.join(10 * BRIEFLY)

    def _connect(self, receives: list[Message], sends: list[Message]) -> None:
        """NCCL would connect each pair at its first message, and block without any timeout."""
        torch.cuda.set_device(self._device)
        self._nccl.eager_connect_single_device(self._device)
        self._start_nccl(receives, sends)
        while not (self._unfinished[0].work.is_completed() or self._closing.wait(_POLL / 10)):
            pass
        self._unfinished[0].work.wait()

    def _byte(self) -> torch.Tensor:
        return torch.empty(1, dtype=torch.uint8, device=self._device)

    def _start_nccl(self, receives: list[Message], sends: list[Message]) -> Batch:
        # A short send can end before its receive has begun. With a byte in return it cannot, so
        # a rank whose batches have ended may close.
        sources, targets = ({peer for peer, _ in side} for side in (receives, sends))
        receives = receives + [(peer, self._byte()) for peer in targets - sources]
        sends = sends + [(peer, self._byte()) for peer in sources - targets]
        try:
            with unprofiled():
                self._nccl._start_coalescing()
                for verb, messages in ((self._nccl.recv, receives), (self._nccl.send, sends)):
                    for peer, data in messages:
                        verb([data], peer, 0)
                batch = _Posted(self._nccl._end_coalescing(), receives + sends)
        except RuntimeError as error:
            raise self._broken(receives, str(error)) from error
        self._unfinished.append(batch)
        return Batch(partial(self._order_streams, batch))

    def _order_streams(self, batch: _Posted) -> None:
        self._transport.check_open()
        batch.awaited = time.monotonic()
        try:
            batch.work.wait()  # With a timeout, it would block the host.
        except RuntimeError as error:
            raise self._broken(batch.messages, str(error)) from error

    def _watch(self) -> None:
        torch.cuda.set_device(self._device)
        moved = time.monotonic()
        while self._transport.failure is None and not self._closing.wait(_POLL):
            now = time.monotonic()
            while self._unfinished and self._unfinished[0].work.is_completed():
                batch, moved = self._unfinished.popleft(), now
                if not _succeeded(batch.work):
                    self._broken(batch.messages, "its communicator reported an error")
            # Batches run in order, so the GPU waits for the first if it waits for any.
            batches = list(self._unfinished)
            if waits := [batch.awaited for batch in batches if batch.awaited is not None]:
                self._keep_deadlines(batches[0], max(moved, min(waits)), now)
        # Unlike destroying it, aborting a communicator needs no other rank.
        with suppress(RuntimeError):
            self._nccl.abort()

    def _keep_deadlines(self, batch: _Posted, since: float, now: float) -> None:
        transport, peers = self._transport, {peer for peer, _ in batch.messages}
        transport.beat(now, max([since, *(transport.links[peer].moved for peer in peers)]))
        for peer in peers:
            if cause := transport.trouble(peer, since):
                transport.abort(cause)
        if now - since > 2 * transport.timeout:
            self._broken(batch.messages, f"nothing arrived in {now - since:.0f} s")

    def _broken(self, messages: list[Message], flaw: str) -> RuntimeError:
        """The error for a failed batch. The likely cause is a lost rank, which gloo soon sees."""
        transport, peers = self._transport, sorted({peer for peer, _ in messages})

        def closed() -> list[int]:
            return [peer for peer in peers if transport.links[peer].closed < math.inf]

        transport.wait_briefly(lambda: bool(transport.failure or closed()), BRIEFLY)
        failure = f"NCCL failed between rank {transport.rank} and the ranks {peers}: {flaw}."
        return transport.abort(transport.why_closed(closed()[0]) if closed() else failure)


def _succeeded(work: Any) -> bool:
    """Of work that has completed. Its wait() then returns at once, or raises its error."""
    try:
        work.wait()
    except RuntimeError:
        return False
    return True


def _run_within(seconds: float, job: Callable[[], None]) -> str | None:
    """Run a job that may block for good, and return what went wrong, if anything."""
    outcome: list[str | None] = [f"no answer within {seconds:g} s"]

    def run() -> None:
        try:
            job()
            outcome.append(None)
        except RuntimeError as error:
            outcome.append(str(error))

    thread = threading.Thread(target=run, name="torchdec", daemon=True)
    thread.start()
    thread.join(seconds)
    return outcome[-1]

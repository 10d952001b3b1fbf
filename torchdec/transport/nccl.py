"""Payloads between GPUs. Headers and notices go over gloo beside them."""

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

from torchdec.transport.batch import BRIEFLY, Finish, Message, stage, unprofiled
from torchdec.transport.dialer import Pair
from torchdec.transport.transport import Transport

# Seconds between two looks at the unfinished batches.
_POLL = 0.05


@dataclass
class _Batch:
    """`messages` must stay alive until `work` has ended. The GPU waits since `awaited`."""

    work: Any
    messages: list[Message]
    awaited: float | None = None


class NcclTransport(Transport):
    """Posts coalesced batches on a communicator of its own, and never makes the host wait for one.

    Finishing a batch only orders the GPU's streams. A thread keeps the deadlines, and aborts the
    communicator on a failure, which frees a host that is blocked on the GPU. Because the
    communicator is ours, neither the timeout of the user's group nor torch's debugging wrapper,
    which would post a batch's operations singly, applies to it.

    NCCL has no tags: order is the only match, and unequal lengths are undefined.
    """

    backend, matches_lengths = "nccl", False

    def __init__(
        self,
        store: Any,
        rank: int,
        size: int,
        pairs: dict[int, Pair],
        timeout: float,
        device: torch.device,
    ) -> None:
        super().__init__(rank, pairs, timeout)
        options = dist.ProcessGroupNCCL.Options()
        # torch's watchdog ends the process, so it must come after the error that names the peer.
        options._timeout = timedelta(seconds=4 * timeout)
        keys = dist.PrefixStore("nccl", store)
        self._nccl: Any = dist.ProcessGroupNCCL(keys, rank, size, options)
        self._device, self._closing = device, threading.Event()
        self._unfinished: deque[_Batch] = deque()
        self._watchdog = threading.Thread(target=self._watch, name="torchdec", daemon=True)

    def start(self) -> None:
        """NCCL would connect each pair at its first message, and block without any timeout."""
        receives, sends = ([(peer, self._byte()) for peer in self._connections] for _ in "ab")

        def connect() -> None:
            torch.cuda.set_device(self._device)
            self._nccl.eager_connect_single_device(self._device)
            self._start_nccl(receives, sends)
            while not (self._unfinished[0].work.is_completed() or self._closing.wait(_POLL)):
                pass
            self._unfinished[0].work.wait()

        if error := _run_within(self.timeout, connect):
            self._closing.set()
            _run_within(BRIEFLY, self._nccl.abort)
            raise self.abort(
                f"rank {self.rank} could not connect to the ranks {list(self._connections)} over "
                f"NCCL: {error}. Give each rank a GPU of its own, and name the hosts' network "
                "interface in NCCL_SOCKET_IFNAME. NCCL_DEBUG=INFO shows more."
            )
        self._watchdog.start()

    def post(self, receives: Sequence[Message], sends: Sequence[Message], tag: int) -> Finish:
        self.check_open()
        return stage(self._start_nccl, receives, sends, self._device) if receives or sends else set

    def close(self, patient: bool) -> None:
        deadline = time.monotonic() + (self.timeout if patient else BRIEFLY)
        for batch in list(self._unfinished):
            batch.awaited = batch.awaited or time.monotonic()
        while self._unfinished and self._watchdog.is_alive() and time.monotonic() < deadline:
            time.sleep(_POLL)
        super().close(patient)
        self._closing.set()
        self._watchdog.join(10 * BRIEFLY)

    def _byte(self) -> torch.Tensor:
        return torch.empty(1, dtype=torch.uint8, device=self._device)

    def _start_nccl(self, receives: list[Message], sends: list[Message]) -> Finish:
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
                batch = _Batch(self._nccl._end_coalescing(), receives + sends)
        except RuntimeError as error:
            raise self._broken(receives, str(error)) from error
        self._unfinished.append(batch)
        return partial(self._order_streams, batch)

    def _order_streams(self, batch: _Batch) -> set[int]:
        self.check_open()
        batch.awaited = time.monotonic()
        try:
            batch.work.wait()  # With a timeout, it would block the host.
        except RuntimeError as error:
            raise self._broken(batch.messages, str(error)) from error
        return set()

    def _watch(self) -> None:
        torch.cuda.set_device(self._device)
        moved = time.monotonic()
        while self.failure is None and not self._closing.wait(_POLL):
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

    def _keep_deadlines(self, batch: _Batch, since: float, now: float) -> None:
        peers = {peer for peer, _ in batch.messages}.intersection(self._connections)
        since_moved = max([since, *(self._connections[peer].moved for peer in peers)])
        self._beat(now, since_moved)
        for peer in peers:
            if cause := self._trouble(peer, since, now, self.timeout):
                self.abort(cause)
        if now - since > 2 * self.timeout:
            self._broken(batch.messages, f"nothing arrived in {now - since:.0f} s")

    def _broken(self, messages: list[Message], flaw: str) -> RuntimeError:
        """The error for a failed batch. The likely cause is a lost rank, which gloo soon sees."""
        peers = sorted({peer for peer, _ in messages})
        deadline = time.monotonic() + BRIEFLY
        while self.failure is None and time.monotonic() < deadline:
            for peer in self._connections.keys() & peers:
                if self._connections[peer].closed < deadline:
                    return self.abort(self._trouble(peer, 0, float("inf"), 0) or flaw)
            time.sleep(_POLL)
        return self.abort(f"NCCL failed between rank {self.rank} and the ranks {peers}: {flaw}.")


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

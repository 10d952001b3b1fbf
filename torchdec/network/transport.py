"""Bytes between two ranks, over gloo or NCCL.

Both transports keep to NCCL's rules, the stricter set: every rank posts its batches in the same
order, and a batch holds the receives and the sends that belong together.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor

# A peer, and the contiguous tensor that goes to it or comes from it.
Parcel: TypeAlias = tuple[int, Tensor]
# The peers that an operation involves, and torch's handle on it.
Operation: TypeAlias = tuple[list[int], Any]

UNEQUAL_STEPS = (
    "Every rank must call step() and averaged() equally often and in the same order; "
    "with shards of unequal length, loop over a fixed number of steps."
)


class Transfer:
    """A posted batch. It keeps its tensors alive, and each operation is waited on once."""

    def __init__(
        self,
        transport: "Transport",
        operations: list[Operation],
        tensors: list[Tensor],
        landings: list[tuple[Tensor, Tensor]],
    ) -> None:
        self._transport = transport
        self._operations = operations
        self._tensors = tensors
        self._landings = landings
        self._posted = time.monotonic()

    def wait(self) -> None:
        self._transport.check_open()
        self.finish(self._transport.timeout)

    def finish(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        self._transport.unfinished.pop(self, None)
        while self._operations:
            peers, work = self._operations.pop(0)
            try:
                start = self._posted if self._transport.COUNTS_FROM_POSTING else time.monotonic()
                # To torch, a timeout of zero means none.
                work.wait(timedelta(seconds=max(deadline - start, 0.01)))
            except RuntimeError as error:
                timed_out = time.monotonic() >= deadline - 0.01
                raise self._transport.fail(peers, timed_out) from error
        while self._landings:
            target, staged = self._landings.pop()
            target.copy_(staged)


class Transport(ABC):
    """Posts batches of sends and receives, and turns torch's failures into ones that name a peer.

    Tensors on another device than `device` pass through a copy on it.
    """

    # Whether the backend measures a wait's timeout from the posting, and not from the wait.
    COUNTS_FROM_POSTING = False

    def __init__(self, rank: int, device: torch.device, timeout: float) -> None:
        self.rank, self.device, self.timeout = rank, device, timeout
        self.unfinished: dict[Transfer, None] = {}
        self.failure: str | None = None

    def post(self, receives: Sequence[Parcel], sends: Sequence[Parcel], tag: int) -> Transfer:
        """Start a batch. The tensors must be left alone until the transfer has been waited on."""
        self.check_open()
        landings = []
        inbound = []
        for peer, tensor in receives:
            data = _bytes(tensor)
            if data.device != self.device:
                landings.append((data, torch.empty_like(data, device=self.device)))
                data = landings[-1][1]
            inbound.append((peer, data))
        outbound = [(peer, _bytes(tensor).to(self.device)) for peer, tensor in sends]
        with _unprofiled():
            operations = self._start(inbound, outbound, tag) if inbound or outbound else []
        transfer = Transfer(self, operations, [data for _, data in inbound + outbound], landings)
        self.unfinished[transfer] = None
        return transfer

    def check_open(self) -> None:
        if self.failure is not None:
            raise RuntimeError(self.failure)

    def fail(self, peers: Iterable[int], timed_out: bool) -> RuntimeError:
        """The error for a lost peer. Every later use raises it again."""
        who = " or ".join(f"rank {peer}" for peer in peers)
        if timed_out:
            cause = (
                f"{who} did not answer rank {self.rank} within {self.timeout:g} s. It is frozen, "
                "cut off, or busy for longer than connect(timeout=) allows."
            )
        else:
            cause = (
                f"{who} closed its connection to rank {self.rank}. It failed, in which case its "
                "own output says why, or it ended early."
            )
        self.failure = f"{cause} {UNEQUAL_STEPS}"
        return RuntimeError(self.failure)

    def close(self, seconds: float) -> None:
        """Give the transfers in flight that long to end, so that slower peers see no failure."""
        deadline = time.monotonic() + (0 if self.failure else seconds)
        for transfer in list(self.unfinished):
            with suppress(RuntimeError):
                transfer.finish(deadline - time.monotonic())
        self.failure = "the network has been closed."

    @abstractmethod
    def _start(self, receives: list[Parcel], sends: list[Parcel], tag: int) -> list[Operation]:
        """Post a batch that is not empty, of uint8 tensors on `device`."""


class GlooTransport(Transport):
    """A gloo group of two ranks for each edge.

    A timeout closes every connection of a gloo group. With a group for each edge it closes that
    edge alone, and the user's own process group is never touched.
    """

    def __init__(self, store: Any, rank: int, peers: list[int], timeout: float) -> None:
        super().__init__(rank, torch.device("cpu"), timeout)
        self._groups: dict[int, Any] = {}
        # Making a group blocks until the peer does too. Rising order cannot deadlock.
        for peer in sorted(peers):
            edge = dist.PrefixStore(f"{min(rank, peer)}-{max(rank, peer)}", store)
            try:
                self._groups[peer] = dist.ProcessGroupGloo(
                    edge, int(rank > peer), 2, timedelta(seconds=timeout)
                )
            except RuntimeError as error:
                raise RuntimeError(
                    f"rank {rank} could not connect to rank {peer}. If the hosts have several "
                    "network interfaces, name the right one in GLOO_SOCKET_IFNAME."
                ) from error

    def close(self, seconds: float) -> None:
        super().close(seconds)
        self._groups.clear()

    def _start(self, receives: list[Parcel], sends: list[Parcel], tag: int) -> list[Operation]:
        operations: list[Operation] = []
        for verb, parcels in (("recv", receives), ("send", sends)):
            for peer, data in parcels:
                post = getattr(self._groups[peer], verb)
                try:
                    operations.append(([peer], post([data], int(peer > self.rank), tag)))
                except RuntimeError as error:
                    raise self.fail([peer], timed_out=False) from error
        return operations


class NcclTransport(Transport):
    """Coalesced point-to-point batches, on a group that all ranks have already used once.

    NCCL has no tags: order is the only match.
    """

    COUNTS_FROM_POSTING = True

    def __init__(self, group: dist.ProcessGroup, device: torch.device, timeout: float) -> None:
        super().__init__(group.rank(), device, timeout)
        self._group = group

    def _start(self, receives: list[Parcel], sends: list[Parcel], tag: int) -> list[Operation]:
        peers = sorted({peer for peer, _ in receives + sends})
        batch = [
            dist.P2POp(verb, data, group=self._group, group_peer=peer)
            for verb, parcels in ((dist.irecv, receives), (dist.isend, sends))
            for peer, data in parcels
        ]
        try:
            return [(peers, work) for work in dist.batch_isend_irecv(batch)]
        except RuntimeError as error:
            raise self.fail(peers, timed_out=False) from error


@contextmanager
def _unprofiled() -> Iterator[None]:
    """Hide operations from torch's profiler, which corrupts memory if one outlives the profile."""
    if not torch.autograd._profiler_enabled():
        yield
        return
    torch.autograd._enable_record_function(False)
    try:
        yield
    finally:
        torch.autograd._enable_record_function(True)


def _bytes(tensor: Tensor) -> Tensor:
    """A flat uint8 view. NCCL lacks some dtypes, and gloo needs contiguous memory."""
    ready = tensor.dtype == torch.uint8 and tensor.dim() == 1
    return tensor if ready else tensor.view(-1).view(torch.uint8)

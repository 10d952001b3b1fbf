"""Bytes between neighbouring ranks, whatever the backend.

Every transport keeps to NCCL's rules, the stricter set: all ranks post their batches in the same
order, and a batch holds the receives and the sends that belong together.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

import torch
from torch import Tensor

from torchdec.transport.membership import Membership

# A peer, and the contiguous tensor that goes to it or comes from it.
Message: TypeAlias = tuple[int, Tensor]
# Waits for a posted batch, and returns the peers that were lost before their part of it ended.
Finish: TypeAlias = Callable[[], set[int]]

# Seconds to wait for others when this process is failing anyway.
BRIEFLY = 1.0
CLOSED = "the network has been closed."
UNEQUAL_STEPS = (
    "Every rank must call step() and averaged() equally often and in the same order; "
    "with shards of unequal length, loop over a fixed number of steps."
)


class Transport(ABC):
    """Posts batches of sends and receives, and turns torch's failures into ones that name a peer.

    Tensors on another device than `device` pass through a copy on it.

    Attributes:
        failure: Why the transport can no longer be used, if so.
        aborted: Whether an error has been raised, which may have ended an exchange half-way.
        waited: The seconds spent waiting for each peer.
        membership: If a lost peer is no error, the record of the losses.
    """

    def __init__(self, rank: int, device: torch.device, timeout: float) -> None:
        self.rank, self.device, self.timeout = rank, device, timeout
        self.failure: str | None = None
        self.aborted = False
        self.waited: dict[int, float] = defaultdict(float)
        self.membership: Membership | None = None

    def post(self, receives: Sequence[Message], sends: Sequence[Message], tag: int) -> Finish:
        """Start a batch. The tensors must be left alone until it has been finished, once."""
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
        started = self._start(inbound, outbound, tag)

        def finish() -> set[int]:
            self.check_open()
            lost = started()
            for target, staged in landings:
                target.copy_(staged)
            return lost

        return finish

    def live(self, peers: Iterable[int]) -> list[int]:
        """Those of some neighbours that have not been given up."""
        return list(peers) if self.membership is None else self.membership.joined(self.rank, peers)

    def check_open(self) -> None:
        if self.failure is not None:
            raise self.abort(self.failure) if self.failure != CLOSED else RuntimeError(CLOSED)

    def abort(self, cause: str) -> RuntimeError:
        """Stop using the network, and return the error. Every later use raises it again."""
        self.failure, self.aborted = self.failure or cause, True
        return RuntimeError(self.failure)

    @abstractmethod
    def close(self, patient: bool) -> None:
        """Let the transfers in flight end, if they do soon, so that slower peers see no failure."""

    @abstractmethod
    def _start(self, receives: list[Message], sends: list[Message], tag: int) -> Finish:
        """Post a batch of uint8 tensors on `device`."""

    def _silent(self, who: str) -> str:
        return (
            f"{who} did not answer rank {self.rank} within {self.timeout:g} s. It is frozen, "
            "cut off, or busy for longer than connect(timeout=) allows."
        )

    def _gone(self, who: str) -> str:
        return (
            f"{who} closed its connection to rank {self.rank}. It was killed, it failed and its "
            "own output says why, or it ended early."
        )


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


def malformed(sender: int, receiver: int, flaw: str) -> str:
    return f"rank {sender} sent rank {receiver} a malformed message: {flaw}"


def from_buffer(data: bytes) -> Tensor:
    return torch.frombuffer(bytearray(data), dtype=torch.uint8)


def _bytes(tensor: Tensor) -> Tensor:
    """A flat uint8 view. NCCL lacks some dtypes, and gloo needs contiguous memory."""
    ready = tensor.dtype == torch.uint8 and tensor.dim() == 1
    return tensor if ready else tensor.view(-1).view(torch.uint8)

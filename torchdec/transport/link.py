"""What a link to one neighbour is, whatever carries it, and the clock that times it."""

import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeAlias

import torch
from torch import Tensor

# A peer, and the contiguous tensor that goes to it or comes from it.
Message: TypeAlias = tuple[int, Tensor]
# Waits for a posted batch, and returns the peers that were lost before their part of it ended.
Finish: TypeAlias = Callable[[], set[int]]

# Seconds to wait for others when this process is failing anyway.
BRIEFLY = 1.0


class Clock:
    """All timeouts of a running job go by one of these, which a test can replace."""

    def now(self) -> float:
        return time.monotonic()

    def wait(self, event: threading.Event, seconds: float) -> None:
        event.wait(seconds)


class Link(ABC):
    """Carries batches of bytes, and beside them notices. Each kind keeps its order. No call blocks.

    A message meets the oldest receive that has its tag and its length.

    Attributes:
        posted: The number of batches posted.
        finished: The number that have ended well. They end in order.
        heard: When anything last came.
        moved: When part of a batch last moved, here or at the nodes that the peer waits for.
        closed: When the link closed, or infinity. No notice comes after that.
        broken: Whether the unfinished batches will never end.
    """

    posted = finished = 0
    heard = moved = -math.inf
    closed, broken = math.inf, False

    @property
    def idle(self) -> bool:
        return self.finished == self.posted

    @abstractmethod
    def open(self, changed: threading.Event, on_notice: Callable[[bytes], bool]) -> None:
        """Begin to receive, and set `changed` whenever anything happens.

        `on_notice` may run in any thread. If it returns false, both ends close.
        """

    @abstractmethod
    def post(self, receives: list[Tensor], sends: list[Tensor], tag: int) -> int:
        """Start a batch of flat byte tensors on the CPU, and return its number."""

    @abstractmethod
    def tell(self, notice: bytes) -> None:
        """Send a notice, if the link is still there. Any thread may."""

    @abstractmethod
    def cut(self) -> None:
        """Close both ends, so that nothing more is written to any buffer."""

    @abstractmethod
    def release(self, seconds: float) -> None:
        """Cut, and give the link's threads so long to end."""


def stage(
    start: Callable[[list[Message], list[Message]], Finish],
    receives: Sequence[Message],
    sends: Sequence[Message],
    device: torch.device,
) -> Finish:
    """Start a batch as bytes on `device`. Tensors that are elsewhere pass through a copy."""
    targets = [(peer, _bytes(tensor)) for peer, tensor in receives]
    inbound = [
        (peer, data if data.device == device else torch.empty_like(data, device=device))
        for peer, data in targets
    ]
    started = start(inbound, [(peer, _bytes(tensor).to(device)) for peer, tensor in sends])

    def finish() -> set[int]:
        lost = started()
        for (_, target), (_, landed) in zip(targets, inbound, strict=True):
            if landed is not target:
                target.copy_(landed)
        return lost

    return finish


def from_buffer(data: bytes) -> Tensor:
    return torch.frombuffer(bytearray(data), dtype=torch.uint8)


def _bytes(tensor: Tensor) -> Tensor:
    """A flat uint8 view. NCCL lacks some dtypes, and gloo needs contiguous memory."""
    ready = tensor.dtype == torch.uint8 and tensor.dim() == 1
    return tensor if ready else tensor.view(-1).view(torch.uint8)

"""Messages that have been posted together."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import torch
from torch import Tensor

# A peer, and the contiguous tensor that goes to it or comes from it.
Message: TypeAlias = tuple[int, Tensor]


class Batch:
    """This one has nothing for the host to wait for. Calling a batch waits for it and lands it.

    Attributes:
        lost: Once it has ended, the peers that were given up before their part of it did.
        landing: What remains to be done then, in order.
    """

    def __init__(self, *landing: Callable[[], object]) -> None:
        self.landing = list(landing)

    @property
    def ended(self) -> bool:
        """Any thread may ask, and then `land` it."""
        return True

    @property
    def lost(self) -> set[int]:
        return set()

    def wait(self, meanwhile: Callable[[], object] = lambda: None) -> None:
        """Only the training thread waits, since that may end in an error or the loss of a peer."""

    def land(self) -> None:
        steps, self.landing = self.landing, []
        for step in steps:
            step()

    def __call__(self) -> None:
        self.wait()
        self.land()


def stage(
    start: Callable[[list[Message], list[Message]], Batch],
    receives: Sequence[Message],
    sends: Sequence[Message],
    device: torch.device,
) -> Batch:
    """Start a batch as bytes on `device`. Tensors that are elsewhere pass through a copy."""
    targets = [(peer, _bytes(tensor)) for peer, tensor in receives]
    inbound = [
        (peer, data if data.device == device else torch.empty_like(data, device=device))
        for peer, data in targets
    ]
    batch = start(inbound, [(peer, _bytes(tensor).to(device)) for peer, tensor in sends])

    def copy_back() -> None:
        for (_, target), (_, landed) in zip(targets, inbound, strict=True):
            if landed is not target:
                target.copy_(landed)

    batch.landing.append(copy_back)
    return batch


def from_buffer(data: bytes) -> Tensor:
    return torch.frombuffer(bytearray(data), dtype=torch.uint8)


def _bytes(tensor: Tensor) -> Tensor:
    """A flat uint8 view. NCCL lacks some dtypes, and gloo needs contiguous memory."""
    ready = tensor.dtype == torch.uint8 and tensor.dim() == 1
    return tensor if ready else tensor.view(-1).view(torch.uint8)

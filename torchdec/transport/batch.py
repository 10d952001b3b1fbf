"""Batches of messages between neighbouring ranks, whatever the backend.

Callers keep to NCCL's rules, the stricter set: all ranks post their batches in the same order, and
a batch holds the receives and the sends that belong together.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

import torch
from torch import Tensor

# A peer, and the contiguous tensor that goes to it or comes from it.
Message: TypeAlias = tuple[int, Tensor]
# Waits for a posted batch, and returns the peers that were lost before their part of it ended.
Finish: TypeAlias = Callable[[], set[int]]

# Seconds to wait for others when this process is failing anyway.
BRIEFLY = 1.0
CLOSED = "the network has been closed."
NOT_FINITE = "a norm or an entry is not finite."
OUT_OF_STEP = (
    "Every rank must make the same calls in the same order. One may take fewer steps than the "
    "others only before averaged(), save() or its exit, at the same line and on one network."
)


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

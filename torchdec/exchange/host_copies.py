"""Copies between the host and a device, which run beside the device's other work."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import TypeAlias

import torch
from torch import Tensor

Download: TypeAlias = Callable[[], Tensor]


def download(x: Tensor) -> Download:
    """Copy from a GPU behind the work that it has queued. Call the result a step later."""
    if not x.is_cuda:
        return lambda: x
    copy = x.to("cpu", non_blocking=True)
    copied = torch.cuda.current_stream(x.device).record_event()

    def result() -> Tensor:
        copied.synchronize()
        return copy

    return result


def uploads(parts: Sequence[Tensor], device: torch.device) -> Iterator[Tensor]:
    """Each part on the device, until the next is asked for. The host may change them at the end.

    On a GPU they travel on a stream of their own, each beside the work on the one before.
    """
    if device.type != "cuda" or len(parts) < 2:
        yield from (part.to(device) for part in parts)
        return
    work, copies = torch.cuda.current_stream(device), _copy_stream(device)

    def send(part: Tensor) -> tuple[Tensor, torch.cuda.Event]:
        with torch.cuda.stream(copies):
            return part.to(device, non_blocking=True), copies.record_event()

    ahead = send(parts[0])
    for index in range(1, len(parts) + 1):
        near, arrived = ahead
        if index < len(parts):
            ahead = send(parts[index])
        work.wait_event(arrived)
        yield near
        copies.wait_stream(work)  # A later copy may get its memory.
    arrived.synchronize()


@cache
def _copy_stream(device: torch.device) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)

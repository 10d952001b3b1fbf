"""Reading a few numbers from a device, without making the host wait for it."""

from collections.abc import Callable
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

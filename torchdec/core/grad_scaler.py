"""Working with `torch.amp.GradScaler`, which would otherwise skip `step()` on one rank alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


@contextmanager
def unscaled(optimizer: torch.optim.Optimizer) -> Iterator[None]:
    """A context with the true gradients, or with none at all if they overflowed.

    For the length of a step, the scaler leaves `found_inf` and `grad_scale` on the optimizer.
    """
    overflow = bool(getattr(optimizer, "found_inf", False))
    scale = getattr(optimizer, "grad_scale", None)
    if overflow:
        with without_gradients(optimizer):
            yield
        return
    if scale is not None and (grads := _gradients(optimizer)):
        torch._foreach_mul_(list(grads.values()), 1 / float(scale))
    yield


@contextmanager
def without_gradients(optimizer: torch.optim.Optimizer) -> Iterator[None]:
    grads = _gradients(optimizer)
    for param in grads:
        param.grad = None
    try:
        yield
    finally:
        for param, grad in grads.items():
            param.grad = grad


def _gradients(optimizer: torch.optim.Optimizer) -> dict[Tensor, Tensor]:
    params = (param for group in optimizer.param_groups for param in group["params"])
    return {param: param.grad for param in params if param.grad is not None}

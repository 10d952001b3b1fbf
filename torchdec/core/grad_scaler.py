"""Working with `torch.amp.GradScaler`, which would otherwise skip `step()` on one rank alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def unscaled(optimizer: torch.optim.Optimizer) -> Iterator[None]:
    """A context with the true gradients, or with none at all if they overflowed.

    For the length of a step, the scaler leaves `found_inf` and `grad_scale` on the optimizer.
    """
    overflow = bool(getattr(optimizer, "found_inf", False))
    scale = getattr(optimizer, "grad_scale", None)
    if not overflow and scale is None:
        yield
        return
    params = [param for group in optimizer.param_groups for param in group["params"]]
    grads = {param: param.grad for param in params if param.grad is not None}
    for param in grads if overflow else ():
        param.grad = None
    if grads and scale is not None and not overflow:
        torch._foreach_mul_(list(grads.values()), 1 / float(scale))
    try:
        yield
    finally:
        for param, grad in grads.items():
            param.grad = grad

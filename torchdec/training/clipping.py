"""Clipping each node's gradient by its norm."""

import torch

from torchdec.core import Layout


def clip_gradients(layout: Layout, most: float) -> None:
    """As `clip_grad_norm_`, for each local node by itself."""
    params = [slot.param for slot in layout.slots if slot.param.grad is not None]
    grads = [param.grad for param in params if param.grad is not None]
    if any(grad.is_sparse for grad in grads):
        raise ValueError("max_grad_norm needs dense gradients, as clip_grad_norm_ does.")
    if len(layout.like) == 1:
        torch.nn.utils.clip_grad_norm_(params, most)
    elif grads:
        norms = torch.stack([g.reshape(len(g), -1).norm(dim=1) for g in grads]).norm(dim=0)
        factors = (most / (norms + 1e-6)).clamp_(max=1)
        for grad in grads:
            grad.movedim(0, -1).mul_(factors)

"""Cancelling the steady pull of each node's own data."""

import torch

from torchdec.core import Workspace, real
from torchdec.exchange import TreeExchange

# The fewest steps over which gradients are averaged for one exchange. Shorter is more accurate, but
# whoever compresses is short of bandwidth.
_STEPS, _STEPS_IF_COMPRESSED = 2, 8
# A lost node leaves the sum of the corrections off zero, so they must fade if nodes may be lost.
_FADING = 0.98


def tracking_period(local_steps: int, compressed: bool) -> int:
    return local_steps * -(-(_STEPS_IF_COMPRESSED if compressed else _STEPS) // local_steps)


def correct_gradients(space: Workspace) -> None:
    """Add the correction `h` to the gradients, in place, and keep their sum."""
    slots = [slot for slot in space.layout.slots if slot.param.grad is not None]
    grads = [slot.param.grad for slot in slots if slot.param.grad is not None]
    if any(grad.is_sparse for grad in grads):
        raise ValueError("tracking=True corrects every entry, and needs dense gradients.")
    if not (grads := list(map(real, grads))):
        return
    corrections, sums = (
        [space.vector(name)[:, slot.columns].view(slot.data.shape) for slot in slots]
        for name in ("correction", "gradient sum")
    )
    torch._foreach_add_(grads, corrections)
    torch._foreach_add_(sums, grads)


def note_no_gradient(space: Workspace) -> None:
    """A waiting node counts as one whose gradient is zero, or it would stall the others."""
    space.vector("gradient sum").add_(space.vector("correction"))


def update_correction(space: Workspace, steps: int) -> None:
    """`h += (W − I)ḡ / 2`, for the mean `ḡ` of the corrected gradients of the last steps.

    The corrections sum to zero over the nodes, so they leave the solution where it is. They settle
    once all nodes see the same gradient, and Adam's moments then hold no node's own pull.
    """
    exchange, sums, h = (
        space.exchanges["h"],
        space.vector("gradient sum"),
        space.vector("correction"),
    )
    if space.comm.tolerant:
        h.mul_(_FADING)
    if isinstance(exchange, TreeExchange):
        exchange.begin(sums)
        if result := exchange.finish():
            h.add_(result[1] - sums, alpha=0.5 / steps)
    else:
        h.add_(exchange(sums), alpha=0.5 / steps)
    sums.zero_()

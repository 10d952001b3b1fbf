"""Cancelling the steady pull of each node's own data."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdec.core import Workspace, real
from torchdec.exchange import Result
from torchdec.training.pace import Pace

# The fewest steps over which gradients are averaged for one exchange. Shorter is more accurate, but
# whoever compresses is short of bandwidth.
_STEPS, _STEPS_IF_COMPRESSED = 2, 8
# A lost node leaves the sum of the corrections off zero, so they must fade if nodes may be lost.
_FADING = 0.98
# A gradient brings the corrections of at most so many steps that had none. More would be a jolt.
_MOST_OWED = 32


def tracking_period(local_steps: int, compressed: bool) -> int:
    return local_steps * -(-(_STEPS_IF_COMPRESSED if compressed else _STEPS) // local_steps)


class Tracking:
    """`h += (W − I)ḡ / 2`, for the mean `ḡ` of the corrected gradients of the last `steps`.

    The corrections `h` sum to zero over the nodes, so they leave the solution where it is. They
    settle once all nodes see the same gradient, and Adam's moments then hold no node's own pull.
    """

    def __init__(self, space: Workspace, steps: int) -> None:
        self._space, self._steps = space, steps

    def prepare(self, paces: Sequence[Pace]) -> None:
        """Add the correction to the gradients, in place, and keep their sum.

        A missing gradient counts as zero, as under DDP, or its node would stall the others. It
        stays missing, so that nothing unused moves, and its correction joins the next one.
        """
        space, owed = self._space, self._space.memory.setdefault("owed", {})
        h, total = space.vector("correction"), space.vector("gradient sum")
        if space.comm.membership.view.generation and "centred" not in space.memory:
            self._centre(h)
        found = {s: s.param.grad for s in space.layout.slots if s.param.grad is not None}
        if any(grad.is_sparse for grad in found.values()):
            raise ValueError("tracking=True corrects every entry, and needs dense gradients.")
        total.add_(h)
        for slot in space.layout.slots:
            if slot not in found and not space.idle:
                owed[slot.index] = min(owed.get(slot.index, 0) + 1, _MOST_OWED)
        for slots in ([slot] for slot in found) if space.offloaded else [list(found)] * bool(found):
            grads = [real(found[slot]) for slot in slots]
            corrections, sums = (
                [x[:, s.columns].view(s.data.shape) for s in slots] for x in (h, total)
            )
            torch._foreach_add_(sums, [grad.to(h.device) for grad in grads])
            corrections = [each.to(space.layout.like.device) for each in corrections]
            torch._foreach_add_(grads, corrections)
            for slot, grad, correction in zip(slots, grads, corrections, strict=True):
                if slot.index in owed:
                    grad.add_(correction, alpha=owed.pop(slot.index))

    def _centre(self, h: Tensor) -> None:
        """After a reconfiguration. Ranks that have joined take what the others' sum lacks."""
        space, lacks = self._space, (~h.any(dim=1, keepdim=True)).to(h.dtype)
        space.reducer.wire.average([mean := h.clone(), share := lacks.clone()])
        h.sub_(mean.mul_(torch.where(share > 0, lacks / share, 1)))
        space.memory["centred"] = True

    def outgoing(self, columns: slice) -> list[Tensor]:
        if self._space.comm.tolerant:
            self._space.vector("correction")[:, columns].mul_(_FADING)
        sent = (sums := self._space.vector("gradient sum")[:, columns]).clone()
        sums.zero_()
        return [sent]

    def apply(self, result: Result) -> None:
        correction = self._space.vector("correction")[:, result.columns]
        correction.add_(result.change, alpha=0.5 / self._steps)

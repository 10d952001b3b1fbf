"""One proximal step for a penalty on `Ax − b` and another term together."""

import math
import warnings
from typing import Protocol

import torch
from torch import Tensor

from torchdec.consensus.protocol import Penalty
from torchdec.exchange import Channel, reducer_of
from torchdec.network import Communicator

# The two must agree to this share of the last step's length.
_TOLERANCE = 0.01
# The most iterations in a step, and the step in which the two sets are checked to meet.
_ITERATIONS, _PATIENCE = 50, 40


class ScaledProx(Protocol):
    def __call__(self, x: Tensor, *, scale: float = ...) -> Tensor:
        """A prox, with its step times `scale`. It may work in place."""


def joint_prox(
    penalty: Penalty, prox: ScaledProx, v: Tensor, step: float | Tensor, channel: Channel
) -> Tensor:
    """Iterate from the last step's force until the two agree. In turn, one would undo the other.

    With a `stiffness` of 1 this is Dykstra's iteration, which ends at once if `prox` changes
    nothing. But its force grows only by the gap, and a long step may need thousands of times that.
    So while the gap stays, the stiffness doubles. That is ADMM, with its residuals in balance.
    """
    memory, comm = channel.memory, reducer_of(channel).comm
    push, last = (step * memory.get("prox force", torch.zeros_like(v))).to(v), memory.get("last", v)
    u, stiffness, last_gap = last, max(1.0, float(memory.get("stiffness", 0)) / 2), math.inf
    for _ in range(_ITERATIONS):
        before = u
        w = penalty(torch.lerp(before, v - push, 1 / stiffness), step / stiffness, channel)
        u = prox(w + push / stiffness, scale=1 / stiffness)
        push = push + stiffness * (w - u)
        vectors = u - w, u - before, u - last, w, w + push / stiffness
        gap, move, stride, size, largest = _norms(comm, *vectors)
        # If rounding the force would swamp the answer, more stiffness has to shrink it.
        resolution = 8 * torch.finfo(v.dtype).eps * largest
        rounding = min(resolution, _TOLERANCE**2 * size)
        if max(gap, (stiffness - 1) * (move - rounding)) <= _TOLERANCE * stride + rounding:
            break
        if gap > max(0.9 * last_gap, 3 * stiffness * move):
            stiffness *= 2
        elif 3 * gap < (stiffness - 1) * move and rounding == resolution:
            stiffness /= 2
        last_gap = gap
    memory["prox force"], memory["last"] = (push / step).nan_to_num_(0, 0, 0), u.clone()
    memory["stiffness"] = v.new_tensor(stiffness)
    memory["joint steps"] = memory.get("joint steps", v.new_zeros(())) + 1
    if memory["joint steps"] == _PATIENCE:
        _warn_unless_they_meet(prox, u, comm)
    return u


def _norms(comm: Communicator, *vectors: Tensor) -> list[float]:
    """Over all nodes, which must take equally many rounds."""
    own = torch.stack([vector.norm() for vector in vectors]).nan_to_num_(0, 0).tolist()
    return [math.hypot(*each) for each in zip(*comm.gather(own, list[float]).values(), strict=True)]


def _warn_unless_they_meet(prox: ScaledProx, u: Tensor, comm: Communicator) -> None:
    """Projections onto two sets in turn close the gap between them, if they have a common point."""
    constraint, gaps = comm.constraint, []
    inverse = torch.linalg.pinv(constraint.A)
    for _ in range(200):
        gap = (constraint.violation(u) @ inverse.T).to(u)
        u = prox(u - gap, scale=0.0)
        gaps.append(float(gap[0].norm()))
    if gaps[-1] > max(0.999 * gaps[99], 1e-3 * float(u[0].norm() + constraint.origin.norm())):
        warnings.warn(
            f"the prox keeps the answer {gaps[-1]:.2g} away from Ax = b. Check that some point "
            "satisfies both.",
            stacklevel=1,
        )

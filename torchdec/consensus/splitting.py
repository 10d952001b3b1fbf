"""One proximal step for a penalty on `Ax − b` and another term together."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchdec.exchange import Channel

# The two must agree to this share of the last step's length.
_TOLERANCE = 0.01
# The most iterations in a step, and the steps in a row that may end far from agreement.
_ITERATIONS, _PATIENCE = 50, 40


def joint_prox(
    penalty: Callable[[Tensor], Tensor],
    prox: Callable[[Tensor], Tensor],
    v: Tensor,
    step: float | Tensor,
    channel: Channel,
) -> Tensor:
    """Dykstra's iteration, from the last step's force. `prox` may work in place.

    One after the other, the second would undo the first. The node is alone, so it may iterate until
    they agree. While `prox` changes nothing, that is at once.
    """
    memory, rounding = channel.memory, 8 * torch.finfo(v.dtype).eps * v.norm()
    push, last = (step * memory.get("prox force", torch.zeros_like(v))).to(v), memory.get("last", v)
    for _ in range(_ITERATIONS):
        pushed = (w := penalty(v - push)) + push
        push = pushed - (u := prox(pushed.clone()))
        if (gap := (u - w).norm()) <= _TOLERANCE * (u - last).norm() + rounding:
            break
    stuck = gap > _TOLERANCE * ((u - last).norm() + u.norm()) + rounding
    memory["stuck"] = (memory.get("stuck", 0) + 1) * stuck.double()
    if memory["stuck"] == _PATIENCE:
        warnings.warn(
            f"the prox keeps the answer {float(gap):.2g} away from where the penalty on Ax = b "
            "puts it. Check that some point satisfies both.",
            stacklevel=1,
        )
    memory["prox force"], memory["last"] = (push / step).nan_to_num_(0, 0, 0), u.clone()
    return u

"""The check that keeps NaN and infinity from spreading."""

import math
from collections.abc import Iterable

from torch import Tensor


def is_finite(x: Tensor) -> bool:
    # A sum is many times faster than isfinite(), and only an overflow makes it cry wolf.
    return math.isfinite(x.sum()) or bool(x.isfinite().all())


def find_nan(x: Tensor, nodes: Iterable[int]) -> str | None:
    """The error for the first of these nodes whose row of `x` is not finite, if there is one."""
    if is_finite(x):
        return None
    node = next(node for node, row in zip(nodes, x, strict=False) if not is_finite(row))
    return (
        f"rank {node} has NaN or infinity among its values, and has kept them from the other "
        "ranks. Look at its data and its loss, or shorten the steps. With "
        "Cast(torch.float16), values must also stay below 65504."
    )

"""What consensus and penalty hooks are."""

from typing import Protocol

from torch import Tensor

from torchdec.exchange import Channel


class Consensus(Protocol):
    """Moves the nodes' vectors towards their mean, and keeps that mean.

    Every node must call the channel equally often. An optimizer may first try it on test vectors.

    Examples:
        >>> def half_step(x, channel):
        ...     return x + channel(x) / 2
    """

    def __call__(self, x: Tensor, channel: Channel, /) -> Tensor:
        """The new `[k, n]` vectors, a row per local node. `x` must not be changed."""


class Penalty(Protocol):
    """Takes the place of consensus: a term `P` on disagreement, added to the sum of the losses.

    Every node must call the channel equally often.

    Examples:
        >>> def explicit_step(x, step, channel):  # on P = xᵀ(I − W)x
        ...     return x + 2 * step * channel(x)
    """

    def __call__(self, x: Tensor, step: float | Tensor, channel: Channel, /) -> Tensor:
        """About the `u` that minimises `step · P(u) + ‖u − x‖² / 2`. `x` must not be changed.

        `step` may be zero. If groups' learning rates differ, it is a `[1, n]` tensor.
        """

"""The outer step, which follows a stretch of local steps."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchdec import _checks


@dataclass(frozen=True)
class Outer:
    """A Nesterov step along the update `Δ` that the local steps have made since the last exchange:

        b = momentum · b + Δ;   x = x + lr · (Δ + momentum · b)

    With `consensus=TreeAverage()`, `Δ` is the mean of the nodes' updates, and this is DiLoCo. With
    gossip, each node takes the step on its own update, and then mixes.

    Args:
        lr: With 1 and no momentum, the nodes just average their parameters.
        momentum: From 0 to below 1.
        inner_scale: A factor on the learning rate of the local steps. Momentum lengthens the steps,
            and this lets a rate and a schedule that were tuned without it stay as they are.

    Example:
        >>> import torchdec
        >>> adamw = torch.optim.AdamW(torch.nn.Linear(2, 1).parameters())
        >>> diloco = torchdec.Decentralized(
        ...     adamw, consensus=torchdec.TreeAverage(), local_steps=30, outer=Outer(0.7, 0.9)
        ... )

    Reference:
        Douillard et al.: DiLoCo: Distributed Low-Communication Training of Language Models.
    """

    lr: float = 0.7
    momentum: float = 0.9
    inner_scale: float = field(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        _checks.positive("Outer's lr", self.lr)
        _checks.positive("Outer's inner_scale", self.inner_scale)
        if _checks.non_negative("Outer's momentum", self.momentum) >= 1:
            raise ValueError(f"Outer's momentum must be below 1, but is {self.momentum}.")


def outer_step(
    outer: Outer, anchor: Tensor, update: Tensor, memory: dict[str, Tensor], columns: slice
) -> Tensor:
    """Move some columns of the anchor, and return the move. `update` is overwritten."""
    if outer.momentum:
        if "outer momentum" not in memory:
            memory["outer momentum"] = torch.zeros_like(anchor)
        buffer = memory["outer momentum"][:, columns]
        torch.add(update, buffer, alpha=outer.momentum, out=buffer)
        update.add_(buffer, alpha=outer.momentum)
    if outer.lr != 1:
        update.mul_(outer.lr)
    anchor[:, columns].add_(update)
    return update

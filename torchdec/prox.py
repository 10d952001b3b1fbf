"""Proximal terms: a non-smooth regulariser or a constraint that all nodes share."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchdec import _checks


class Prox(Protocol):
    """The proximal operator of a convex term `r`, which is added to the nodes' mean loss.

    It sees one parameter group at a time, as a `[k, n]` tensor: a row per local node, holding
    the group's parameters end to end.

    Examples:
        >>> def non_negative(x, step):
        ...     return x.clamp(min=0)
    """

    def __call__(self, x: Tensor, step: float, /) -> Tensor:
        """For each row of `x`, the `z` that minimises `step · r(z) + ‖z − x‖² / 2`."""


@dataclass(frozen=True)
class L1:
    """The lasso term `weight · ‖x‖₁`.

    Examples:
        >>> L1(0.5)(torch.tensor([[2.0, 0.25]]), 1.0)
        tensor([[1.5000, 0.0000]])
    """

    weight: float

    def __post_init__(self) -> None:
        _checks.non_negative("weight", self.weight)

    def __call__(self, x: Tensor, step: float) -> Tensor:
        threshold = step * self.weight
        return x - x.clamp(-threshold, threshold)


@dataclass(frozen=True)
class Box:
    """The constraint `lower ≤ x ≤ upper` on every entry.

    Examples:
        >>> Box(0.0, 1.0)(torch.tensor([[2.0, -0.25]]), 1.0)
        tensor([[1., 0.]])
    """

    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        if isinstance(self.lower, Tensor) or isinstance(self.upper, Tensor):
            raise ValueError("Box's bounds must be numbers. For others, write a prox that clamps.")
        lower = self.lower if self.lower == -math.inf else _checks.finite("lower", self.lower)
        upper = self.upper if self.upper == math.inf else _checks.finite("upper", self.upper)
        if lower > upper:
            raise ValueError(f"Box is empty: lower={lower:g} is above upper={upper:g}. Swap them.")

    def __call__(self, x: Tensor, step: float) -> Tensor:
        return x.clamp(self.lower, self.upper)


@dataclass(frozen=True)
class Ball:
    """The constraint `‖x‖₂ ≤ radius`.

    Examples:
        >>> Ball(1.0)(torch.tensor([[3.0, 4.0]]), 1.0)
        tensor([[0.6000, 0.8000]])
    """

    radius: float = 1.0

    def __post_init__(self) -> None:
        _checks.positive("radius", self.radius)

    def __call__(self, x: Tensor, step: float) -> Tensor:
        return x * (self.radius / x.norm(dim=-1, keepdim=True)).clamp(max=1)


@dataclass(frozen=True)
class Simplex:
    """The constraint `x ≥ 0`, `Σ x = total`.

    Examples:
        >>> Simplex()(torch.tensor([[1.0, 0.5, -1.0]]), 1.0)
        tensor([[0.7500, 0.2500, 0.0000]])
    """

    total: float = 1.0

    def __post_init__(self) -> None:
        _checks.positive("total", self.total)

    def __call__(self, x: Tensor, step: float) -> Tensor:
        # The projection is max(x − t, 0), where t is the largest of the shifts that would make
        # the j largest entries sum to the total. Starting from a maximum of 0 keeps t precise.
        x = x - x.amax(dim=-1, keepdim=True)
        sums = x.sort(dim=-1, descending=True).values.cumsum(dim=-1)
        counts = torch.arange(1, x.shape[-1] + 1, device=x.device)
        return (x - ((sums - self.total) / counts).amax(dim=-1, keepdim=True)).clamp(min=0)

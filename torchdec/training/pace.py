"""What the exchanges need to know of a parameter group's local step."""

from typing import NamedTuple

from torchdec import _checks
from torchdec.prox import Prox


class Pace(NamedTuple):
    """`beta` is its momentum, and `stride` how far a steady gradient of 1 moves it.

    A prox and a penalty must match the stride.
    """

    beta: float
    stride: float
    prox: Prox | None

    @classmethod
    def of_momentum(cls, beta: float, lr: float, prox: Prox | None) -> "Pace":
        if _checks.non_negative("momentum", beta) >= 1:
            raise ValueError(f"momentum must be below 1, but is {beta}.")
        return cls(beta, lr / (1 - beta), prox)

    def scaled(self, scale: float, idle: bool) -> "Pace":
        """In an `idle` step a prox only keeps to its constraint. A penalty matches the others'."""
        prox = self.prox
        return Pace(
            self.beta, scale * self.stride, (lambda x, _: prox(x, 0.0)) if prox and idle else prox
        )

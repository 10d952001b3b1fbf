"""The step sizes of the similar triangles method."""

import math
from typing import Any, NamedTuple


class Coefficients(NamedTuple):
    """One step's `τ = α/A` and `s = 1/A`. The papers' `A` itself overflows in a long run."""

    L: float
    mu: float
    tau: float
    s: float

    @classmethod
    def first(cls, L: float, mu: float) -> "Coefficients":
        return cls(L, mu, tau=1.0, s=L)

    @classmethod
    def load(cls, memory: dict[str, Any]) -> "Coefficients":
        return cls(*(memory[name] for name in cls._fields))

    @property
    def gamma(self) -> float:
        """The step that multiplies the gradient, `α / (1 + Aμ)`."""
        return self.tau / (self.s + self.mu)

    def next(self) -> "Coefficients":
        """The next step's, from the larger root of `Lα² = (A + α)(1 + Aμ)`."""
        q = (self.s + self.mu) / self.L
        tau = (math.sqrt(q * q + 4 * q) - q) / 2
        return self._replace(tau=tau, s=self.s * (1 - tau))

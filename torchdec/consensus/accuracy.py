"""Choosing a consensus hook's rounds from a target."""

import math
from dataclasses import dataclass, field
from typing import TypeVar

from torchdec import _checks
from torchdec.topology import Topology

Hook = TypeVar("Hook", bound="Accurate")


@dataclass(frozen=True, repr=False)
class Accurate:
    """A hook that takes an accuracy in place of a number of rounds."""

    accuracy: float | None = field(default=None, kw_only=True)

    @classmethod
    def for_eps(
        cls: type[Hook],
        eps: float,
        topology: Topology,
        *,
        L: float,
        mu: float,
        radius: float,
        gradient_bound: float,
    ) -> Hook:
        """The hook with which STM's mean answer gets within `eps` of the least loss.

        This is Theorem 11 of Rogozin's Decentralized Optimization over Time-Varying Networks:
        the accuracy is `√(δ'/D)`, where `D` bounds the squared disagreement before consensus and
        `δ'` is what the method tolerates after it.

        Args:
            eps: The error in the loss.
            topology: `network.topology`.
            L: The smoothness of every node's loss.
            mu: Their strong convexity, above zero.
            radius: A bound on the distance from the start to the solution.
            gradient_bound: A bound on the norm of each node's gradient at the solution.
        """
        eps, m = _checks.positive("eps", eps), topology.size
        L, mu = _checks.curvature(L, _checks.positive("mu", mu))
        radius = _checks.non_negative("radius", radius)
        bound = _checks.non_negative("gradient_bound", gradient_bound)
        root = (L / mu) ** 0.25
        d1 = math.sqrt(32 * L) / mu * (2 * L * radius * root**3 + bound * root)
        d2 = math.sqrt(L) / mu * (3 * math.sqrt(mu) + math.sqrt(32 * m) * root)
        tolerated = m * eps / 32 * mu**1.5 / L**2.5
        return cls(accuracy=min(0.5, math.sqrt(tolerated) / (d1 / math.sqrt(eps) + d2)))

    def __repr__(self) -> str:
        name = "rounds" if self.accuracy is None else "accuracy"
        return f"{type(self).__name__}({name}={getattr(self, name)})"

    def _check_choice(self, rounds: int | None, default: int | None) -> None:
        if rounds is not None or default is not None:
            _checks.whole("rounds", rounds)
        if self.accuracy is not None:
            _checks.proper_fraction("accuracy", self.accuracy)
            if rounds != default:
                raise ValueError(f"{type(self).__name__} takes rounds or accuracy, not both.")

"""Accelerated averaging on a fixed graph."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.consensus.accuracy import Accurate
from torchdec.exchange import Channel


@dataclass(frozen=True, repr=False)
class Chebyshev(Accurate):
    """Do in about `√χ` rounds what gossip does in `χ`. It needs a fixed graph.

    With `Λ = I − W`, `Z = ((λmax + λmin)I − 2Λ) / (λmax − λmin)`, the Chebyshev polynomial `C_T`,
    and `c_T` its value where `Λ = 0`:

        x ← (C_T(Z)x + x) / (c_T + 1)

    Adding `x` shifts the eigenvalues into `[0, 1]`, which momentum and `Exact` need.

    Args:
        rounds: `T`. By default `⌈√χ⌉`.
        accuracy: In place of `rounds`: take the fewest that shrink any disagreement `‖x − x̄‖` by
            this factor. `Chebyshev.for_eps` derives it.

    Examples:
        >>> usual, precise = Chebyshev(), Chebyshev(accuracy=1e-6)

    Reference:
        Scaman, Bach, Bubeck, Lee, Massoulié: Optimal Convergence Rates for Convex Distributed
        Optimization in Networks.
    """

    rounds: int | None = None

    def __post_init__(self) -> None:
        self._check_choice(self.rounds, default=None)

    def __call__(self, x: Tensor, channel: Channel) -> Tensor:
        topology = channel.topology
        rounds = self._rounds(topology.chi)
        mixed = chebyshev_iteration(channel, x, topology.lambda_min, topology.lambda_max, rounds)
        return torch.lerp(mixed, x, _shift(topology.chi, rounds))

    def _rounds(self, chi: float) -> int:
        if self.accuracy is not None:
            return next(t for t in itertools.count(1) if 2 * _shift(chi, t) <= self.accuracy)
        return self.rounds or root_rounds(chi)


def root_rounds(chi: float) -> int:
    """`⌈√χ⌉`, also where rounding has pushed `χ` just past a square."""
    return math.ceil(math.sqrt(chi) - 1e-6)


def chebyshev_spread(chi: float, rounds: int) -> float:
    """`1 / c_T`, the most that the plain iteration leaves of a disagreement."""
    shift = _shift(chi, rounds)
    return shift / (1 - shift)


def _shift(chi: float, rounds: int) -> float:
    """`1 / (c_T + 1)`, in a form that cannot overflow. Twice this bounds what is left."""
    power = ((math.sqrt(chi) - 1) / (math.sqrt(chi) + 1)) ** rounds
    return 2 * power / (1 + power) ** 2


def chebyshev_iteration(
    residual: Callable[[Tensor], Tensor],
    x: Tensor,
    low: float | Tensor,
    high: float | Tensor,
    steps: int,
) -> Tensor:
    """Approach the zero of `residual(x) = b − Ax`, for `A` with eigenvalues in `[low, high]`.

    Unlike conjugate gradients it needs no inner products, which would involve all nodes.
    """
    centre, spread = (high + low) / 2, (high - low) / (high + low)
    previous, x = x, x + residual(x) / centre
    weight: float | Tensor = 2.0
    for _ in range(steps - 1):
        weight = 1 / (1 - spread**2 * weight / 4)
        previous, x = x, previous + weight * (x + residual(x) / centre - previous)
    return x

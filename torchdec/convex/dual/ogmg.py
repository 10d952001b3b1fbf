"""Kim and Fessler's method, which makes the dual's gradient small, and with it the residual."""

import math
from functools import lru_cache

from torch import Tensor

from torchdec import _checks
from torchdec.batching import check_length
from torchdec.compression import Compressor
from torchdec.convex.dual.base import DualOptimizer
from torchdec.convex.planned import Budget, State
from torchdec.core import Constant, Params
from torchdec.network import NetworkLike


class OGMG(DualOptimizer):
    """The optimized gradient method for the gradient's norm, on the dual, for a set length.

    With `θ_N = 1`, `θ_i = (1 + √(1 + 4θ²_{i+1}))/2` and `θ_0 = (1 + √(1 + 8θ_1²))/2`:

        y⁺ = λ − Λx(λ)/L_ψ
        λ⁺ = y⁺ + (θ_i − 1)(2θ_{i+1} − 1)/(θ_i(2θ_i − 1)) · (y⁺ − y)
                + (2θ_{i+1} − 1)/(2θ_i − 1) · (y⁺ − λ)

    Its guarantee is for the last point alone: the dual's squared gradient `xᵀΛx` there is at most
    `4L_ψ/N²` times the dual's first error. `primal()` gives the last `x(λ)`.

    Args:
        steps: `N + 1`. The last step only reads `x(λ)`, and takes no round.
        params, mu, network, compressor: As for `PDSTM`.

    Examples:
        >>> import torch
        >>> OGMG([torch.zeros(5, requires_grad=True)], mu=1.0, steps=100).budget
        Budget(steps=100, gradients=100, rounds=99)

    Reference:
        Kim, Fessler: Optimizing the Efficiency of First-Order Methods for Decreasing the Gradient
        of Smooth Convex Functions; used by Dvinskikh and Gasnikov, Table 5.
    """

    budget: Budget

    def __init__(
        self,
        params: Params,
        mu: Constant,
        *,
        steps: int,
        network: NetworkLike = "ring",
        compressor: Compressor | None = None,
    ) -> None:
        steps = check_length(_checks.whole("steps", steps, minimum=2))
        super().__init__(params, network, compressor, mu=mu, steps=steps)
        self.budget = Budget(steps, steps, steps - 1)

    def _advance(self, s: State, x: Tensor) -> Tensor:
        s.primal = x
        if self.steps == self.budget.rounds:
            return s.point
        return _step(s, self._gradient(x) / self._L_psi, self.steps, self.budget.rounds)


class ROGMG(DualOptimizer):
    """`OGMG`, restarted every `⌈√(8L_ψ/μ_ψ)⌉` steps, which at least halves `√(xᵀΛx)`.

    For losses that are smooth and strongly convex. An error of `ε` takes about `√(χL/μ) ln(1/ε)`
    steps of one round each. `primal()` gives the last `x(λ)`.

    Args:
        params, L, mu, network, compressor: As for `DualSTM`.

    Examples:
        >>> import torch
        >>> optimizer = ROGMG([torch.zeros(5, requires_grad=True)], L=10.0, mu=1.0)

    Reference:
        Dvinskikh, Gasnikov: Decentralized and Parallel Primal and Dual Accelerated Methods for
        Stochastic Convex Programming Problems, section 4.
    """

    def __init__(
        self,
        params: Params,
        L: Constant,
        mu: Constant,
        *,
        network: NetworkLike = "ring",
        compressor: Compressor | None = None,
    ) -> None:
        super().__init__(params, network, compressor, mu=mu, L=L)
        self._length = check_length(math.ceil(math.sqrt(8 * self._L_psi / self._mu_psi)))

    def _advance(self, s: State, x: Tensor) -> Tensor:
        s.primal = x
        return _step(s, self._gradient(x) / self._L_psi, self.steps % self._length, self._length)


def _step(s: State, move: Tensor, i: int, length: int) -> Tensor:
    theta, after = _thetas(length)[i : i + 2]
    previous, s.y = s.y if i else s.point, s.point - move
    weight = (2 * after - 1) / (2 * theta - 1)
    return s.y + weight * (theta - 1) / theta * (s.y - previous) - weight * move


@lru_cache(maxsize=4)
def _thetas(length: int) -> list[float]:
    thetas = [1.0]
    for i in reversed(range(length)):
        thetas.append((1 + math.sqrt(1 + (4 if i else 8) * thetas[-1] ** 2)) / 2)
    return thetas[::-1]

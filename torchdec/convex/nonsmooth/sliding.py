"""Lan's gradient sliding, on the penalised problem."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from torchdec.convex.nonsmooth.base import NonsmoothOptimizer, Subgradient, locate
from torchdec.convex.planned import Budget, State
from torchdec.core import Constant, Params
from torchdec.network import NetworkLike
from torchdec.prox import Prox


class Sliding(NonsmoothOptimizer):
    """Many local subgradient steps between rounds, for convex losses that need not be smooth.

    It minimises `Σ f_i(x_i) + w · xᵀΛx` with `w = M²/(λmin ε)`, whose penalty is smooth with
    `L = 2wλmax`. Step `k` of `N = ⌈√(4LR²/ε)⌉` has `γ = 2/(k + 1)` and `β = 2L/k`. It takes the
    penalty's gradient `g` at `(1 − γ)x̄ + γx` in one round, then from `u = ũ = x`:

        for t = 1 … ⌈M²Nk² / (0.75R²L²)⌉:
            u = prox((βx + (βt/2)u − g − f'(u)) / (β(1 + t/2)));   ũ += 2(t + 1)/(t(t + 3))(u − ũ)
        x = u;   x̄ = (1 − γ)x̄ + γũ

    That is about `√χ MR/ε` rounds and `M²R²/ε²` subgradients. With `mu > 0` it is R-Sliding, which
    restarts with ever smaller `R`, and takes about `√(χM²/(με))` rounds and `M²/(με)`
    subgradients. The last step averages over a spanning tree, so every node holds the answer.

    With this `N`, the proof gives `1.75ε`, and the worst problems that we know stay within `ε`.

    Args:
        params: A module or parameters. Between steps they hold the answer so far.
        lipschitz: `M`, a bound on the norm of this node's subgradients on the feasible set; in the
            simulator, one value or one for each node.
        radius: `R`, a bound on the distance from the start to the solution. If the answer ends
            about that far away, or still moves, the last step looks further out, and warns if it
            finds that the answer misses `eps`. That takes subgradients beyond the `budget`.
        eps: The wanted error in the nodes' mean loss.
        mu: The strong convexity of this node's loss.
        network: A `Network` or an `AffineConstraint`, or a fixed topology to `connect` with.
        sigma: The standard deviation of noisy subgradients. The error then holds on average.
        prox: The feasible set, such as `Box`. By default the ball of `radius` around the start.

    Attributes:
        budget: The planned `steps`, `gradients` and `rounds`.
        done: Whether all steps have been taken.

    Examples:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> optimizer = Sliding([x], lipschitz=1.0, radius=2.0, eps=0.2)
        >>> optimizer.budget
        Budget(steps=29, gradients=839, rounds=29)
        >>> while not optimizer.done:
        ...     optimizer.step(lambda: (x - 1).abs().sum().backward())
        >>> round(x.item(), 1)
        1.0

    Reference:
        Dvinskikh, Gasnikov: Decentralized and Parallel Primal and Dual Accelerated Methods for
        Stochastic Convex Programming Problems, section 3; after Lan: Gradient Sliding for
        Composite Optimization.
    """

    _EDGE = 0.7

    def __init__(
        self,
        params: Params,
        lipschitz: Constant,
        radius: float,
        eps: float,
        mu: Constant = 0.0,
        *,
        network: NetworkLike = "ring",
        sigma: Constant = 0.0,
        prox: Prox | None = None,
    ) -> None:
        super().__init__(params, network, prox, lipschitz, radius, eps, mu, sigma)
        topology = self.network.topology
        self._weight = self._M**2 / (topology.lambda_min * eps)
        self._L = L = 2 * self._weight * topology.lambda_max
        # Each run's N, and the factor on k² in its inner steps.
        self._lengths, self._efforts = [], []
        for R, accuracy in self._restarts():
            self._lengths.append(math.ceil(math.sqrt(4 * L * R**2 / accuracy)))
            self._efforts.append(self._M**2 * self._lengths[-1] / (0.75 * R**2 * L**2))
        steps, gradients = sum(self._lengths), sum(map(_inner_steps, self._lengths, self._efforts))
        self.budget = Budget(steps, gradients, steps + self._comm.graphs.tree_rounds)

    def _advance(self, s: State, subgradient: Subgradient) -> Tensor:
        run, done = locate(self.steps, self._lengths)
        k, channel = done + 1, self.channels["x"]
        gamma, beta = 2 / (k + 1), 2 * self._L / k
        u = mean = x = s.x if done else s.point

        g = -2 * self._weight * channel(torch.lerp(s.point, x, gamma))
        centre = x - g / beta
        for t in range(1, math.ceil(self._efforts[run] * k**2) + 1):
            step = 2 / (beta * (t + 2))
            v = torch.lerp(u, centre, 2 / (t + 2)).sub_(self._watch(subgradient(u)), alpha=step)
            u = self._project(v, step)
            mean = torch.lerp(mean, u, 2 * (t + 1) / (t * (t + 3)))
        s.x, answer = u, torch.lerp(s.point, mean, gamma)

        return self._finish(answer) if self.steps + 1 == self.budget.steps else answer

    def _finish(self, answer: Tensor) -> Tensor:
        answer, constraint = self._space.reducer.average(answer), self._comm.constraint
        allowed = 1.62 * math.sqrt(self._eps / (self._weight * constraint.weight))
        if (violation := constraint.violation(answer)[0].norm()) > allowed:
            warnings.warn(
                f"‖Ax − b‖ is {violation:.2g}, where {allowed:.2g} was planned. The feasible "
                "set may press against the constraint. Raise lipschitz to press back, or radius if "
                "the constraint lies further than that from the start.",
                RuntimeWarning,
                stacklevel=1,
            )
        return answer


def _inner_steps(length: int, effort: float) -> int:
    """`Σ ⌈effort · k²⌉`. For a run that nobody will finish, an estimate does."""
    if length > 10**7:
        return round(effort * length**3 / 3 + length / 2)
    return int(np.ceil(effort * np.arange(1.0, length + 1) ** 2).sum())

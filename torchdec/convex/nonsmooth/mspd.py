"""The multi-step primal-dual method."""

import math
import statistics
from typing import NamedTuple

import torch
from torch import Tensor

from torchdec.consensus import chebyshev_iteration, chebyshev_spread, root_rounds
from torchdec.convex.nonsmooth.base import NonsmoothOptimizer, Subgradient, locate
from torchdec.convex.planned import Budget, State
from torchdec.core import Constant, Params, constants
from torchdec.network import NetworkLike
from torchdec.prox import Prox


class _Run(NamedTuple):
    """A run's length `T`, its step `η`, and each local node's number of inner steps."""

    length: int
    eta: float
    inner: list[int]


class MSPD(NonsmoothOptimizer):
    """A primal-dual method with local inner steps, optimal for losses that need not be smooth.

    Each of `T = ⌈2√χ MR/ε⌉` steps moves the multipliers in one round, then approaches a proximal
    step by `⌈2MR/(√χ ε)⌉` subgradients. With `η = R/(√χ M)`:

        y = y − Λ(2θ − θ_old)/(ηλmax)
        for j = 0, 1, …:   u = prox(u + 2/(j + 2)(θ + ηy − ηf'(u) − u))

    The answer is the mean of `θ` over the steps, and at the end over a spanning tree, so every node
    holds it. With `mu > 0` the method restarts as `Sliding` does, which the paper does not cover.

    Args:
        chebyshev: Put a polynomial of `⌈√χ⌉` rounds in the place of `Λ`. Rounds and subgradients
            stay within a small factor, in `√χ` times fewer steps.
        compute_time: The time that this node takes for a subgradient, in any unit. Slow nodes take
            fewer inner steps and the others more, so all are busy equally long, for the same `eps`.
        params, lipschitz, radius, eps, mu, sigma, prox: As for `Sliding`.
        network: A `Network`, or a fixed topology to `connect` with.

    Attributes:
        budget: The planned `steps`, `gradients` and `rounds`.
        done: Whether all steps have been taken.

    Examples:
        >>> MSPD([torch.zeros(3, requires_grad=True)], lipschitz=1.0, radius=2.0, eps=0.2).budget
        Budget(steps=20, gradients=400, rounds=20)

    Reference:
        Scaman, Bach, Bubeck, Lee, Massoulié: Optimal Convergence Rates for Convex Distributed
        Optimization in Networks, Algorithm 3 with Remarks 20 and 21.
    """

    _FEATURES = "a method for fixed graphs", "a method for agreement alone"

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
        chebyshev: bool = False,
        compute_time: Constant = 1.0,
    ) -> None:
        own = constants.positive("compute_time", compute_time, network)
        problem = lipschitz, radius, eps, mu, sigma
        super().__init__(
            params, network, prox, *problem, more={"compute_time": own}, chebyshev=bool(chebyshev)
        )
        topology = self.network.topology
        self._rounds = root_rounds(topology.chi) if chebyshev else 1
        # A single round of Chebyshev's iteration is Λ itself, scaled.
        spread = chebyshev_spread(topology.chi, self._rounds)
        self._top, mixing = 1 + spread, math.sqrt((1 + spread) / (1 - spread))
        times = zip(self._constants["compute_time"], self._squares, strict=True)
        work = statistics.fmean(time * square for time, square in times) / self._M
        self._runs = [
            _Run(
                length=_ceil(2 * R * self._M * mixing / accuracy),
                eta=R / (self._M * mixing),
                inner=[_ceil(2 * R * work / (accuracy * mixing * time)) for time in own],
            )
            for R, accuracy in self._restarts()
        ]
        steps = sum(run.length for run in self._runs)
        self.budget = Budget(
            steps,
            sum(run.length * max(run.inner) for run in self._runs),
            steps * self._rounds + len(self._runs) * self._comm.graphs.tree_rounds,
        )

    def _advance(self, s: State, subgradient: Subgradient) -> Tensor:
        number, t = locate(self.steps, [run.length for run in self._runs])
        length, eta, inner = self._runs[number]
        if t == 0:
            s.theta, s.old, s.y = s.point, s.point, torch.zeros_like(s.point)

        s.y = s.y - self._laplacian(2 * s.theta - s.old) / (eta * self._top)
        u, centre, counts = s.theta, s.theta + eta * s.y, s.y.new_tensor(inner)[:, None]
        for j in range(max(inner)):
            weight = 2 / (j + 2)
            v = torch.lerp(u, centre.sub(self._watch(subgradient(u)), alpha=eta), weight)
            u = torch.where(j < counts, self._project(v, eta * weight), u)
        s.old, s.theta, answer = s.theta, u, torch.lerp(s.point, u, 1 / (t + 1))

        return self._space.reducer.average(answer) if t + 1 == length else answer

    def _laplacian(self, x: Tensor) -> Tensor:
        """A polynomial of `Λ`, with its positive eigenvalues within the spread of 1."""
        topology, channel = self.network.topology, self.channels["x"]
        low, high = topology.lambda_min, topology.lambda_max
        return x - chebyshev_iteration(channel, x, low, high, self._rounds)


def _ceil(value: float) -> int:
    """Rounded up, though not for a rounding error."""
    return math.ceil(value * (1 - 1e-12))

"""Distributed randomized smoothing."""

import math

import torch
from torch import Tensor

from torchdec import _seeds
from torchdec.convex.nonsmooth.base import NonsmoothOptimizer, Subgradient, locate
from torchdec.convex.planned import Budget, State
from torchdec.core import Constant, Params
from torchdec.network import NetworkLike
from torchdec.prox import Prox


class DRS(NonsmoothOptimizer):
    """An accelerated method on the mean loss, smoothed by Gaussian noise.

    In each step the nodes take subgradients at the same `K` points `y + γX`, drawn from the
    network's seed, and average them over a spanning tree. So all hold the same parameters, only the
    mean loss has to be convex, and the graph counts by its tree's depth alone. In `d` dimensions,
    with `α_0 = 1` and `α_{t+1} = 2/(1 + √(1 + 4/α_t²))`:

        y = (1 − α)x + αz;   G = G + g/α;   z = prox(x₀ − ηG);   x = (1 − α)x + αz

    for `T = ⌈20MRd^¼/ε⌉` steps with `K = ⌈5MR/(εd^¼)⌉`, `γ = Rα/d^¼` and
    `η = Rα/(2M(d^¼ + √((t + 1)/K)))`. With `mu > 0` it is Nesterov's method in stages, with ever
    shorter steps, and takes about `d^¼ √(M²/(με)) ln(1/ε)` steps, if that is fewer. The error holds
    on average.

    Args:
        lipschitz: `M`, also at a distance `R·d^¼` from the feasible set. A bound for the nodes'
            mean loss is enough, though a node whose own is much steeper will warn.
        params, radius, eps, mu, sigma, prox: As for `Sliding`.
        network: A `Network`, or any topology to `connect` with.

    Attributes:
        budget: The planned `steps`, `gradients` and `rounds`.
        done: Whether all steps have been taken.

    Examples:
        >>> DRS([torch.zeros(16, requires_grad=True)], lipschitz=1.0, radius=1.0, eps=0.5).budget
        Budget(steps=80, gradients=400, rounds=0)

    Reference:
        Scaman, Bach, Bubeck, Lee, Massoulié: Optimal Convergence Rates for Convex Distributed
        Optimization in Networks, Algorithms 1 and 2.
    """

    _FEATURES = ("a method for agreement alone",)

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
        M, R, self._root = self._M, self._radius, self._space.layout.width**0.25
        steps = math.ceil(20 * M * R * self._root / eps)
        self._samples = math.ceil(5 * M * R / (self._root * eps))
        self._stages: list[int] = []
        if self._mu:
            steps = self._plan_stages(steps)
        self.budget = Budget(steps, steps * self._samples, steps * self._comm.graphs.tree_rounds)
        if self._limits is not None:
            # Smoothing asks beyond the feasible set, where a strongly convex loss is steeper.
            self._limits += 2 * self._mu * R * self._root

    def _advance(self, s: State, subgradient: Subgradient) -> Tensor:
        return (self._strongly_convex if self._stages else self._convex)(s, subgradient)

    def _plan_stages(self, convex_steps: int) -> int:
        """Plan Algorithm 2, unless `mu` is so small that Algorithm 1 takes fewer steps."""
        M, eps = self._M, self._eps
        # MR bounds the error at the start.
        ratio, scale = max(M * self._radius / eps, 1), M / math.sqrt(self._mu * eps)
        c = self._root * math.log(8 * ratio)
        if (steps := 2 * math.ceil(math.sqrt(2) * scale * c)) > convex_steps:
            return convex_steps
        self._samples, self._gamma = math.ceil(70 * scale / c), eps / (2 * M * self._root**2)
        root_kappa = math.sqrt(M / (self._mu * self._gamma))
        self._stages.append(math.ceil(root_kappa * math.log(4 * ratio)))
        while sum(self._stages) < steps:
            self._stages.append(2 ** (len(self._stages) + 1) * math.ceil(root_kappa * math.log(8)))
        return steps

    def _convex(self, s: State, subgradient: Subgradient) -> Tensor:
        t, R, alpha = self.steps, self._radius, self.memory.get("alpha", 1.0)
        following = 2 / (1 + math.sqrt(1 + 4 / alpha**2))
        eta = R * following / (2 * self._M * (self._root + math.sqrt((t + 2) / self._samples)))

        y = torch.lerp(s.point, s.z if t else s.point, alpha)
        s.total = s.total + self._smoothed(subgradient, y, R * alpha / self._root) / alpha
        s.z = self._project(s.start - eta * s.total, eta / alpha**2)

        self.memory["alpha"] = following
        return torch.lerp(s.point, s.z, alpha)

    def _strongly_convex(self, s: State, subgradient: Subgradient) -> Tensor:
        stage, j = locate(self.steps, self._stages)
        eta = self._gamma / self._M / (4 ** (stage + 1) if stage else 1)
        root = min(1, math.sqrt(self._mu * eta))

        y = s.point + (1 - root) / (1 + root) * (s.point - s.old) if j else s.point
        s.old = s.point
        return self._project(y - eta * self._smoothed(subgradient, y, self._gamma), eta)

    def _smoothed(self, subgradient: Subgradient, y: Tensor, gamma: float) -> Tensor:
        """The mean subgradient around `y`, over the samples and over all nodes."""
        # Drawn on the CPU, so that nodes with different devices draw the same.
        seed = _seeds.derive(self._comm.seed, "smoothing", self.steps)
        generator, total = torch.Generator().manual_seed(seed), torch.zeros_like(y)
        for _ in range(self._samples):
            noise = torch.randn(y.shape[1], generator=generator, dtype=y.dtype, device="cpu")
            total += self._watch(subgradient(y.add(noise.to(y.device), alpha=gamma)))
        return self._space.reducer.average(total / self._samples)

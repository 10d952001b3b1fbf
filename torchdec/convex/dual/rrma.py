"""Recursive regularization, which makes a noisy dual gradient small."""

import math

import torch
from torch import Tensor

from torchdec.batching import BatchSchedule, check_length, round_up
from torchdec.compression import Compressor
from torchdec.convex.dual.base import DualOptimizer, accuracy_settings
from torchdec.convex.planned import Bound, Budget, State
from torchdec.core import Constant, Params
from torchdec.network import NetworkLike


class RestartedRRMA(DualOptimizer):
    """Restarted RRMA+AC-SA², for smooth, strongly convex losses whose conjugate is sampled.

    One run has `N` steps in `K = ⌊log₂((L_ψ + ρ)/ρ)⌋` stages, with `ρ = L_ψ ln²N / N²`. Stage `k`
    adds `ρ2^k ‖λ − λ_k‖²/2` around its start `λ_k` to the dual, and takes the accelerated
    stochastic method AC-SA twice. `N` is the least for which `ρ ≤ μ_ψ/16`, so that a run halves
    the dual's gradient; each restart has batches four times as large. A last step reads `x(λ)` from
    one large batch, and takes no round.

    An error of `ε` takes about `√(χL/μ) ln(1/ε)` rounds and `χM²σ²/ε²` samples.

    Args:
        sigma, eps, gradient_bound, scale, cap: As for `SPDSTM`.
        params, L, mu, network, compressor: As for `DualSTM`.

    Attributes:
        schedule: The `BatchSchedule`: `schedule[optimizer.steps]` is the next step's batch.
        budget: The planned `steps`, `gradients` (samples) and `rounds`.

    Examples:
        >>> lam = torch.zeros(5, requires_grad=True)
        >>> RestartedRRMA([lam], L=4.0, mu=1.0, sigma=0.1, eps=0.01, gradient_bound=1.0).budget
        Budget(steps=253, gradients=1120, rounds=252)

    Reference:
        Foster, Sekhari, Shamir, Srebro, Sridharan, Woodworth: The Complexity of Making the
        Gradient Small in Stochastic Convex Optimization; restarted by Dvinskikh and Gasnikov.
    """

    budget: Budget

    def __init__(
        self,
        params: Params,
        L: Constant,
        mu: Constant,
        *,
        sigma: float,
        eps: float,
        gradient_bound: float,
        scale: float = 1.0,
        cap: int | None = None,
        network: NetworkLike = "ring",
        compressor: Compressor | None = None,
    ) -> None:
        settings = accuracy_settings(sigma, eps, gradient_bound)
        super().__init__(params, network, compressor, mu=mu, L=L, **settings)
        planned = _run_length(self._L_psi / self._mu_psi)
        self._rho = self._L_psi * (math.log(planned) / planned) ** 2
        self._stages = math.floor(math.log2(1 + self._L_psi / self._rho))
        self._half = math.ceil(planned / (2 * self._stages))
        length = 2 * self._half * self._stages

        # The dual's gradient starts below L_ψ R, and must end below ε/R.
        topology = self.network.topology
        # However alike the nodes are, a distance of ε/M must also be cheap under the curvature L.
        bound = max(gradient_bound, 2 * math.sqrt(self._L * eps))
        radius = bound / math.sqrt(topology.lambda_min)
        runs = max(1, math.ceil(math.log2(self._L_psi * radius**2 / eps)))
        check_length(runs * length)
        last = topology.lambda_max * (sigma * radius / eps) ** 2
        sizes = [
            4 * last / length / 4**left for left in reversed(range(runs)) for _ in range(length)
        ]
        self.schedule = BatchSchedule(round_up([*sizes, 4 * last], scale, 1, cap))
        self.budget = Budget(len(self.schedule), sum(self.schedule), len(sizes))
        self._bound = Bound("gradient_bound", gradient_bound, 1.5 * bound)

    def _advance(self, s: State, x: Tensor) -> Tensor:
        s.primal = x
        if self.steps == self.budget.rounds:
            return s.point

        # The added terms' gradient is ρ_k λ − pull.
        stage, t, rho, a, gamma = self._place(self.steps)
        g = self._gradient(x) + rho * s.point - s.pull
        s.z = (a * rho * s.point + ((1 - a) * rho + gamma) * s.z - a * g) / (rho + gamma)
        s.y = torch.lerp(s.y, s.z, a)

        following, t, rho, a, gamma = self._place(self.steps + 1)
        if t == 1:
            s.z = s.y
        if following != stage:
            s.pull = (s.pull if following else 0) + self._rho * 2**following * s.y
        return torch.lerp(s.y, s.z, a * ((1 - a) * rho + gamma) / (gamma + (1 - a**2) * rho))

    def _place(self, step: int) -> tuple[int, int, float, float, float]:
        """A step's stage, its number within AC-SA, and AC-SA's `ρ_k`, `a` and `γ` there."""
        stage, t = step // (2 * self._half) % self._stages, step % self._half + 1
        rho = self._rho * (2 ** (stage + 1) - 1)
        return stage, t, rho, 2 / (t + 1), 4 * (self._L_psi + rho) / (t * (t + 1))


def _run_length(condition: float) -> int:
    """The least `N ≥ 8` with `N / ln N ≥ 4√condition`."""
    length = 8
    while length < (needed := 4 * math.sqrt(condition) * math.log(length)):
        length = math.ceil(needed)
    return length

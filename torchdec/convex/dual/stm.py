"""The similar triangles method on the dual."""

import math

import torch
from torch import Tensor

from torchdec.batching import BatchSchedule, check_length
from torchdec.coefficients import Coefficients
from torchdec.compression import Compressor
from torchdec.convex.dual.base import DualOptimizer, accuracy_settings
from torchdec.convex.planned import Bound, Budget, State
from torchdec.core import Constant, Params
from torchdec.network import NetworkLike


class _Triangles(DualOptimizer):
    def _advance(self, s: State, x: Tensor) -> Tensor:
        first = Coefficients.first(self._L_psi, self._mu_psi)
        k = Coefficients.load(self.memory) if self.steps else first

        s.z = s.z + k.gamma * k.mu * (s.point - s.z) - k.gamma * self._gradient(x)
        s.y = torch.lerp(s.y, s.z, k.tau)
        s.primal = x if k.mu else torch.lerp(s.primal, x, k.tau)
        k = k.next()

        self.memory.update(k._asdict())
        return torch.lerp(s.y, s.z, k.tau)

    def _multipliers(self, s: State) -> Tensor:
        return s.y


class PDSTM(_Triangles):
    """The primal-dual similar triangles method, for strongly convex losses that need not be smooth.

    The parameters are the multipliers `λ`, and the loss is the conjugate `f*(λ)`, whose gradient
    is the primal point `x(λ)`. With `α` from `L_ψ α² = A + α`, `L_ψ = λmax/μ` and `τ = α/(A + α)`:

        λ = τz + (1 − τ)y;   z = z − αΛx(λ);   y = τz + (1 − τ)y;   x̄ = τx(λ) + (1 − τ)x̄

    `primal()` gives `x̄`. An error of `ε` takes about `√(M²χ/(με))` steps of one round each, where
    `M` bounds the nodes' gradients at the solution.

    Args:
        params: The multipliers, shaped like the primal variable. They are set to zero.
        mu: The strong convexity of this node's primal loss; in the simulator, one value or one for
            each node. The smallest holds for all.
        network: A `Network` or an `AffineConstraint`, or a fixed topology to `connect` with.
        compressor: `Cast` or `Int8`.

    Examples:
        >>> import torchdec
        >>> centres = torch.tensor([[0.0], [1.0], [5.0]])  # f_i(x) = (x − centre)² / 2
        >>> lam = torch.zeros(3, 1, requires_grad=True)
        >>> optimizer = PDSTM([lam], mu=1.0, network=torchdec.simulate("path", 3))
        >>> for _ in range(200):
        ...     optimizer.zero_grad()
        ...     (lam * centres + lam**2 / 2).sum().backward()
        ...     optimizer.step()
        >>> optimizer.primal()[0].flatten().round(decimals=2)
        tensor([2., 2., 2.])

    Reference:
        Dvinskikh, Gasnikov: Decentralized and Parallel Primal and Dual Accelerated Methods for
        Stochastic Convex Programming Problems, Algorithm 2.
    """

    def __init__(
        self,
        params: Params,
        mu: Constant,
        *,
        network: NetworkLike = "ring",
        compressor: Compressor | None = None,
    ) -> None:
        super().__init__(params, network, compressor, mu=mu)


class DualSTM(_Triangles):
    """The similar triangles method on the dual of losses that are smooth and strongly convex.

    It is `PDSTM` with the dual's strong convexity `μ_ψ = λmin/L` in its steps, and the last `x(λ)`
    as `primal()`. An error of `ε` takes about `√(χL/μ) ln(1/ε)` steps of one round each.

    Args:
        L: The smoothness of this node's primal loss. The largest holds for all.
        params, mu, network, compressor: As for `PDSTM`.

    Examples:
        >>> optimizer = DualSTM([torch.zeros(5, requires_grad=True)], L=10.0, mu=1.0)

    Reference:
        Dvinskikh, Gasnikov, as for `PDSTM`: Algorithm 1, and section 4.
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


class SPDSTM(_Triangles):
    """`PDSTM` for a conjugate that can only be sampled, with the batches that keep its rate.

    It plans `N = ⌈√(8χM²/(με))⌉` steps. Step `k` needs the mean of `⌈λmax σ² α_k ln(N/β) / ε⌉`
    samples, about `χM²σ²/ε²` in all.

    Args:
        sigma: Bounds the standard deviation of `x(λ)` from one sample.
        eps: The wanted duality gap.
        gradient_bound: `M`, a bound on the norm of each node's primal gradient, at the solution and
            as far around it as noise may take `x(λ)`. The last step warns if it was far too small.
        beta, scale, cap: As for `BatchSchedule.bstm`.
        params, mu, network, compressor: As for `PDSTM`.

    Attributes:
        schedule: The `BatchSchedule`: `schedule[optimizer.steps]` is the next step's batch.
        budget: The planned `steps`, `gradients` (samples) and `rounds`.

    Examples:
        >>> lam = torch.zeros(5, requires_grad=True)
        >>> optimizer = SPDSTM([lam], mu=1.0, sigma=0.5, eps=0.1, gradient_bound=1.0)
        >>> for batch in optimizer.schedule:
        ...     optimizer.zero_grad()
        ...     (lam @ lam / 2 + lam @ torch.randn(batch, 5).mean(dim=0) / 5).backward()
        ...     optimizer.step()
        >>> optimizer.done, optimizer.budget.steps
        (True, 9)

    Reference:
        Dvinskikh, Gasnikov, as for `PDSTM`: section 4, with the batches of equation (10).
    """

    def __init__(
        self,
        params: Params,
        mu: Constant,
        *,
        sigma: float,
        eps: float,
        gradient_bound: float,
        beta: float = 0.05,
        scale: float = 1.0,
        cap: int | None = None,
        network: NetworkLike = "ring",
        compressor: Compressor | None = None,
    ) -> None:
        settings = accuracy_settings(sigma, eps, gradient_bound)
        super().__init__(params, network, compressor, mu=mu, **settings)
        topology = self.network.topology
        steps = math.ceil(gradient_bound * math.sqrt(8 * topology.chi / (self._mu * eps)))
        self.schedule = BatchSchedule.bstm(
            L=self._L_psi,
            sigma=sigma * math.sqrt(topology.lambda_max),
            eps=eps,
            steps=check_length(steps),
            beta=beta,
            scale=scale,
            cap=cap,
        )
        self.budget = Budget(steps, sum(self.schedule), steps)
        self._bound = Bound("gradient_bound", gradient_bound, 1.5 * gradient_bound)

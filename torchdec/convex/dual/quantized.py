"""The fast gradient method on the dual, with quantized replies."""

import math

import torch
from torch import Tensor

from torchdec import _checks
from torchdec.batching import BatchSchedule
from torchdec.compression import Compressor
from torchdec.convex.dual.base import DualOptimizer
from torchdec.convex.planned import Bound, State
from torchdec.convex.quantized import Quantization, fast_gradient_step
from torchdec.core import Constant, Params
from torchdec.exchange import GossipReducer, open_gossip
from torchdec.network import Communicator, NetworkLike


class QuantizedPrimalDual(DualOptimizer):
    """An accelerated dual method for strongly convex losses, whose messages are quantized.

    It is `QuantizedPrimal`'s update on the multipliers, along `G = Λ compress(x(λ))`; for an
    `AffineConstraint`, along `Aᵀ compress(Ax(λ) − b)`. `primal()` gives the mean of the replies
    `x(λ)`, weighted by `α_t` and not quantized.

    Args:
        sigma: Bounds the standard deviation of a message in the first step, from the batch and the
            compressor together. For `PPS(M)`, `σ² ≤ ‖x‖₁²/M` plus the batch's variance.
        gradient_bound: A bound on the norm of each node's primal gradient at the solution. Only
            its ratio to `sigma` counts, and a tenfold error in that can triple the method's.
            A warning says if the run shows it to be far too small.
        compressor, schedule: As for `QuantizedPrimal`. The schedule's constants are the dual's:
            `L = λmax/μ` and `radius = gradient_bound/√λmin`.
        params, mu, network: As for `PDSTM`.

    Attributes:
        budget, done: As for `QuantizedPrimal`. An `AffineConstraint` sends no bits.

    Examples:
        >>> import torchdec
        >>> lam = torch.zeros(4, 10, requires_grad=True)
        >>> optimizer = QuantizedPrimalDual(
        ...     [lam],
        ...     mu=1.0,
        ...     sigma=0.5,
        ...     gradient_bound=3.0,
        ...     network=torchdec.simulate("ring", 4),
        ...     compressor=torchdec.PPS(samples=4, simplex=True),
        ... )
        >>> (lam + torch.randn(4, 10)).logsumexp(dim=1).sum().backward()
        >>> optimizer.step()

    Reference:
        Pasechnyuk, Dvurechensky, Uribe, Gasnikov: Decentralised Convex Optimisation with
        Probability-Proportional-to-Size Quantization: Algorithm 3, and for a constraint 2.
    """

    _OPEN_ENDED = True

    def __init__(
        self,
        params: Params,
        mu: Constant,
        *,
        sigma: float,
        gradient_bound: float,
        network: NetworkLike = "ring",
        compressor: Compressor | None = None,
        schedule: BatchSchedule | None = None,
    ) -> None:
        sigma = _checks.non_negative("sigma", sigma)
        bound = _checks.positive("gradient_bound", gradient_bound)
        self._wire = wire = Quantization(compressor, schedule)
        settings = {"sigma": sigma, "gradient_bound": bound, "schedule": wire.describe()}
        super().__init__(params, network, wire.compressor, mu=mu, **settings)
        self.schedule, self.budget = schedule, wire.budget(self._space.reducer)
        # A constraint's message is the dual's gradient itself; a node's is multiplied by √Λ.
        topology = self.network.topology
        gain = 1 if topology.size == 1 else topology.lambda_max
        self._noise = sigma * math.sqrt(gain * topology.lambda_min) / bound
        if sigma:
            # Where the dual is flat, noise alone moves the multipliers by about 0.4√χ bounds.
            self._bound = Bound("gradient_bound", bound, (1.5 + topology.chi**0.5 / 2) * bound)

    def _advance(self, s: State, x: Tensor) -> Tensor:
        t = self.steps
        self._wire.prepare(self._space.reducer, t)
        s.primal = torch.lerp(s.primal, x, 2 / (t + 2))
        noise = self._noise * self._wire.shrinkage(t)
        return fast_gradient_step(s, self.memory, self._gradient(x), t, self._L_psi, noise)

    def _multipliers(self, s: State) -> Tensor:
        return s.x

    def _open(self, channel: str, comm: Communicator, like: Tensor) -> GossipReducer:
        return open_gossip(comm, like, self._compressor, quantized=True)

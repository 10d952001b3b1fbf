"""A price on disagreement, in place of consensus."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec import _checks
from torchdec._devices import widest
from torchdec.consensus.chebyshev import chebyshev_iteration, root_rounds
from torchdec.exchange import Channel
from torchdec.topology import Topology


@dataclass(frozen=True)
class QuadraticPenalty:
    """Minimise `Σ f_i(x_i) + weight · xᵀΛx`, with `Λ = I − W`. It needs a fixed graph.

    The nodes' distance from the common solution falls as `1 / weight`. Each step solves

        (I + 2 · weight · γΛ) u = v

    by `⌈√χ⌉` Chebyshev iterations, one round each. So few suffice because they start from the
    last step's correction. With `L` this gives PSTM, and with scheduled batches PBSTM.

    Examples:
        >>> QuadraticPenalty.for_eps(1e-3, Topology("complete", 4), gradient_bound=2.0)
        QuadraticPenalty(weight=4000.0)

    Reference:
        Dvinskikh, Gasnikov: Decentralized and Parallel Primal and Dual Accelerated Methods for
        Stochastic Convex Programming Problems, section 3.
    """

    weight: float

    def __post_init__(self) -> None:
        _checks.positive("weight", self.weight)

    @classmethod
    def for_eps(
        cls, eps: float, topology: Topology, *, gradient_bound: float
    ) -> "QuadraticPenalty":
        """The penalty whose solution is within `eps` of the least mean loss.

        The weight is `M² / (λmin · eps)`, where `M = gradient_bound` bounds the norm of each
        node's gradient at the solution.
        """
        bound = _checks.positive("gradient_bound", gradient_bound)
        return cls(bound**2 / (topology.lambda_min * _checks.positive("eps", eps)))

    def __call__(self, v: Tensor, step: float | Tensor, channel: Channel) -> Tensor:
        topology = channel.topology
        # As in Exact, the nodes' forces must sum to zero, which takes float64.
        target = v.to(widest(v.device))
        step = torch.as_tensor(step, dtype=target.dtype, device=v.device)
        force = channel.memory.get("force", 0.0)
        stiffness = 2 * self.weight * step
        u = chebyshev_iteration(
            lambda u: target - u + stiffness * channel(u),
            target - step * force,
            1 + stiffness * topology.lambda_min,
            1 + stiffness * topology.lambda_max,
            root_rounds(topology.chi),
        )
        channel.memory["force"] = torch.where(step > 0, (target - u) / step, force)
        return u.to(v.dtype)

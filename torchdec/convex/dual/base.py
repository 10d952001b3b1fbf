"""The dual problem: its oracle, its constants, and how far its answer is from the primal one."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdec import _checks
from torchdec.compression import Compressor
from torchdec.convex.planned import PlannedOptimizer, State
from torchdec.core import Constant, GrowthWatch, Params, constants, workspace_of
from torchdec.exchange import GossipReducer, open_gossip
from torchdec.network import Communicator, NetworkLike


class DualOptimizer(PlannedOptimizer):
    """Minimises `Σ f_i*(λ_i)` over multipliers that sum to zero.

    The parameters are this node's `λ`, which the optimizer sets to zero. The loss is the conjugate
    `f*(λ) = max ⟨λ, x⟩ − f(x)`, so its gradient is the primal point `x(λ)`, and the dual's gradient
    is `Λx(λ)`. If every `f_i` is `μ`-strongly convex and `L`-smooth, the dual is smooth with
    `L_ψ = λmax/μ`, and strongly convex with `μ_ψ = λmin/L`.

    A method implements `_advance`.
    """

    _STARTS_AT_ZERO = True

    def __init__(
        self,
        params: Params,
        network: NetworkLike,
        compressor: Compressor | None,
        *,
        mu: Constant,
        L: Constant | None = None,
        **settings: Any,
    ) -> None:
        if 0 in (mus := constants.non_negative("mu", mu, network)):
            raise ValueError(
                "mu must be above zero: without strong convexity the conjugate has no gradient. "
                "Add (mu/2)‖x‖² to the loss, or use DecentralizedSTM, which allows mu=0."
            )
        given = {"mu": mus}
        if L is not None:
            given["L"] = [max(constants.curvatures(L, mu, network)["L"])]
        super().__init__(params, network, given, settings, compressor)
        topology = self.network.topology
        self._mu, self._L = min(self._constants["mu"]), max(self._constants.get("L", [math.inf]))
        self._L_psi, self._mu_psi = topology.lambda_max / self._mu, topology.lambda_min / self._L
        self._growth = GrowthWatch(self._space, 1 / self._mu, _lower_mu)
        self._show(self._state.point)
        self._space.layout.push()

    def _advance(self, s: State, x: Tensor) -> Tensor:
        """From the oracle's reply `x` at `s.point`, set `s.primal`, and return the next point."""
        raise NotImplementedError

    def primal(self) -> list[Tensor]:
        """This node's estimate of the solution, shaped like the trained parameters.

        It does not communicate. Inside `solution()` the parameters hold the same, and inside
        `averaged()` its mean over the nodes.
        """
        return self._space.layout.shaped(self._answer())

    def residual(self) -> float:
        """How far `primal()` is from feasible. Every node calls it.

        On a graph, that is the nodes' root-mean-square distance from their mean. For an
        `AffineConstraint` it is `‖Ax − b‖`, and for both the root of their summed squares.
        """
        x = self._answer()
        self._comm.collectives.average([mean := x.clone()])
        errors = x - mean, self._comm.constraint.violation(x)
        return math.sqrt(self._comm.mean(sum(float(error.square().sum()) for error in errors)))

    def duality_gap(self, loss: Callable[..., Tensor], conjugate: Callable[..., Tensor]) -> float:
        """The nodes' mean of `f(primal) + f*(λ)`, which bounds `f(primal) − min f`.

        Every node calls it. The gap can be negative while `residual()` is not zero.

        Args:
            loss: The local nodes' summed `f`, from tensors shaped like the parameters.
            conjugate: Their summed `f*`, in the same way.
        """
        multipliers = self._multipliers(self._state)
        with torch.no_grad():
            gap = loss(*self.primal()) + conjugate(*self._space.layout.shaped(multipliers))
        origin = self._comm.constraint.origin.to(multipliers)
        return self._comm.mean(float(gap) - float((multipliers * origin).sum()))

    def update(self, x: Tensor, grad: Tensor) -> Tensor:
        return self._advance(self._state, grad)

    def _multipliers(self, s: State) -> Tensor:
        """The method's answer to the dual problem."""
        return s.point

    def _bounded(self, s: State) -> tuple[str, Tensor]:
        return "the norm of the nodes' primal gradients", self._multipliers(s)

    def _gradient(self, x: Tensor) -> Tensor:
        """The dual's gradient `Λx`, in one round."""
        return -self.channels["x"](x)

    def _answer(self) -> Tensor:
        if not self.steps:
            raise RuntimeError("a dual method has no primal point before its first step().")
        return self._state.primal.to(self._space.layout.like, copy=True)

    def _open(self, channel: str, comm: Communicator, like: Tensor) -> GossipReducer:
        if not getattr(self._compressor, "simplex", False):
            reducer = open_gossip(comm, like, self._compressor, precise=True)
            if not reducer.sparse:
                return reducer
        raise ValueError(
            f"{type(self).__name__} would amplify the noise of {self._compressor}. Use Cast or "
            "Int8, or QuantizedPrimalDual, which is made for it."
        )


def _lower_mu(bound: float, curvature: float) -> str:
    return (
        f"Along them its loss is strongly convex with only about {1 / curvature:.3g}, but mu is "
        f"{1 / bound:g}. Give mu at most that value."
    )


def multipliers_of(optimizer: DualOptimizer) -> Tensor:
    return optimizer._multipliers(State(workspace_of(optimizer)))  # noqa: SLF001


def accuracy_settings(sigma: float, eps: float, gradient_bound: float) -> dict[str, Any]:
    """The checked constants from which a stochastic method plans its steps and batches."""
    return {
        "sigma": _checks.non_negative("sigma", sigma),
        "eps": _checks.positive("eps", eps),
        "gradient_bound": _checks.positive("gradient_bound", gradient_bound),
    }

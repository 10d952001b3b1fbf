"""The accelerated dual method for changing graphs."""

import math

import torch
from torch import Tensor

from torchdec import _checks
from torchdec.consensus import products
from torchdec.convex.dual.base import DualOptimizer
from torchdec.convex.planned import State
from torchdec.core import Constant, Params
from torchdec.exchange import GossipReducer, open_gossip, reducer_of
from torchdec.network import Communicator, NetworkLike

# How many starting rounds of a function's graphs `χ` is measured on.
_STARTS = 32


class ADOM(DualOptimizer):
    """An accelerated dual method that allows a different graph in every round.

    For losses that are smooth and strongly convex. It keeps in `e` what a round's graph failed to
    carry. With `Λ` scaled to `λmax ≤ 1`, `α = 1/(2L)`, `η = 2√(μL)/(7χ)` and `τ = √(μ/L)/(7χ)`:

        λ = τz + (1 − τ)z_f;   h = x(λ);   Δ = Λ(e − ηh);   e = e − ηh − Δ
        z = z + ηα(λ − z) + Δ;   z_f = λ − μΛh

    `primal()` gives `h`. An error of `ε` takes about `χ√(L/μ) ln(1/ε)` steps, each one round that
    carries two float64 vectors.

    Args:
        chi: By default `topology.chi`, raised where the single rounds mix far worse than their
            mean. That is tested, also on `one-peer`, but not proved. The proof needs every round's
            graph to be connected, and the worst round's `χ` here.
        params, L, mu: As for `DualSTM`.
        network: A `Network`, or any topology to `connect` with.

    Examples:
        >>> optimizer = ADOM([torch.zeros(5, requires_grad=True)], L=10.0, mu=1.0)

    Reference:
        Kovalev, Shulgin, Richtárik, Rogozin, Gasnikov: ADOM: Accelerated Decentralized
        Optimization Method for Time-Varying Networks.
    """

    _FEATURES = ("a method for agreement alone",)

    def __init__(
        self,
        params: Params,
        L: Constant,
        mu: Constant,
        *,
        network: NetworkLike = "one-peer",
        chi: float | None = None,
    ) -> None:
        if chi is not None and _checks.finite("chi", chi) < 1:
            raise ValueError(f"chi must be 1 or more, but is {chi}.")
        super().__init__(params, network, None, mu=mu, L=L, chi=chi)
        # The method's constants leave room: on hard sequences it diverged at a tenth, not a third.
        self._chi = chi or max(
            self.network.topology.chi, _mixing_time(reducer_of(self.channels["x"])) / 3
        )

    def _advance(self, s: State, h: Tensor) -> Tensor:
        L, mu = self._L, self._mu
        eta, tau = 2 * math.sqrt(mu * L) / (7 * self._chi), math.sqrt(mu / L) / (7 * self._chi)

        owed = s.e - eta * h
        delta, spread = self._gradient(torch.cat([owed, h], dim=1)).chunk(2, dim=1)
        s.e = owed - delta
        s.z = s.z + eta / (2 * L) * (s.point - s.z) + delta
        s.primal = h
        return torch.lerp(s.point - mu * spread, s.z, tau)

    def _open(self, channel: str, comm: Communicator, like: Tensor) -> GossipReducer:
        # What all nodes owe alike grows with every step, and in float32 would drown the rest.
        return open_gossip(comm, like.double().repeat(1, 2), damped=True)


def _mixing_time(reducer: GossipReducer) -> float:
    """The least `T / (1 − left)`, if `T` rounds leave that share of any disagreement.

    For `T = 1` it is the worst round's `χ`.
    """
    topology = reducer.topology
    if topology.fixed:
        return topology.chi
    longest = topology.period if topology.cyclic else 2 * topology.period
    left = {min(2**power, longest): 0.0 for power in range(longest.bit_length() + 1)}
    for start in range(topology.period if topology.cyclic else _STARTS):
        for rounds, product in zip(range(1, longest + 1), products(reducer, start), strict=False):
            if rounds in left:
                left[rounds] = max(left[rounds], float(torch.linalg.matrix_norm(product, 2)))
    times = [rounds / (1 - share) for rounds, share in left.items() if share < 1 - 1e-9]
    if not times:
        raise ValueError("the graphs do not connect all nodes within their period. Pass chi=.")
    # Rounded, so that hosts with different LAPACKs agree.
    return float(f"{min(times):.3g}")

"""Turning a user's choice of hooks into one way of mixing, or into the reason why not."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdec.compression import Compressor
from torchdec.consensus.chebyshev import Chebyshev
from torchdec.consensus.exact import CONTRACTION, Exact, inner_of
from torchdec.consensus.gossip import Gossip, rounds_from, settling_rounds
from torchdec.consensus.hooks import check_hook, checked_result, describe_hook
from torchdec.consensus.penalty import QuadraticPenalty
from torchdec.consensus.protocol import Consensus, Penalty
from torchdec.consensus.splitting import joint_prox
from torchdec.consensus.tree import TreeAverage
from torchdec.exchange import Channel, Exchange, channel_for, exchange_of, open_exchange
from torchdec.network import Communicator, simulate
from torchdec.topology import Topology

# How many starting rounds of a function's graphs a fixed number of rounds is checked on.
_STARTS = 32
_MOST_REPEATS = 100_000
_OURS = (Chebyshev, Exact, Gossip, TreeAverage)


class Plan:
    """A sound combination of hooks.

    Args:
        known_constants: Whether the method runs on `L` and `mu`, and not on a learning rate.

    Attributes:
        repeats: How often a step calls the consensus hook, or the one inside `Exact`.
    """

    repeats = 1

    def __init__(
        self,
        consensus: Consensus | Exact | None,
        penalty: Penalty | None,
        compressor: Compressor | None,
        *,
        known_constants: bool,
    ) -> None:
        if consensus is not None and penalty is not None:
            raise ValueError("a penalty takes the place of consensus. Pass one of them, not both.")
        if consensus is None and penalty is None:
            consensus = Exact() if known_constants else Gossip()
        self._exact = isinstance(consensus, Exact)
        self._known_constants = known_constants
        self.penalised = penalty is not None
        self._takes_step = self._exact or self.penalised
        self.hook: Any = consensus if penalty is None else penalty
        self.users_consensus = penalty is None and type(consensus) not in _OURS
        self.compressor = compressor
        # The hook that does the talking.
        self._inner: Any = consensus.inner if isinstance(consensus, Exact) else self.hook

        if penalty is not None:
            check_hook("penalty", penalty, "x, step, channel")
        elif self._inner is not None:
            check_hook("Exact's inner" if self._exact else "consensus", self._inner, "x, channel")
        if isinstance(penalty, Exact):
            raise ValueError("Exact is a consensus hook. Pass it as consensus=.")
        if self._exact and not known_constants:
            raise ValueError(
                "Exact needs L: it learns a bias from STM's own steps, which a learning rate does "
                "not have. Pass L and mu in place of lr, or use Gossip or Chebyshev."
            )
        if isinstance(self._inner, TreeAverage) and compressor is not None and known_constants:
            raise ValueError(
                "with L, TreeAverage sends whole vectors: the method needs each step's mean at "
                "once, and compression delays part of it. Leave the compressor out, or use lr."
            )
        if getattr(compressor, "simplex", False):
            raise ValueError(
                "PPS(simplex=True) takes points of the simplex, but this optimizer compresses "
                "changes of its parameters, which have both signs. Leave simplex= out."
            )

    @property
    def single_round(self) -> bool:
        """Whether mixing is one plain round, which can be sent ahead and in buckets."""
        return bool(self.hook == Gossip())

    def __call__(self, x: Tensor, step: float | Tensor, channel: Channel) -> Tensor:
        if exchange_of(channel).idle:
            return x
        hook = self.hook
        if self.repeats > 1:
            hook = partial(_repeat, self._consensus(channel), self.repeats)
            hook = Exact(hook) if self._exact else hook
        mixed = hook(x, step, channel) if self._takes_step else hook(x, channel)
        return checked_result(self.hook, mixed, x)

    def then(
        self,
        prox: Callable[[Tensor], Tensor] | None,
        x: Tensor,
        step: float | Tensor,
        channel: Channel,
    ) -> Tensor:
        """Mix, and apply a prox. That keeps the nodes' agreement, but would not keep `Ax = b`."""
        mix = partial(self, step=step, channel=channel)
        if prox is not None and exchange_of(channel).comm.constraint.rows:
            return joint_prox(mix, prox, x, step, channel)
        return mix(x) if prox is None else prox(mix(x))

    def may_resonate(self, topology: Topology) -> bool:
        return self._exact and not topology.fixed and topology.size > 1

    def repeats_for(self, contraction: float, exchange: Exchange) -> int:
        """The `repeats` that shrink any disagreement by that factor, from a dry run."""
        identity = torch.eye(exchange.topology.size, dtype=torch.float64, device="cpu")
        channel = Channel(simulate(exchange.topology), identity, damped=exchange.damped)
        hook = self._consensus(channel_for(exchange))

        def count() -> int:
            matrix = identity
            for repeats in range(1, _MOST_REPEATS):
                matrix = checked_result(hook, hook(matrix, channel), identity)
                if (left := _disagreement(matrix)) <= contraction:
                    return repeats
                if not left < len(identity):
                    break
            raise ValueError(f"{describe_hook(hook)} does not make the nodes agree. Use Exact().")

        # A sparse compressor's noise settles by a quarter in each call of Exact's own.
        noisy = math.ceil(math.log(contraction, CONTRACTION)) * exchange.sparse
        return max(noisy, *(count() for _ in range(min(exchange.topology.period, _STARTS))))

    def _consensus(self, channel: Channel) -> Consensus:
        return inner_of(self.hook, channel) if self._exact else self.hook

    def open(self, comm: Communicator, like: Tensor, fragments: int = 1) -> Exchange:
        """An exchange for vectors such as `like`, if the hooks are sound on this network."""
        fixed = comm.topology.fixed
        if comm.tolerant:
            self._check_tolerant()
        if comm.constraint.rows and not self.penalised:
            raise ValueError(
                "an AffineConstraint has no neighbours to agree with. Pass DecentralizedSTM a "
                "penalty=QuadraticPenalty(weight), or use a dual method."
            )
        damped, precise = self._damped(fixed), self._known_constants
        exchange = open_exchange(
            comm, like, self.compressor, damped=damped, precise=precise, fragments=fragments
        )
        if isinstance(self._inner, Chebyshev | QuadraticPenalty):
            self._check_polynomial(exchange)
        elif self._exact and isinstance(self._inner, Gossip) and (exchange.sparse or not fixed):
            _check_contraction(self._inner, exchange)
        elif self._exact and self._inner is not None and not fixed:
            _measure_contraction(self._inner, comm.topology)
        return exchange

    def count_rounds(self, exchange: Exchange, calls: int) -> int:
        """The rounds of so many calls, from a dry run. On a function's graphs, an estimate."""
        network, zeros = simulate(exchange.topology), torch.zeros(exchange.topology.size, 1)
        dry, tried = Channel(network, zeros, damped=exchange.damped), min(calls, _STARTS)
        exchange_of(dry).fidelity = exchange.fidelity
        for _ in range(tried):
            self(zeros, 1.0, dry)
        return network.stats.rounds * calls // tried

    def _check_tolerant(self) -> None:
        planned = isinstance(self.hook, Exact | Chebyshev | QuadraticPenalty)
        if planned or (isinstance(self.hook, Gossip) and self.hook.accuracy is not None):
            raise ValueError(
                f"{describe_hook(self.hook)} is built on a fixed graph or cycle with all of its "
                'nodes, and on_failure="continue" lets that change. Use consensus=Gossip(rounds), '
                'or on_failure="raise" with checkpoints.'
            )

    def _damped(self, fixed: bool) -> bool:
        """Negative eigenvalues of `W` resonate with momentum, and with Exact's bias.

        Chebyshev shifts its own, a penalty has none, and on a changing graph Exact gossips until
        they are small. Plain consensus with known constants is the paper's, and stays as it is.
        """
        if self._exact:
            return fixed and not isinstance(self._inner, Chebyshev | None)
        return not (self._known_constants or self._takes_step or isinstance(self.hook, Chebyshev))

    def _check_polynomial(self, exchange: Exchange) -> None:
        name = type(self._inner).__name__
        if not exchange.topology.fixed:
            raise ValueError(
                f"{name} applies a polynomial of one mixing matrix, and can diverge when the graph "
                'changes, as this one does. Use a fixed graph such as "ring", or Gossip.'
            )
        if exchange.sparse:
            raise ValueError(
                f"{name} takes long steps that rely on exact messages, but "
                f"{self.compressor} loses much of each. Use Gossip, or compress with Cast."
            )


def _repeat(hook: Consensus, repeats: int, x: Tensor, channel: Channel) -> Tensor:
    for _ in range(repeats):
        x = checked_result(hook, hook(x, channel), x)
    return x


def _disagreement(matrix: Tensor) -> float:
    """The most that a matrix leaves of one."""
    return float(torch.linalg.matrix_norm(matrix - matrix.mean(dim=0), 2))


def _check_contraction(gossip: Gossip, exchange: Exchange) -> None:
    topology = exchange.topology
    if topology.fixed:
        what, needed = "a sparse compressor's noise", settling_rounds(CONTRACTION, exchange)
    else:
        what = "any disagreement on a changing graph"
        starts = range(topology.period if topology.cyclic else _STARTS)
        needed = max(rounds_from(start, CONTRACTION, exchange) for start in starts)
    if gossip.rounds < needed if gossip.accuracy is None else gossip.accuracy > CONTRACTION:
        raise ValueError(
            f"Exact can diverge unless each step shrinks {what} to a quarter, and {gossip} does "
            f"not. Use Exact(Gossip({needed})), or Exact(), which chooses the rounds itself."
        )


def _measure_contraction(hook: Consensus, topology: Topology) -> None:
    """Try a user's hook for a few steps on the identity, which shows the matrix that it applies."""
    identity = torch.eye(topology.size, dtype=torch.float64)
    channel = Channel(simulate(topology), identity)
    for _ in range(topology.period):
        matrix = checked_result(hook, hook(identity, channel), identity)
        left = _disagreement(matrix)
        if not left <= CONTRACTION + 1e-6:
            raise ValueError(
                "Exact can diverge unless each step shrinks any disagreement on a changing graph "
                f"to a quarter, and {describe_hook(hook)} leaves {left:.2f} of it. Give the hook "
                "more rounds, or use Exact()."
            )

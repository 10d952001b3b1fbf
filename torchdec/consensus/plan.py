"""Turning a user's choice of hooks into one way of mixing, or into the reason why not."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdec import combinations
from torchdec.compression import Compressor
from torchdec.consensus.chebyshev import Chebyshev
from torchdec.consensus.exact import CONTRACTION, Exact, inner_of
from torchdec.consensus.gossip import Gossip, rounds_from, settling_rounds
from torchdec.consensus.hooks import check_hook, checked_result, describe_hook
from torchdec.consensus.penalty import QuadraticPenalty
from torchdec.consensus.protocol import Consensus, Penalty
from torchdec.consensus.splitting import ScaledProx, joint_prox
from torchdec.consensus.tree import SecureAverage, TreeAverage
from torchdec.exchange import Channel, GossipReducer, Wire, channel_for, open_gossip, reducer_of
from torchdec.network import Communicator, simulate
from torchdec.topology import Topology, has_one_spectrum

# How many starting rounds of a function's graphs a fixed number of rounds is checked on.
_STARTS = 32
_MOST_REPEATS = 100_000
_OURS = (Chebyshev, Exact, Gossip, SecureAverage, TreeAverage)


class Plan:
    """A sound combination of hooks.

    Args:
        known_constants: Whether the method runs on `L` and `mu`, and not on a learning rate.

    Attributes:
        features: The hooks, in the words of the table of combinations.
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
        given: dict[str, object] = {"L": known_constants, "compressor": compressor is not None}
        given["penalty"] = penalty is not None
        if consensus is not None:
            given["Gossip()"] = consensus == Gossip()
            given["consensus"] = consensus not in (Gossip(), TreeAverage(), SecureAverage())
        elif penalty is None:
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
        given["Exact"] = self._exact
        given["TreeAverage"] = TreeAverage() in (consensus, self._inner)
        given["SecureAverage"] = SecureAverage() in (consensus, self._inner)
        given["Gossip(accuracy=)"] = isinstance(consensus, Gossip) and consensus.accuracy
        self.features = combinations.present(given | {"a method for agreement alone": not penalty})
        combinations.check(self.features)
        if getattr(compressor, "simplex", False):
            raise ValueError(
                "PPS(simplex=True) takes points of the simplex, but this optimizer compresses "
                "changes of its parameters, which have both signs. Leave simplex= out."
            )

    def __call__(self, x: Tensor, step: float | Tensor, channel: Channel) -> Tensor:
        if reducer_of(channel).idle:
            return x
        hook = self.hook
        if self.repeats > 1:
            hook = partial(_repeat, self._consensus(channel), self.repeats)
            hook = Exact(hook) if self._exact else hook
        mixed = hook(x, step, channel) if self._takes_step else hook(x, channel)
        return checked_result(self.hook, mixed, x)

    def then(
        self,
        prox: ScaledProx | None,
        x: Tensor,
        step: float | Tensor,
        channel: Channel,
    ) -> Tensor:
        """Mix, and apply a prox. That keeps the nodes' agreement, but would not keep `Ax = b`."""
        if prox is not None and reducer_of(channel).comm.constraint.rows:
            return joint_prox(self, prox, x, step, channel)
        mixed = self(x, step, channel)
        return mixed if prox is None else prox(mixed)

    def may_resonate(self, topology: Topology) -> bool:
        return self._exact and not has_one_spectrum(topology) and topology.size > 1

    def repeats_for(self, contraction: float, reducer: GossipReducer) -> int:
        """The `repeats` that shrink any disagreement by that factor, from a dry run."""
        identity = torch.eye(reducer.topology.size, dtype=torch.float64, device="cpu")
        channel = Channel(simulate(reducer.topology), identity, damped=reducer.damped)
        hook = self._consensus(channel_for(reducer))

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
        noisy = math.ceil(math.log(contraction, CONTRACTION)) * reducer.sparse
        return max(noisy, *(count() for _ in range(min(reducer.topology.period, _STARTS))))

    def _consensus(self, channel: Channel) -> Consensus:
        return inner_of(self.hook, channel) if self._exact else self.hook

    def open(
        self, comm: Communicator, like: Tensor, fragments: int = 1, wire: Wire | None = None
    ) -> GossipReducer:
        """Gossip for vectors such as `like`, if the hooks are sound on this network."""
        fixed = has_one_spectrum(comm.topology)
        damped, precise = self._damped(fixed), self._known_constants
        reducer = open_gossip(
            comm,
            like,
            self.compressor,
            damped=damped,
            precise=precise,
            fragments=fragments,
            wire=wire,
        )
        if isinstance(self._inner, Chebyshev | QuadraticPenalty):
            name = "QuadraticPenalty" if self.penalised else "Chebyshev"
            sparse = combinations.present({"a sparse compressor": reducer.sparse})
            combinations.check(comm.features | sparse | {name})
        elif self._exact and isinstance(self._inner, Gossip) and (reducer.sparse or not fixed):
            _check_contraction(self._inner, reducer)
        elif self._exact and self._inner is not None and not fixed:
            _measure_contraction(self._inner, comm.topology)
        return reducer

    def count_rounds(self, reducer: GossipReducer, calls: int) -> int:
        """The rounds of so many calls, from a dry run. On a function's graphs, an estimate."""
        network, zeros = simulate(reducer.topology), torch.zeros(reducer.topology.size, 1)
        dry, tried = Channel(network, zeros, damped=reducer.damped), min(calls, _STARTS)
        reducer_of(dry).fidelity = reducer.fidelity
        for _ in range(tried):
            self(zeros, 1.0, dry)
        return network.stats.rounds * calls // tried

    def _damped(self, fixed: bool) -> bool:
        """Negative eigenvalues of `W` resonate with momentum, and with Exact's bias.

        Chebyshev shifts its own, a penalty has none, and on a changing graph Exact gossips until
        they are small. Plain consensus with known constants is the paper's, and stays as it is.
        """
        if self._exact:
            return fixed and not isinstance(self._inner, Chebyshev | None)
        return not (self._known_constants or self._takes_step or isinstance(self.hook, Chebyshev))


def _repeat(hook: Consensus, repeats: int, x: Tensor, channel: Channel) -> Tensor:
    for _ in range(repeats):
        x = checked_result(hook, hook(x, channel), x)
    return x


def _disagreement(matrix: Tensor) -> float:
    """The most that a matrix leaves of one."""
    return float(torch.linalg.matrix_norm(matrix - matrix.mean(dim=0), 2))


def _check_contraction(gossip: Gossip, reducer: GossipReducer) -> None:
    topology = reducer.topology
    if has_one_spectrum(topology):
        what, needed = "a sparse compressor's noise", settling_rounds(CONTRACTION, reducer)
    else:
        kind = "directed" if topology.fixed else "changing"
        what = f"any disagreement on a {kind} graph"
        starts = range(topology.period if topology.cyclic else _STARTS)
        needed = max(rounds_from(start, CONTRACTION, reducer) for start in starts)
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

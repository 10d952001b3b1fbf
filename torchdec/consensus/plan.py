"""Turning a user's choice of hooks into one way of mixing, or into the reason why not."""

import inspect
from typing import Any

import torch
from torch import Tensor

from torchdec.compression import Compressor
from torchdec.consensus.chebyshev import Chebyshev
from torchdec.consensus.exact import CONTRACTION, Exact
from torchdec.consensus.gossip import Gossip, rounds_from, settling_rounds
from torchdec.consensus.penalty import QuadraticPenalty
from torchdec.consensus.protocol import Consensus, Penalty
from torchdec.consensus.tree import TreeAverage
from torchdec.network import AffineConstraint, Channel, Network, simulate
from torchdec.network.affine import open_channel
from torchdec.topology import Topology

# How many starting rounds of a function's graphs a fixed number of rounds is checked on.
_STARTS = 32


class Plan:
    """A sound combination of hooks.

    Args:
        known_constants: Whether the method runs on `L` and `mu`, and not on a learning rate.
    """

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
        if isinstance(self._inner, TreeAverage) and compressor is not None:
            raise ValueError("TreeAverage sends whole vectors. Leave the compressor out.")
        if getattr(compressor, "simplex", False):
            raise ValueError(
                "PPS(simplex=True) takes points of the simplex, but this optimizer compresses "
                "changes of its parameters, which have both signs. Leave simplex= out."
            )

    @property
    def single_round(self) -> bool:
        """Whether mixing is one plain round, which can be sent ahead and in chunks."""
        return bool(self.hook == Gossip())

    def __call__(self, x: Tensor, step: float | Tensor, channel: Channel) -> Tensor:
        if channel._idle:
            return x
        mixed = self.hook(x, step, channel) if self._takes_step else self.hook(x, channel)
        return checked_result(self.hook, mixed, x)

    def open(self, network: Network, like: Tensor) -> Channel:
        """A channel for vectors such as `like`, if the hooks are sound on this network."""
        fixed = network.topology.fixed
        if network._tolerant:
            self._check_tolerant()
        if isinstance(network, AffineConstraint) and not self.penalised:
            raise ValueError(
                "an AffineConstraint has no neighbours to agree with. Pass DecentralizedSTM a "
                "penalty=QuadraticPenalty(weight), or use a dual method."
            )
        channel = open_channel(
            network,
            like,
            self.compressor,
            damped=self._damped(fixed),
            precise=self._known_constants,
        )
        if isinstance(self._inner, Chebyshev | QuadraticPenalty):
            self._check_polynomial(channel)
        elif self._exact and isinstance(self._inner, Gossip) and (channel._sparse or not fixed):
            _check_contraction(self._inner, channel)
        elif self._exact and self._inner is not None and not fixed:
            _measure_contraction(self._inner, network.topology)
        return channel

    def count_rounds(self, channel: Channel, calls: int) -> int:
        """The rounds of so many calls, from a dry run. On a function's graphs, an estimate."""
        network, zeros = simulate(channel.topology), torch.zeros(channel.topology.size, 1)
        dry, tried = Channel(network, zeros, damped=channel._damped), min(calls, _STARTS)
        dry._fidelity = channel._fidelity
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

    def _check_polynomial(self, channel: Channel) -> None:
        name = type(self._inner).__name__
        if not channel.topology.fixed:
            raise ValueError(
                f"{name} applies a polynomial of one mixing matrix, and can diverge when the graph "
                'changes, as this one does. Use a fixed graph such as "ring", or Gossip.'
            )
        if channel._sparse:
            raise ValueError(
                f"{name} takes long steps that rely on exact messages, but "
                f"{self.compressor} loses much of each. Use Gossip, or compress with Cast."
            )


def _check_contraction(gossip: Gossip, channel: Channel) -> None:
    topology = channel.topology
    if topology.fixed:
        what, needed = "a sparse compressor's noise", settling_rounds(CONTRACTION, channel)
    else:
        what = "any disagreement on a changing graph"
        starts = range(topology.period if topology.cyclic else _STARTS)
        needed = max(rounds_from(start, CONTRACTION, channel) for start in starts)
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
        left = float(torch.linalg.matrix_norm(matrix - matrix.mean(dim=0), 2))
        if not left <= CONTRACTION + 1e-6:
            raise ValueError(
                "Exact can diverge unless each step shrinks any disagreement on a changing graph "
                f"to a quarter, and {describe_hook(hook)} leaves {left:.2f} of it. Give the hook "
                "more rounds, or use Exact()."
            )


def check_hook(name: str, hook: Any, arguments: str) -> None:
    """Raise unless `hook(arguments)` is a valid call."""
    if callable(hook) and not isinstance(hook, type):
        try:
            inspect.signature(hook).bind(*arguments.split(","))
            return
        except ValueError:  # a built-in without a signature
            return
        except TypeError:
            pass
    advice = f" Pass an instance: {hook.__name__}(…)." if isinstance(hook, type) else ""
    raise ValueError(f"{name} must be callable with ({arguments}), but is {hook!r}.{advice}")


def checked_result(hook: Any, result: Any, x: Tensor) -> Tensor:
    if not isinstance(result, Tensor) or result.shape != x.shape:
        got = list(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"{hook!r} must return a tensor of shape {list(x.shape)}, but gave {got}.")
    return result.to(x.dtype)


def describe_hook(hook: Any) -> str:
    """Words that are the same on ranks with the same hook. Of a user's, only the name counts."""
    if isinstance(hook, Exact):
        return f"Exact({describe_hook(hook.inner)})"
    if hook is None or type(hook).__module__.startswith("torchdec."):
        return repr(hook)
    return str(getattr(hook, "__qualname__", type(hook).__qualname__))

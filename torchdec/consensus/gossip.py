"""Plain averaging with neighbours."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice

import torch
from torch import Tensor

from torchdec.consensus.accuracy import Accurate
from torchdec.exchange import Channel, GossipReducer, reducer_of
from torchdec.topology import has_one_spectrum

_MAX_ROUNDS = 100_000
# A contraction that ties with its target must count as enough on every host.
_SLACK = 1 + 1e-9


@dataclass(frozen=True, repr=False)
class Gossip(Accurate):
    """Repeat `x ← Wx`. It works on any graph: fixed or changing, directed or not.

    Args:
        rounds: The rounds in each step.
        accuracy: In place of `rounds`: take the fewest that shrink any disagreement `‖x − x̄‖` by
            this factor. Lemma 5 of the reference bounds them by `χ ln(1/accuracy)`; here they
            come from the mixing matrices themselves. `Gossip.for_eps` derives the accuracy.

    Examples:
        >>> three_rounds, enough_rounds = Gossip(3), Gossip(accuracy=1e-3)

    Reference:
        Rogozin: Decentralized Optimization over Time-Varying Networks, Algorithm 1.
    """

    rounds: int = 1

    def __post_init__(self) -> None:
        self._check_choice(self.rounds, default=1)

    def __call__(self, x: Tensor, channel: Channel) -> Tensor:
        accuracy = self.accuracy
        for _ in range(rounds_for(accuracy, reducer_of(channel)) if accuracy else self.rounds):
            x = x + channel(x)
        return x


def rounds_for(accuracy: float, reducer: GossipReducer) -> int:
    """The fewest rounds that shrink any disagreement by `accuracy`.

    On a cycle they do so from every starting round. A function's graphs never repeat, so there
    they do so from the exchange's current round.
    """
    topology = reducer.topology
    if not topology.cyclic:
        return rounds_from(reducer.round, accuracy, reducer)
    if accuracy not in reducer.known_rounds:
        starts = range(topology.period)
        reducer.known_rounds[accuracy] = max(rounds_from(s, accuracy, reducer) for s in starts)
    return reducer.known_rounds[accuracy]


def rounds_from(start: int, accuracy: float, reducer: GossipReducer) -> int:
    return _linear_rounds(start, accuracy, reducer) + settling_rounds(accuracy, reducer)


def settling_rounds(accuracy: float, reducer: GossipReducer) -> int:
    """The rounds in which a sparse compressor's own noise dies down by `accuracy`."""
    if not reducer.sparse:
        return 0
    return reducer.topology.period * math.ceil(-math.log(accuracy) / reducer.fidelity)


def _linear_rounds(start: int, accuracy: float, reducer: GossipReducer) -> int:
    topology, target = reducer.topology, accuracy * _SLACK
    if has_one_spectrum(topology):
        gain = reducer.mean_gain(reducer.comm.graphs[0])
        rate = max(abs(1 - gain * value) for value in (topology.lambda_min, topology.lambda_max))
        return 1 if rate <= target else math.ceil(math.log(target) / math.log(rate))
    for rounds, product in enumerate(islice(products(reducer, start), _MAX_ROUNDS), start=1):
        if _norm_at_most(product, target):
            return rounds
    raise ValueError(
        f"{_MAX_ROUNDS} rounds from round {start} on do not shrink the nodes' disagreement by "
        f"{accuracy:g}. Connect the graphs better, or give Gossip a number of rounds."
    )


def products(reducer: GossipReducer, start: int) -> Iterator[Tensor]:
    """What one, two and more rounds from `start` on do to a disagreement, in one reused matrix."""
    product = torch.eye(reducer.topology.size, dtype=torch.float64, device="cpu")
    for graph in (reducer.comm.graphs[round] for round in count(start)):
        product += graph.difference(product, torch.empty_like(product), reducer.mean_gain(graph))
        yield product.sub_(product.mean(dim=0))


def _norm_at_most(matrix: Tensor, bound: float) -> bool:
    """Whether `‖matrix‖₂ ≤ bound`. Cheap bounds settle most cases without an SVD."""
    if torch.linalg.matrix_norm(matrix) <= bound:
        return True
    vector = matrix[matrix.norm(dim=1).argmax()]
    for _ in range(3):
        image = matrix @ (vector / vector.norm())
        if image.norm() > bound:
            return False
        vector = image @ matrix
    return bool(torch.linalg.matrix_norm(matrix, 2) <= bound)

"""Ways of drawing the nodes together, all built on a channel's `(W − I)x`."""

from torchdec.consensus.chebyshev import Chebyshev
from torchdec.consensus.exact import Exact
from torchdec.consensus.gossip import Gossip
from torchdec.consensus.penalty import QuadraticPenalty
from torchdec.consensus.protocol import Consensus, Penalty
from torchdec.consensus.tree import TreeAverage

__all__ = [
    "Chebyshev",
    "Consensus",
    "Exact",
    "Gossip",
    "Penalty",
    "QuadraticPenalty",
    "TreeAverage",
]

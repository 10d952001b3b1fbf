"""Ways of drawing the nodes together with a channel's `(W − I)x`, and which of them are sound."""

from torchdec.consensus.chebyshev import (
    Chebyshev,
    chebyshev_iteration,
    chebyshev_spread,
    root_rounds,
)
from torchdec.consensus.exact import CONTRACTION, Exact, bias_of
from torchdec.consensus.gossip import Gossip, products
from torchdec.consensus.hooks import check_prox, checked_result, describe_hook
from torchdec.consensus.overshoot import gossip_rounds
from torchdec.consensus.penalty import QuadraticPenalty
from torchdec.consensus.plan import Plan
from torchdec.consensus.protocol import Consensus, Penalty
from torchdec.consensus.tree import SecureAverage, TreeAverage

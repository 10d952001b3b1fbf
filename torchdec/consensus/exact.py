"""Consensus that learns each node's bias, and so converges with a fixed number of rounds."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec._devices import widest
from torchdec.consensus.chebyshev import Chebyshev
from torchdec.consensus.gossip import Gossip
from torchdec.consensus.protocol import Consensus
from torchdec.exchange import Channel, reducer_of
from torchdec.topology import has_one_spectrum

# On a changing graph, each step must shrink any disagreement by this factor.
CONTRACTION = 0.25
_ZERO = torch.zeros((), dtype=torch.float64, device="cpu")


@dataclass(frozen=True)
class Exact:
    """Correct another consensus hook, so that nodes with different data reach the true solution.

    A fixed number of rounds leaves each node pulled towards its own data. `Exact` learns that
    pull `h` from what mixing does, cancels it, and sends nothing extra. With STM's step `γ`:

        v = v − γh;   e = inner(v) − v;   u = v + e;   h = h − e/γ

    It is the default for `DecentralizedSTM` with `L`, and needs `L`. It is not in the papers, and
    its convergence is tested, not proved. If it resonates with a changing graph, that optimizer
    restarts, and repeats the inner hook from then on.

    Args:
        inner: The consensus hook. By default `Chebyshev()` on a fixed graph. On a changing or
            directed one, or with a sparse compressor, gossip until any disagreement has shrunk to
            a quarter.

    Examples:
        >>> default, cheaper = Exact(), Exact(Chebyshev(rounds=2))
    """

    inner: Consensus | None = None

    def __call__(self, v: Tensor, step: float | Tensor, channel: Channel) -> Tensor:
        # The nodes' h must sum to zero. Their sum drifts in float32; messages may stay float32.
        bias = bias_of(channel)
        corrected = v.to(widest(v.device)) - step * bias
        u = inner_of(self, channel)(corrected, channel)
        # A step of zero, as a scheduler may give, shows nothing of the bias.
        channel.memory["bias"] = bias - ((u - corrected) / step).nan_to_num_(0, 0, 0)
        return u.to(v.dtype)


def bias_of(channel: Channel) -> Tensor:
    return channel.memory.get("bias", _ZERO)


def inner_of(exact: Exact, channel: Channel) -> Consensus:
    if exact.inner is not None:
        return exact.inner
    if has_one_spectrum(channel.topology) and not reducer_of(channel).sparse:
        return Chebyshev()
    return Gossip(accuracy=CONTRACTION)

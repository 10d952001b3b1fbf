"""Telling whether a user's consensus hook acts as gossip does, or may overshoot the mean."""

import torch
from torch import Tensor

from torchdec.consensus.protocol import Consensus
from torchdec.exchange import Channel
from torchdec.network import simulate
from torchdec.topology import Topology

_MODES = 256


class _Eigenbasis(Channel):
    """A channel whose columns are eigenvectors of `W`, so that a round only scales each."""

    def __init__(self, topology: Topology) -> None:
        super().__init__(simulate(topology), torch.zeros(topology.size, 1), damped=True)
        self.rounds, self._draws = 0, torch.Generator().manual_seed(0)

    @property
    def round(self) -> int:
        raise NotImplementedError("a hook that reads the round may do anything later.")

    def __call__(self, x: Tensor) -> Tensor:
        self.rounds += 1
        if self.topology.fixed:
            return -x * torch.linspace(0, min(1, self.topology.lambda_max), _MODES).to(x)
        # Each round has its own eigenvalues, and the extreme ones are the worst.
        return -x * torch.randint(2, (_MODES,), generator=self._draws, device="cpu").to(x)


def gossip_rounds(hook: Consensus, topology: Topology, like: Tensor) -> int:
    """The hook's rounds, if it is linear, keeps no state, and never overshoots; else zero."""
    responses = []
    for scale in (1e-4, -1e4):
        channel, x = _Eigenbasis(topology), like.new_full((len(like), _MODES), scale)
        try:
            responses.append(left := hook(x, channel) / scale)
            if channel.memory or not (left.min() > -1e-4 and left.max() < 1 + 1e-4):
                return 0
        except Exception:  # It needs the model's own vectors, where its errors will show.
            return 0
    return channel.rounds if torch.allclose(responses[0], responses[1], atol=1e-4) else 0

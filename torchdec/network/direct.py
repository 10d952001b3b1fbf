"""The channel of the quantized methods, which compress the very values that they send."""

import torch
from torch import Tensor

from torchdec.compression.protocol import Compressor, buffered
from torchdec.compression.trial import Trial
from torchdec.network.channel import Channel


class DirectChannel(Channel):
    """Sends `compress(x)` to every neighbour, however lossy that is.

    The noise does not fade as the nodes agree, so the method must average it out itself.
    """

    def _use(self, compressor: Compressor) -> None:
        """Go on with another compressor, as when the number of samples grows."""
        if compressor != self._compressor:
            self._compressor = buffered(compressor)
            self._open(self._width, self.round)

    def _mean(self, x: Tensor) -> Tensor:
        """One round on the complete graph: the mean of all nodes' compressed `x`."""
        return self(x) + torch.cat([lane.sent() for lane in self._lanes], dim=1)

    def _try_out(self, width: int) -> Trial:
        point = self._like.new_full((1, width), 1 / width)
        message = self._compressor.encode(point, torch.Generator(point.device))
        return Trial(message, error=0.0, fidelity=1.0)

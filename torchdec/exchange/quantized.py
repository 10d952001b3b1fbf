"""Exchanges that compress the very values that they are given, as the quantized methods need."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdec.compression import Compressor, Distortion, codec_of
from torchdec.exchange.exchange import Exchange
from torchdec.network import Communicator


class QuantizedExchange(Exchange):
    """Sends `compress(x)` to every neighbour, however lossy that is.

    The noise does not fade as the nodes agree, so the method must average it out itself.
    """

    def use(self, compressor: Compressor) -> None:
        """Go on with another compressor, as when the number of samples grows."""
        if compressor != self._compressor:
            self._compressor, self._codec = compressor, codec_of(compressor)
            self._open(self.width, self.round)

    def mean(self, x: Tensor) -> Tensor:
        """One round on the complete graph: the mean of all nodes' compressed `x`."""
        return self(x) + torch.cat([bucket.sent() for bucket in self.buckets], dim=1)

    def _measure(self, width: int) -> Distortion:
        point = self.like.new_full((1, width), 1 / width)
        message = self._codec.encode(point, torch.Generator(point.device))
        return Distortion(message, error=0.0, fidelity=1.0)


class ConstraintExchange(QuantizedExchange):
    """Gives `−Aᵀ compress(Ax − b)` in the place of `(W − I)x`."""

    idle = False

    def __init__(self, comm: Communicator, like: Tensor, compressor: Compressor | None) -> None:
        if like.shape[1] != (columns := comm.constraint.A.shape[1]):
            raise ValueError(
                f"A has {columns} columns, but the parameters have {like.shape[1]} entries in all."
            )
        if getattr(compressor, "simplex", False):
            raise ValueError("Ax − b is what gets compressed, and is not in the simplex.")
        super().__init__(comm, like, compressor)

    def __call__(self, x: Tensor) -> Tensor:
        self.check_finite(x)
        violation = self.comm.constraint.violation(x)
        if self._compressor is not None:
            self._seed_generators(self.round)
            sent = violation.to(self.like)
            message = self._codec.encode(sent, self._generators[0])
            violation = self._codec.decode(message, sent).to(violation)
        self.buckets[0].round += 1
        self.comm.stats.rounds += 1
        return -(violation @ self.comm.constraint.A).to(x)

    def resize(self, width: int, adapt: Callable[[Tensor], Tensor]) -> None:
        raise ValueError("A has no columns for more parameters. Make a new optimizer.")

    def average(self, x: Tensor) -> Tensor:
        return x

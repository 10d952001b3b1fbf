"""Gossip that compresses the very values that it is given, as the quantized methods need."""

from typing import Any

import torch
from torch import Tensor

from torchdec.compression import Compressor, Distortion
from torchdec.exchange.gossip import GossipReducer


class QuantizedReducer(GossipReducer):
    """Sends `compress(x)` to every neighbour, however lossy that is.

    The noise does not fade as the nodes agree, so the method must average it out itself.
    """

    def use(self, compressor: Compressor) -> None:
        """Go on with another compressor, as when the number of samples grows."""
        if compressor != self.wire.compressor:
            self.wire.use(compressor)
            self._open({"round": self.round})

    def mean(self, x: Tensor) -> Tensor:
        """One round on the complete graph: the mean of all nodes' compressed `x`."""
        return self(x) + torch.cat([bucket.sent() for bucket in self.buckets], dim=1)

    def _distortion(self, width: int) -> Distortion:
        point = self.wire.like.new_full((1, width), 1 / width)
        message = self.wire.codec.encode(point, torch.Generator(point.device))
        return Distortion(message, error=0.0, fidelity=1.0)


class ConstraintReducer(QuantizedReducer):
    """Gives `(W − I)x − cAᵀ(Ax − b)`. A node alone has no `W`, and compresses `Ax − b`."""

    idle = False

    def average(self, x: Tensor) -> Tensor:
        return x if self.comm.size == 1 else super().average(x)

    def _open(self, state: dict[str, Any]) -> None:
        if self.width != (columns := self.comm.constraint.A.shape[1]):
            raise ValueError(
                f"A has {columns} columns, but the parameters have {self.width} entries in all."
            )
        if self.comm.size == 1 and getattr(self.wire.compressor, "simplex", False):
            raise ValueError("Ax − b is what gets compressed, and is not in the simplex.")
        super()._open(state)

    def _reduce(self, x: Tensor) -> Tensor:
        wire, constraint = self.wire, self.comm.constraint
        wire.check_now(x)
        violation = constraint.violation(x)
        if self.comm.size > 1:
            return super()._reduce(x) - constraint.weight * (violation @ constraint.A).to(x)
        if not wire.lossless:
            wire.seed(self.round)
            message = wire.codec.encode(sent := violation.to(wire.like), wire.generators[0])
            violation = wire.codec.decode(message, sent).to(violation)
        self.buckets[0].round += 1
        self.comm.stats.rounds += 1
        return -(violation @ constraint.A).to(x)

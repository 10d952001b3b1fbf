"""Compressing a tree's chunks into rows of bytes, so that error feedback is stable."""

import math

import torch
from torch import Tensor

from torchdec.compression import Compressor, bits, codec_of, measure_distortion

# Error feedback diverges unless the error is smaller than the chunk. A compressor whose relative
# squared error on normal entries is above this one gets the best scale for each message.
_CONTRACTING = 0.45
_SCALE_BYTES = 4


class ChunkCodec:
    """Attributes: `message_bytes`, the size of one chunk's message."""

    def __init__(self, compressor: Compressor, length: int, like: Tensor) -> None:
        sample, error, _ = measure_distortion(compressor, length, like)
        self._codec, self._length, self._like = codec_of(compressor), length, like
        self._dtype, self._shape, self._bytes = sample.dtype, sample.shape[1:], sample.nbytes
        self._rescale = error > _CONTRACTING
        self.message_bytes = self._bytes + _SCALE_BYTES * self._rescale

    def take(self, x: Tensor, generators: list[torch.Generator]) -> Tensor:
        """The messages for the rows of `x`, which keeps what they leave out."""
        if self._codec.take is not None and not self._rescale:
            return self._codec.take(x)
        box = bits.to_bytes(self._codec.encode(x, generators))
        if self._rescale:
            q = self._values(box)
            scale = ((q * x).sum(1, True) / q.square().sum(1, True)).nan_to_num_(0, 0, 0)
            box = torch.cat([box, bits.to_bytes(scale.float())], dim=1)
        x.sub_(self.decode(box))
        return box

    def decode(self, box: Tensor) -> Tensor:
        """The messages' values, as a new tensor. Those of a malformed one are not finite."""
        values = self._values(box[:, : self._bytes])
        if self._rescale:
            values.mul_(bits.from_bytes(box[:, self._bytes :], torch.float32))
        return values

    def _values(self, box: Tensor) -> Tensor:
        message = box if self._dtype == torch.uint8 else bits.from_bytes(box, self._dtype)
        message = message.view(len(box), *self._shape)
        out = self._like.new_empty(len(box), self._length)
        if self._codec.entries is None:
            return self._codec.decode_into(message, out, None)
        indices, values = self._codec.entries(message, self._length, out.dtype)
        inside = indices.clamp(0, self._length - 1)
        return out.zero_().scatter_add_(1, inside, values.masked_fill(inside != indices, math.nan))

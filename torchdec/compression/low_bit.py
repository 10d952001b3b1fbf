"""Sending every entry in one, two or four bits."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdec.compression import bits
from torchdec.compression.codec import BuiltIn, Codec
from torchdec.compression.protocol import Generators, check_rows, wire_float
from torchdec.compression.quantize import BLOCK, scale_blocks

# For normal entries, the best distance between even levels, in units of their root mean square.
# From Max: Quantizing for Minimum Distortion, table II.
_SPACING = {1: 1.596, 2: 0.9957, 4: 0.3352}
# Zero lies between two levels. This keeps rounding errors around it from choosing between them.
_NUDGE = 2.0**-12


@dataclass(frozen=True)
class LowBit(BuiltIn):
    """Round each entry to the nearest of `2^bits` even levels around zero.

    Each block of 256 entries has a scale of two bytes, which is fitted by least squares. So the
    error is always smaller than the block itself, and error feedback is stable: what one message
    leaves out, the optimizer adds to the next.

    Args:
        bits: 1, 2 or 4. On normal entries, the squared error is 36%, 12% or 1.2% of theirs.

    Example:
        >>> x = torch.tensor([[1.0, -3.0, 2.0]])
        >>> LowBit(1).decode(LowBit(1).encode(x), like=x)
        tensor([[ 2., -2.,  2.]])
    """

    bits: int = 2

    def __post_init__(self) -> None:
        if type(self.bits) is not int or self.bits not in _SPACING:
            raise ValueError(f"bits must be 1, 2 or 4, but is {self.bits!r}. For 8, use Int8().")

    def encode(self, x: Tensor, generator: Generators = None) -> Tensor:
        return self._quantize(x)[0]

    def _codec(self) -> Codec:
        return super()._codec()._replace(take=self._take)

    def _quantize(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The message, and by block its levels and its scales."""
        check_rows(x)
        (k, n), half = x.shape, 2 ** (self.bits - 1)
        spare = -n % BLOCK
        blocks = (F.pad(x, (0, spare)) if spare else x).to(wire_float(x)).reshape(k, -1, BLOCK)
        spacing = torch.linalg.vector_norm(blocks, dim=2, keepdim=True)
        spacing.mul_(_SPACING[self.bits] / BLOCK**0.5)[:, -1].mul_((1 - spare / BLOCK) ** -0.5)
        levels = blocks / spacing.clamp_(min=torch.finfo(spacing.dtype).tiny)
        levels.add_(_NUDGE).floor_().clamp_(-half, half - 1)
        codes = levels.view(k, -1)[:, :n].to(torch.int8).add_(half).view(torch.uint8)
        levels.add_(0.5).view(k, -1)[:, n:].zero_()
        squares = torch.linalg.vector_norm(levels, dim=2).square_()
        products = blocks.mul_(levels) if spare else blocks * levels
        scales = products.sum(dim=2).div_(squares).bfloat16()
        return torch.cat([bits.to_bytes(scales), bits.pack(codes, self.bits)], 1), levels, scales

    def _take(self, x: Tensor) -> Tensor:
        message, levels, scales = self._quantize(x)
        x.sub_(levels.mul_(scales.to(levels.dtype)[:, :, None]).flatten(1)[:, : x.shape[1]])
        return message

    def _decode_into(self, message: Tensor, out: Tensor, scale: Tensor | None) -> Tensor:
        n = out.shape[1]
        head = 2 * -(-n // BLOCK)
        units = bits.from_bytes(message[:, :head], torch.bfloat16).to(out.dtype)
        out.copy_(bits.unpack(message[:, head:], self.bits, n, torch.uint8))
        out.sub_((2**self.bits - 1) / 2)
        return scale_blocks(out, units if scale is None else units.mul_(scale))

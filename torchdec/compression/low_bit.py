"""Sending every entry in one, two or four bits."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import lru_cache
from itertools import pairwise

import torch
from torch import Tensor

from torchdec import _checks
from torchdec.compression import bits
from torchdec.compression.blocks import ALL, Blocks, Rows, indices
from torchdec.compression.codec import BuiltIn, Codec
from torchdec.compression.protocol import Generators, check_rows, wire_float
from torchdec.compression.quantize import BLOCK

# For normal entries and a number of even levels, the best distance between them, in units of the
# root mean square. From Max: Quantizing for Minimum Distortion, table II.
_SPACING = {2: 1.596, 3: 1.224, 4: 0.9957, 15: 0.3534, 16: 0.3352}
# If zero lies between two levels, this keeps rounding errors around it from choosing between them.
_NUDGE = 2.0**-12
# Below 2, the error is still smaller than the block.
_MOST_STRETCH = 1.6
# What a small tensor travels in.
PRECISE = torch.bfloat16


@dataclass(frozen=True, repr=False)
class LowBit(BuiltIn):
    """Round each entry to the nearest of `2^bits` even levels around zero.

    Each block has a scale of two bytes, which is fitted by least squares. So the error is always
    smaller than the block itself, and error feedback is stable: what one message leaves out, the
    optimizer adds to the next. In an optimizer no block spans two tensors.

    Args:
        bits: 1, 2 or 4. On normal entries, the squared error is 36%, 12% or 1.2% of theirs.
        block: The most entries that share a scale.
        small: In an optimizer, a tensor of at most so many numbers travels in bfloat16.

    Examples:
        >>> x = torch.tensor([[1.0, -3.0, 2.0]])
        >>> LowBit(1).decode(LowBit(1).encode(x), like=x)
        tensor([[ 2., -2.,  2.]])
    """

    bits: int = 2
    block: int = field(default=BLOCK, kw_only=True)
    small: int = field(default=32, kw_only=True)

    def __post_init__(self) -> None:
        if type(self.bits) is not int or self.bits not in (1, 2, 4):
            raise ValueError(f"bits must be 1, 2 or 4, but is {self.bits!r}. For 8, use Int8().")
        _checks.whole("LowBit's block", self.block)
        _checks.whole("LowBit's small", self.small, minimum=0)

    def __repr__(self) -> str:
        """Checkpoints hold it, so later arguments show only if they are given."""
        shown = [f for f in fields(LowBit) if not f.kw_only or getattr(self, f.name) != f.default]
        words = ", ".join(f"{f.name}={getattr(self, f.name)}" for f in shown)
        return f"{type(self).__name__}({words})"

    def encode(self, x: Tensor, generator: Generators = None) -> Tensor:
        check_rows(x)
        return _plain(self.bits, self.block, x.shape[1]).encode(x)

    def _decode_into(self, message: Tensor, out: Tensor, scale: Tensor | None) -> Tensor:
        return _plain(self.bits, self.block, out.shape[1]).decode_into(message, out, scale)


class Quantizer:
    """`LowBit` on given blocks. A message has their scales, and then each entry's level.

    Args:
        keeps_zeros: Whether zero is one of the levels, which takes at least two bits.
        stretch: Least squares shrink a block. This power of that shrinking is undone, so 1 leaves
            no bias, but more noise.
    """

    def __init__(
        self, bits: int, blocks: Blocks, keeps_zeros: bool = False, stretch: float = 0.0
    ) -> None:
        self._bits, self._blocks, self._stretch = max(bits, 1 + keeps_zeros), blocks, stretch
        self._levels = 2**self._bits - keeps_zeros
        self.message_bytes = 2 * blocks.count + -(-blocks.length * self._bits // 8)

    def encode(self, x: Tensor, rows: Rows = ALL) -> Tensor:
        return self._quantize(x, rows)[0]

    def take(self, x: Tensor, rows: Rows = ALL) -> Tensor:
        """Encode, and leave in `x` what the message lacks."""
        message, levels, scales = self._quantize(x, rows)
        x.sub_(self._blocks.join(levels.mul_(scales.to(levels.dtype)[:, :, None]), rows))
        return message

    def decode_into(
        self, message: Tensor, out: Tensor, scale: Tensor | None = None, rows: Rows = ALL
    ) -> Tensor:
        blocks = self._blocks
        units = bits.from_bytes(message[:, : 2 * blocks.count], torch.bfloat16).to(out.dtype)
        codes = bits.unpack(message[:, 2 * blocks.count :], self._bits, blocks.length, torch.uint8)
        values = blocks.split(codes, rows).to(out.dtype).sub_((self._levels - 1) / 2)
        values.mul_((units if scale is None else units.mul_(scale))[:, :, None])
        return out.copy_(blocks.join(values, rows))

    def _quantize(self, x: Tensor, rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
        """The message, and by block its levels and its scales."""
        blocks, lengths = self._blocks, self._blocks.lengths(rows, x.device)
        values = blocks.split(x, rows).to(wire_float(x))
        norms = torch.linalg.vector_norm(values, dim=2)
        spacing = norms * _SPACING[self._levels]
        spacing.div_(lengths.to(spacing.dtype).sqrt_()).clamp_(min=torch.finfo(spacing.dtype).tiny)
        # The level that zero gets, and that of the lowest code.
        zero, lowest = (0.0 if self._levels % 2 else 0.5), (1 - self._levels) / 2
        levels = (values / spacing[:, :, None]).add_(_NUDGE + 0.5 - zero).floor_()
        codes = levels.clamp_(lowest - zero, -lowest - zero).to(torch.int8).add_(self._levels // 2)
        squares = torch.linalg.vector_norm(levels.add_(zero), dim=2).square_()
        squares.sub_(blocks.size - lengths, alpha=zero**2).clamp_(min=0.25)
        products = (values * levels).sum(dim=2)
        scales = products / squares
        if self._stretch:
            fidelity = products.div_(norms).square_().div_(squares).nan_to_num_(1, 1)
            scales.mul_(fidelity.pow_(-self._stretch).clamp_(1, _MOST_STRETCH))
        scales = scales.bfloat16()
        packed = bits.pack(blocks.join(codes.view(torch.uint8), rows), self._bits)
        return torch.cat([bits.to_bytes(scales), packed], dim=1), levels, scales


@lru_cache(256)
def _plain(bits: int, block: int, length: int) -> Quantizer:
    return Quantizer(bits, Blocks(length, block))


def tensors_in(columns: slice, ends: Sequence[int], small: int) -> tuple[list[int], list[int]]:
    """Where blocks must be cut, and the columns of small tensors, counted from the first column.

    `ends` are those of all tensors in the vector.
    """
    start, stop = columns.start, columns.stop
    first = bisect_right(ends, start)
    edges = [ends[first - 1] if first else 0, *ends[first : bisect_left(ends, stop) + 1]]
    cuts, precise = set[int](), list[int]()
    for begin, end in pairwise(edges):
        if end - begin > small:
            cuts |= {edge - start for edge in (begin, end) if start < edge < stop}
        else:
            precise += range(max(begin, start) - start, min(end, stop) - start)
    return sorted(cuts), precise


def fitted(
    compressor: LowBit, columns: slice, ends: Sequence[int], keeps_zeros: bool, like: Tensor
) -> tuple[Codec, int]:
    """A codec for some columns, and its messages' bytes. Small tensors come at their end."""
    cuts, precise = tensors_in(columns, ends, compressor.small)
    blocks = Blocks(columns.stop - columns.start, compressor.block, [cuts])
    quantizer = Quantizer(compressor.bits, blocks, keeps_zeros)
    small = indices(precise, like.device)
    head = quantizer.message_bytes

    def encode(x: Tensor, generator: Generators) -> Tensor:
        if not precise:
            return quantizer.encode(x)
        tail = bits.to_bytes(x.index_select(1, small).to(PRECISE))
        return torch.cat([quantizer.encode(x.index_fill(1, small, 0)), tail], dim=1)

    def decode_into(message: Tensor, out: Tensor, scale: Tensor | None) -> Tensor:
        quantizer.decode_into(message[:, :head], out, scale)
        if precise:
            tail = bits.from_bytes(message[:, head:], PRECISE).to(out.dtype)
            out.index_copy_(1, small, tail if scale is None else tail.mul_(scale))
        return out

    return Codec(encode, decode_into, bucketed=True), head + PRECISE.itemsize * len(precise)

"""Sending every entry in a few bits, relative to the size of its block."""

import math
from dataclasses import dataclass, field

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdec import _checks
from torchdec._devices import widest
from torchdec.compression import bits
from torchdec.compression.codec import BuiltIn
from torchdec.compression.protocol import Generators, check_rows, uniform, wire_float

# A norm for each block keeps one large entry from coarsening the rest, for an eighth of a bit each.
BLOCK = 256


class _Quantizer(BuiltIn):
    """A message is each block's unit, then each entry as a whole number of units."""

    def _units(self, blocks: Tensor) -> Tensor:
        raise NotImplementedError

    def _pack(self, multiples: Tensor, generator: Generators) -> Tensor:
        """Round a `[k, n]` tensor, which may be overwritten, and pack it into bytes."""
        raise NotImplementedError

    def _unpack(self, data: Tensor, out: Tensor) -> None:
        raise NotImplementedError

    def encode(self, x: Tensor, generator: Generators = None) -> Tensor:
        check_rows(x)
        k, n = x.shape
        padded = F.pad(x, (0, -n % BLOCK)) if n % BLOCK else x
        blocks = padded.to(wire_float(x)).reshape(k, -1, BLOCK)
        units = self._units(blocks)
        multiples = blocks / units.clamp(min=torch.finfo(units.dtype).tiny)
        packed = self._pack(multiples.flatten(1)[:, :n], generator)
        return torch.cat([bits.to_bytes(units), packed], 1)

    def _decode_into(self, message: Tensor, out: Tensor, scale: Tensor | None) -> Tensor:
        head = math.ceil(out.shape[1] / BLOCK) * out.element_size()
        units = bits.from_bytes(message[:, :head], out.dtype).mul_(1 if scale is None else scale)
        self._unpack(message[:, head:], out)
        return scale_blocks(out, units)


def scale_blocks(x: Tensor, units: Tensor) -> Tensor:
    """Multiply each block of each row by its unit, in place."""
    whole = x.shape[1] // BLOCK
    x[:, : whole * BLOCK].view(len(x), whole, BLOCK).mul_(units[:, :whole, None])
    x[:, whole * BLOCK :].mul_(units[:, -1:])
    return x


@dataclass(frozen=True)
class Int8(_Quantizer):
    """Round each entry to 8 bits: a multiple of 1/127 of the largest among its block of 256.

    Messages are about a quarter of float32's, and the error is too small to slow mixing.

    Examples:
        >>> x = torch.tensor([[127.0, 0.7, -3.2]])
        >>> Int8().decode(Int8().encode(x), like=x)
        tensor([[127.,   1.,  -3.]])
    """

    def _units(self, blocks: Tensor) -> Tensor:
        return _largest(blocks) / 127

    def _pack(self, multiples: Tensor, generator: Generators) -> Tensor:
        return multiples.round_().to(torch.int8).view(torch.uint8)

    def _unpack(self, data: Tensor, out: Tensor) -> None:
        out.copy_(data.view(torch.int8))


@dataclass(frozen=True)
class Dithering(_Quantizer):
    """Round each entry at random, up or down, to a multiple of `‖block‖_p / levels`.

    It is unbiased. A message is a norm for each block of 256 entries, and `⌈log₂(2 · levels + 1)⌉`
    bits an entry: 2 bits for one level, 4 for seven.

    Args:
        levels: `s`, the number of steps from zero to the norm.
        p: The norm, 1 or more. The default, the largest entry, gives the finest steps.

    Examples:
        >>> x = torch.tensor([[4.0, -2.0, 0.0]])
        >>> Dithering(2).decode(Dithering(2).encode(x), like=x)
        tensor([[ 4., -2.,  0.]])
    """

    levels: int = 7
    p: float = field(default=math.inf, kw_only=True)

    def __post_init__(self) -> None:
        if _checks.whole("levels", self.levels) > 127:
            raise ValueError(
                f"levels must be at most 127, but is {self.levels}. Use Cast for more."
            )
        if self.p != math.inf and _checks.finite("p", self.p) < 1:
            raise ValueError(f"p must be 1 or more, but is {self.p}.")

    def _units(self, blocks: Tensor) -> Tensor:
        if self.p == math.inf:
            return _largest(blocks) / self.levels
        # In float64, so that powers of tiny entries do not vanish.
        norms = torch.linalg.vector_norm(
            blocks, self.p, dim=2, keepdim=True, dtype=widest(blocks.device)
        )
        return (norms / self.levels).to(blocks.dtype)

    def _pack(self, multiples: Tensor, generator: Generators) -> Tensor:
        multiples.add_(uniform(generator, multiples, multiples.shape[1], torch.float32))
        codes = multiples.add_(self.levels).clamp_(0, 2 * self.levels).to(torch.uint8)
        return bits.pack(codes, bits.index_bits(2 * self.levels + 1))

    def _unpack(self, data: Tensor, out: Tensor) -> None:
        codes = bits.unpack(data, bits.index_bits(2 * self.levels + 1), out.shape[1], torch.uint8)
        out.copy_(codes).sub_(self.levels)


def _largest(blocks: Tensor) -> Tensor:
    return torch.maximum(blocks.amax(dim=2, keepdim=True), blocks.amin(dim=2, keepdim=True).neg_())

"""A compressor in the form that the exchange uses: many rows at once, into existing buffers."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor

from torchdec.compression.protocol import Compressor, Generators, per_row, wire_float


class Codec(NamedTuple):
    """The inside of a compressor.

    Attributes:
        decode_into: `(message, out, scale)` writes the message's value to a float32 or float64
            `out`, times the column `scale` if there is one.
        bucketed: Whether a long vector may be cut into buckets that are compressed on their own.
        cast: Whether a message is only the numbers themselves, in its own dtype.
        entries: For a sparse compressor, `(message, n, dtype)` gives its indices and values.
        repeats: Whether those may name an index twice. The values then add up.
    """

    encode: Callable[[Tensor, Generators], Tensor]
    decode_into: Callable[[Tensor, Tensor, Tensor | None], Tensor]
    bucketed: bool = False
    cast: bool = False
    entries: Callable[[Tensor, int, torch.dtype], tuple[Tensor, Tensor]] | None = None
    repeats: bool = False

    def decode(self, message: Tensor, like: Tensor) -> Tensor:
        out = torch.empty(like.shape, dtype=wire_float(like), device=like.device)
        return self.decode_into(message, out, None).to(like.dtype)


class BuiltIn:
    """One of our compressors. It implements `encode`, and `_decode_into` as `Codec` has it."""

    def encode(self, x: Tensor, generator: Generators = None) -> Tensor:
        """The message for each row of `x`, drawn from one generator, or from one for each row."""
        raise NotImplementedError

    def decode(self, message: Tensor, like: Tensor) -> Tensor:
        """The message's value, with the shape, dtype and device of `like`."""
        return self._codec().decode(message, like)

    def _codec(self) -> Codec:
        return Codec(self.encode, self._decode_into, bucketed=True)

    def _decode_into(self, message: Tensor, out: Tensor, scale: Tensor | None) -> Tensor:
        raise NotImplementedError


class Sparse(BuiltIn):
    """A compressor whose messages are a few entries. It implements `encode` and `_entries`."""

    def _entries(self, message: Tensor, n: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _decode_into(self, message: Tensor, out: Tensor, scale: Tensor | None) -> Tensor:
        indices, values = self._entries(message, out.shape[1], out.dtype)
        for index in map(int, indices.aminmax()):
            if not 0 <= index < out.shape[1]:
                raise ValueError(out_of_range(index, out.shape[1]))
        return out.zero_().scatter_add_(1, indices, values if scale is None else values * scale)


def out_of_range(index: int, n: int) -> str:
    return f"the index {index} is out of range for {n} entries."


def is_built_in(compressor: object) -> TypeGuard[BuiltIn]:
    return isinstance(compressor, BuiltIn) and type(compressor).__module__.startswith("torchdec.")


def codec_of(compressor: Compressor) -> Codec:
    """The codec of any compressor. A user's subclass of one of ours keeps its own overrides."""
    if is_built_in(compressor):
        return compressor._codec()  # noqa: SLF001
    methods = [getattr(compressor, name, None) for name in ("encode", "decode")]
    if isinstance(compressor, type | str) or not all(map(callable, methods)):
        raise ValueError(
            "compressor must be an object with encode(x, generator) and decode(message, like), "
            f"such as torchdec.PPS(fraction=0.05), but is {compressor!r}."
        )
    return Codec(partial(_encode_rows, compressor), partial(_decode_checked, compressor))


def _encode_rows(compressor: Compressor, x: Tensor, generator: Generators) -> Tensor:
    """A user's compressor sees one row at a time, with that row's generator."""
    rows = zip(x.split(1), per_row(generator, len(x)), strict=True)
    messages = [compressor.encode(row, own) for row, own in rows]
    if not all(isinstance(m, Tensor) and m.shape[:1] == (1,) for m in messages):
        raise ValueError("a compressor's encode() must return one tensor, with a row per node.")
    if any(message.shape != messages[0].shape for message in messages):
        raise ValueError("a compressor's messages must have a length that no value changes.")
    return torch.cat(messages)


def _decode_checked(
    compressor: Compressor, message: Tensor, out: Tensor, scale: Tensor | None
) -> Tensor:
    value = compressor.decode(message, out)
    if not isinstance(value, Tensor) or value.shape != out.shape:
        raise ValueError("a compressor's decode() must return a tensor shaped like `like`.")
    return out.copy_(value) if scale is None else out.copy_(value).mul_(scale)

"""What a compressor is."""

from collections.abc import Sequence
from typing import Protocol, TypeAlias

import torch
from torch import Tensor

Generators: TypeAlias = torch.Generator | Sequence[torch.Generator] | None


class Compressor(Protocol):
    """Turns each row of a `[k, n]` tensor into a shorter message, and back.

    A message is one tensor with a row per node. Its dtype and length may depend on `n` and on
    the input's dtype, but not on the values. `decode` must be deterministic, since both ends of
    an edge decode the same message and must agree on the result.

    The optimizer tries a compressor on a random vector when it is made, and chooses from the
    error how to use it safely, so no other setting has to change.

    Example:
        >>> class Signs:
        ...     def encode(self, x, generator):
        ...         return x.sign().to(torch.int8)
        ...
        ...     def decode(self, message, like):
        ...         return message.to(like.dtype)
    """

    def encode(self, x: Tensor, generator: torch.Generator | None, /) -> Tensor:
        """The message for `x`. Drawing from `generator` alone makes runs repeat and resume."""

    def decode(self, message: Tensor, like: Tensor, /) -> Tensor:
        """The message's value, with the shape, dtype and device of `like`."""


class Buffered:
    """A compressor with forms of `decode` that write to existing buffers.

    The built-in compressors override those that they can do faster.
    """

    def encode(self, x: Tensor, generator: Generators = None) -> Tensor:
        raise NotImplementedError

    def decode(self, message: Tensor, like: Tensor) -> Tensor:
        raise NotImplementedError

    @property
    def _piecewise(self) -> bool:
        """Whether a long vector may be cut into chunks that are compressed on their own."""
        return False

    def _decode_into(self, message: Tensor, scratch: Tensor) -> Tensor:
        """The message's value, to be read only. It may or may not be in `scratch`."""
        return self.decode(message, scratch)

    def _decode_scaled(self, message: Tensor, scale: Tensor, out: Tensor) -> Tensor:
        """Write the message's value, times the column `scale`, to `out`."""
        return torch.mul(self._decode_into(message, out), scale, out=out)


class _Adapter(Buffered):
    """A user's compressor. It sees one row at a time, with that row's generator."""

    def __init__(self, compressor: Compressor) -> None:
        self._compressor = compressor

    def encode(self, x: Tensor, generator: Generators = None) -> Tensor:
        rows = zip(x.split(1), _per_row(generator, len(x)), strict=True)
        messages = [self._compressor.encode(row, own) for row, own in rows]
        first = messages[0]
        if not all(isinstance(m, Tensor) and m.shape[:1] == (1,) for m in messages):
            raise ValueError("a compressor's encode() must return one tensor, with a row per node.")
        if any(message.shape != first.shape for message in messages):
            raise ValueError("a compressor's messages must have a length that no value changes.")
        return torch.cat(messages)

    def decode(self, message: Tensor, like: Tensor) -> Tensor:
        value = self._compressor.decode(message, like)
        if not isinstance(value, Tensor) or value.shape != like.shape:
            raise ValueError("a compressor's decode() must return a tensor shaped like `like`.")
        return value.to(like)


def buffered(compressor: Compressor) -> Buffered:
    """Give any compressor the buffered forms. A user's subclass keeps its own overrides."""
    if isinstance(compressor, Buffered) and type(compressor).__module__.startswith("torchdec."):
        return compressor
    methods = [getattr(compressor, name, None) for name in ("encode", "decode")]
    if isinstance(compressor, type | str) or not all(map(callable, methods)):
        raise ValueError(
            "compressor must be an object with encode(x, generator) and decode(message, like), "
            f"such as torchdec.PPS(fraction=0.05), but is {compressor!r}."
        )
    return _Adapter(compressor)


def _per_row(generator: Generators, rows: int) -> Sequence[torch.Generator | None]:
    if generator is None or isinstance(generator, torch.Generator):
        return [generator] * rows
    if len(generator) != rows:
        raise ValueError(
            f"there are {len(generator)} generators for {rows} rows. Pass one, or one a row."
        )
    return generator


def uniform(generator: Generators, like: Tensor, count: int, dtype: torch.dtype) -> Tensor:
    """`count` draws from `[0, 1)` for each row of `like`."""
    rows = [
        torch.rand(count, generator=g, dtype=dtype, device=like.device if g is None else g.device)
        for g in _per_row(generator, len(like))
    ]
    return torch.stack(rows).to(like.device)


def check_rows(x: Tensor) -> None:
    if x.dim() != 2 or not x.numel() or not x.is_floating_point():
        raise ValueError(
            f"a compressor takes floats of shape [nodes, n], but got {x.dtype} of shape "
            f"{list(x.shape)}. Use x.reshape(1, -1) for a single vector."
        )

"""What a compressor is."""

from collections.abc import Sequence
from typing import Protocol, TypeAlias

import torch
from torch import Tensor

from torchdec import _checks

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
    """A compressor that decodes into existing buffers, as the built-in ones do.

    A subclass implements `encode` and `_decode_scaled`. Buffers are float32 or float64.
    """

    def encode(self, x: Tensor, generator: Generators = None) -> Tensor:
        """The message for each row of `x`, drawn from one generator, or from one for each row."""
        raise NotImplementedError

    def decode(self, message: Tensor, like: Tensor) -> Tensor:
        """The message's value, with the shape, dtype and device of `like`."""
        out = torch.empty(like.shape, dtype=wire_float(like), device=like.device)
        return self._decode_into(message, out).to(like.dtype)

    @property
    def _piecewise(self) -> bool:
        """Whether a long vector may be cut into chunks that are compressed on their own."""
        return False

    def _decode_into(self, message: Tensor, out: Tensor) -> Tensor:
        return self._decode_scaled(message, out.new_ones(1, 1), out)

    def _decode_scaled(self, message: Tensor, scale: Tensor, out: Tensor) -> Tensor:
        """Write the message's value, times the column `scale`, to `out`."""
        raise NotImplementedError


class Scattered(Buffered):
    """A compressor whose messages are a few entries. It implements `encode` and `_entries`."""

    # Whether a message may name an index twice.
    _REPEATS = False

    def _entries(self, message: Tensor, n: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Indices and values, with a row for each message. Values at one index add up."""
        raise NotImplementedError

    def _checked_entries(
        self, message: Tensor, n: int, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor]:
        """As `_entries`, for a message from elsewhere. On a GPU, a bad index would be fatal."""
        indices, values = self._entries(message, n, dtype)
        for index in map(int, indices.aminmax()):
            if not 0 <= index < n:
                raise ValueError(f"the index {index} is out of range for {n} entries.")
        return indices, values

    def _decode_scaled(self, message: Tensor, scale: Tensor, out: Tensor) -> Tensor:
        indices, values = self._checked_entries(message, out.shape[1], out.dtype)
        return out.zero_().scatter_add_(1, indices, values * scale)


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

    def _decode_scaled(self, message: Tensor, scale: Tensor, out: Tensor) -> Tensor:
        return torch.mul(self.decode(message, out), scale, out=out)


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
    return (torch.stack(rows) if len(rows) > 1 else rows[0][None]).to(like.device)


def wire_float(x: Tensor) -> torch.dtype:
    """The dtype in which norms and entries of `x` travel."""
    return torch.promote_types(x.dtype, torch.float32)


def check_amount(kind: str, name: str, count: int | None, fraction: float | None) -> None:
    if (count is None) == (fraction is None):
        raise ValueError(f"{kind} takes exactly one of {name}= and fraction=.")
    if count is not None:
        _checks.whole(name, count)
    elif _checks.positive("fraction", fraction) > 1:
        raise ValueError(f"fraction must be at most 1, but is {fraction}. 5% is 0.05.")


def check_rows(x: Tensor) -> None:
    if x.dim() != 2 or not x.numel() or not x.is_floating_point():
        raise ValueError(
            f"a compressor takes floats of shape [nodes, n], but got {x.dtype} of shape "
            f"{list(x.shape)}. Use x.reshape(1, -1) for a single vector."
        )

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

    def encode(self, x: Tensor, generator: Generators, /) -> Tensor:
        """The message for `x`. An optimizer passes a seeded generator, or a list with one a row."""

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

    def _add_decoded(self, message: Tensor, scale: Tensor, total: Tensor) -> None:
        """Add the message's value, times the `[k, 1]` column `scale`, to `total`."""
        total.add_(self.decode(message, total) * scale)


class _Adapter(Buffered):
    def __init__(self, compressor: Compressor) -> None:
        self._compressor = compressor

    def encode(self, x: Tensor, generator: Generators = None) -> Tensor:
        return self._compressor.encode(x, generator)

    def decode(self, message: Tensor, like: Tensor) -> Tensor:
        return self._compressor.decode(message, like)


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


def uniform(generator: Generators, like: Tensor, count: int, dtype: torch.dtype) -> Tensor:
    """`count` draws from `[0, 1)` for each row of `like`."""
    if generator is None:
        return torch.rand(len(like), count, dtype=dtype, device=like.device)
    if isinstance(generator, torch.Generator):
        generator = [generator] * len(like)
    if len(generator) != len(like):
        raise ValueError(
            f"there are {len(generator)} generators for {len(like)} rows. Pass one, or one a row."
        )
    rows = [torch.rand(count, generator=g, dtype=dtype, device=g.device) for g in generator]
    return torch.stack(rows).to(like.device)


def check_rows(x: Tensor) -> None:
    if x.dim() != 2 or not x.numel() or not x.is_floating_point():
        raise ValueError(
            f"a compressor takes floats of shape [nodes, n], but got {x.dtype} of shape "
            f"{list(x.shape)}. Use x.reshape(1, -1) for a single vector."
        )

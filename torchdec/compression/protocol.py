"""What a compressor is, and the checks and random draws that ours share."""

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

    Examples:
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


def per_row(generator: Generators, rows: int) -> Sequence[torch.Generator | None]:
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
        for g in per_row(generator, len(like))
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

"""Sending a narrower float."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.compression.codec import BuiltIn, Codec
from torchdec.compression.protocol import Generators

_DTYPES = (torch.bfloat16, torch.float16, torch.float32, torch.float64)


@dataclass(frozen=True)
class Cast(BuiltIn):
    """Round each number to `dtype`. With `torch.bfloat16`, float32 messages are halved.

    Only the messages are rounded. Both ends of an edge use the same rounded values, so the
    nodes' mean keeps its full precision.

    Examples:
        >>> x = torch.tensor([[1.0, 3.14159]])
        >>> cast = Cast(torch.bfloat16)
        >>> cast.decode(cast.encode(x), like=x)
        tensor([[1.0000, 3.1406]])
    """

    dtype: torch.dtype

    def __post_init__(self) -> None:
        if self.dtype not in _DTYPES:
            names = ", ".join(map(str, _DTYPES))
            raise ValueError(f"Cast takes one of {names}, but got {self.dtype!r}.")

    def encode(self, x: Tensor, generator: Generators = None) -> Tensor:
        return x.to(self.dtype, copy=True)

    def decode(self, message: Tensor, like: Tensor) -> Tensor:
        return message.to(like)

    def _codec(self) -> Codec:
        return Codec(self.encode, self._decode_into, bucketed=True, cast=True)

    def _decode_into(self, message: Tensor, out: Tensor, scale: Tensor | None) -> Tensor:
        return out.copy_(message) if scale is None else out.copy_(message).mul_(scale)

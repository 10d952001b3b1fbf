"""Packing of integers and floats into bytes."""

import torch
import torch.nn.functional as F
from torch import Tensor


def index_bits(n: int) -> int:
    """`⌈log₂ n⌉`, the bits of an index into `n` entries."""
    return (n - 1).bit_length()


def pack(values: Tensor, bits: int) -> Tensor:
    """Pack `[k, count]` integers below `2^bits` into `[k, ⌈count · bits / 8⌉]` bytes.

    The whole low bytes of all values come first, a plane for each byte. The bits that are left
    follow, with eight values filling that many bytes.
    """
    k, count = values.shape
    planes, spare = divmod(bits, 8)
    parts = [(values >> 8 * plane).to(torch.uint8) for plane in range(planes)]
    high = F.pad(values >> 8 * planes, (0, -count % 8)).view(k, -1, 8)
    words = (high << spare * torch.arange(8, device=values.device)).sum(dim=2, keepdim=True)
    spread = (words >> 8 * torch.arange(spare, device=values.device)).to(torch.uint8)
    return torch.cat([*parts, spread.flatten(1)[:, : -(-count * spare // 8)]], dim=1)


def unpack(data: Tensor, bits: int, count: int) -> Tensor:
    """The inverse of `pack`, as int64."""
    planes, spare = divmod(bits, 8)
    groups = -(-count // 8)
    rest = data[:, planes * count :]
    spread = F.pad(rest, (0, groups * spare - rest.shape[1])).view(len(data), groups, spare)
    words = (spread.long() << 8 * torch.arange(spare, device=data.device)).sum(2, keepdim=True)
    high = (words >> spare * torch.arange(8, device=data.device)) & ((1 << spare) - 1)
    values = high.flatten(1)[:, :count]
    for plane in reversed(range(planes)):
        values = torch.add(data[:, plane * count : (plane + 1) * count], values, alpha=256)
    return values


def to_bytes(x: Tensor) -> Tensor:
    """The bytes of each row of a `[k, count]` tensor. A view, if `x` is contiguous."""
    return x.reshape(-1).view(torch.uint8).view(len(x), -1)


def from_bytes(data: Tensor, dtype: torch.dtype) -> Tensor:
    """The inverse of `to_bytes`. It copies, so `data` may lie at any offset of a message."""
    return data.reshape(-1).clone().view(dtype).view(len(data), -1)

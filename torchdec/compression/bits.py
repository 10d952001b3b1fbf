"""Packing of integers and floats into bytes."""

import torch
import torch.nn.functional as F
from torch import Tensor


def index_bits(n: int) -> int:
    """`⌈log₂ n⌉`, the bits of an index into `n` entries."""
    return (n - 1).bit_length()


def pack(values: Tensor, bits: int) -> Tensor:
    """Pack `[k, count]` integers below `2^bits` into `[k, ⌈count · bits / 8⌉]` bytes.

    The whole low bytes of all values come first, a plane for each byte. The spare bits follow.
    """
    planes, spare = divmod(bits, 8)
    parts = [(values >> 8 * plane).to(torch.uint8) for plane in range(planes)]
    if spare or not parts:
        parts.append(_pack_small((values >> 8 * planes) if planes else values, spare))
    return torch.cat(parts, dim=1)


def unpack(data: Tensor, bits: int, count: int, dtype: torch.dtype = torch.int64) -> Tensor:
    """The inverse of `pack`."""
    planes, spare = divmod(bits, 8)
    values = _unpack_small(data[:, planes * count :], spare, count).to(dtype)
    for plane in reversed(range(planes)):
        values = (values << 8).add_(data[:, plane * count : (plane + 1) * count])
    return values


def _pack_small(values: Tensor, bits: int) -> Tensor:
    k, count = values.shape
    if bits in (1, 2, 4):
        # Slices of the row share each byte, which keeps all the work in long uint8 vectors.
        slices = F.pad(values.to(torch.uint8), (0, -count % (8 // bits))).view(k, 8 // bits, -1)
        packed = slices[:, 0].clone()
        for i in range(1, 8 // bits):
            packed.add_(slices[:, i], alpha=1 << i * bits)
        return packed
    # Eight values fill `bits` bytes.
    groups = F.pad(values.long(), (0, -count % 8)).view(k, -1, 8)
    words = (groups << bits * torch.arange(8, device=values.device)).sum(dim=2, keepdim=True)
    spread = (words >> 8 * torch.arange(bits, device=values.device)).to(torch.uint8)
    return spread.flatten(1)[:, : -(-count * bits // 8)]


def _unpack_small(data: Tensor, bits: int, count: int) -> Tensor:
    if bits == 0:
        return data.new_zeros(len(data), count)
    if bits in (1, 2, 4):
        shifts = torch.arange(0, 8, bits, dtype=data.dtype, device=data.device)
        spread = (data[:, None] >> shifts[:, None]).flatten(1)
    else:
        groups = -(-count // 8)
        padded = F.pad(data, (0, groups * bits - data.shape[1])).view(len(data), groups, bits)
        words = (padded.long() << 8 * torch.arange(bits, device=data.device)).sum(2, keepdim=True)
        spread = (words >> bits * torch.arange(8, device=data.device)).flatten(1)
    return spread[:, :count] & ((1 << bits) - 1)


def to_bytes(x: Tensor) -> Tensor:
    """The bytes of each row of a `[k, count]` tensor. A view, if `x` is contiguous."""
    return x.contiguous().view(-1).view(torch.uint8).view(len(x), -1)


def from_bytes(data: Tensor, dtype: torch.dtype) -> Tensor:
    """The inverse of `to_bytes`. It copies, so `data` may lie at any offset of a message."""
    return data.reshape(-1).clone().view(dtype).view(len(data), -1)

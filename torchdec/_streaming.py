"""Moving a state's tensors a part at a time, so that no second copy of it is ever held."""

import copy
import ctypes
import mmap
import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

_PART = 1 << 18
# The attribute that says of a tensor that it may be taken over, or that it is mapped from a file.
_ORIGIN, _SPARE, _MAPPED = "_torchdec_origin", "spare", "mapped"


def parts(*tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Matching views of tensors of one shape. A mapped part leaves memory once it has been used."""
    first = tensors[0]
    if first.numel() <= _PART:
        yield tensors
        return
    # Along the axis of the longest steps, a part lies together in memory.
    axis = max(range(first.dim()), key=lambda axis: first.stride(axis) * (first.shape[axis] > 1))
    length = max(1, _PART * first.shape[axis] // first.numel())
    for views in zip(*(tensor.split(length, axis) for tensor in tensors), strict=True):
        inner = views[0].numel() > _PART and views[0].shape != first.shape
        yield from parts(*views) if inner else [views]
        for tensor, view in zip(tensors, views, strict=True):
            release(tensor, view)


def swap(a: Tensor, b: Tensor) -> None:
    for first, second in parts(a, b):
        kept = first.clone()
        first.copy_(second)
        second.copy_(kept)


def one_value(tensor: Tensor) -> bool:
    """Whether a single number stands for all of its entries, and so takes no memory."""
    return tensor.layout == torch.strided and tensor.numel() > 1 and not any(tensor.stride())


def zeros_like(tensor: Tensor) -> Tensor:
    """Zeros that take no memory, and cannot be written to."""
    return tensor.new_zeros(()).expand(tensor.shape)


def spare(tensor: Tensor) -> Tensor:
    """Let `pour` take it over, since no one else will write to it."""
    setattr(tensor, _ORIGIN, _SPARE)
    return tensor


def mapped(tensor: Tensor) -> Tensor:
    """Say that it is an unchanged part of a file that has been mapped into memory."""
    setattr(tensor, _ORIGIN, _MAPPED)
    return tensor


def release(tensor: Tensor, view: Tensor) -> None:
    """If a tensor is mapped, drop a view's pages. A later read would fetch them again."""
    if getattr(tensor, _ORIGIN, None) == _MAPPED and sys.platform == "linux" and view.numel():
        span = 1 + sum((n - 1) * step for n, step in zip(view.shape, view.stride(), strict=True))
        start, page = view.data_ptr(), mmap.PAGESIZE
        first, last = start // page * page, (start + span * view.itemsize) // page * page
        sizes = ctypes.c_void_p(first), ctypes.c_size_t(last - first)
        ctypes.CDLL(None).madvise(*sizes, mmap.MADV_DONTNEED)


def walk(state: Any, change: Callable[[Tensor, Any], Any], beside: Any = None) -> Any:
    """A copy of a state, with each tensor changed. `change` also gets its like in `beside`."""
    if isinstance(state, Tensor):
        return change(state, beside)
    if isinstance(state, dict):
        others, new = beside if isinstance(beside, dict) else {}, copy.copy(state)
        for key, value in state.items():
            new[key] = walk(value, change, others.get(key))
        return new
    if type(state) in (list, tuple):
        others = dict(enumerate(beside)) if isinstance(beside, list | tuple) else {}
        return type(state)(walk(value, change, others.get(i)) for i, value in enumerate(state))
    return copy.deepcopy(state)


def on_the_host(state: Any) -> Any:
    """A copy on the CPU, each of whose tensors can be written to."""

    def copied(tensor: Tensor, _: Any) -> Tensor:
        return tensor.detach().to("cpu", copy=True) if _is_plain(tensor) else copy.deepcopy(tensor)

    return walk(state, copied)


def pour(state: Any, current: Any = None, device: torch.device | None = None) -> Any:
    """A copy of a state, in the memory of the `current` one wherever that has a tensor to match.

    New tensors are made on `device`, by default where their source is.
    """

    def poured(source: Tensor, target: Any) -> Tensor:
        place = source.device if device is None else device
        if not _is_plain(source) or source.layout != torch.strided:
            return copy.deepcopy(source).to(place)
        if not _fits(target, source):
            if one_value(source):
                return source[(0,) * source.dim()].to(place, copy=True).expand(source.shape)
            if getattr(source, _ORIGIN, None) == _SPARE and source.device == place:
                return source.detach()
            target = torch.empty_like(source, device=place, requires_grad=False)
        for theirs, ours in parts(source, target.detach()):
            ours.copy_(theirs.detach())
        release(source, source)
        return target

    return walk(state, poured, current)


def _is_plain(tensor: Tensor) -> bool:
    return not (tensor.is_quantized or hasattr(tensor, "device_mesh"))


def _fits(target: Any, source: Tensor) -> bool:
    if not (isinstance(target, Tensor) and _is_plain(target) and target.layout == torch.strided):
        return False
    alike = (target.shape, target.dtype) == (source.shape, source.dtype)
    # Small tensors may be shared, or be in use by a round that has yet to be dropped.
    return (
        alike and target.numel() > 1024 and 0 not in target.stride() and not target.is_inference()
    )

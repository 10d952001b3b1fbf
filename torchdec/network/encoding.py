"""A state as bytes, without pickle: an outline in JSON, and then the numbers of its tensors."""

import io
import json
import math
import pickle
from collections import Counter, OrderedDict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec import _streaming
from torchdec.transport import from_buffer

_CONTAINERS: dict[str, Any] = {
    kind.__name__: kind for kind in (list, tuple, set, torch.Size, dict, OrderedDict, Counter)
}
_DTYPES = {str(each): each for each in vars(torch).values() if isinstance(each, torch.dtype)}
_LENGTH_BYTES, _LARGE = 8, 1 << 16


class _Parts(list[Tensor]):
    apart: list[Tensor] | None = None


def encode(state: Any, apart: list[Tensor] | None = None) -> Tensor:
    """A state that cannot be encoded is the receiver's error, and does not stop the sender.

    If `apart` is given, the bytes of large tensors are added to that, as views and not as copies.
    """
    (parts := _Parts()).apart = apart
    text = json.dumps(_outline(state, parts)).encode()
    return torch.cat([from_buffer(len(text).to_bytes(_LENGTH_BYTES, "little") + text), *parts])


def decode(data: Tensor, may_unpickle: bool, apart: Sequence[Tensor] = ()) -> Any:
    """Raises a `ValueError`, whose words follow "its state". Large tensors are views of `apart`."""
    try:
        end = _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES].numpy().tobytes(), "little")
        outline = json.loads(data[_LENGTH_BYTES:end].numpy().tobytes())
        return _Reader(data[end:], may_unpickle, apart).read(outline)
    except pickle.UnpicklingError as error:
        raise ValueError(f"{error} Keep to tensors and plain Python values.") from error
    except (ValueError, TypeError, LookupError, RuntimeError, EOFError, OverflowError) as error:
        raise ValueError("is damaged.") from error


def _outline(value: Any, parts: _Parts) -> Any:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if value is None or type(value) in (bool, int, float, str):
        return value
    if (kind := type(value)) in _CONTAINERS.values():
        items = value.items() if isinstance(value, dict) else value
        # A module's state has attributes.
        attributes = _outline(vars(value), parts) if kind is OrderedDict else None
        return [kind.__name__, attributes, [_outline(item, parts) for item in items]]
    if isinstance(value, torch.dtype):
        return ["dtype", str(value)]
    if kind in (Tensor, torch.nn.Parameter):
        if value.is_sparse:
            value = value.coalesce()
            return ["sparse", _outline([value.indices(), value.values(), value.shape], parts)]
        if _streaming.one_value(value):
            return ["spread", _outline([value[(0,) * value.dim()], value.shape], parts)]
        if value.layout == torch.strided and not value.is_quantized:
            # Fused kernels pair entries up in the order of their memory, so that is kept.
            order = sorted(range(value.dim()), key=lambda axis: -value.stride(axis))
            form = [str(value.dtype), list(value.shape), order]
            if not value.is_meta:
                flat = value.data.resolve_conj().permute(order).contiguous().view(-1)
                data = flat.as_strided(flat.shape, [1]).view(torch.uint8)
                if parts.apart is not None and len(data) >= _LARGE:
                    parts.apart.append(data)
                    return ["apart", *form, len(parts.apart) - 1]
                parts.append(data.cpu())
            return ["tensor", *form, value.is_meta]
    try:
        torch.save(value, file := io.BytesIO())
    except (pickle.PicklingError, AttributeError, TypeError):
        return ["object", kind.__name__, 0]
    parts.append(from_buffer(file.getvalue()))
    return ["object", kind.__name__, len(parts[-1])]


class _Reader:
    def __init__(self, data: Tensor, may_unpickle: bool, apart: Sequence[Tensor]) -> None:
        self._rest, self._may_unpickle, self._apart = data, may_unpickle, apart

    def read(self, outline: Any) -> Any:
        match outline:
            case ["dtype", name]:
                return _DTYPES[name]
            case ["sparse", parts]:
                return torch.sparse_coo_tensor(*self.read(parts)[:3], check_invariants=True)
            case ["spread", parts]:
                number, shape = self.read(parts)
                return torch.as_tensor(number).expand(shape)
            case ["apart", name, shape, order, int(index)]:
                laid = self._apart[index].view(_DTYPES[name]).view([shape[axis] for axis in order])
                return _streaming.spare(laid.permute([order.index(i) for i in range(len(order))]))
            case ["tensor", name, shape, order, meta]:
                dtype, device = _DTYPES[name], "meta" if meta else "cpu"
                data = self._take(0 if meta else math.prod(shape) * dtype.itemsize)
                tensor = torch.empty_permuted(shape, order, dtype=dtype, device=device)
                if len(data):
                    tensor.as_strided([tensor.numel()], [1]).view(torch.uint8).copy_(data)
                return tensor
            case ["object", name, length]:
                return self._object(str(name), self._take(length))
            case [name, attributes, items]:
                attributes = self.read(attributes)
                items, kind = map(self.read, items), _CONTAINERS[name]
                value = kind(dict(items) if issubclass(kind, dict) else items)
                if attributes and "_metadata" in attributes:
                    vars(value)["_metadata"] = attributes["_metadata"]
                return value
            case list() | dict():
                raise TypeError
        return outline

    def _take(self, length: int) -> Tensor:
        data, self._rest = self._rest.split([length, len(self._rest) - length])
        return data

    def _object(self, name: str, data: Tensor) -> Any:
        """Within one launch, what the user has given to `add_safe_globals` travels too."""
        if not self._may_unpickle:
            raise pickle.UnpicklingError(f"holds a {name:.80}, and no site unpickles another's.")
        try:
            return torch.load(io.BytesIO(data.numpy().data), map_location="cpu", weights_only=True)
        except Exception as error:  # torch.load has no error of its own.
            flaw = f"holds a {name:.80}, which torch.load(weights_only=True) refuses."
            raise pickle.UnpicklingError(flaw) from error

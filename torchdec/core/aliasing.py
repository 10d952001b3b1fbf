"""Finding parameters that are distinct objects but share memory."""

from collections import defaultdict

import torch
from torch import Tensor

from torchdec.core.parameters import Parameters
from torchdec.core.sharding import local
from torchdec.network import Communicator


def refuse_shared_memory(parameters: Parameters, comm: Communicator) -> None:
    """Mixing would move such memory once for each parameter, and diverge.

    Views of one buffer that have no entry in common are fine.
    """
    params, model = [p for p, _, _ in parameters.trained if comm.size > 1], parameters.model
    by_storage, parts = defaultdict(list), [local(param) for param in params]
    for index, part in enumerate(parts):
        by_storage[part.untyped_storage()].append((_span(part), index))
    for views in by_storage.values():
        views.sort()
        for position, ((_, end), first) in enumerate(views):
            for (start, _), second in views[position + 1 :]:
                if start >= end:
                    break
                if _overlap(parts[first], parts[second]):
                    named = () if model is None else model.named_parameters()
                    names: dict[Tensor, str] = {param: name for name, param in named}
                    a, b = (names.get(params[i], f"trained parameter {i}") for i in (first, second))
                    raise ValueError(
                        f"{a} and {b} share memory, and each would be mixed into the other. To tie "
                        "weights, use one Parameter in both places: `b.weight = a.weight`, not "
                        "`b.weight.data = a.weight.data`."
                    )


def _span(tensor: Tensor) -> tuple[int, int]:
    """The first byte in its storage, and the one after the last."""
    first = int(tensor.storage_offset())
    last = first + sum(
        (n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True)
    )
    return first * tensor.itemsize, (last + 1) * tensor.itemsize


def _overlap(a: Tensor, b: Tensor) -> bool:
    used = torch.zeros(max(_span(a)[1], _span(b)[1]), dtype=torch.bool, device="cpu")

    def bytes_of(tensor: Tensor) -> Tensor:
        strides = [step * tensor.itemsize for step in tensor.stride()]
        return used.as_strided([*tensor.shape, tensor.itemsize], [*strides, 1], _span(tensor)[0])

    bytes_of(a).fill_(True)
    return bool(bytes_of(b).any())

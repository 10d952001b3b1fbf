"""The user's tensors as wholes: checking, describing, sharing and restoring them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torchdec.core.layout import real
from torchdec.core.sharding import local
from torchdec.network import Communicator, is_finite


def check_module(model: object) -> None:
    if not isinstance(model, nn.Module | None):
        raise ValueError(f"model must be an nn.Module, but is a {type(model).__name__}.")


def check_tensor(name: str, param: Tensor, comm: Communicator) -> None:
    if nn.parameter.is_lazy(param):
        raise ValueError(f"{name} has no shape yet. Run the lazy model once before the optimizer.")
    if param.layout != torch.strided:
        raise ValueError(f"{name} is a sparse tensor. Only gradients may be sparse.")
    if param.requires_grad and not has_rows(param, comm):
        raise _no_node_axis(name, param, comm)


def check_node_axes(model: nn.Module | None, comm: Communicator) -> None:
    """Catch a plain model in the simulator whose layers happen to be as wide as the job."""
    for name, module in model.named_modules() if comm.simulated and model is not None else ():
        weight = module._parameters.get("weight")
        if weight is not None and weight.requires_grad and weight.dim() == _plain_dims(module):
            raise _no_node_axis(f"{name}.weight".lstrip("."), weight, comm)


def _plain_dims(module: nn.Module) -> int | None:
    """The number of axes of a standard layer's weight on one node."""
    if isinstance(module, nn.modules.conv._ConvNd):
        return 2 + len(module.kernel_size)
    if isinstance(module, nn.modules.batchnorm._NormBase):
        return 1
    return 2 if type(module) is nn.Linear else None


def _no_node_axis(name: str, param: Tensor, comm: Communicator) -> ValueError:
    return ValueError(
        f"{name} has the shape {list(param.shape)}, but in the simulator parameters need a leading "
        f"node axis of length {comm.size}. Use model = network.replicate(model), or stack a "
        "copy for each node."
    )


def has_rows(tensor: Tensor, comm: Communicator) -> bool:
    """Whether each local node has its own part. Otherwise simulated nodes share the tensor."""
    return not comm.simulated or tensor.shape[:1] == (comm.size,)


def describe(tensors: list[Tensor], model: nn.Module | None, comm: Communicator) -> dict[str, str]:
    """Check the tensors, and return the words by which the ranks compare them."""
    named = [] if model is None else [*model.named_parameters(), *model.named_buffers()]
    names, words = {tensor: name for name, tensor in named}, {}
    for i, tensor in enumerate(tensors):
        check_tensor(name := names.get(tensor, f"parameter {i}"), tensor, comm)
        kind = f"{tensor.dtype} of shape {list(tensor.shape)}"
        frozen = "" if tensor.requires_grad else ", not trained"
        words[f"tensor {i} of their model"] = f"{name} ({kind}{frozen})"
    return words


def broadcast(tensors: Iterable[Tensor], comm: Communicator) -> None:
    """Give every node node 0's values."""
    tensors = [real(t.detach()) for t in tensors if local(t).numel() and has_rows(t, comm)]
    # A mask may hold infinity, so node 0 says which tensors the others may check.
    finite = comm.agree({}, [comm.simulated or is_finite(t) for t in tensors], list[bool])[0]
    tensors = [
        t for kind in (True, False) for t, f in zip(tensors, finite, strict=True) if f == kind
    ]
    packed = [t.contiguous() for t in tensors]
    comm.collectives.broadcast([t.view(len(comm.nodes), -1) for t in packed], sum(finite))
    for tensor, values in zip(tensors, packed, strict=True):
        if values is not tensor:
            assign(tensor, values)


@contextmanager
def restored(params: Iterable[Tensor], model: nn.Module | None) -> Iterator[None]:
    """Put the parameters and the model's buffers back on exit, also buffers that were replaced."""
    modules = [] if model is None else list(model.modules())
    registries = [(module._buffers, dict(module._buffers)) for module in modules]
    tensors = [*map(local, params), *([] if model is None else model.buffers())]
    saved = [tensor.detach().clone() for tensor in tensors]
    try:
        yield
    finally:
        for tensor, values in zip(tensors, saved, strict=True):
            assign(tensor.detach(), values)
        for registry, entries in registries:
            registry.update(entries)


def take_over(tensors: list[Tensor], values: list[Tensor | None], spared: set[Tensor]) -> None:
    """Copy another rank's tensors. A buffer of another size, such as a cache, stays."""
    for tensor, theirs in zip(tensors, values, strict=True):
        if theirs is not None and tensor not in spared and local(tensor).shape == theirs.shape:
            assign(local(tensor).detach(), theirs.to(tensor.device))


def assign(tensor: Tensor, values: Tensor) -> None:
    # An expanded constant cannot be written to, and has no need to be.
    if 0 not in tensor.stride() or not torch.equal(tensor, values):
        tensor.copy_(values)

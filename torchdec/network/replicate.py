"""One module that stands for a copy of a model on every simulated node."""

import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

# Layers that treat every number alike, and so need not know of the node axis.
_ELEMENTWISE = (nn.Identity, nn.ReLU, nn.LeakyReLU, nn.GELU, nn.SiLU, nn.Tanh, nn.Sigmoid)


class Replicated(nn.Module):
    """Runs a model on every node's parameters and inputs.

    Tensor arguments have a leading node axis; others go to every node. It uses `vmap`, or a loop
    over the nodes for models that `vmap` cannot run, such as LSTMs. Plain perceptrons run as
    batched products, since at their size `vmap` would cost half as much again.
    """

    _template: nn.Module

    def __init__(self, model: nn.Module, nodes: int) -> None:
        super().__init__()
        if not isinstance(model, nn.Module) or isinstance(model, Replicated):
            raise ValueError(
                f"replicate() takes one node's nn.Module, but got a {type(model).__name__}."
            )
        # deepcopy uses what the memo has in place of a copy, which also keeps ties.
        memo: dict[int, Any] = {id(b): _stack(b, nodes) for b in model.buffers()}
        for p in model.parameters():
            memo[id(p)] = nn.Parameter(_stack(p, nodes), p.requires_grad)
        template = copy.deepcopy(model, memo)
        # Sharing the registries, not holding the template as a child, keeps the model's key names.
        shared = ("_parameters", "_buffers", "_non_persistent_buffers_set", "_modules")
        self.__dict__.update({name: getattr(template, name) for name in shared}, _template=template)
        self.training = model.training
        self._nodes = nodes
        self._vectorised: dict[bool, bool] = {}

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        inputs = (args, kwargs)
        for leaf in tree_leaves(inputs):
            if isinstance(leaf, Tensor) and leaf.shape[:1] != (self._nodes,):
                raise ValueError(
                    f"an input has the shape {list(leaf.shape)}, but the simulator needs "
                    f"[{self._nodes}, batch, …]. Stack the nodes' batches along a first axis."
                )
        if len(args) == 1 and not kwargs and _is_perceptron(self._template) and args[0].dim() > 1:
            return _run_perceptron(self._template, args[0])
        self._template.training = self.training
        state: dict[str, Tensor] = dict(self.named_parameters()) | dict(self.named_buffers())
        run = self._find_out
        if self.training in self._vectorised:
            run = self._map if self._vectorised[self.training] else self._loop
        output, replaced = run(state, inputs)
        for name, buffer in replaced.items():
            owner, _, attribute = name.rpartition(".")
            setattr(self.get_submodule(owner), attribute, buffer.detach().contiguous())
        return output

    def _find_out(self, state: dict[str, Tensor], inputs: Any) -> Any:
        buffers = [(buffer, buffer.clone()) for buffer in self.buffers()]
        try:
            with _NoPadding():
                output, vectorised = self._map(state, inputs), True
        except (RuntimeError, ValueError):
            for buffer, before in buffers:
                buffer.copy_(before)
            output, vectorised = self._loop(state, inputs), False
        self._vectorised[self.training] = vectorised
        return output

    def _one(self, state: dict[str, Tensor], inputs: Any) -> Any:
        """One node's output, and the buffers that its forward() assigned anew."""
        after = dict(state)
        output = functional_call(self._template, after, *inputs)
        return output, {name: new for name, new in after.items() if new is not state[name]}

    def _map(self, state: dict[str, Tensor], inputs: Any) -> Any:
        axes = tree_map(lambda leaf: 0 if isinstance(leaf, Tensor) else None, inputs)
        return vmap(self._one, in_dims=(0, axes), randomness="different")(state, inputs)

    def _loop(self, state: dict[str, Tensor], inputs: Any) -> Any:
        def row(node: int, tensor: Tensor) -> Tensor:
            # A buffer's rows share one version counter, so updating the next node's would
            # invalidate this node's graph. `.data` gives each row its own.
            return tensor[node] if tensor.requires_grad else tensor.data[node]

        def merge(*leaves: Any) -> Any:
            return torch.stack(leaves) if isinstance(leaves[0], Tensor) else leaves[0]

        outputs = [
            self._one(*tree_map_only(Tensor, partial(row, node), (state, inputs)))
            for node in range(self._nodes)
        ]
        return tree_map(merge, *outputs)


class _NoPadding(TorchFunctionMode):
    """`vmap` joins the nodes' embeddings into one table, in which only node 0's row is padding."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is nn.functional.embedding and (kwargs or {}).get("padding_idx") is not None:
            raise ValueError("vmap mishandles padding_idx.")
        return func(*args, **(kwargs or {}))


def _is_perceptron(module: nn.Module) -> bool:
    """Whether it is built of unmodified linear and elementwise layers alone."""
    hooks = module._forward_hooks, module._forward_pre_hooks, module._backward_hooks
    if any(hooks) or module._backward_pre_hooks or "forward" in vars(module):
        return False
    if type(module) is nn.Sequential:
        return all(map(_is_perceptron, module))
    return type(module) in (nn.Linear, *_ELEMENTWISE)


def _run_perceptron(module: nn.Module, x: Tensor) -> Tensor:
    if isinstance(module, nn.Sequential):
        for layer in module:
            x = _run_perceptron(layer, x)
        return x
    if not isinstance(module, nn.Linear):
        return module(x)
    rows, weight = x.unsqueeze(1).flatten(1, -2), module.weight.mT
    y = rows @ weight if module.bias is None else torch.baddbmm(module.bias[:, None], rows, weight)
    return y.view(*x.shape[:-1], y.shape[-1])


def _stack(tensor: Tensor, nodes: int) -> Tensor:
    return torch.stack([tensor.detach()] * nodes)

"""What all decentralized optimizers share: the handshake, the loop, answers and checkpoints."""

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, NoReturn, TypeAlias, overload

import torch
from torch import Tensor, nn

from torchdec.compression import Compressor
from torchdec.consensus.plan import describe_hook
from torchdec.network import Channel, Network, connect
from torchdec.network.handshake import agree
from torchdec.optim import agreement, checkpoint, tensors
from torchdec.optim.scaling import unscaled
from torchdec.optim.workspace import Entry, Workspace
from torchdec.topology import TopologyLike

Params: TypeAlias = (
    nn.Module | Iterable[Tensor] | Iterable[tuple[str, Tensor]] | Iterable[dict[str, Any]]
)
NetworkLike: TypeAlias = "Network | TopologyLike"

_TORCH_KEYS = ("state", "param_groups")


class DecentralizedOptimizer(torch.optim.Optimizer):
    """A torch optimizer on a network.

    A method implements `_update`, and `_answer` if that is not the parameters themselves. Its
    constructor ends with `_join`.

    Attributes:
        network: The `Network`.
        steps: The number of steps so far.
    """

    # Settings of a parameter group that are code, and so stay out of checkpoints.
    _CODE_SETTINGS: tuple[str, ...] = ()

    # Tells GradScaler to call step() also after an overflow, since the neighbours wait for it.
    _step_supports_amp_scaling = True

    network: Network
    _space: Workspace

    def __init__(self, params: Params, defaults: dict[str, Any], model: nn.Module | None) -> None:
        if isinstance(params, nn.Module):
            model, params = params if model is None else model, params.parameters()
        if not isinstance(model, nn.Module | None):
            raise ValueError(f"model must be an nn.Module, but is a {type(model).__name__}.")
        if model is not None and any(
            isinstance(m, nn.parallel.DistributedDataParallel) for m in model.modules()
        ):
            warnings.warn(
                "the model is wrapped in DistributedDataParallel, whose all-reduce still runs in "
                "every backward(). Drop the wrapper: the optimizer does the communication.",
                stacklevel=3,
            )
        self.steps = 0
        self._model = model
        self._joined = False
        self._resumed = False
        self._shown: Tensor | None = None
        super().__init__(params, defaults)

    def _update(self) -> None:
        """One step of the method, on `self._space`."""
        raise NotImplementedError

    def _step(self, closure: Callable[[], Any] | None) -> Any:
        """A method that calls the closure itself replaces this, and not `_update`."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with self._stepping(), unscaled(self):
            self._update()
        return loss

    def _check_ready(self) -> None:
        self._check_outside("step()")
        self._space.channel._check_whole()

    def _answer(self) -> Tensor:
        """The local nodes' answers, as a new `[k, n]` tensor."""
        return self._space.layout.read()

    def _check_group(self, group: dict[str, Any]) -> None:
        """Raise if a parameter group's settings, with the defaults filled in, are invalid."""

    def _settings(self) -> dict[str, str]:
        """What the ranks must have in common, apart from their hooks and tensors."""
        return {}

    def _private(self) -> set[Tensor]:
        """Parameters that belong to their node alone, and stay out of the workspace."""
        return set()

    def _append_group(self, group: dict[str, Any]) -> None:
        super().add_param_group(group)

    def _torch_state(self) -> dict[str, Any]:
        return super().state_dict()

    def _load_torch_state(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(copy.deepcopy({key: state_dict[key] for key in _TORCH_KEYS}))

    @overload
    def step(self, closure: None = None) -> None: ...
    @overload
    def step(self, closure: Callable[[], Any]) -> Any: ...
    @torch._disable_dynamo
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the closure's loss if there is one. Every node calls it."""
        self._check_ready()
        return self._step(closure)

    def solution(self) -> AbstractContextManager[None]:
        """A context in which the parameters hold this node's answer. It does not communicate.

        The parameters and the model's buffers are restored on exit.
        """
        return self._showing(mean=False)

    def averaged(self) -> AbstractContextManager[None]:
        """A context in which the parameters hold the mean of all nodes' answers.

        Every node must enter it. If the optimizer was given a module, float buffers such as
        BatchNorm's statistics are averaged too. All is restored on exit, and training goes on as
        if nothing had happened.
        """
        return self._showing(mean=True)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. Every node calls it at the same step, and gets node 0's values."""
        self._check_outside("add_param_group()")
        self._check_group(self.defaults | param_group)
        self._append_group(param_group)
        if not self._joined:
            return
        try:
            self._admit(self._unplaced(), self._public(self.param_groups[-1]["params"]))
        except ValueError:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """A copy of the local nodes' state, for `torch.save`. It does not communicate."""
        self._check_outside("the optimizer's state_dict()")
        state = self._torch_state()
        for group in state["param_groups"]:
            for key in self._CODE_SETTINGS:
                del group[key]
        own = {"format": checkpoint.FORMAT, "identity": self._identity(), "steps": self.steps}
        own |= {"nodes": list(self.network.nodes), **self._space.state_dict()}
        return copy.deepcopy(state) | {"torchdec": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from this node's own `state_dict()`. It does not communicate."""
        self._check_outside("load_state_dict()")
        saved = checkpoint.check_fit(state_dict, self.network.nodes, self._identity())
        code = [{key: group[key] for key in self._CODE_SETTINGS} for group in self.param_groups]
        self._load_torch_state(state_dict)
        for group, settings in zip(self.param_groups, code, strict=True):
            group.update(settings)
        entries = self._entries()
        self._space.load_state_dict(saved, entries)
        # torch has cast the per-parameter state to each parameter's dtype, which may be bf16.
        for index, values in state_dict["state"].items():
            loaded = self.state[entries[index][0]]
            for key, value in values.items():
                if isinstance(value, Tensor) and value.dtype != loaded[key].dtype:
                    loaded[key] = value.to(loaded[key].device, copy=True)
        self.steps = saved["steps"]
        self._resumed = True

    def __getstate__(self) -> NoReturn:
        raise RuntimeError(
            "a decentralized optimizer holds connections, and cannot be pickled or copied. "
            "Save its state_dict()."
        )

    def _join(
        self,
        network: NetworkLike,
        method: str,
        open_channel: Callable[[Network, Tensor], Channel],
        compressor: Compressor | None,
        hook: Any = None,
        extra: Any = None,
    ) -> list[Any]:
        """Shake hands with the other ranks, and return every rank's JSON value `extra`."""
        entries = self._entries()
        if not isinstance(network, Network):
            network = connect(network, device=entries[0][0].device if entries else "cpu")
        self.network, self._method = network, method
        self._hook_name, self._compressor_name = describe_hook(hook), describe_hook(compressor)
        shared = [param for param, _, _ in entries]
        if self._model is not None:
            shared = list(
                dict.fromkeys([*shared, *self._model.parameters(), *self._model.buffers()])
            )
        shared = self._public(shared)
        extras = self._handshake(shared, extra)
        if self._model is not None:
            tensors.check_model(self._model, network)
        if not (trained := self._trained()):
            raise ValueError(
                "no shared parameter requires a gradient, so there is nothing to train."
            )
        self._space = Workspace(trained, len(network.nodes), partial(open_channel, network))
        agreement.share(self._space, self.network, shared, first_column=0)
        self._joined = True
        return extras

    def _admit(self, entries: list[Entry], shared: list[Tensor]) -> None:
        """Start training more parameters."""
        self._handshake(shared)
        first_column = self._space.layout.width
        self._space.grow(entries)
        agreement.share(self._space, self.network, shared, first_column)

    def _handshake(self, shared: list[Tensor], extra: Any = None) -> list[Any]:
        names = {} if self._model is None else _names(self._model)
        setup = {
            "their method": self._method,
            "their consensus or penalty": self._hook_name,
            "their compressor": self._compressor_name,
            **self._settings(),
        }
        for i, tensor in enumerate(shared):
            name = names.get(tensor, f"parameter {i}")
            tensors.check_tensor(name, tensor, self.network)
            setup[f"tensor {i} of their model"] = tensors.describe(name, tensor)
        setup["their groups' sizes"] = str([len(group["params"]) for group in self.param_groups])
        return agree(self.network._links.gather, setup, extra)

    @contextmanager
    def _stepping(self) -> Iterator[None]:
        """A context for one step, in which the layout stands for the parameters."""
        with torch.no_grad():
            if self._resumed:
                agreement.rejoin(self._space, self.network, self.steps)
                self._resumed = False
            if thawed := self._unplaced():
                self._admit(thawed, [param for param, _, _ in thawed])
            self._space.layout.pull()
            if self.steps == 0:
                agreement.reanchor(self._space, self.network)
            yield
            self._space.layout.push()
        self.steps += 1

    def _entries(self) -> list[Entry]:
        groups = enumerate(self.param_groups)
        owners = {param: index for index, group in groups for param in group["params"]}
        return [(param, i, group) for i, (param, group) in enumerate(owners.items())]

    def _unplaced(self) -> list[Entry]:
        """Parameters that need training but are not in the layout: new, or no longer frozen."""
        placed = {slot.index for slot in self._space.layout.slots}
        return [entry for entry in self._trained() if entry[1] not in placed]

    def _trained(self) -> list[Entry]:
        private = self._private()
        entries = (entry for entry in self._entries() if entry[0] not in private)
        return [entry for entry in entries if is_trained(entry[0])]

    def _public(self, candidates: list[Tensor]) -> list[Tensor]:
        private = self._private()
        return [tensor for tensor in candidates if tensor not in private]

    def _identity(self) -> dict[str, Any]:
        """What gives a checkpoint's numbers their meaning."""
        channel = self._space.channel
        return {
            "number of nodes": self.network.size,
            "method": self._method,
            "parameters' shapes": [list(param.shape) for param, _, _ in self._entries()],
            "precision": str(self._space.layout.like.dtype),
            "compressor": self._compressor_name,
            "graph": self.network.topology._describe() if channel._references else None,
        }

    def _check_outside(self, call: str) -> None:
        if self._shown is not None:
            raise RuntimeError(
                f"{call} was called inside solution() or averaged(), where the parameters are "
                "only borrowed. Call it after the `with` block."
            )

    @contextmanager
    def _showing(self, mean: bool) -> Iterator[None]:
        layout, outer = self._space.layout, self._shown
        with tensors.restored((slot.param for slot in layout.slots), self._model):
            with torch.no_grad():
                if outer is None:
                    layout.pull()
                own = self._answer() if outer is None else outer
                shown = own.clone() if mean else own
                if mean:
                    tensors.average(shown, self._model, self.network)
                layout.show(shown)
            self._shown = own
            try:
                yield
            finally:
                self._shown = outer


def is_trained(param: Tensor) -> bool:
    return param.requires_grad and param.numel() > 0


def _names(model: nn.Module) -> dict[Tensor, str]:
    return {tensor: name for name, tensor in [*model.named_parameters(), *model.named_buffers()]}

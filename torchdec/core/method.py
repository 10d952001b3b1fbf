"""The base of all decentralized optimizers."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NoReturn, TypeAlias, overload

import torch
from torch import Tensor, nn

from torchdec.compression import Compressor
from torchdec.consensus import Plan, checked_result, describe_hook
from torchdec.core import model_tensors, sync
from torchdec.core.grad_scaler import unscaled
from torchdec.core.state_dict import FORMAT, check_fit
from torchdec.core.workspace import Entry, Workspace, is_trained
from torchdec.exchange import Exchange, channel_for, open_exchange
from torchdec.network import Communicator, Network, NetworkLike, communicator_of, connect

Params: TypeAlias = (
    nn.Module | Iterable[Tensor] | Iterable[tuple[str, Tensor]] | Iterable[dict[str, Any]]
)


class Method(torch.optim.Optimizer):
    """The base of a decentralized method. A subclass writes `update`, and gets the rest.

    That is the handshake, which gives every node node 0's parameters; the simulator; compression;
    `averaged()`; and checkpoints that resume to the bit.

    Args:
        params: A module, parameters, or parameter groups.
        network: A `Network`, or a topology to `connect` with.
        compressor: Makes the messages smaller.
        channels: A name for each vector that the method sends. Call the parameters' `"x"`.

    Attributes:
        channels: The `Channel` of each name. `self.channels[name](v)` is one round of `(W − I)v`.
            Each has its own compressor state, which relies on `v` changing slowly.
        memory: A dict that is checkpointed, for tensors and plain Python values.
        network: The `Network`.
        steps: The number of steps so far.

    Example:
        >>> class DecentralizedSGD(Method):
        ...     def update(self, x, grad):
        ...         return x + self.channels["x"](x) - 0.1 * grad
        >>> DecentralizedSGD(nn.Linear(2, 1), network="ring").step()
    """

    # Our own methods may set these before they call the constructor: their name in checkpoints,
    # the groups' defaults, the module, their hooks, and the local nodes' constants, which the
    # handshake replaces by all nodes'.
    _method_name = ""
    _group_defaults: Mapping[str, Any] = {}
    _model: nn.Module | None = None
    _plan: Plan | None = None
    _constants: Mapping[str, list[float]] = {}
    # Tells GradScaler to call step() also after an overflow, since the neighbours wait for it.
    _step_supports_amp_scaling = True

    def __init__(
        self,
        params: Params,
        *,
        network: NetworkLike,
        compressor: Compressor | None = None,
        channels: Sequence[str] = ("x",),
    ) -> None:
        if not channels or isinstance(channels, str) or len(set(channels)) < len(channels):
            raise ValueError(f'channels must be distinct names, as ("x", "y"), not {channels!r}.')
        if isinstance(params, nn.Module):
            self._model = params if self._model is None else self._model
            params = params.parameters()
        model_tensors.check_module(self._model)
        self.steps, self._compressor, self._channel_names = 0, compressor, list(channels)
        self._joined = self._resumed = False
        self._shown: Tensor | None = None
        self._make_groups(params)
        self._join(network)
        self.channels = {name: channel_for(e) for name, e in self._space.exchanges.items()}

    @property
    def memory(self) -> dict[str, Any]:
        return self._space.memory

    @memory.setter
    def memory(self, memory: dict[str, Any]) -> None:
        self._space.memory = memory

    def update(self, x: Tensor, grad: Tensor) -> Tensor:
        """The next parameters. `step()` calls this, and every node must take the same rounds.

        Both arguments are new `[k, n]` tensors, with a row for each local node that holds its
        trained parameters end to end. A missing gradient is zero.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define update(x, grad).")

    def _update_in_place(self) -> None:
        """A method that works in place replaces this, and not `update`."""
        layout = self._space.layout
        x = layout.read()
        layout.write(checked_result(self.update, self.update(x, layout.gradient()), x))

    def _open_exchange(self, channel: str, comm: Communicator, like: Tensor) -> Exchange:
        if self._plan is not None:
            return self._plan.open(comm, like)
        return open_exchange(comm, like, self._compressor, precise=True)

    def _make_groups(self, params: Any) -> None:
        super().__init__(params, dict(self._group_defaults))

    def _take_step(self, closure: Callable[[], Any] | None) -> Any:
        """A method that calls the closure itself replaces this, and not `_update_in_place`."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with self._stepping(), unscaled(self):
            self._update_in_place()
        return loss

    def _check_ready(self) -> None:
        self._check_outside("step()")
        self._space.raise_if_failed()

    def _answer(self) -> Tensor:
        """The local nodes' answers, as a new `[k, n]` tensor."""
        return self._space.layout.read()

    def _check_group(self, group: dict[str, Any]) -> None:
        """Raise if a parameter group's settings, with the defaults filled in, are invalid."""

    def _shared_settings(self) -> dict[str, str]:
        """What the ranks must have in common, apart from their hooks and tensors."""
        return {}

    def _private(self) -> set[Tensor]:
        """Parameters that belong to their node alone, and stay out of the workspace."""
        return set()

    def _prepare_for(self, saved: dict[str, Any]) -> None:
        """Get ready to load a workspace's state."""

    def _torch_optimizer(self) -> Any:
        """Who keeps the groups and the per-parameter state."""
        return super()

    @overload
    def step(self, closure: None = None) -> None: ...
    @overload
    def step(self, closure: Callable[[], Any]) -> Any: ...
    @torch._disable_dynamo
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the closure's loss if there is one. Every node calls it."""
        self._check_ready()
        return self._take_step(closure)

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
        self._torch_optimizer().add_param_group(param_group)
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
        state = self._torch_optimizer().state_dict()
        for group in state["param_groups"]:
            if "prox" in self._group_defaults:
                del group["prox"]  # It is code, which stays out of checkpoints.
        own = {"format": FORMAT, "identity": self._identity(), "steps": self.steps}
        own |= {"nodes": list(self.network.nodes), **self._space.state_dict()}
        return copy.deepcopy(state) | {"torchdec": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from this node's own `state_dict()`. It does not communicate."""
        self._check_outside("load_state_dict()")
        saved = check_fit(state_dict, self.network.nodes, self._identity())
        proxes = [group["prox"] for group in self.param_groups if "prox" in self._group_defaults]
        theirs = {key: value for key, value in state_dict.items() if key != "torchdec"}
        self._torch_optimizer().load_state_dict(copy.deepcopy(theirs))
        for group, prox in zip(self.param_groups, proxes, strict=False):
            group["prox"] = prox
        entries = self._entries()
        self._prepare_for(saved)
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

    def _join(self, network: NetworkLike) -> None:
        shared, model = [param for param, _, _ in self._entries()], self._model
        if not isinstance(network, Network):
            network = connect(network, device=shared[0].device if shared else "cpu")
        self.network, self._comm = network, communicator_of(network)
        if model is not None:
            shared = list(dict.fromkeys([*shared, *model.parameters(), *model.buffers()]))
        parts = self._handshake(shared := self._public(shared), self._constants)
        self._constants = {name: [v for part in parts for v in part[name]] for name in parts[0]}
        model_tensors.check_node_axes(model, self._comm)
        if not (trained := self._trained()):
            raise ValueError("no shared parameter requires a gradient: there is nothing to train.")
        names = self._channel_names
        self._space = Workspace(self._comm, model, trained, names, self._open_exchange)
        sync.broadcast(self._space, shared, first_column=0)
        self._joined = True

    def _admit(self, entries: list[Entry], shared: list[Tensor]) -> None:
        """Start training more parameters."""
        self._handshake(shared)
        first_column = self._space.layout.width
        self._space.grow(entries)
        sync.broadcast(self._space, shared, first_column)

    def _handshake(self, shared: list[Tensor], extra: Any = None) -> list[Any]:
        """Compare the ranks, and return every rank's JSON value `extra`."""
        setup = {
            "their method": self._method_name or type(self).__name__,
            "their channels": str(self._channel_names),
            "their consensus or penalty": describe_hook(self._plan and self._plan.hook),
            "their compressor": describe_hook(self._compressor),
            **self._shared_settings(),
            **model_tensors.describe(shared, self._model, self._comm),
            "their groups' sizes": str([len(group["params"]) for group in self.param_groups]),
        }
        return self._comm.agree(setup, extra)

    @contextmanager
    def _stepping(self) -> Iterator[None]:
        """A context for one step, in which the layout stands for the parameters."""
        with torch.no_grad():
            if self._resumed:
                sync.resume(self._space, self.steps)
                self._resumed = False
            if thawed := self._unplaced():
                self._admit(thawed, [param for param, _, _ in thawed])
            self._space.layout.pull()
            if self.steps == 0:
                sync.follow_loaded_weights(self._space)
            yield
            self._space.layout.push()
            for exchange in self._space.exchanges.values():
                exchange.checks.submit()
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
        return [e for e in self._entries() if e[0] not in private and is_trained(e[0])]

    def _public(self, candidates: list[Tensor]) -> list[Tensor]:
        private = self._private()
        return [tensor for tensor in candidates if tensor not in private]

    def _identity(self) -> dict[str, Any]:
        """What gives a checkpoint's numbers their meaning."""
        return {
            "number of nodes": self.network.size,
            "method": self._method_name or type(self).__name__,
            "channels": self._channel_names,
            "parameters' shapes": [list(param.shape) for param, _, _ in self._entries()],
            "precision": str(self._space.layout.like.dtype),
            "compressor": describe_hook(self._compressor),
            "graph": self._comm.graphs.description if self._space.exchange.references else None,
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
        with model_tensors.restored((slot.param for slot in layout.slots), self._model):
            with torch.no_grad():
                if outer is None:
                    layout.pull()
                own = self._answer() if outer is None else outer
                shown = own.clone() if mean else own
                if mean:
                    self._space.raise_if_failed()
                    model_tensors.average(shown, self._model, self._comm)
                layout.show(shown)
            self._shown = own
            try:
                yield
            finally:
                self._shown = outer


def workspace_of(method: Method) -> Workspace:
    return method._space  # noqa: SLF001

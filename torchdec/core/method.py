"""The base of all decentralized optimizers."""

import copy
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NoReturn, TypeAlias, overload

import torch
from torch import Tensor, nn

from torchdec.compression import Compressor
from torchdec.consensus import Plan, checked_result, describe_hook
from torchdec.core import callers, distributed_checkpoint, model_tensors, sync, watch
from torchdec.core import state_dict as formats
from torchdec.core.aliasing import refuse_shared_memory
from torchdec.core.buffers import Averager, check_patterns
from torchdec.core.first_step import FirstStep, Hooks
from torchdec.core.frozen import FREEZE, THAW, Frozen
from torchdec.core.grad_scaler import unscaled, without_gradients
from torchdec.core.sharding import Shard, local
from torchdec.core.start import Start, digest
from torchdec.core.workspace import Entry, Workspace, is_trained
from torchdec.exchange import Exchange, channel_for, open_exchange
from torchdec.network import Communicator, Handover, Network, NetworkLike, communicator_of, connect
from torchdec.transport import Purpose, require_same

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
        steps: The number of times that this rank has called `step()`.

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
    # Whether every step was planned for all nodes and parameters, so that none may sit one out.
    _PLANNED = False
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
        self._ddp_searched = watch.wrapped_in_ddp(self._model)
        if self._ddp_searched:
            watch.warn_of_ddp()
        self.steps, self._compressor, self._channel_names = 0, compressor, list(channels)
        self._joined = self._idle = False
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
        trained parameters end to end. A missing gradient is zero, and so is that of a rank that
        waits for the others.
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

    def _check_sharding(self) -> None:
        """Raise if a step on each shard by itself is not the step on the whole model."""
        if self._PLANNED:
            raise ValueError(f"{type(self).__name__} needs whole parameters, and not DTensors.")

    def _shared_settings(self) -> dict[str, str]:
        """What the ranks must have in common, apart from their hooks and tensors."""
        return {}

    def _private(self) -> set[Tensor]:
        """Parameters that belong to their node alone, and stay out of the workspace."""
        return set()

    def _prepare_for(self, saved: dict[str, Any]) -> None:
        """Get ready to load a workspace's state."""

    def _after_retiring(self) -> None:
        """Follow a layout that has lost columns."""

    def _holds_for_any_node(self, name: str) -> bool:
        """Whether an entry of `memory` may be taken from another node, or from the nodes' mean."""
        return False

    def _outlasts_regrouping(self, name: str) -> bool:
        """Whether an entry of `memory` stays, and goes to a rank that comes back."""
        return True

    def _torch_optimizer(self) -> Any:
        """Who keeps the groups and the per-parameter state."""
        return super()

    @overload
    def step(self, closure: None = None) -> None: ...
    @overload
    def step(self, closure: Callable[[], Any]) -> Any: ...
    @torch._disable_dynamo
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the closure's loss if there is one."""
        if not self.state and distributed_checkpoint.is_calling():
            return None  # `get_state_dict` steps an optimizer to make it fill in its state.
        self._check_ready()
        loss = self._take_step(closure)
        self._rates.look(self.param_groups, self.steps, self._space.clock)
        if not self._PLANNED:
            self._frozen.count()
        return loss

    def solution(self) -> AbstractContextManager[None]:
        """A context in which the parameters hold this node's answer. It does not communicate.

        The parameters and the model's buffers are restored on exit.
        """
        return self._showing(None)

    def averaged(self, buffers: Sequence[str] | None = None) -> AbstractContextManager[None]:
        """A context in which the parameters hold the mean of all nodes' answers.

        Every node enters it. Until all have, this one answers the rounds of those that still train.
        All is restored on exit, and training goes on as if nothing had happened.

        Args:
            buffers: If the optimizer was given a module: the names of the float buffers to average,
                with `*` as a wildcard. The others stay this node's own. Normalization statistics
                are always averaged. By default all are, with a warning if that changes any other.
        """
        caller = traceback.extract_stack(limit=2)[0]
        return self._averaging(check_patterns(buffers, self._model), caller.lineno or 0)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. Every node calls it at the same step, and gets node 0's values."""
        self._check_outside("add_param_group()")
        self._check_group(self.defaults | param_group)
        self._torch_optimizer().add_param_group(param_group)
        if not self._joined:
            return
        self._mark_groups()
        try:
            self._admit(self._unplaced(), self._public(self.param_groups[-1]["params"]))
        except ValueError:
            self.param_groups.pop()
            raise
        if self._comm.links.alone:
            self._space.member.catch_up()

    def state_dict(self) -> dict[str, Any]:
        """A copy of the local nodes' state, for `torch.save`. It does not communicate."""
        state = self._state_dict()
        if distributed_checkpoint.is_calling():
            return distributed_checkpoint.pack(state, self._space)
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a `state_dict()`, exactly if it is this rank's. It does not communicate."""
        self._load_state_dict(*distributed_checkpoint.unpack(state_dict))

    def _state_dict(self) -> dict[str, Any]:
        self._check_outside("the optimizer's state_dict()")
        state = self._torch_optimizer().state_dict()
        for group in state["param_groups"]:
            if "prox" in self._group_defaults:
                del group["prox"]  # It is code, which stays out of checkpoints.
        own = self._space.state_dict() | {
            "format": formats.FORMAT,
            "identity": self._identity(),
            "steps": self.steps,
            "nodes": list(self.network.nodes),
            "weights": digest(self._parameters()),
            "frozen": self._frozen.state_dict(),
            "adopted": self._first_step.adopted or not self._space.rounds_can_resume,
        }
        own["sharded"] = formats.keep_local_parts(state, self._parameters())
        own["entries"] = formats.count_entries(state, own)
        return copy.deepcopy(state) | {"torchdec": own}

    def _load_state_dict(self, state_dict: Any, weights: dict[str, Any] | None = None) -> None:
        self._check_outside("load_state_dict()")
        saved = formats.own_part(state_dict)
        own = formats.check_fit(saved, self.network.nodes, self._identity(), not self._PLANNED)
        formats.warn_of_missing_entries(state_dict, saved)
        proxes = [group["prox"] for group in self.param_groups if "prox" in self._group_defaults]
        theirs = copy.deepcopy({k: value for k, value in state_dict.items() if k != "torchdec"})
        formats.shard_again(theirs, self._parameters(), saved["sharded"])
        self._torch_optimizer().load_state_dict(theirs)
        for group, prox in zip(self.param_groups, proxes, strict=False):
            group["prox"] = prox
        entries = self._entries()
        self._mark_groups()
        self._first_step.before_loading(saved, own)
        if own:
            self._prepare_for(saved)
        self._space.load_state_dict(saved, entries, own)
        # torch has cast the per-parameter state to each parameter's dtype, which may be bf16.
        for index, values in state_dict["state"].items():
            loaded = self.state[entries[index][0]]
            for key, value in values.items():
                if isinstance(value, Tensor) and value.dtype != loaded[key].dtype:
                    loaded[key] = value.to(loaded[key].device, copy=True)
        self.steps = saved["steps"]
        self._frozen.load_state_dict(saved["frozen"])
        self._rates.forget()
        self._first_step.after_loading(weights)
        if not (own or saved["adopted"]):
            formats.warn_of_inexact_resume()

    def __getstate__(self) -> NoReturn:
        raise RuntimeError(
            "a decentralized optimizer holds connections, and cannot be pickled or copied. "
            "Save its state_dict()."
        )

    def _join(self, network: NetworkLike) -> None:
        shared, model = self._parameters(), self._model
        if not isinstance(network, Network):
            network = connect(network, device=shared[0].device if shared else "cpu")
        self.network, self._comm = network, communicator_of(network)
        if self._comm.links.asynchronous:
            raise ValueError("an asynchronous optimizer has this network. Connect another one.")
        self._comm.meetings.regrouping.join()
        shard = Shard(shared, model)
        shard.check_peers(self._comm)
        if shard.name is not None:
            self._check_sharding()
        self._first_setup = self._setup(shared := self._shared())
        parts = self._comm.agree(self._first_setup, self._constants, dict[str, list[float]])
        self._constants = {name: [v for part in parts for v in part[name]] for name in parts[0]}
        model_tensors.check_node_axes(model, self._comm)
        if not (trained := [entry for entry in self._trained() if entry[0].requires_grad]):
            raise ValueError("no shared parameter requires a gradient: there is nothing to train.")
        self._refuse_shared_memory()
        channels = self._channel_names
        space = Workspace(self._comm, model, shard, trained, channels, self._open_exchange)
        self._first_step = FirstStep(space, Start(self._parameters(), shared, model, self._comm))
        sync.start_references(space, first_column=0)
        self._space, self._joined, self._averager = space, True, Averager(model, self._comm)
        self._rates, self._frozen = watch.RateWatch(self._comm, space.member.number), Frozen(space)
        self._mark_groups()
        space.member.offer(Purpose.ROUND, self._take_idle_step)
        space.member.offer(Purpose.AVERAGE, self._join_average)
        space.member.enrol(self._give_state, self._take_state)
        if self._comm.links.alone:
            space.member.catch_up()

    def _give_state(self) -> dict[str, Any]:
        self._space.check_finite()
        tensors = [local(tensor).detach() for tensor in self._shared()]
        state = formats.portable(self._state_dict())
        return {"setup": self._first_setup, "optimizer": state, "tensors": tensors}

    def _take_state(self, handover: Handover) -> None:
        """Follow a regrouping. A rank with work of its own keeps the weights, for the mean."""
        state, rank = handover.state, f"rank {self.network.nodes[0]}"
        if state is None and self._comm.links.alone:
            raise ValueError(
                f"the running job has no optimizer like {rank}'s. Run the same script."
            )
        if state is not None:
            require_same(self._first_setup, rank, state["setup"], "the job")
            if (groups := len(state["optimizer"]["param_groups"])) > len(self.param_groups):
                self.steps = state["optimizer"]["torchdec"]["steps"]
                self._first_step.refusal = (
                    f"the job has {groups} parameter groups, but {rank} has fewer. Add the rest "
                    "before its first step."
                )
                return
            self._load_state_dict(state["optimizer"])
            spared = {slot.param for slot in self._space.layout.slots if handover.weight}
            model_tensors.take_over(self._shared(), state["tensors"], spared)
        self._first_step.after_regrouping(handover.weight)

    def _admit(self, entries: list[Entry], shared: list[Tensor]) -> None:
        """Start training more parameters."""
        self._comm.agree(self._setup(shared))
        self._refuse_shared_memory()
        first_column = self._space.layout.width
        self._space.grow(entries)
        model_tensors.broadcast(shared, self._comm)
        sync.start_references(self._space, first_column)

    def _refuse_shared_memory(self) -> None:
        if self._comm.size > 1:
            refuse_shared_memory([param for param, _, _ in self._trained()], self._model)

    def _mark_groups(self) -> None:
        for index, group in enumerate(self.param_groups):
            if "lr" not in group:
                self.param_groups[index] = watch.GroupWithoutRate(group)

    def _setup(self, shared: list[Tensor]) -> dict[str, str]:
        """The words by which the ranks compare their optimizers."""
        return {
            "their method": self._method_name or type(self).__name__,
            "their channels": str(self._channel_names),
            "their consensus or penalty": describe_hook(self._plan and self._plan.hook),
            "their compressor": describe_hook(self._compressor),
            **self._shared_settings(),
            **model_tensors.describe(shared, self._model, self._comm),
            "their groups' sizes": str([len(group["params"]) for group in self.param_groups]),
        }

    @contextmanager
    def _stepping(self) -> Iterator[None]:
        """A context for one step, in which the layout stands for the parameters."""
        space, thawed = self._space, self._unplaced()
        wishes = self._frozen.wishes(thawed)
        if self._comm.links.asynchronous:
            wishes = ["a handshake"] * bool(self._first_step.due or thawed)
        with torch.no_grad(), space.member.stepping(wishes) as granted:
            if self._first_step.due:
                self._settle_first_step()
                thawed = self._unplaced()
            if FREEZE in granted:
                space.layout.pull()
                self._frozen.retire(self._answer())
                self._after_retiring()
            if thawed := self._frozen.admissible(thawed, THAW in granted):
                self._admit(thawed, [param for param, _, _ in thawed])
            space.layout.pull()
            if space.layout.rebound:
                self._refuse_shared_memory()
                space.layout.rebound = False
            if space.clock == 0:
                sync.follow_loaded_weights(space)
            yield
            space.layout.push()
            for exchange in space.exchanges.values():
                exchange.checks.submit()
        space.clock += 1
        self.steps += not self._idle

    def _take_idle_step(self) -> None:
        """Answer the rounds of the ranks that train on, and add no update."""
        if self._PLANNED:
            raise self._comm.links.abort(
                f"rank {self.network.nodes[0]} has stopped after {self.steps} steps, and another "
                f"goes on. {type(self).__name__} needs every node in every step that it plans."
            )
        self._check_ready()
        self._idle = True
        try:
            with torch.inference_mode(False), without_gradients(self), self._stepping():
                self._update_in_place()
        finally:
            self._idle = False

    def _settle_first_step(self) -> None:
        self._first_step.settle(
            Hooks(self._holds_for_any_node, self._outlasts_regrouping, self._prepare_for)
        )
        searching, self._ddp_searched = not self._ddp_searched, True
        if not searching or self._space.integrated or callers.warn_of_framework():
            return
        if self._comm.links.rank is not None and watch.ddp_holds(self._parameters()):
            watch.warn_of_ddp()

    def _parameters(self) -> list[Tensor]:
        return [param for param, _, _ in self._entries()]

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

    def _shared(self) -> list[Tensor]:
        """What a rank gets from another at its start."""
        model = [] if self._model is None else [*self._model.parameters(), *self._model.buffers()]
        return self._public(list(dict.fromkeys([*self._parameters(), *model])))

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
            "shard": self._space.shard.name,
            "precision": str(self._space.layout.like.dtype),
            "compressor": describe_hook(self._compressor),
            "graph": self._comm.links.description if self._space.exchange.references else None,
        }

    def _check_outside(self, call: str) -> None:
        if self._shown is not None:
            raise RuntimeError(
                f"{call} was called inside solution() or averaged(), where the parameters are "
                "only borrowed. Call it after the `with` block."
            )

    @contextmanager
    def _averaging(self, patterns: list[str] | None, line: int) -> Iterator[None]:
        self._space.member.meet(Purpose.AVERAGE, line, patterns)
        with self._showing(lambda answer: self._average(answer, patterns)):
            yield

    def _average(self, answer: Tensor, patterns: list[str] | None) -> None:
        self._space.raise_if_failed()
        self._first_step.check_weights()
        self._averager(answer, patterns)

    def _join_average(self, patterns: list[list[str] | None]) -> None:
        with self._showing(lambda answer: self._average(answer, patterns[0])):
            pass

    @contextmanager
    def _showing(self, change: Callable[[Tensor], None] | None) -> Iterator[None]:
        """Show the local nodes' answers, after a change in place if there is one."""
        layout, outer = self._space.layout, self._shown
        with model_tensors.restored((slot.param for slot in layout.slots), self._model):
            with torch.no_grad(), self._comm.meetings.occupied():
                if outer is None:
                    layout.pull()
                shown = own = self._answer() if outer is None else outer
                if change is not None:
                    change(shown := own.clone())
                layout.show(shown)
            self._space.shard.drop_gathered_weights()
            self._shown = own
            try:
                yield
            finally:
                self._shown = outer
                self._space.shard.drop_gathered_weights()


def workspace_of(method: Method) -> Workspace:
    return method._space  # noqa: SLF001

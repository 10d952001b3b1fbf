"""The base of all decentralized optimizers."""

import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, NoReturn, TypeAlias, overload

import torch
from torch import Tensor, nn

from torchdec import combinations
from torchdec.compression import Compressor
from torchdec.consensus import checked_result, describe_hook
from torchdec.core import callers, distributed_checkpoint, model_tensors, replicas, watch
from torchdec.core.aliasing import refuse_shared_memory
from torchdec.core.answers import Answers
from torchdec.core.buffers import check_patterns
from torchdec.core.first_step import FirstStep
from torchdec.core.frozen import FREEZE, Frozen
from torchdec.core.grad_scaler import unscaled, without_gradients
from torchdec.core.handshake import admit, compare, enter, first_trained
from torchdec.core.joining import Joining
from torchdec.core.parameters import Parameters
from torchdec.core.saver import Saver
from torchdec.core.start import Start
from torchdec.core.traits import Traits
from torchdec.core.workspace import Workspace
from torchdec.exchange import Reducer, channel_for, open_gossip
from torchdec.network import Communicator, Network, NetworkLike, communicator_of, connect
from torchdec.registry import COMMON, Entry, Registry
from torchdec.topology import graphs_of
from torchdec.transport import Purpose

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

    Examples:
        >>> class DecentralizedSGD(Method):
        ...     def update(self, x, grad):
        ...         return x + self.channels["x"](x) - 0.1 * grad
        >>> DecentralizedSGD(nn.Linear(2, 1), network="ring").step()
    """

    # Our own methods set theirs before they call the constructor.
    _traits = Traits()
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
            model = params if self._traits.model is None else self._traits.model
            self._traits, params = self._traits._replace(model=model), params.parameters()
        traits, self.steps, self._compressor = self._traits, 0, compressor
        self._name, self._channel_names = traits.name or type(self).__name__, list(channels)
        model_tensors.check_module(traits.model)
        combinations.check(traits.features)
        self._make_groups(params)
        parameters = self._parameters()
        if not isinstance(network, Network):
            network = connect(network, device=parameters.all[0].device if parameters.all else "cpu")
        self.network, self._comm = network, communicator_of(network)
        if self._comm.site.ranks and traits.model is not None:
            self._traits = traits = traits._replace(model=replicas.unwrapped(traits.model))
        self._wrappers = watch.WrapperWatch(traits.model, parameters.all, self._comm)
        member, shard = enter(network, parameters, traits)
        setup = self._setup(parameters.shared)
        weights, self._constants = compare(setup, traits, self._comm)
        trained = first_trained(parameters, self._comm)
        current = partial(Method._parameters, weakref.proxy(self))
        space = Workspace(self._comm, member, current, shard, trained, traits.offload)
        space.open(channels, self._open)
        space.own_weights = weights
        space.weigh(self._constants["node"], self._constants["weight"])
        start = Start(parameters, self._comm)
        space.start_references(first_column=0)

        self._space, self._frozen, self._answers = space, Frozen(space), Answers(space)
        self._rates = watch.RateWatch(self._comm, member.number)
        self.channels = {name: channel_for(reducer) for name, reducer in space.reducers.items()}
        frozen = Entry(COMMON, self._frozen.state_dict, self._frozen.load_state_dict)
        registry = Registry(self._start() | space.entries(traits.memory) | {"frozen": frozen})
        self._first_step = FirstStep(space, registry, start)
        self._saver = Saver(space, traits, registry, self._first_step)
        self._joining = Joining(
            self, Method._load, traits, space, self._saver, self._first_step, setup
        )
        self._mark_groups()
        member.offer(Purpose.ROUND, self._take_idle_step)
        member.offer(Purpose.AVERAGE, self._join_average)
        member.enrol(self._joining)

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
        return self._take_step(closure)

    def solution(self) -> AbstractContextManager[None]:
        """A context in which the parameters hold this node's answer. It does not communicate.

        The parameters and the model's buffers are restored on exit.
        """
        return self._answers.showing(self._answer_by_slot)

    def averaged(self, buffers: Sequence[str] | None = None) -> AbstractContextManager[None]:
        """A context in which the parameters hold the mean of all nodes' answers.

        Every node enters it. Until all have, this one joins the exchanges of those that still
        train. All is restored on exit, and training goes on as if nothing had happened.

        Args:
            buffers: If the optimizer was given a module: the names of the float buffers to average,
                with `*` as a wildcard. The others stay this node's own. Normalization statistics
                are always averaged. By default all are, with a warning if that changes any other.
        """
        patterns = check_patterns(buffers, self._traits.model)
        return self._answers.averaging(
            self._answer_by_slot, self._first_step, patterns, callers.call_site()
        )

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. Every node calls it at the same step, and gets node 0's values."""
        self._check_group(self.defaults | param_group)
        if not hasattr(self, "_space"):
            super().add_param_group(param_group)
            return
        self._answers.check_outside("add_param_group()")
        self._keeper.add_param_group(param_group)
        self._mark_groups()
        self._traits.hidden.refresh()
        parameters = self._parameters()
        shared = [p for p in self.param_groups[-1]["params"] if p not in parameters.private]
        try:
            admit(
                self._space,
                parameters,
                self._space.unplaced(parameters.trained),
                shared,
                self._setup(shared),
            )
        except ValueError:
            self.param_groups.pop()
            raise
        self._space.place_personal(parameters.personal)
        self._space.member.catch_up(0)

    def state_dict(self) -> dict[str, Any]:
        """A copy of the local nodes' state, on the CPU. It does not communicate."""
        self._answers.check_outside("the optimizer's state_dict()")
        state = self._saver.save(self._keeper, self._parameters(), self._identity(), self.steps)
        if distributed_checkpoint.is_calling():
            return distributed_checkpoint.pack(state, self._space)
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a `state_dict()`, exactly if it is this rank's. It does not communicate."""
        self._load(*distributed_checkpoint.unpack(state_dict))

    def __getstate__(self) -> NoReturn:
        raise RuntimeError(
            "a decentralized optimizer holds connections, and cannot be pickled or copied. "
            "Save its state_dict()."
        )

    # Our own methods may replace the next eleven.

    def _make_groups(self, params: Any) -> None:
        super().__init__(params, dict(self._traits.defaults))

    def _check_group(self, group: dict[str, Any]) -> None:
        """Raise if a parameter group's settings, with the defaults filled in, are invalid."""

    def _before_loading(self, state: Any) -> None: ...

    def _settings(self) -> dict[str, str]:
        """What the ranks must have in common, apart from their hooks and tensors."""
        return {}

    def _open(self, channel: str, comm: Communicator, like: Tensor) -> Reducer:
        return open_gossip(comm, like, self._compressor, precise=True)

    def _start(self) -> dict[str, Entry]:
        """Follow the handshake, and return any state beside `memory` and the channels'."""
        return {}

    def _take_step(self, closure: Callable[[], Any] | None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        in_site = partial(replicas.sites_gradients, self._space, self._wrappers)
        with self._stepping(), unscaled(self), in_site(self.param_groups):
            self._update_in_place()
        return loss

    def _update_in_place(self) -> None:
        x = (layout := self._space.layout).read()
        layout.write(checked_result(self.update, self.update(x, layout.gradient()), x))

    def _answer(self) -> Tensor:
        """The local nodes' answers, as a new `[k, n]` tensor."""
        return self._space.layout.read()

    def _answer_by_slot(self) -> list[Tensor]:
        return self._space.layout.by_slot(self._answer())

    def _identity(self) -> dict[str, Any]:
        """What gives a checkpoint's numbers their meaning."""
        graph, hidden = graphs_of(self.network.topology).description, self._traits.hidden.params
        return {
            "outer loop": None,
            "number of nodes": self.network.size,
            "method": self._name,
            "channels": self._channel_names,
            "parameters' shapes": [
                None if p in hidden else list(p.shape) for p in self._parameters().all
            ],
            "shard": self._space.shard.name,
            "precision": str(self._space.layout.like.dtype),
            "compressor": describe_hook(self._compressor),
            "graph": graph if self._space.reducer.references else None,
        }

    @contextmanager
    def _stepping(self) -> Iterator[None]:
        """A context for one step, in which the layout stands for the parameters."""
        space = self._space
        with self._together():
            yield
        space.clock += 1
        if not space.idle:
            self.steps += 1
            self._rates.look(self.param_groups, self.steps, space.clock)
            if not self._traits.planned:
                self._frozen.count()

    @contextmanager
    def _together(self, may_reconfigure: bool = True) -> Iterator[None]:
        """The same, uncounted. All ranks first do what they have agreed to."""
        space, parameters, first_step = self._space, self._parameters(), self._first_step
        proposals = self._frozen.proposals(thawed := space.unplaced(parameters.trained))
        if not self._comm.pacing.in_step and (
            first_step.due or not all(map(self._frozen.is_retired, thawed))
        ):
            proposals.append("a handshake")
        if any(reducer.damaged for reducer in space.reducers.values()):
            proposals.append("mend")
        proposals += space.wishes()
        with torch.no_grad(), space.member.stepping(proposals, may_reconfigure) as granted:
            if settling := first_step.due:
                first_step.settle()
                self._wrappers.look(space, parameters.all)
                thawed = space.unplaced(parameters.trained)
            for reducer in space.reducers.values() if "mend" in granted else ():
                reducer.mend()
            if FREEZE in granted:
                self._comm.pacing.drain()
                space.layout.pull()
                self._frozen.retire(self._answer())
            if thawed := self._frozen.admissible(thawed, granted):
                shared = [param for param, _, _ in thawed]
                admit(space, parameters, thawed, shared, self._setup(shared))
            space.pull()
            if space.layout.rebound:
                refuse_shared_memory(parameters, self._comm)
                space.layout.rebound = False
            for wish, fulfil in space.wishes().items():
                if wish in granted:
                    fulfil()
            if settling and space.clock == 0:
                space.follow_loaded_weights()
            yield
            space.end_step()

    def _take_idle_step(self) -> None:
        """Join the exchanges of the ranks that train on, and add no update."""
        if self._traits.planned:
            raise self._comm.abort(
                f"rank {self.network.nodes[0]} has stopped after {self.steps} steps, and another "
                f"goes on. {type(self).__name__} needs every node in every step that it plans."
            )
        self._check_ready()
        self._space.idle = True
        try:
            with torch.inference_mode(False), without_gradients(self):
                self._join_step()
        finally:
            self._space.idle = False

    def _join_step(self) -> None:
        with self._stepping():
            self._update_in_place()

    def _join_average(self, calls: list[Any]) -> None:
        self._answers.join(self._answer_by_slot, self._first_step, calls)

    def _check_ready(self) -> None:
        self._answers.check_outside("step()")
        self._space.raise_if_failed()

    def _load(self, state: Any, weights: dict[str, Tensor] | None = None) -> None:
        self._answers.check_outside("load_state_dict()")
        self._before_loading(state)
        groups, identity = self.param_groups, self._identity()
        moments = partial(getattr, self, "state")
        self.steps = self._saver.load(self._keeper, moments, groups, identity, state, weights)
        self._mark_groups()
        self._rates.forget()
        self._space.skipped = 0

    @property
    def _keeper(self) -> Any:
        """Who keeps the groups and the per-parameter state."""
        return super() if self._traits.inner is None else self._traits.inner

    def _parameters(self) -> Parameters:
        return Parameters(self.param_groups, self._traits)

    def _setup(self, shared: list[Tensor]) -> dict[str, str]:
        """The words by which the ranks compare their optimizers."""
        return {
            "their method": self._name,
            "their channels": str(self._channel_names),
            "their consensus or penalty": describe_hook(self._traits.hook),
            "their compressor": describe_hook(self._compressor),
            **self._settings(),
            **model_tensors.describe(shared, self._traits.model, self._comm),
            "their private parameters": str([index for _, index, _ in self._parameters().personal]),
            "their groups' sizes": str([len(group["params"]) for group in self.param_groups]),
        }

    def _mark_groups(self) -> None:
        for index, group in enumerate(self.param_groups if self._traits.inner is None else ()):
            if "lr" not in group:
                self.param_groups[index] = watch.GroupWithoutRate(group)


def workspace_of(method: Method) -> Workspace:
    return method._space  # noqa: SLF001


def saver_of(method: Method) -> Saver:
    return method._saver  # noqa: SLF001

"""What the methods share whose every step follows from the problem's constants."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdec.combinations import PLANNED
from torchdec.compression import Compressor
from torchdec.core import GrowthWatch, Method, Params, Traits, Workspace, all_equal
from torchdec.exchange import GossipReducer, open_gossip
from torchdec.network import Communicator, NetworkLike


class Budget(NamedTuple):
    """The work that a run will take: calls of `step()`, and a node's gradients and rounds."""

    steps: int
    gradients: int
    rounds: int


class BudgetWithBits(Budget):
    """A `Budget` that also tells the traffic. It still unpacks into three numbers.

    Attributes:
        bits: What the local nodes will send, headers included: eight times `stats.bytes_sent`.
    """

    bits = 0

    def __repr__(self) -> str:
        return f"{repr(Budget(*self))[:-1]}, bits={self.bits})"


class Budgeted(Method):
    """An optimizer that may know its run's length beforehand.

    Attributes:
        budget: The planned `steps`, `gradients` and `rounds`; or `None`, if the run has no end.
    """

    budget: Budget | None = None
    # Whether the steps do not depend on the run's length, so that more may follow the planned ones.
    _OPEN_ENDED = False

    @property
    def done(self) -> bool:
        """Whether all planned steps have been taken."""
        return self.budget is not None and self.steps >= self.budget.steps

    def _check_ready(self) -> None:
        super()._check_ready()
        if self.done and not self._OPEN_ENDED:
            raise RuntimeError(
                f"{type(self).__name__} has taken its {self.steps} planned steps. Loop "
                "`while not optimizer.done`, or make a new optimizer that plans more."
            )


class Bound(NamedTuple):
    """A user's bound on the size of the solution, which an iterate above `limit` disproves."""

    name: str
    value: float
    limit: float


class State:
    """A method's `[k, n]` vectors, as attributes. They start at zero, and are checkpointed.

    They are float64, because multipliers must sum to zero over the nodes, and drift in float32.
    """

    _space: Workspace

    def __init__(self, space: Workspace) -> None:
        vars(self)["_space"] = space

    def __getattr__(self, name: str) -> Tensor:
        return self._space.vector(name, torch.float64)

    def __setattr__(self, name: str, value: Tensor) -> None:
        self._space.memory[name] = value


class PlannedOptimizer(Budgeted):
    """A method that is built on the whole graph, and on all of its nodes' constants.

    Its iterates live in a `State`, and the parameters only show one of them, `point`.

    Args:
        constants: A list with each local node's value, by name. `_constants` has all nodes'.
        settings: Values that all nodes must have in common.
    """

    # In the words of the table of combinations.
    _FEATURES: tuple[str, ...] = ("a method for fixed graphs",)
    _STARTS_AT_ZERO = False
    _bound: Bound | None = None
    _growth: GrowthWatch | None = None

    def __init__(
        self,
        params: Params,
        network: NetworkLike,
        constants: dict[str, list[float]],
        settings: dict[str, Any],
        compressor: Compressor | None = None,
    ) -> None:
        self._given = {name: str(value) for name, value in settings.items()}
        self._traits = Traits(constants=constants, features=frozenset({PLANNED, *self._FEATURES}))
        super().__init__(params, network=network, compressor=compressor)
        self._state = State(self._space)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from this node's own `state_dict()`, which sets the parameters too."""
        super().load_state_dict(state_dict)
        if self.steps:
            self._show(self._state.point)
            self._space.layout.push()

    def _open(self, channel: str, comm: Communicator, like: Tensor) -> GossipReducer:
        return open_gossip(comm, like)

    def _take_step(self, closure: Callable[[], Any] | None) -> Any:
        loss = super()._take_step(closure)
        last = self.budget is not None and self.steps == self.budget.steps
        # A run that may end anywhere is checked whenever its length has doubled.
        if self._bound and (last or (self._OPEN_ENDED and self.steps.bit_count() == 1)):
            self._check_bound(self._bound)
        return loss

    def _bounded(self, s: State) -> tuple[str, Tensor]:
        """Words for what `_bound` is about, and the local nodes' estimates of it."""
        raise NotImplementedError

    def _check_bound(self, bound: Bound) -> None:
        what, rows = self._bounded(self._state)
        if (norm := math.sqrt(self._comm.mean(float(rows.square().sum())))) > bound.limit:
            self._bound = None
            warnings.warn(
                f"{what} has reached {norm:.3g}, far above {bound.name}={bound.value:g}, so "
                f"{type(self).__name__} may stop short of the solution. Raise {bound.name}.",
                RuntimeWarning,
                stacklevel=1,
            )

    def _update_in_place(self) -> None:
        self._check_point()
        grad = self._space.layout.required_gradient().double()
        if self._growth is not None:
            self._growth.look(self._state.point.clone(), grad.clone())
        self._show(self.update(self._state.point, grad))

    def _show(self, point: Tensor) -> None:
        self._state.point = point
        self._space.layout.write(point)

    def _check_point(self) -> None:
        """Make sure that the parameters show `point`; or, at first, take them as `start`."""
        shown, name = self._space.layout.read(), type(self).__name__
        if self.steps or self._STARTS_AT_ZERO:
            self._space.reducer.wire.check_now(self._state.point)
            if not torch.equal(shown, self._state.point.to(shown)):
                raise ValueError(
                    f"the parameters were changed, but {name} plans its whole path, and they only "
                    "show where it is. Leave them alone, or make a new optimizer."
                )
        elif all_equal(shown, self._comm):
            self._state.start = shown.double()
        else:
            raise ValueError(
                f"the nodes' parameters differ, but {name} needs one start for all. Set them "
                "before making the optimizer, which gives every node node 0's."
            )

    def _settings(self) -> dict[str, str]:
        return self._given

    def _identity(self) -> dict[str, Any]:
        graph = self._comm.graphs.description
        return {**super()._identity(), "graph": graph, **self._given, **self._constants}

    def _check_group(self, group: dict[str, Any]) -> None:
        if extra := group.keys() - {"params", "param_names", "name"}:
            raise ValueError(
                f"{type(self).__name__} sets its own steps. Leave a group's {min(extra)} out."
            )

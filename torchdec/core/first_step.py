"""What has to be settled among the ranks in the first step, and in the first after a change."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

from torchdec.core import sync
from torchdec.core.distributed_checkpoint import LoadedWeights
from torchdec.core.start import Start
from torchdec.core.state_dict import warn_of_inexact_resume
from torchdec.core.workspace import Workspace


class Hooks(NamedTuple):
    """What a method does with its `memory` when the exchanges begin anew.

    Attributes:
        holds_for_any_node: Whether an entry may be taken from another node's checkpoint.
        outlasts_regrouping: Whether an entry stays when ranks come back.
        prepare: Gets the method ready for a workspace's state.
    """

    holds_for_any_node: Callable[[str], bool]
    outlasts_regrouping: Callable[[str], bool]
    prepare: Callable[[dict[str, Any]], None]


class FirstStep:
    """That change is the loading of a state, or a regrouping.

    Attributes:
        adopted: Whether the exchanges await that step to begin anew.
        refusal: Why that step must not be taken, if so.
    """

    def __init__(self, space: Workspace, start: Start) -> None:
        self._space, self._loaded, self.adopted = space, False, False
        self._start: Start | None = start
        self._first_memory: dict[str, Any] | None = None
        self._weights: LoadedWeights | None = None
        self.refusal: str | None = None
        # After a regrouping: the memory to go on with, and this rank's weight if parts merge.
        self._regrouped: tuple[dict[str, Any], float | None] | None = None

    @property
    def due(self) -> bool:
        return self._loaded or self._start is not None or self._regrouped is not None

    def before_loading(self, saved: dict[str, Any], own: bool) -> None:
        self._remember_memory()
        if own and self._start is not None:
            self._start.give_back(saved["weights"])
        self._loaded, self.adopted = True, not own

    def after_loading(self, weights: dict[str, Any] | None) -> None:
        """`weights` have come with the optimizer's state."""
        if self._weights is not None:
            self._weights.release()
        self._weights = None if weights is None else LoadedWeights(self._space, weights)

    def after_regrouping(self, weight: float | None) -> None:
        # The constructor of a rank that returns has yet to end, and may write to the memory.
        memory = self._space.memory
        self._regrouped = copy.deepcopy(memory) if self._space.comm.links.alone else memory, weight
        self._start, self._loaded, self.adopted, self.refusal = None, False, True, None

    def check_weights(self) -> None:
        if self._start is not None and not self._loaded:
            self._start.check()

    def settle(self, hooks: Hooks) -> None:
        """If any rank has adopted a state, all drop what belongs to one node or one edge."""
        space = self._space
        if self.refusal is not None:
            raise space.comm.links.abort(self.refusal)
        self._remember_memory()
        if self._weights is not None:
            self._weights.check()
            self._weights = None
        if self._regrouped is not None:
            (memory, weight), self._regrouped = self._regrouped, None
            if weight is not None:
                sync.merge(space, weight)
            self._restart(_entries(memory, hooks.outlasts_regrouping), hooks)
        elif not self._loaded:
            self.check_weights()
        elif not sync.any_adopted(space, self.adopted):
            sync.resume(space)
        else:
            if not self.adopted:
                warn_of_inexact_resume()
            kept = _entries(space.memory, hooks.holds_for_any_node)
            self._restart(copy.deepcopy(self._first_memory or {}) | kept, hooks)
        self._start, self._loaded, self.adopted = None, False, False

    def _restart(self, memory: dict[str, Any], hooks: Hooks) -> None:
        self._space.memory = memory
        hooks.prepare({"memory": memory})
        sync.restart(self._space)

    def _remember_memory(self) -> None:
        if self._first_memory is None:
            self._first_memory = copy.deepcopy(self._space.memory)


def _entries(memory: dict[str, Any], keep: Callable[[str], bool]) -> dict[str, Any]:
    return {name: value for name, value in memory.items() if keep(name)}

"""What has to be settled among the ranks in the first step, and in the first after a load."""

import copy
from collections.abc import Callable
from typing import Any

from torchdec.core import sync
from torchdec.core.distributed_checkpoint import LoadedWeights
from torchdec.core.start import Start
from torchdec.core.state_dict import warn_of_inexact_resume
from torchdec.core.workspace import Workspace


class FirstStep:
    """Attributes: `adopted`, whether a state that is not this rank's own awaits that step."""

    def __init__(self, space: Workspace, start: Start) -> None:
        self._space, self._loaded, self.adopted = space, False, False
        self._start: Start | None = start
        self._first_memory: dict[str, Any] | None = None
        self._weights: LoadedWeights | None = None

    @property
    def due(self) -> bool:
        return self._loaded or self._start is not None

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

    def check_weights(self) -> None:
        if self._start is not None and not self._loaded:
            self._start.check()

    def settle(
        self, holds_for_any_node: Callable[[str], bool], prepare: Callable[[dict[str, Any]], None]
    ) -> None:
        """If any rank has adopted a state, all drop what belongs to one node or one edge."""
        space = self._space
        self._remember_memory()
        if self._weights is not None:
            self._weights.check()
            self._weights = None
        if not self._loaded:
            self.check_weights()
        elif not sync.any_adopted(space, self.adopted):
            sync.resume(space)
        else:
            if not self.adopted:
                warn_of_inexact_resume()
            kept = {name: value for name, value in space.memory.items() if holds_for_any_node(name)}
            space.memory = copy.deepcopy(self._first_memory or {}) | kept
            prepare({"memory": space.memory})
            sync.restart(space)
        self._start, self._loaded, self.adopted = None, False, False

    def _remember_memory(self) -> None:
        if self._first_memory is None:
            self._first_memory = copy.deepcopy(self._space.memory)

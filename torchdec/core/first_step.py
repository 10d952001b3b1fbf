"""What the ranks settle in their first step, and in the first after a load or a reconfiguration."""

import copy
from collections.abc import Collection
from typing import Any, cast

from torch import Tensor

from torchdec.core.distributed_checkpoint import LoadedWeights
from torchdec.core.formats import warn_of_inexact_resume
from torchdec.core.start import Start
from torchdec.core.workspace import Workspace
from torchdec.registry import Change, Registry


class FirstStep:
    """State that has not outlasted a change on one rank begins anew on all.

    Attributes:
        changes: Those that await that step, or `None` if no state has been loaded.
        refusal: Why that step must not be taken, if so.
        weights: Those that have come with the optimizer's state.
    """

    def __init__(self, space: Workspace, registry: Registry, start: Start) -> None:
        self._space, self._registry = space, registry
        self._start: Start | None = start
        self.changes: set[Change] | None = None
        self.refusal: str | None = None
        self.weights: LoadedWeights | None = None
        self._first_memory: dict[str, Any] | None = None
        self._stale = False
        # After a reconfiguration: the memory to go on with, and this rank's weight if parts merge.
        self._reconfigured: tuple[dict[str, Any], float | None] | None = None

    @property
    def due(self) -> bool:
        return self.changes is not None or self._start is not None

    @property
    def references_hold(self) -> bool:
        """Whether this rank has a reference that all nodes share, and that its weights follow."""
        unset = Change.OWNER in (self.changes or ()) or (self.due and not self._space.clock)
        return self._space.reducer.outlasts_joins and not (unset or self._stale)

    def load(self, saved: dict[str, Any], changes: set[Change]) -> None:
        """Load the registry's part of a state. The method's own first values fill its gaps."""
        self._remember_memory()
        if self._start is not None:
            self._start.give_back(None if Change.OWNER in changes else saved["weights"])
        self._registry.load(saved)
        self.changes = changes
        self._fill_memory(changes)

    def after_reconfiguration(self, weight: float | None) -> None:
        # The constructor of a rank that joins has yet to end, and may write to the memory.
        memory, self._stale = self._space.memory, weight is not None or not self.references_hold
        self._reconfigured = copy.deepcopy(memory) if self._space.comm.joining else memory, weight
        self._start, self.changes, self.refusal = None, {Change.JOIN}, None

    def check_weights(self) -> None:
        if self._start is not None and self.changes is None:
            self._start.check()

    def settle(self) -> None:
        space, comm = self._space, self._space.comm
        if self.refusal is not None:
            raise comm.abort(self.refusal)
        self._remember_memory()
        if self.weights is not None:
            self.weights.check()
            self.weights = None
        comm.pacing.drain()
        if self._reconfigured is not None:
            (space.memory, weight), self._reconfigured = self._reconfigured, None
            stale, self._stale = self._stale, False
            if space.own_weights:
                news = comm.gather([space.own_weights[0], stale], tuple[float, bool])
                space.weigh(list(news), [own for own, _ in news.values()])
                stale = any(theirs for _, theirs in news.values())
            if weight is not None:
                space.layout.pull()
                self._merge(weight)
            self._renew({Change.JOIN}, references_hold=not stale)
        elif self.changes is None:
            self.check_weights()
        else:
            own = sorted(change.name for change in self.changes)
            told = comm.agree({"their checkpoint": f"step {space.clock}"}, own, list[str])
            if changes := {change for change in Change if any(change.name in t for t in told)}:
                if Change.OWNER in changes - self.changes:
                    warn_of_inexact_resume()
                self._renew(changes)
            else:
                comm.agree(
                    {"their exchange": "; ".join(r.describe() for r in space.reducers.values())}
                )
        if self._start is not None:
            self._start.begin(afresh=self.changes is None)
        self._start = self.changes = None
        space.find_common()

    def _renew(self, changes: Collection[Change], references_hold: bool = False) -> None:
        self._registry.renew(changes)
        self._fill_memory(changes)
        if self._space.sends_changes and not references_hold:
            self._space.layout.pull()
            self._space.reducer.set_references(slice(None), cast(Tensor, self._space.mean()))
        # The change may have come between a loss and its mending.
        for reducer in self._space.reducers.values():
            reducer.mend()

    def _merge(self, weight: float) -> None:
        """Set all nodes' parameters to their weighted mean, unless all that count are lost."""
        if (mean := self._space.mean(weight)) is not None:
            self._space.layout.write(mean)
            self._space.layout.push()
            self._space.rewritten = True

    def _remember_memory(self) -> None:
        if self._first_memory is None:
            self._first_memory = copy.deepcopy(self._space.memory)

    def _fill_memory(self, changes: Collection[Change]) -> None:
        if Change.OWNER in changes:
            self._space.memory = copy.deepcopy(self._first_memory or {}) | self._space.memory

"""Giving an optimizer's state to a rank that joins a running job, and taking it."""

import weakref
from collections.abc import Callable
from typing import Any

import torch

from torchdec.coordination import require_same
from torchdec.core import model_tensors
from torchdec.core.first_step import FirstStep
from torchdec.core.parameters import Parameters
from torchdec.core.saver import Saver
from torchdec.core.sharding import local
from torchdec.core.traits import Traits
from torchdec.core.workspace import Workspace
from torchdec.network import Handover
from torchdec.registry import Change


class Joining:
    """An optimizer as a reconfiguration sees it."""

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        load: Callable[[Any, dict[str, Any]], None],
        traits: Traits,
        space: Workspace,
        saver: Saver,
        first_step: FirstStep,
        setup: dict[str, str],
    ) -> None:
        """`setup` is that of the optimizer's first handshake."""
        self._optimizer: Any = weakref.proxy(optimizer)
        self._load, self._traits, self._setup = load, traits, setup
        self._space, self._saver, self._first_step = space, saver, first_step

    def end_rounds(self) -> None:
        for reducer in self._space.reducers.values():
            reducer.drop_rounds()

    def give(self) -> dict[str, Any]:
        """Under an exact mean, the trained weights are those that all last agreed on."""
        space, parameters = self._space, self._parameters()
        space.check_finite()
        change = Change.MASKS if space.reducer.wire.masked else Change.GIFT
        with self._saver.lending():
            state = self._saver.portable(self._optimizer.state_dict(), change, self._withheld())
        trained = {slot.param for slot in space.layout.slots}
        if anchored := self._first_step.references_hold:
            state["torchdec"].pop("copies", None)

        def is_given(tensor: torch.Tensor) -> bool:
            if tensor in trained:
                return not anchored
            return change is Change.GIFT or space.untrained.is_common(tensor)

        tensors = [local(t).detach() if is_given(t) else None for t in parameters.shared]
        return {"setup": self._setup, "optimizer": state, "tensors": tensors, "anchored": anchored}

    def take(self, handover: Handover) -> None:
        """A rank with work of its own keeps its weights, for the mean."""
        state, rank = handover.state, f"rank {self._space.comm.nodes[0]}"
        if state is None and self._space.comm.joining:
            raise ValueError(
                f"the running job has no optimizer like {rank}'s. Run the same script."
            )
        if state is not None:
            require_same(self._setup, rank, state["setup"], "the job")
            groups = len(state["optimizer"]["param_groups"])
            if groups > len(self._optimizer.param_groups):
                self._optimizer.steps = state["optimizer"]["torchdec"]["steps"]
                self._space.clock = state["optimizer"]["torchdec"]["clock"]
                self._first_step.refusal = (
                    f"the job has {groups} parameter groups, but {rank} has fewer. Add the rest "
                    "before its first step."
                )
                return
            skipped = self._space.skipped - self._optimizer.steps
            space, optimizer, parameters = self._space, self._optimizer, self._parameters()
            own = (parameters.all[index] for index in self._withheld())
            kept = {param: optimizer.state[param] for param in own if param in optimizer.state}
            self._load(optimizer, state["optimizer"])
            optimizer.state.update(kept)
            space.skipped, space.rewritten = skipped + optimizer.steps, True
            spared = {slot.param for slot in space.layout.slots if handover.weight}
            model_tensors.take_over(parameters.shared, state["tensors"], spared)
            if state["anchored"] and not spared:
                space.layout.write(space.reducer.references[0])
                space.layout.push()
            if space.comm.joining:
                space.untrained.mark()
        self._first_step.after_reconfiguration(handover.weight)

    def _parameters(self) -> Parameters:
        return Parameters(self._optimizer.param_groups, self._traits)

    def _withheld(self) -> set[int]:
        """The parameters whose state stays on its node."""
        parameters, masked = self._parameters(), self._space.reducer.wire.masked
        return {index for _, index, _ in (parameters.places if masked else parameters.personal)}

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
        self._space.check_finite()
        tensors = [local(tensor).detach() for tensor in self._shared()]
        state = self._saver.portable(self._optimizer.state_dict(), Change.GIFT)
        return {"setup": self._setup, "optimizer": state, "tensors": tensors}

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
                self._first_step.refusal = (
                    f"the job has {groups} parameter groups, but {rank} has fewer. Add the rest "
                    "before its first step."
                )
                return
            skipped = self._space.skipped - self._optimizer.steps
            self._load(self._optimizer, state["optimizer"])
            self._space.skipped = skipped + self._optimizer.steps
            spared = {slot.param for slot in self._space.layout.slots if handover.weight}
            model_tensors.take_over(self._shared(), state["tensors"], spared)
        self._first_step.after_reconfiguration(handover.weight)

    def _shared(self) -> list[torch.Tensor]:
        return Parameters(self._optimizer.param_groups, self._traits).shared

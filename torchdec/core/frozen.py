"""Taking parameters out of the exchange once all ranks have frozen them, and back in."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchdec.core.parameters import Place, is_trained
from torchdec.core.workspace import Workspace
from torchdec.transport import Purpose

# A parameter must have been frozen for so many steps, and the ranks vote this often. So one that
# is frozen in turns, as in a GAN, stays.
_STEPS = 8
FREEZE, THAW, SUMMONED = "freeze", "thaw", "summoned"


class Frozen:
    """Parameters are known by their index among the optimizer's."""

    def __init__(self, space: Workspace) -> None:
        self._space, self._refusals = space, 0
        # For how many of this rank's steps in a row each has been frozen.
        self._counts: dict[int, int] = {}
        self._retired: set[int] = set()
        self._wanted = self._told = list[int](), list[int]()

    def count(self) -> None:
        frozen = (slot.index for slot in self._space.layout.slots if not is_trained(slot.param))
        self._counts = {index: self._counts.get(index, 0) + 1 for index in frozen}

    def proposals(self, thawed: list[Place]) -> list[str]:
        space, frozen = self._space, self._long_frozen()
        freeze = space.comm.size > 1 and 0 < len(frozen) < len(space.layout.slots)
        thaw = sorted(self._retired.intersection(index for _, index, _ in thawed))
        if space.comm.pacing.in_step:
            return [FREEZE] * (freeze and space.clock % _STEPS == 0) + [THAW] * bool(thaw)
        # Asynchronous ranks take a step together only if one asks for it, when it has news.
        self._wanted = frozen * freeze, thaw
        if not space.member.is_summoned(any(self._wanted) and self._wanted != self._told):
            return []
        return [SUMMONED] + [FREEZE] * freeze + [THAW] * bool(thaw)

    def is_retired(self, place: Place) -> bool:
        return place[1] in self._retired

    def admissible(self, thawed: list[Place], granted: set[str]) -> list[Place]:
        """A parameter that was taken out waits until all ranks have thawed it."""
        if SUMMONED in granted or not any(self._wanted):
            self._told = self._wanted
        if THAW in granted:
            self._retired -= {index for _, index, _ in thawed}
        ready = [place for place in thawed if place[1] not in self._retired]
        self._refusals = self._refusals + 1 if len(ready) < len(thawed) else 0
        if self._refusals == 2 * _STEPS and self._space.comm.pacing.in_step:
            warnings.warn(
                "this rank has thawed a parameter that others keep frozen, so it is not trained "
                "together. Thaw it on all ranks.",
                stacklevel=1,
            )
        return ready

    def retire(self, answer: Tensor) -> None:
        """Set what all ranks have frozen to the mean of their answers, and stop sending it."""
        space = self._space
        votes = space.comm.gather(self._long_frozen(), list[int], Purpose.FREEZE)
        agreed = set.intersection(*map(set, votes.values()))
        slots = [slot for slot in space.layout.slots if slot.index in agreed]
        widths = [slot.columns.stop - slot.columns.start for slot in slots]
        if not slots or space.layout.width - sum(widths) < len(space.reducer.fragments):
            return
        mean = torch.cat([answer[:, slot.columns] for slot in slots], dim=1)
        space.reducer.wire.check_now(mean)
        space.reducer.wire.average([mean])
        for slot, values in zip(slots, mean.split(widths, dim=1), strict=True):
            slot.data.copy_(values.reshape(slot.data.shape))
        space.shrink(agreed)
        self._retired |= agreed
        space.find_common()

    def state_dict(self) -> dict[str, Any]:
        return {"counts": dict(self._counts), "retired": sorted(self._retired)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._counts, self._retired = dict(state["counts"]), set(state["retired"])

    def _long_frozen(self) -> list[int]:
        slots = (s for s in self._space.layout.slots if self._counts.get(s.index, 0) >= _STEPS)
        return [slot.index for slot in slots if not is_trained(slot.param)]

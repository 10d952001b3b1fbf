"""Taking parameters out of the exchange once all ranks have frozen them."""

import torch
from torch import Tensor

from torchdec.core.workspace import Workspace, is_trained
from torchdec.transport import Purpose

# A parameter must have been frozen for so many steps, and the ranks vote this often. So one that
# is frozen in turns, as in a GAN, stays.
_STEPS = 8


def count_frozen(space: Workspace, counts: dict[int, int]) -> dict[int, int]:
    """After a step: for how many in a row each parameter has been frozen, by its index."""
    return {
        s.index: counts.get(s.index, 0) + 1 for s in space.layout.slots if not is_trained(s.param)
    }


def _long_frozen(counts: dict[int, int]) -> list[int]:
    return [index for index, steps in counts.items() if steps >= _STEPS]


def all_want_a_vote(space: Workspace, counts: dict[int, int]) -> bool:
    """A rank that has frozen nothing just trains on, which ends the others' wait."""
    due = space.comm.size > 1 and space.clock % _STEPS == 0 and _long_frozen(counts)
    worthwhile = due and len(counts) < len(space.layout.slots)
    return bool(worthwhile and space.member.meet(Purpose.FREEZE, optional=True))


@torch.no_grad()
def retire(space: Workspace, counts: dict[int, int], answer: Tensor) -> None:
    """Set what all ranks have frozen to the mean of their answers, and stop sending it."""
    votes = space.comm.links.gather(_long_frozen(counts), Purpose.FREEZE)
    agreed = set.intersection(*map(set, votes.values()))
    slots = [slot for slot in space.layout.slots if slot.index in agreed]
    widths = [slot.columns.stop - slot.columns.start for slot in slots]
    if not slots or space.layout.width - sum(widths) < len(space.exchange.fragments):
        return
    space.raise_if_failed()
    mean = torch.cat([answer[:, slot.columns] for slot in slots], dim=1)
    space.exchange.check_finite(mean)
    space.comm.average([mean])
    for slot, values in zip(slots, mean.split(widths, dim=1), strict=True):
        slot.data.copy_(values.reshape(slot.data.shape))
    space.shrink(agreed)

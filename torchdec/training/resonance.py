"""Noticing that `Exact` resonates with a changing graph."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchdec.core import Workspace

# The residual is averaged over windows. Each ends a quarter further from the start than the last.
_FIRST_WINDOW, _WIDENING = 64, 1.25
# It must rise ever faster from window to window, and in the end faster than the steps' number.
_RISES, _FIRST_RISE, _LAST_RISE = 3, 1.1, 1.35
# It must also end this far above the windows before those, or it may only be a wave's flank.
_EARLIER, _OVERSHOOT = 6, 1.5
_MOST_ALARMS = 3


def resonates(space: Workspace, residual: Tensor, scale: Tensor) -> bool:
    """Whether the residual grows exponentially. All nodes get the same answer.

    A graph that mixes now well and now badly pumps up those slow oscillations of the momentum that
    match its rhythm. The nodes compare notes once in a window, so about ten times as the steps grow
    tenfold. Rounding errors of numbers as large as `scale` do not count.
    """
    memory, floor = space.memory, 10 * torch.finfo(scale.dtype).eps * scale
    watch = memory.setdefault("resonance", _fresh_watch(space.clock, alarms=0))
    squares = residual.square().sum() + floor.to(residual).square().sum()
    watch["squares"], watch["count"] = squares + watch["squares"], watch["count"] + 1
    age = space.clock + 1 - watch["start"]
    if age < max(_FIRST_WINDOW, _WIDENING * (age - watch["count"])):
        return False
    level = (space.comm.mean(float(watch["squares"])) / watch["count"]) ** 0.5
    levels = [*watch["levels"], level][-_RISES - _EARLIER :]
    watch.update(levels=levels, squares=0.0, count=0)
    if not _is_exponential(levels):
        return False
    memory["resonance"] = _fresh_watch(space.clock + 1, watch["alarms"] + 1)
    return True


def extra_mixing(space: Workspace) -> int:
    """How many times as much each step must mix, after the alarms so far."""
    return int(2 ** min(_MOST_ALARMS, space.memory.get("resonance", {}).get("alarms", 0)))


def _is_exponential(levels: list[float]) -> bool:
    if len(levels) <= _RISES or not min(levels) > 0:
        return False
    rises = [_FIRST_RISE, *(b / a for a, b in pairwise(levels[-_RISES - 1 :]))]
    high = levels[-1] > _OVERSHOOT * max(levels[:-_RISES])
    return high and rises == sorted(rises) and rises[-1] > _LAST_RISE


def _fresh_watch(start: int, alarms: int) -> dict[str, Any]:
    return {"start": start, "alarms": alarms, "levels": [], "squares": 0.0, "count": 0}

"""Keeping NaN and infinity from spreading, without making the host wait for the device."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchdec.exchange.host_copies import Download, download

# Columns that are finite in the rows that are sound. If all are known to be, there may be none.
Evidence: TypeAlias = tuple[Tensor, ...]

_INTEGERS = {2: torch.int16, 4: torch.int32, 8: torch.int64}
_HEADROOM = 2.0**18


def extremes(x: Tensor) -> Evidence:
    """The least and the largest entry of each row. Unlike a sum, they cannot overflow."""
    if len(x) == 1:
        return tuple(x.aminmax(keepdim=True))
    return x.amin(dim=1, keepdim=True), x.amax(dim=1, keepdim=True)


def examine(x: Tensor, bounded: bool = False) -> Evidence:
    """On a CPU, where reading stalls nothing, one quick pass nearly always settles it.

    If `bounded`, a number counts as infinite if a sum of many like it would overflow. Otherwise
    the node that forms that sum would get the blame.
    """
    if not bounded or x.dtype == torch.float16 or not x.numel():
        return () if x.is_cpu and math.isfinite(x.sum()) else extremes(x)
    limit = torch.finfo(x.dtype).max / _HEADROOM
    if x.is_cpu and all(abs(end.item()) < limit for end in x.aminmax()):
        return ()
    torch._foreach_mul_(evidence := extremes(x), _HEADROOM)
    return evidence


def zero_unless_finite(x: Tensor, evidence: Evidence) -> Tensor:
    """Clear the rows of `x` that are not sound. As integers, NaN times zero is zero too."""
    if evidence:
        sound = torch.cat(evidence, dim=1).abs_().amax(dim=1, keepdim=True) < math.inf
        x.view(_INTEGERS[x.itemsize]).mul_(sound)
    return x


def has_nan(node: int) -> str:
    return (
        f"rank {node} has NaN or infinity among its values, and has kept them from the other "
        "ranks. Look at its data and its loss, or shorten the steps. With "
        "Cast(torch.float16), values must also stay below 65504, and in float32 below 1e33."
    )


def find_nan(x: Tensor, nodes: Sequence[int], bounded: bool = False) -> str | None:
    """The error for the first node whose row of `x` is not finite. It waits for the device."""
    rows = _unsound_rows(examine(x, bounded))
    return has_nan(nodes[rows[0]]) if rows else None


class _Check(NamedTuple):
    evidence: Evidence
    blame: Callable[[int], None]


class Checks:
    """Gathers a step's checks on the device, and reads one flag for them all.

    A GPU's flag is copied behind the step's work, and read when the next step begins.
    """

    def __init__(self) -> None:
        self._gathered: list[_Check] = []
        self._submitted: list[tuple[list[_Check], Download]] = []

    def add(self, evidence: Evidence, blame: Callable[[int], None]) -> Evidence:
        """`blame` will be called with each row that is not sound."""
        if evidence:
            self._gathered.append(_Check(evidence, blame))
        return evidence

    def submit(self) -> None:
        """End a step. On a CPU, where reading stalls nothing, its errors are raised at once."""
        if not self._gathered:
            return
        checks, self._gathered = self._gathered, []
        columns = [column for check in checks for column in check.evidence]
        flag = torch.cat(columns).abs_().amax() < math.inf
        self._submitted.append((checks, download(flag)))
        if flag.is_cpu:
            self.read()

    def read(self) -> None:
        """Wait for all checks so far, and lay the blame for any that failed."""
        self.submit()
        submitted, self._submitted = self._submitted, []
        for checks, all_finite in submitted:
            for check in () if all_finite() else checks:
                for row in _unsound_rows(check.evidence):
                    check.blame(row)


def _unsound_rows(evidence: Evidence) -> list[int]:
    rows = torch.cat(evidence, dim=1).tolist() if evidence else []
    return [index for index, row in enumerate(rows) if not all(map(math.isfinite, row))]

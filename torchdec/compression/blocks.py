"""Cutting rows into blocks, none of which spans two tensors."""

from collections.abc import Sequence
from itertools import chain, islice, pairwise
from typing import TypeAlias

import torch
import torch.nn.functional as F
from torch import Tensor

# The kind of each row of a batch, as an index into the kinds.
Rows: TypeAlias = Tensor | slice
ALL = slice(None)


def indices(values: Sequence[object], device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=torch.int64, device="cpu").to(device, non_blocking=True)


class Blocks:
    """A grid of equal blocks. Where a tensor begins inside one, the rest moves to an extra block.

    Rows of several kinds, each with its own cuts, get the same number of blocks. So their messages
    are equally long, and they take the same few operations however many tensors they hold.

    Attributes:
        count: The blocks of a row.
    """

    def __init__(self, length: int, size: int, cuts: Sequence[Sequence[int]] = ((),)) -> None:
        self.length, self.size, self._grid = length, size, -(-length // size)
        self._cuts = [{cut for cut in kind if cut % size} for kind in cuts]
        self._extra = max(map(len, self._cuts))
        self.count = self._grid + self._extra
        self._tables: dict[torch.device, list[Tensor]] = {}

    def split(self, x: Tensor, rows: Rows) -> Tensor:
        """`[k, count, size]`, with zeros after each block's entries. It may be a view of `x`."""
        spare = self.count * self.size - self.length
        return self._swap(F.pad(x, (0, spare)) if spare else x, rows).unflatten(1, (self.count, -1))

    def join(self, blocks: Tensor, rows: Rows) -> Tensor:
        """The inverse of `split`, in the memory of `blocks`."""
        return self._swap(blocks.flatten(1), rows)[:, : self.length]

    def lengths(self, rows: Rows, device: torch.device) -> Tensor:
        """Of each block, in a row for each row or in one for all."""
        return self._table(rows, device)[1]

    def _swap(self, flat: Tensor, rows: Rows) -> Tensor:
        if not self._extra:
            return flat
        (starts, lengths), first = self._table(rows, flat.device), self._grid * self.size
        own = torch.arange(first, flat.shape[1], device=flat.device).view(self._extra, -1)
        offsets = torch.arange(self.size, device=flat.device)
        inside = offsets < lengths[:, self._grid :, None]
        places = torch.where(inside, starts[:, :, None] + offsets, own).flatten(1)
        places = places.expand(len(flat), -1)
        moved = flat.gather(1, places)
        flat.scatter_(1, places, flat[:, first:].clone())[:, first:] = moved
        return flat

    def _table(self, rows: Rows, device: torch.device) -> tuple[Tensor, Tensor]:
        """Where the extra blocks start, and the lengths of all."""
        if device not in self._tables:
            tables = zip(*map(self._lay_out, self._cuts), strict=True)
            self._tables[device] = [indices(table, device) for table in tables]
        starts, lengths = self._tables[device]
        return (starts, lengths) if len(lengths) == 1 else (starts[rows], lengths[rows])

    def _lay_out(self, cuts: set[int]) -> tuple[list[int], list[int]]:
        """A kind with fewer cuts than others halves some of its blocks."""
        middles = range(self.size // 2, self.length, self.size)
        others = (i for i in range(self.length) if i % self.size and i not in middles)
        free = (i for i in chain(middles, others) if i not in cuts)
        starts = [*cuts, *islice(free, self._extra - len(cuts))]
        every = [*range(0, self.length, self.size), *sorted(starts)]
        ends = dict(pairwise([*sorted(every), self.length]))
        return sorted(starts), [ends[start] - start for start in every]

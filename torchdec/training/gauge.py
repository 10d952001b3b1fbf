"""What the nodes measure together for a momentum on their mean, by a few numbers in each round."""

import math
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import cast

import torch
from torch import Tensor

from torchdec.core import Workspace
from torchdec.exchange import Download, MeanReducer, download
from torchdec.registry import Entry, Kind, Merge, Scope
from torchdec.training.edits import Edits
from torchdec.training.families import Family

# The numbers in a round: these families' squared updates, and whether there was an edit.
_MEASURED = [family for family in Family if family.value.gain]
NOTES = len(_MEASURED) + 1
# A mean that is longer than the nodes' updates shortens the steps, to this share at least.
_LEAST = 0.3
# The share of the squares that outlasts a turn of all fragments.
_KEPT = 0.9


class Gauge:
    """Finds the length of the steps, and whether the loop has edited the weights.

    Adam and Muon give a noisy gradient as long a step as a clean one. So the mean of the nodes'
    steps is shorter than DDP's step along their mean gradient, by the ratio that this measures.

    A momentum would multiply an edit. A node that has seen one sends no update, and says so.

    The sums stay on the device, and the host reads them a step later.
    """

    def __init__(
        self, space: Workspace, edits: Edits, families: Callable[[], list[Family | None]]
    ) -> None:
        self._space, self.edits, self._families = space, edits, families
        self._reducer = cast(MeanReducer, space.reducer)
        self._load_sums(None)

    @property
    def entry(self) -> Entry:
        return Entry(Kind(Scope.SHARED, Merge.RESET), lambda: self._sums, self._load_sums)

    def gains(self) -> dict[Family, float]:
        """How many times the user's each family's steps are."""
        reducer, (owns, means) = self._reducer, self._read().tolist()
        root, gains = (
            math.sqrt(reducer.routes.nodes / reducer.local_size),
            dict.fromkeys(Family, 1.0),
        )
        for family, own, mean in zip(_MEASURED, owns, means, strict=False):
            if 0 < own < math.inf and 0 < mean < math.inf:
                gain = family.value.gain * math.sqrt(own / mean)
                gains[family] = max(_LEAST, min(gain, family.value.most * root))
        return gains

    def families(self) -> list[Family]:
        return cast(list[Family], self._families())

    def parts(self, columns: slice) -> Iterator[tuple[Family, slice]]:
        """Some columns by family, counted from the first."""
        families, start = self.families(), columns.start
        for family, each in groupby(self._space.layout.runs(columns), lambda r: families[r.group]):
            runs = list(each)
            yield family, slice(runs[0].columns.start - start, runs[-1].columns.stop - start)

    @property
    def heard_of_an_edit(self) -> bool:
        return bool(self._read()[0, -1] > 0)

    def forget_edits(self) -> None:
        self._sums[0, -1].zero_()
        self._load_sums(self._sums)
        self.edits.load(None)

    def board(self, columns: slice, update: Tensor) -> Tensor:
        if self.edits.possible:
            update.mul_(~self.edits.seen)
        notes = self._space.home.new_zeros(len(update), NOTES)
        for index, squares in self._squares(columns, update):
            notes[:, index] += squares
        # Whoever has heard of an edit passes that on, since a loss may have kept it from others.
        notes[:, -1] = self.edits.seen | (self._sums[0, -1] > 0)
        return notes

    def take(self, columns: slice, mean: Tensor) -> None:
        for index, squares in self._squares(columns, mean):
            self._sums[1, index] += squares[0]

    def alight(self, mean: Tensor, own: Tensor) -> None:
        self._sums[0].add_(mean[0])
        self._sums[:, :-1].mul_(_KEPT ** (1 / len(self._reducer.fragments)))
        self._load_sums(self._sums)
        # A rank that its host speaks for is not heard. Its edit then counts for nothing.
        self.edits.seen.logical_and_((own[0, -1] == 0) | (mean[0, -1] > 0))

    def _squares(self, columns: slice, x: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Each row's squared norm in some columns, with the index of their family."""
        for family, part in self.parts(columns):
            if family in _MEASURED:
                yield _MEASURED.index(family), _norms(x[:, part], self._sums.dtype).square_()

    def _load_sums(self, sums: Tensor | None) -> None:
        """The first row has the mean of the nodes' notes, and the second the mean's own squares."""
        self._sums = self._space.home.new_zeros(2, NOTES) if sums is None else sums
        self._read: Download = download(self._sums.clone())


def _norms(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Of the rows. A CPU would copy all of a narrow tensor to the wider type."""
    parts = x.split(1 << 19, dim=1) if x.is_cpu else [x]
    norms = [torch.linalg.vector_norm(part, dim=1, dtype=dtype) for part in parts]
    return norms[0] if len(norms) == 1 else torch.linalg.vector_norm(torch.stack(norms), dim=0)

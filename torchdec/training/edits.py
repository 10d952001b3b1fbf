"""Noticing that the loop has changed the weights between two steps."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchdec.core import Workspace
from torchdec.registry import KEPT, Entry

KEEPS_EDITING = "the loop keeps changing the weights outside step(), which {} would multiply."


class Edits:
    """An outer step or a shared momentum would take an edit for an update, and multiply it.

    Writing to `.data` leaves no other trace, so this compares checksums, on the device.

    Attributes:
        seen: Whether there has been one since its user last cleared this.
    """

    def __init__(self, space: Workspace) -> None:
        self._space = space
        self.load(None)

    @property
    def entry(self) -> Entry:
        return Entry(KEPT, lambda: [self.seen, self._width, self._checksum], self.load)

    @property
    def possible(self) -> bool:
        """Whether `seen` may be set. A GPU is not asked."""
        return bool(self.seen) if self.seen.is_cpu else self._width > 0 or not self._space.clock

    def before_step(self) -> None:
        """New columns come after the old ones."""
        if 0 < self._width <= self._space.layout.width and not self._space.rewritten:
            self.seen.logical_or_(self._add_up(self._width) != self._checksum)

    def after_step(self) -> None:
        self._width = self._space.layout.width
        self._checksum = self._add_up(self._width)

    def load(self, saved: list[Any] | None) -> None:
        no = self._space.home.new_zeros((), dtype=torch.bool)
        seen, width, checksum = saved or (no, 0, no.int())
        self.seen: Tensor = seen
        self._width, self._checksum = width, checksum

    def _add_up(self, width: int) -> Tensor:
        """The bits of the first columns, as integers. Every device finds the same sum."""
        layout = self._space.layout
        parts: Iterable[Tensor] = layout.pieces(slice(0, width))
        if not layout.like.is_cpu:  # There a copy costs less than an operation for each piece.
            parts = map(layout.read, layout.buckets(slice(0, width)))
        sums = [part.view(torch.int32).sum(dtype=torch.int32) for part in parts]
        return torch.stack(sums).sum(dtype=torch.int32).to(self._space.home.device)

"""Other values in the parameters' memory, for a while."""

from collections import defaultdict

import torch
from torch import Tensor

from torchdec import _streaming
from torchdec.core.layout import Layout, copy_all


class Loan:
    """One spare model. It holds first what is to be shown, and after `swap` what is set aside.

    Attributes:
        matrices: A `[k, n]` tensor for each dtype, so that parameters of 16 bits travel in 16 bits.
        views: Each slot's part of those.
        kept: Whether the parameters keep what they show.
    """

    def __init__(self, layout: Layout, values: list[Tensor], device: torch.device) -> None:
        self.slots, self._values, self.kept = list(layout.slots), values, False
        rows, widths, places = len(layout.like), defaultdict[torch.dtype, int](int), []
        for slot, part in zip(self.slots, values, strict=True):
            dtype = slot.data.dtype if slot.data.itemsize == 2 else part.dtype
            dtype = torch.promote_types(dtype, slot.data.dtype)
            places.append((dtype, slice(widths[dtype], widths[dtype] + part.numel() // rows)))
            widths[dtype] = places[-1][1].stop
        matrices = {d: torch.empty(rows, n, dtype=d, device=device) for d, n in widths.items()}
        self.matrices = list(matrices.values())
        pairs = zip(self.slots, places, strict=True)
        self.views = [matrices[d][:, columns].view(s.data.shape) for s, (d, columns) in pairs]
        self.fill()

    def fill(self) -> None:
        copy_all(self.views, self._values)

    def swap(self) -> None:
        self._values = []
        for slot, view in zip(self.slots, self.views, strict=True):
            _streaming.swap(slot.data, view)

    def keep(self) -> dict[str, Tensor]:
        """Leave the parameters as they are shown, and return what they have replaced."""
        self.kept = True
        return {
            f"parameter {slot.index}": (
                torch.view_as_complex(view.to(slot.data.dtype).clone())
                if slot.param.is_complex()
                else view
            )
            for slot, view in zip(self.slots, self.views, strict=True)
        }

    def give_back(self) -> None:
        if not self.kept:
            copy_all([slot.data for slot in self.slots], self.views)

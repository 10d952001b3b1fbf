"""Everything that a method reads and keeps, apart from torch's per-parameter state."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdec.network import Channel
from torchdec.optim.layout import Layout

# A parameter, its position among all of the optimizer's, and its group's index.
Entry: TypeAlias = tuple[Tensor, int, int]


class Workspace:
    """A method's parameters, channel and state. It grows with the parameters, and is checkpointed.

    Attributes:
        layout: The trained parameters, as a `[k, n]` matrix.
        channel: The way to the neighbours.
        vectors: Named `[k, n]` state. New columns start at zero.
        scalars: Named numbers.
    """

    def __init__(
        self, entries: Sequence[Entry], rows: int, open_channel: Callable[[Tensor], Channel]
    ) -> None:
        precise = any(p.dtype in (torch.float64, torch.complex128) for p, _, _ in entries)
        dtype = torch.float64 if precise else torch.float32
        self._lay_out(torch.empty(rows, 0, dtype=dtype, device=entries[0][0].device), entries)
        self.channel = open_channel(self.layout.empty(1).expand(rows, self.layout.width))
        self.vectors: dict[str, Tensor] = {}
        self.scalars: dict[str, float] = {}

    def vector(self, name: str, dtype: torch.dtype | None = None) -> Tensor:
        """The state of that name, zero at first."""
        if name not in self.vectors:
            self.vectors[name] = torch.zeros_like(self.layout.empty(), dtype=dtype)
        return self.vectors[name]

    def grow(self, entries: Sequence[Entry]) -> None:
        before, slots = self.layout.width, len(self.layout.slots)
        for entry in entries:
            self.layout.append(*entry)
        try:
            self.channel._widen(self.layout.width)
        except ValueError:
            del self.layout.slots[slots:]
            raise
        extra = (0, self.layout.width - before)
        self.vectors = {name: F.pad(old, extra) for name, old in self.vectors.items()}

    def state_dict(self) -> dict[str, Any]:
        slots = self.layout.slots
        return {
            "layout": [slot.index for slot in slots],
            "copies": {
                slot.index: slot.work.clone()
                for slot in slots
                if slot.data.dtype != slot.work.dtype
            },
            "vectors": {name: vector.clone() for name, vector in self.vectors.items()},
            "scalars": dict(self.scalars),
            "channel": self.channel._state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any], entries: Sequence[Entry]) -> None:
        """`entries` are all of the optimizer's parameters."""
        like = self.layout.like
        self._lay_out(like, [entries[index] for index in state["layout"]])
        for slot in self.layout.slots:
            if slot.copied and slot.index in state["copies"]:
                slot.work.copy_(state["copies"][slot.index])
        self.vectors = {name: t.to(like.device, copy=True) for name, t in state["vectors"].items()}
        self.scalars = dict(state["scalars"])
        self.channel._load_state_dict(state["channel"])

    def _lay_out(self, like: Tensor, entries: Sequence[Entry]) -> None:
        self.layout = Layout(like)
        for entry in entries:
            self.layout.append(*entry)

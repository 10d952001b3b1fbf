"""Everything that a method reads and keeps, apart from torch's per-parameter state."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchdec.core.layout import Layout
from torchdec.exchange import Exchange, bucket_size
from torchdec.network import Communicator

# A parameter, its position among all of the optimizer's, and its group's index.
Entry: TypeAlias = tuple[Tensor, int, int]


class Workspace:
    """The inside of a `Method`. It grows with the parameters, and is checkpointed.

    Attributes:
        layout: The trained parameters, as a `[k, n]` matrix.
        exchanges: The inside of each channel.
        exchange: That of the channel `"x"`, which carries the parameters; else the first.
        memory: The method's state. The new columns of a `[k, n]` tensor start at zero.
    """

    def __init__(
        self,
        comm: Communicator,
        model: nn.Module | None,
        entries: Sequence[Entry],
        channels: Sequence[str],
        open_exchange: Callable[[str, Communicator, Tensor], Exchange],
    ) -> None:
        self.comm, self.model, rows = comm, model, len(comm.nodes)
        precise = any(p.dtype in (torch.float64, torch.complex128) for p, _, _ in entries)
        dtype = torch.float64 if precise else torch.float32
        self._lay_out(torch.empty(rows, 0, dtype=dtype, device=entries[0][0].device), entries)
        like = self.layout.empty(1).expand(rows, self.layout.width)
        self.exchanges = {name: open_exchange(name, comm, like) for name in channels}
        self.exchange = self.exchanges.get("x", self.exchanges[channels[0]])
        self.memory: dict[str, Any] = {}
        for exchange in self.exchanges.values():
            exchange.deferred = True

    @property
    def sends_changes(self) -> bool:
        """Whether the parameters travel as their distance from each edge's reference."""
        return "x" in self.exchanges and bool(self.exchange.references)

    def raise_if_failed(self) -> None:
        """Raise any error that the steps so far have found. It waits for the device."""
        for exchange in self.exchanges.values():
            exchange.raise_if_failed()

    def check_finite(self) -> None:
        """Raise as the next exchange would, if the parameters hold NaN or infinity."""
        self.raise_if_failed()
        if self.comm.size > 1:
            self.layout.pull()
            size = bucket_size(self.layout.like.device)
            for start in range(0, self.layout.width, size):
                self.exchange.check_finite(self.layout.read(slice(start, start + size)))

    def vector(self, name: str, dtype: torch.dtype | None = None) -> Tensor:
        """The `[k, n]` state of that name, zero at first."""
        if name not in self.memory:
            self.memory[name] = torch.zeros_like(self.layout.empty(), dtype=dtype)
        return self.memory[name]

    def grow(self, entries: Sequence[Entry]) -> None:
        before, slots = (len(self.layout.like), self.layout.width), len(self.layout.slots)
        for entry in entries:
            self.layout.append(*entry)
        try:
            for exchange in self.exchanges.values():
                exchange.widen(self.layout.width)
        except ValueError:
            del self.layout.slots[slots:]
            raise

        def widen(old: Tensor) -> Tensor:
            return F.pad(old, (0, self.layout.width - before[1])) if old.shape == before else old

        self.memory = tree_map_only(Tensor, widen, self.memory)

    def state_dict(self) -> dict[str, Any]:
        slots = self.layout.slots
        return {
            "layout": [slot.index for slot in slots],
            "copies": {s.index: s.work.clone() for s in slots if s.data.dtype != s.work.dtype},
            "memory": copy.deepcopy(self.memory),
            "channels": {name: e.state_dict() for name, e in self.exchanges.items()},
        }

    def load_state_dict(self, state: dict[str, Any], entries: Sequence[Entry]) -> None:
        """`entries` are all of the optimizer's parameters."""
        like = self.layout.like
        self._lay_out(like, [entries[index] for index in state["layout"]])
        for slot in self.layout.slots:
            if slot.copied and slot.index in state["copies"]:
                slot.work.copy_(state["copies"][slot.index])
        memory = copy.deepcopy(state["memory"])
        self.memory = tree_map_only(Tensor, lambda t: t.to(like.device), memory)
        for name, exchange in self.exchanges.items():
            exchange.load_state_dict(state["channels"][name])

    def _lay_out(self, like: Tensor, entries: Sequence[Entry]) -> None:
        self.layout = Layout(like)
        for entry in entries:
            self.layout.append(*entry)


def is_trained(param: Tensor) -> bool:
    return param.requires_grad and param.numel() > 0

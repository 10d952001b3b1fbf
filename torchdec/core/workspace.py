"""Everything that a method reads and keeps, apart from torch's per-parameter state."""

import copy
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeAlias

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchdec.core.layout import Layout
from torchdec.core.model_tensors import assign
from torchdec.core.sharding import Shard, local
from torchdec.exchange import Exchange, bucket_size
from torchdec.network import Communicator

# A parameter, its position among all of the optimizer's, and its group's index.
Entry: TypeAlias = tuple[Tensor, int, int]


class Workspace:
    """The inside of a `Method`. It grows with the parameters, and is checkpointed.

    Attributes:
        layout: The trained parameters, as a `[k, n]` matrix.
        shard: Which part of the model this rank holds.
        integrated: Whether one of `torchdec.integrations` looks after the optimizer.
        member: The optimizer's part in waiting for other ranks.
        exchanges: The inside of each channel.
        exchange: That of the channel `"x"`, which carries the parameters; else the first.
        clock: The steps so far, with those that this rank only answered. All ranks have the same,
            unless they are asynchronous.
        memory: The method's state. The new columns of a `[k, n]` tensor start at zero.
    """

    def __init__(
        self,
        comm: Communicator,
        model: nn.Module | None,
        shard: Shard,
        entries: Sequence[Entry],
        channels: Sequence[str],
        open_exchange: Callable[[str, Communicator, Tensor], Exchange],
    ) -> None:
        self.comm, self.model, rows = comm, model, len(comm.nodes)
        self.shard, self.integrated = shard, False
        precise = any(p.dtype in (torch.float64, torch.complex128) for p, _, _ in entries)
        dtype = torch.float64 if precise else torch.float32
        self._lay_out(torch.empty(rows, 0, dtype=dtype, device=entries[0][0].device), entries)
        like = self.layout.empty(1).expand(rows, self.layout.width)
        self.member = comm.meetings.join()
        self.exchanges = {name: open_exchange(name, comm, like) for name in channels}
        self.exchange = self.exchanges.get("x", self.exchanges[channels[0]])
        self.memory: dict[str, Any] = {}
        self.clock = 0
        for exchange in self.exchanges.values():
            exchange.deferred = True

    @property
    def sends_changes(self) -> bool:
        """Whether the parameters travel as their distance from each edge's reference."""
        return "x" in self.exchanges and bool(self.exchange.references)

    @property
    def rounds_can_resume(self) -> bool:
        """Whether a state saved now fits the other ranks' round for round."""
        links = self.comm.links
        return not links.asynchronous and (
            links.intact() or not self.comm.meetings.regrouping.epoch
        )

    def align_clocks(self) -> None:
        """Asynchronous ranks go on from the furthest clock. Every rank calls it."""
        if self.comm.links.asynchronous:
            self.clock = max(self.comm.agree({}, self.clock, int))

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
        before, slots = self.layout.width, len(self.layout.slots)
        for entry in entries:
            self.layout.append(*entry)
        try:
            self._resize(before, lambda old: F.pad(old, (0, self.layout.width - before)))
        except ValueError:
            del self.layout.slots[slots:]
            raise

    def shrink(self, indices: Collection[int]) -> None:
        """Take out the parameters at these positions among the optimizer's."""
        before = self.layout.width
        kept = [slot.columns for slot in self.layout.slots if slot.index not in indices]
        self.layout.remove(indices)
        self._resize(before, lambda old: torch.cat([old[:, columns] for columns in kept], dim=1))

    def _resize(self, before: int, adapt: Callable[[Tensor], Tensor]) -> None:
        for exchange in self.exchanges.values():
            exchange.resize(self.layout.width, adapt)
        shape = len(self.layout.like), before
        self.memory = tree_map_only(
            Tensor, lambda t: adapt(t) if t.shape == shape else t, self.memory
        )

    def copy_weights(self) -> dict[str, Tensor]:
        """What differs between the nodes' models, on the CPU: trained parameters and buffers."""
        return {name: tensor.to("cpu", copy=True) for name, tensor in self._weights().items()}

    def load_weights(self, saved: dict[str, Tensor]) -> None:
        self.shard.drop_gathered_weights()
        for name, tensor in self._weights().items():
            if name in saved:
                assign(tensor, saved[name].to(tensor.device))

    def _weights(self) -> dict[str, Tensor]:
        weights = {f"parameter {slot.index}": slot.param for slot in self.layout.slots}
        for prefix, module in () if self.model is None else self.model.named_modules():
            for name, buffer in module.named_buffers(recurse=False):
                if name not in module._non_persistent_buffers_set:
                    weights[f"{prefix}.{name}"] = buffer
        return {name: local(tensor).detach() for name, tensor in weights.items()}

    def state_dict(self) -> dict[str, Any]:
        slots = self.layout.slots
        return {
            "clock": self.clock,
            "layout": [slot.index for slot in slots],
            "copies": {s.index: s.work.clone() for s in slots if s.data.dtype != s.work.dtype},
            "memory": copy.deepcopy(self.memory),
            "channels": {name: e.state_dict() for name, e in self.exchanges.items()},
        }

    def load_state_dict(self, state: dict[str, Any], entries: Sequence[Entry], own: bool) -> None:
        """`entries` are all of the optimizer's parameters. Only its `own` rounds can go on."""
        like, self.clock = self.layout.like, state["clock"]
        self._lay_out(like, [entries[index] for index in state["layout"]])
        for slot in self.layout.slots:
            if slot.copied and slot.index in state["copies"]:
                slot.work.copy_(state["copies"][slot.index])
        memory = copy.deepcopy(state["memory"])
        self.memory = tree_map_only(Tensor, lambda t: t.to(like.device), memory)
        for name, exchange in self.exchanges.items():
            (exchange.load_state_dict if own else exchange.adopt)(state["channels"][name])

    def _lay_out(self, like: Tensor, entries: Sequence[Entry]) -> None:
        self.layout = Layout(like)
        for entry in entries:
            self.layout.append(*entry)


def is_trained(param: Tensor) -> bool:
    """torch steps whatever has a gradient, also if it was thawed only for `backward()`."""
    return (param.requires_grad or param.grad is not None) and param.numel() > 0

"""Everything that a method reads and keeps, apart from torch's per-parameter state."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchdec.core.layout import Layout
from torchdec.core.model_tensors import assign
from torchdec.core.parameters import Parameters, Place
from torchdec.core.sharding import Shard, local
from torchdec.core.start import mark_as_trained
from torchdec.core.untrained import Untrained
from torchdec.exchange import Reducer, find_nan
from torchdec.network import Communicator, Member
from torchdec.registry import AVERAGED, COMMON, KEPT, Entry, Kinds


class Workspace:
    """The inside of a `Method`. It grows with the parameters, and is checkpointed.

    Attributes:
        layout: The trained parameters, as a `[k, n]` matrix.
        personal: The same for the user's private parameters, of which `hidden` knows all.
        shard: Which part of the model this rank holds.
        integrated: Whether one of `torchdec.integrations` looks after the optimizer.
        member: The optimizer's part in what all ranks do together.
        reducers: The inside of each channel.
        reducer: That of the channel `"x"`, which carries the parameters; else the first.
        clock: The steps so far, with those that this rank took idly. All ranks have the same
            whenever they meet.
        own_weights: Those of the local nodes, if the method's means have any.
        idle: Whether this step is one of those, which add no update.
        memory: The method's state. The new columns of a `[k, n]` tensor start at zero.
        skipped: The steps that this rank's count has gained from other ranks' states, since a
            framework last made up for them.
        wishes: Gives what this rank proposes in a step, and what to do if all ranks do.
        stepped: The columns that have been through a step. Newer ones come after them.
    """

    def __init__(
        self,
        comm: Communicator,
        member: Member,
        parameters: Callable[[], Parameters],
        shard: Shard,
        places: Sequence[Place],
        channels: Sequence[str],
        open_reducer: Callable[[str, Communicator, Tensor], Reducer],
    ) -> None:
        self.comm, self.member, self.model, self.shard = comm, member, parameters().model, shard
        self.untrained, self.hidden = Untrained(parameters), parameters().hidden
        precise = any(p.dtype in (torch.float64, torch.complex128) for p, _, _ in places)
        dtype, rows = torch.float64 if precise else torch.float32, len(comm.nodes)
        self.lay_out(torch.empty(rows, 0, dtype=dtype, device=places[0][0].device), places)
        self.personal = Layout(self.layout.like)
        self.place_personal(parameters().personal)
        like = self.layout.empty(1).expand(rows, self.layout.width)
        self.reducers = {name: open_reducer(name, comm, like) for name in channels}
        self.reducer = self.reducers.get("x", self.reducers[channels[0]])
        self.memory: dict[str, Any] = {}
        self.clock, self.idle, self.integrated, self.skipped = 0, False, False, 0
        self.own_weights: list[float] = []
        self.wishes: Callable[[], dict[str, Callable[[], None]]] = dict
        self._tell_ends()
        for reducer in self.reducers.values():
            reducer.wire.deferred = True
            reducer.refit()

    def entries(self, memory: Mapping[str, Kinds]) -> dict[str, Entry]:
        """Its state for the registry, but for the layout. `memory` has the kinds of that."""

        def attribute(name: str, kinds: Kinds) -> Entry:
            return Entry(kinds, partial(getattr, self, name), partial(setattr, self, name))

        channels = Entry(
            {"*": COMMON} | {name: reducer.kinds for name, reducer in self.reducers.items()},
            lambda: {name: reducer.save() for name, reducer in self.reducers.items()},
            self._load_channels,
        )
        # A load makes the layout anew.
        copies = Entry(AVERAGED, lambda: self.layout.copies(), lambda s: self.layout.load_copies(s))
        personal = Entry(KEPT, self.personal.copies, self.personal.load_copies)
        state = {"clock": attribute("clock", COMMON), "memory": attribute("memory", memory)}
        return state | {"copies": copies, "private copies": personal, "channels": channels}

    @property
    def sends_changes(self) -> bool:
        """Whether the parameters travel as their distance from a reference."""
        return "x" in self.reducers and bool(self.reducer.references)

    def weigh(self, nodes: Sequence[float], told: Sequence[float]) -> None:
        """Take the weights of the nodes that can be reached. The others' do not matter."""
        if len(nodes) == self.comm.size and not any(told):
            raise ValueError("the nodes' weights sum to zero. At least one must be above it.")
        known, most = dict(zip(nodes, told, strict=True)), max(told, default=1.0)
        weights = tuple(known.get(node, most) for node in range(self.comm.size))
        for reducer in self.reducers.values():
            reducer.weigh(weights if len(set(weights)) > 1 else None)

    def start_references(self, first_column: int) -> None:
        """Follow a broadcast of new columns, once the nodes agree on how to send more."""
        self.comm.agree({"their compressor": self.reducer.describe()})
        self.layout.pull()
        # A trained mask may hold the least number that there is.
        bounded = not any(find_nan(x, self.comm.nodes, True) for x in self._buckets())
        for reducer in self.reducers.values():
            reducer.wire.bounded = bounded
        if self.sends_changes and first_column < self.layout.width:
            columns = slice(first_column, self.layout.width)
            self.reducer.set_references(columns, self.layout.read(columns))

    def start_from_the_mean(self) -> None:
        """Every rank calls it in a step. The exchange forgets its past, and its momentum."""
        reducer, x = self.reducer, self.layout.read()
        reducer.drop_rounds()
        reducer.wire.check_now(x)
        reducer.wire.average([x])
        self.layout.write(x)
        reducer.set_references(slice(None), x)
        reducer.forget()
        reducer.mend()
        reducer.missed = []

    def raise_if_failed(self) -> None:
        for reducer in self.reducers.values():
            reducer.wire.raise_if_failed()

    def check_finite(self) -> None:
        """Raise as the next exchange would, if the parameters hold NaN or infinity."""
        self.raise_if_failed()
        if self.comm.size > 1:
            self.layout.pull()
            for x in self._buckets():
                self.reducer.wire.check_now(x)

    def end_step(self) -> None:
        self.layout.push()
        self.personal.push()
        mark_as_trained(slot.param for slot in self.layout.slots)
        self.stepped = self.layout.width
        for reducer in self.reducers.values():
            reducer.wire.checks.submit()

    def vector(self, name: str, dtype: torch.dtype | None = None) -> Tensor:
        """The `[k, n]` state of that name, zero at first."""
        if name not in self.memory:
            self.memory[name] = torch.zeros_like(self.layout.empty(), dtype=dtype)
        return self.memory[name]

    def lay_out(self, like: Tensor, places: Sequence[Place]) -> None:
        self.layout = Layout(like)
        for place in places:
            self.layout.append(*place)
        self.stepped = self.layout.width

    def place_personal(self, places: Sequence[Place]) -> None:
        placed = {slot.index for slot in self.personal.slots}
        for place in (place for place in places if place[1] not in placed):
            self.personal.append(*place)

    @property
    def all_slots(self) -> Layout:
        """For a local step, which has no use for columns."""
        if not self.personal.slots:
            return self.layout
        both = Layout(self.layout.like)
        both.slots = self.layout.slots + self.personal.slots
        return both

    def pull(self) -> None:
        self.layout.pull()
        self.personal.pull()

    def unplaced(self, places: Sequence[Place]) -> list[Place]:
        placed = {slot.index for slot in self.layout.slots}
        return [place for place in places if place[1] not in placed]

    def grow(self, places: Sequence[Place]) -> None:
        before, slots = self.layout.width, len(self.layout.slots)
        for place in places:
            self.layout.append(*place)
        try:
            self._resize(before, lambda old: F.pad(old, (0, self.layout.width - before)))
        except ValueError:
            del self.layout.slots[slots:]
            self._tell_ends()
            raise

    def shrink(self, indices: Collection[int]) -> None:
        """Take out the parameters at these positions among the optimizer's."""
        before = self.layout.width
        kept = [slot.columns for slot in self.layout.slots if slot.index not in indices]
        self.layout.remove(indices)
        self.stepped -= before - self.layout.width
        self._resize(before, lambda old: torch.cat([old[:, columns] for columns in kept], dim=1))

    def frozen(self) -> dict[str, Tensor]:
        return self.untrained.frozen({slot.param for slot in self.layout.slots})

    def copy_weights(self) -> dict[str, Tensor]:
        """What differs between the nodes' models, on the CPU: buffers, and changing parameters."""
        weights = self._weights(self.untrained.differing)
        return {name: tensor.to("cpu", copy=True) for name, tensor in weights.items()}

    def load_weights(self, saved: dict[str, Tensor]) -> None:
        self.shard.drop_gathered_weights()
        for name, tensor in self._weights(saved).items():
            if name in saved:
                assign(tensor, saved[name].to(tensor.device))

    def _buckets(self) -> Iterator[Tensor]:
        return map(self.layout.read, self.layout.buckets())

    def _tell_ends(self) -> None:
        for reducer in self.reducers.values():
            reducer.wire.ends = [slot.columns.stop for slot in self.layout.slots]

    def _resize(self, before: int, adapt: Callable[[Tensor], Tensor]) -> None:
        self._tell_ends()
        for reducer in self.reducers.values():
            reducer.resize(self.layout.width, adapt)
        shape = len(self.layout.like), before
        self.memory = tree_map_only(
            Tensor, lambda t: adapt(t) if t.shape == shape else t, self.memory
        )

    def _weights(self, frozen: Collection[str]) -> dict[str, Tensor]:
        weights = {f"parameter {slot.index}": slot.param for slot in self.all_slots.slots}
        weights |= {name: param for name, param in self.frozen().items() if name in frozen}
        for prefix, module in () if self.model is None else self.model.named_modules():
            for name, buffer in module.named_buffers(recurse=False):
                if name not in module._non_persistent_buffers_set:
                    weights[f"{prefix}.{name}"] = buffer
        return {name: local(tensor).detach() for name, tensor in weights.items()}

    def _load_channels(self, saved: dict[str, Any]) -> None:
        self._tell_ends()
        for name, reducer in self.reducers.items():
            reducer.load(saved[name])

"""Everything that a method reads and keeps, apart from torch's per-parameter state."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, cast

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from torchdec import _streaming
from torchdec.core.layout import Layout, copy_all
from torchdec.core.loan import Loan
from torchdec.core.model_tensors import assign
from torchdec.core.parameters import Parameters, Place
from torchdec.core.sharding import Shard, local
from torchdec.core.start import all_equal, mark_as_trained
from torchdec.core.untrained import Untrained
from torchdec.exchange import Reducer, find_nan
from torchdec.network import Communicator, Member
from torchdec.registry import AVERAGED, COMMON, KEPT, Entry, Kinds


class Workspace:
    """The inside of a `Method`. It grows with the parameters, and is checkpointed.

    Attributes:
        layout: The trained parameters, as a `[k, n]` matrix.
        personal: The same for the user's private parameters, of which `hidden` knows all.
        home: A `[k, 0]` tensor on the device of the library's own vectors.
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
        loans: Those of the contexts that show other values in the parameters, the innermost last.
        rewritten: Whether a handover or a merge has written to the parameters since the last step.
        stepped: The columns that have been through a step. Newer ones come after them.
    """

    def __init__(
        self,
        comm: Communicator,
        member: Member,
        parameters: Callable[[], Parameters],
        shard: Shard,
        places: Sequence[Place],
        offload: bool,
    ) -> None:
        self.comm, self.member, self.model, self.shard = comm, member, parameters().model, shard
        self.untrained, self.hidden = Untrained(parameters), parameters().hidden
        precise = any(p.dtype in (torch.float64, torch.complex128) for p, _, _ in places)
        dtype, rows = torch.float64 if precise else torch.float32, len(comm.nodes)
        self.layout = Layout(like := torch.empty(rows, 0, dtype=dtype, device=places[0][0].device))
        self.lay_out(places)
        self.personal, self.home = Layout(like), like.cpu() if offload else like
        self.place_personal(parameters().personal)
        self.memory: dict[str, Any] = {}
        self.clock, self.idle, self.integrated, self.skipped = 0, False, False, 0
        self.own_weights: list[float] = []
        self.rewritten, self.loans = False, list[Loan]()
        self.wishes: Callable[[], dict[str, Callable[[], None]]] = dict

    def open(
        self, channels: Sequence[str], make: Callable[[str, Communicator, Tensor], Reducer]
    ) -> None:
        like = self.home.new_empty(len(self.home), 1).expand(-1, self.layout.width)
        self.reducers = {name: make(name, self.comm, like) for name in channels}
        self.reducer = self.reducers.get("x", self.reducers[channels[0]])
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
        # A load may make the layout anew.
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
        if not first_column:
            self.untrained.mark()
            self.find_common()
        # A trained mask may hold the least number that there is.
        bounded = not any(find_nan(x, self.comm.nodes, True) for x in self._buckets())
        for reducer in self.reducers.values():
            reducer.wire.bounded = bounded
        if self.sends_changes and first_column < self.layout.width:
            for columns in self.layout.buckets(slice(first_column, self.layout.width)):
                self.reducer.set_references(columns, self.read(columns))

    def follow_loaded_weights(self) -> None:
        """If all nodes have the same new ones, their distance from the old would come as noise."""
        if self.sends_changes and all_equal(x := self.read(), self.comm):
            self.reducer.set_references(slice(None), x)

    def mean(self, weight: float = 1.0) -> Tensor | None:
        """Of all nodes' parameters, which count `weight` times as usual; if any counts at all."""
        total, weights = (self.home.new_empty(len(self.home), n) for n in (self.layout.width, 1))

        def fill() -> None:
            copy_all(self.layout.by_slot(total), [slot.work for slot in self.layout.slots])
            total.mul_(weight), weights.fill_(weight)

        fill()
        self.reducer.wire.check_now(total)
        self.reducer.wire.average([total, weights], refill=fill)
        return total.div_(weights) if weights[0] > 0 else None

    def start_from_the_mean(self) -> None:
        """Every rank calls it in a step. The exchange forgets its past, and its momentum."""
        reducer = self.reducer
        reducer.drop_rounds()
        reducer.forget()
        self.layout.write(x := cast(Tensor, self.mean()))
        reducer.set_references(slice(None), x)
        reducer.mend()
        reducer.missed = []

    def read(self, columns: slice | None = None) -> Tensor:
        """Some of the parameters, where the library's own vectors are."""
        return self.layout.read(columns, self.home.device)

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
        self.stepped, self.rewritten = self.layout.width, False
        for reducer in self.reducers.values():
            reducer.wire.checks.submit()
        if self.offloaded and self.layout.like.is_cuda:
            self._pin()

    def vector(self, name: str, dtype: torch.dtype | None = None) -> Tensor:
        """The `[k, n]` state of that name, zero at first."""
        if name not in self.memory:
            self.memory[name] = self.home.new_zeros(len(self.home), self.layout.width, dtype=dtype)
        return self.memory[name]

    @contextmanager
    def fetched(self, name: str, columns: slice) -> Iterator[Tensor]:
        """Some columns of a vector, on the parameters' device, where they may be changed."""
        part = self.vector(name)[:, columns]
        yield (near := part.to(self.layout.like.device))
        if near is not part:
            part.copy_(near)

    @property
    def offloaded(self) -> bool:
        return self.home.device != self.layout.like.device

    def mirrors(self) -> list[tuple[slice, Tensor]]:
        """What the parameters' channel holds that may be just a copy of them, with its columns."""
        return self.reducer.mirrors() if "x" in self.reducers else []

    def lay_out(self, places: Sequence[Place]) -> None:
        if [slot.index for slot in self.layout.slots] != [index for _, index, _ in places]:
            self.layout = Layout(self.layout.like)
            for place in places:
                self.layout.append(*place)
        self.layout.pull()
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

    def find_common(self) -> None:
        """Under masks, a rank that joins may get only those untrained tensors."""
        if self.reducer.wire.masked:
            self.untrained.find_common(self.comm)

    def frozen(self) -> dict[str, Tensor]:
        return self.untrained.frozen({slot.param for slot in self.layout.slots})

    def lend_weights(self) -> dict[str, Tensor]:
        """What differs between the nodes' models: buffers, and changing parameters."""
        return self._weights(self.untrained.differing)

    def copy_weights(self, trained: bool = True) -> dict[str, Tensor]:
        """The same, as copies on the CPU."""
        weights = self.lend_weights()
        for slot in () if trained else self.layout.slots:
            del weights[f"parameter {slot.index}"]
        return {name: tensor.to("cpu", copy=True) for name, tensor in weights.items()}

    def load_weights(self, saved: dict[str, Tensor]) -> None:
        self.shard.drop_gathered_weights()
        for name, tensor in self._weights(saved).items():
            if name in saved:
                assign(tensor, saved[name].to(tensor.device))
                _streaming.release(saved[name], saved[name])

    def _pin(self) -> None:
        """A GPU reads and writes pinned memory about twice as fast."""
        held = [self.memory, *([r.memory, r.references] for r in self.reducers.values())]
        for x in tree_leaves(held):
            if isinstance(x, Tensor) and x.is_cpu and x.dim() == 2 and not x.is_pinned():
                x.data = x.pin_memory()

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
        self.layout.forget_views()
        for name, reducer in self.reducers.items():
            reducer.load(saved[name])

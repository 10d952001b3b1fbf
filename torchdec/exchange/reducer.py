"""The one interface for combining a vector with the other nodes'."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchdec.exchange.bucket import bucket_size, cut_fragments
from torchdec.exchange.wire import Wire, finish_all
from torchdec.network import Pending, Weights
from torchdec.registry import COMMON, PAIRED, PERSONAL, Kinds


class Result(NamedTuple):
    """What a round gives for some columns. It lasts only during the call that it is passed to.

    Attributes:
        value: Of gossip, `(W − I)x`. Of an exact mean, the mean of all nodes' updates.
        own: Of an exact mean, the local nodes' updates.
    """

    columns: slice
    value: Tensor
    own: Tensor | None = None

    @property
    def change(self) -> Tensor:
        """What takes the local nodes' vectors towards the others'. It sums to zero over all."""
        return self.value if self.own is None else self.value - self.own


# Gives some columns of the local nodes' vectors, as pieces side by side. They may then change.
Source: TypeAlias = Callable[[slice], list[Tensor]]
Sink: TypeAlias = Callable[[Result], None]


class Reducer(ABC):
    """Rounds over `[k, n]` vectors. Each fragment of the columns has at most one in flight.

    Every rank makes the same calls. A round's result does not depend on the calls of `advance`.

    Attributes:
        fragments: The columns of each.
        turns: The rounds that an optimizer has started, which says whose turn it is.
        round_bytes: What one node's messages for all fragments take.
        references: Values that the ends of an edge share, so that only changes from them travel.
        ends: Those of the tensors that messages respect. A run from format 2 goes on without.
        memory: `[k, n]` tensors that the user of the rounds keeps with them.
        missed: The fragments whose rounds a loss or a return has cost, and that all now repeat.
        kinds: Those of its state.
        outlasts_joins: Whether its references are the same on all nodes, so a newcomer gets them.
    """

    kinds: ClassVar[dict[str, Kinds]] = {
        "*": PAIRED,
        "memory": {"*": PERSONAL},
        **dict.fromkeys(("width", "bucket size", "turns"), COMMON),
    }
    outlasts_joins = False
    round_bytes: int
    references: list[Tensor]

    def __init__(self, wire: Wire, width: int, fragments: int = 1, size: int = 0) -> None:
        """A bucket's `size` is by default agreed on, since ranks' devices may differ."""
        self.wire, self.comm, self.topology = wire, wire.comm, wire.comm.topology
        self.bucket_size = size or min(self.comm.gather(bucket_size(wire.device), int).values())
        self.width, self.fragments = width, cut_fragments(width, fragments)
        self.turns, self.memory = 0, dict[str, Tensor]()
        self.ends, self.missed = wire.ends, list[int]()

    @property
    def idle(self) -> bool:
        """Whether every round would give zero."""
        return self.topology.size == 1

    @property
    def round(self) -> int:
        return self.turns

    @property
    def damaged(self) -> bool:
        """Whether this rank knows of a loss after which all must `mend`."""
        return False

    def weigh(self, weights: Weights) -> None:
        """With no round in flight."""
        self.wire.weigh(weights)

    def forget(self) -> None:
        """Begin anew what the user of the rounds keeps with them."""
        self.memory.clear()

    def mend(self) -> None:  # noqa: B027
        """Every rank calls it before the same step."""

    @abstractmethod
    def start(self, fragment: int, source: Source, sink: Sink) -> None:
        """Begin a round. The fragment's last one first ends into `sink`, if it has yet to."""

    def advance(self, fragment: int, share: float) -> None:  # noqa: B027
        """Have a round under way, and that share of its hops posted if nothing else moves them."""

    @abstractmethod
    def finish(self, fragment: int, sink: Sink) -> None:
        """End the fragment's round, if it has one in flight."""

    def __call__(self, x: Tensor) -> Tensor:
        """The change that one whole round gives."""
        if x.shape != (len(self.wire.like), self.width):
            raise ValueError(
                f"a hook passed the shape {list(x.shape)} to its channel, which carries "
                f"{[len(self.wire.like), self.width]}. Pass whole vectors."
            )
        change = self._reduce(x)
        if not self.wire.deferred:
            self.wire.checks.read()
        return change

    def average(self, x: Tensor) -> Tensor:
        """The exact mean of all nodes' `x`, uncompressed and over one spanning tree."""
        self.wire.check_now(x)
        mean = x.to(self.wire.like, memory_format=torch.contiguous_format, copy=True)
        self.wire.average([mean])
        self.comm.stats.rounds += self.comm.graphs.tree_rounds
        return mean.to(x.dtype)

    def drop_rounds(self) -> None:
        """End the rounds in flight, and leave their results unused."""
        self.wire.stale += self._abandon()
        finish_all(self.wire.stale)

    def set_references(self, columns: slice, common: Tensor) -> None:
        """Start the references of some columns from values that all nodes hold."""
        for reference in self.references:
            reference[:, columns].copy_(common[:1])

    def mirrors(self) -> list[tuple[slice, Tensor]]:
        """Tensors of its state that may equal the vector itself, each with its columns."""
        return []

    def refit(self) -> None:
        """Take the wire's `ends`, before the first round."""
        self._reopen({"width": self.width, "references": self.references})

    def resize(self, width: int, adapt: Callable[[Tensor], Tensor]) -> None:
        """Go on with other columns. `adapt` turns a tensor of the old ones into one of the new."""
        self.drop_rounds()
        references = [adapt(reference) for reference in self.references]
        self._reopen({"width": width, "references": references, "round": self.round})
        self.memory = {name: adapt(old) for name, old in self.memory.items()}

    def save(self) -> dict[str, Any]:
        sizes = {"width": self.width, "bucket size": self.bucket_size, "turns": self.turns}
        return sizes | {"memory": self.memory, "ends": self.ends} | self._save_rounds()

    def load(self, state: dict[str, Any]) -> None:
        """Take over a state without communicating. Its rounds in flight are sent again."""
        self.wire.stale += self._abandon()
        self.wire.forget_failures()
        self.bucket_size, self.turns = state["bucket size"], state["turns"]
        self.memory = state["memory"]
        self._reopen(state)

    @abstractmethod
    def describe(self) -> str:
        """Words that are the same on ranks whose messages and rounds in flight fit each other."""

    def _reduce(self, x: Tensor) -> Tensor:
        change = torch.zeros_like(x)

        def sink(result: Result) -> None:
            change[:, result.columns] += result.change

        for fragment in range(len(self.fragments)):
            self.start(fragment, lambda columns: [x[:, columns]], sink)
            self.finish(fragment, sink)
        return change

    def _reopen(self, state: dict[str, Any]) -> None:
        before = self.width, self.fragments, self.ends
        self.ends = state.get("ends", self.wire.ends)
        self.width, self.fragments = state["width"], cut_fragments(state["width"], len(before[1]))
        try:
            self._open(state)
        except ValueError:
            self.width, self.fragments, self.ends = before
            raise

    @abstractmethod
    def _open(self, state: dict[str, Any]) -> None:
        """Make the buffers. What `state` lacks of `_save_rounds` begins anew."""

    @abstractmethod
    def _save_rounds(self) -> dict[str, Any]: ...

    @abstractmethod
    def _abandon(self) -> list[Pending]:
        """Forget the rounds in flight, and return what has been posted of them."""

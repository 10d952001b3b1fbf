"""What all exact means of updates have in common, however those travel."""

import zlib
from typing import Any, Protocol

import torch
from torch import Tensor

from torchdec.compression import Compressor
from torchdec.exchange.reducer import Reducer
from torchdec.exchange.wire import Coding
from torchdec.registry import KEPT, PERSONAL, Kind, Merge, Scope

# The entries of the memory that all nodes have in common.
_SHARED = dict.fromkeys(("outer momentum", "shared momentum"), Kind(Scope.SHARED, Merge.MEAN))


class Rider(Protocol):
    """Has a few numbers averaged along with each round."""

    def board(self, columns: slice, update: Tensor) -> Tensor:
        """The local nodes' notes, a row each. Whatever it takes out of `update` stays at home."""

    def alight(self, mean: Tensor, own: Tensor) -> None:
        """Follow the round's last result."""


class ExactMean(Reducer):
    """Gives every node the same mean of the nodes' updates: their vectors less the reference.

    Attributes:
        references: One `[1, n]` tensor that is the same on all nodes.
        outer_state: That of a torch optimizer on the reference, by the number of its parameter.
        local_size: The ranks of a host, if they have the same update, and one speaks for all.
        rider: Gives and takes the notes, if the coding has any.
    """

    kinds = Reducer.kinds | {
        "memory": {"*": PERSONAL, **_SHARED},
        "outer state": Kind(Scope.SHARED, Merge.MEAN),
        **dict.fromkeys(("references", "ends", "dropped"), Kind(Scope.SHARED, Merge.RESET)),
        **dict.fromkeys(("errors", "cut"), KEPT),
    }
    outlasts_joins, local_size = True, 1
    rider: Rider | None = None
    outer_state: dict[int, Any]

    @property
    def idle(self) -> bool:
        """Even a single node's update goes through the outer step."""
        return False

    def use(
        self, compressor: Compressor | None, fragments: int, local_size: int, coding: Coding
    ) -> None:
        """Go on with other messages, if it has a choice."""

    def mirrors(self) -> list[tuple[slice, Tensor]]:
        return [(slice(0, self.width), self.references[0])]

    def forget(self) -> None:
        super().forget()
        self.outer_state = {}

    def save(self) -> dict[str, Any]:
        return super().save() | {"outer state": self.outer_state}

    def _reopen(self, state: dict[str, Any]) -> None:
        super()._reopen(state)
        self.outer_state = state.get("outer state", {})

    def _take_reference(self, state: dict[str, Any]) -> None:
        """A file may have one zero in its place."""
        (saved,) = state.get("references") or [self.wire.like.new_zeros(()).expand(1, self.width)]
        self.references = [saved.contiguous()]

    def _reconcile(self, dropped: list[int]) -> list[int]:
        """Give all nodes the same reference. Returns the fragments that any has `dropped`."""
        shared = {name: x for name, x in self.memory.items() if name in _SHARED}
        shared["reference"] = reference = self.references[0]
        own = {name: _checksum(tensor) for name, tensor in shared.items()}
        own["outer state"] = len(self.outer_state)
        told = self.comm.gather([own, dropped], tuple[dict[str, int], list[int]]).values()
        if any(theirs != own for theirs, _ in told):
            names = [name for name in _SHARED if any(name in theirs for theirs, _ in told)]
            kept = [self.memory.setdefault(name, torch.zeros_like(reference)) for name in names]
            self.comm.collectives.average([reference, *kept])
            self.outer_state = {}
        return sorted({f for _, theirs in told for f in theirs if f in range(len(self.fragments))})


def _checksum(x: Tensor) -> int:
    total = 0
    for part in x.view(-1).split(1 << 22):
        total = zlib.crc32(part.cpu().numpy().data, total)
    return total

"""One pass up spanning trees and down again. Every mean and every broadcast is made of these."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeAlias

import torch
from torch import Tensor

from torchdec.network.routes import Hop, Routes, Side

# Waits for something that was posted. It is called once.
Pending: TypeAlias = Callable[[], None]
NOT_FINITE = "a norm or an entry is not finite."
# Whole tensors travel in pieces of so many numbers, and so many bytes of those start together.
_PIECE, _WINDOW = 1 << 18, 1 << 22


class Cargo(Protocol):
    """What travels, as a row of bytes for each chunk. `totals` has those of the whole sums."""

    totals: Tensor

    def take(self, side: Side, hop: int) -> Tensor:
        """The messages for some partial sums."""

    def add(self, box: Tensor, side: Side) -> None:
        """Take in the messages of some children."""

    def vet(self, box: Tensor, side: Side) -> Tensor:
        """What to pass on of the parents' messages."""

    def post(self, number: int, hop: Hop, outbox: Tensor) -> tuple[Tensor, Pending]:
        """Start a hop, and return where its messages land."""


class TreeRound:
    """Each node sends its partial sum to its parent. The root's message comes down unchanged.

    Attributes:
        packed: The number of hops whose messages have been made.
        outbox: Those of the last. A round that is resumed from them sends them again.
    """

    def __init__(
        self, routes: Routes, cargo: Cargo, packed: int = 0, outbox: Tensor | None = None
    ) -> None:
        self._routes, self._cargo, self.packed, self.outbox = routes, cargo, packed, outbox
        self._posted: tuple[Tensor, Pending] | None = None

    @property
    def hops_left(self) -> int:
        return len(self._routes.hops) - self.packed

    def advance(self) -> None:
        """Take in the hop in flight, and post the next one if there is any."""
        routes, cargo = self._routes, self._cargo
        if self.outbox is not None:
            inbox, wait = self._posted or self._post(self.outbox)
            self.outbox = self._posted = None
            wait()
            incoming = routes.hops[self.packed - 1].incoming
            if self.packed > routes.depth:
                cargo.totals.index_copy_(0, incoming.chunks, cargo.vet(inbox, incoming))
            else:
                cargo.add(inbox, incoming)
        if not self.hops_left:
            return
        hop, outgoing = self.packed, routes.hops[self.packed].outgoing
        if hop == routes.depth:
            cargo.totals.index_copy_(0, routes.roots.chunks, cargo.take(routes.roots, hop))
        up, self.packed = hop < routes.depth, hop + 1
        self.outbox = cargo.take(outgoing, hop) if up else cargo.totals[outgoing.chunks]
        self._posted = self._post(self.outbox)

    def finish(self) -> None:
        while self.hops_left or self.outbox is not None:
            self.advance()

    def abandon(self) -> None:
        """Wait only for the hop that has been posted, at which all ranks are."""
        if self._posted is not None:
            self._posted[1]()

    def _post(self, outbox: Tensor) -> tuple[Tensor, Pending]:
        return self._cargo.post(self.packed - 1, self._routes.hops[self.packed - 1], outbox)


class Piece:
    """Part of a tensor that travels as it is, and is overwritten with the result.

    Subtrees send means, summed in float64, so equal values stay equal and none overflows.
    """

    def __init__(
        self,
        values: Tensor,
        post: Callable[[Hop, Tensor], tuple[Tensor, Pending]],
        blame: Callable[[int], None] | None,
    ) -> None:
        """`blame` is called with a peer whose numbers are not finite, unless they need not be."""
        self._values, self._post, self._blame = values, post, blame
        self.totals = values.view(torch.uint8)
        self._sums: Tensor | None = None

    def take(self, side: Side, hop: int) -> Tensor:
        if self._sums is None:
            return self.totals[side.chunks]
        return (self._sums[side.chunks] / side.sizes).to(self._values.dtype).view(torch.uint8)

    def add(self, box: Tensor, side: Side) -> None:
        if side.senders:
            if self._sums is None:
                self._sums = self._values.to(torch.float64, copy=True)
            means = self.vet(box, side).view(self._values.dtype)
            self._sums.index_add_(0, side.chunks, means.double() * side.sizes)

    def vet(self, box: Tensor, side: Side) -> Tensor:
        for sender, row in zip(side.senders, box, strict=True):
            if self._blame is not None and not is_finite(row.view(self._values.dtype)):
                self._blame(sender)
                row.zero_()  # Passing it on would get this node the blame.
        return box

    def post(self, number: int, hop: Hop, outbox: Tensor) -> tuple[Tensor, Pending]:
        return self._post(hop, outbox)


def pieces(tensors: Sequence[Tensor]) -> Iterator[tuple[int, Tensor]]:
    """Each as one row, after its tensor's index."""
    for index, tensor in enumerate(tensors):
        for piece in tensor.view(-1).split(_PIECE) if tensor.numel() else ():
            yield index, piece[None]


def run_pipelined(rounds: Iterator[tuple[TreeRound, int]]) -> None:
    """Rounds, each with its bytes, start while others are under way, so all levels work at once."""
    active: list[TreeRound] = []
    while True:
        room = _WINDOW
        while room > 0 and (fresh := next(rounds, None)):
            active.append(fresh[0])
            room -= fresh[1]
        if not active:
            return
        for each in active:
            each.advance()
        active = [each for each in active if each.outbox is not None]


def is_finite(tensor: Tensor) -> bool:
    """Of floats of 16 bits or more. Others are taken on trust."""
    return not (tensor.is_floating_point() and tensor.itemsize > 1) or bool(tensor.isfinite().all())

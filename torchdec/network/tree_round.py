"""One pass up spanning trees and down again. Every mean and every broadcast is made of these."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

from torch import Tensor

from torchdec.network.routes import Hop, Routes, Side
from torchdec.transport import Batch

# Waits for something that was posted. It is called once.
Pending: TypeAlias = Callable[[], None]
# Starts the hop of a number with its outgoing messages, and returns where the incoming ones land.
PostHop: TypeAlias = Callable[[int, Hop, Tensor], tuple[Tensor, Batch]]
# On a CPU, `index_copy_` goes byte by byte. From this length, a copy for each row is faster.
_LONG = 1 << 13


class Cargo(Protocol):
    """What travels, as a row of bytes for each chunk. `totals` has those of the whole sums."""

    totals: Tensor

    def take(self, side: Side, hop: int) -> Tensor:
        """The messages for some partial sums."""

    def add(self, box: Tensor, side: Side) -> None:
        """Take in the messages of some children."""

    def vet(self, box: Tensor, side: Side) -> Tensor:
        """What to pass on of the parents' messages."""


class TreeRound:
    """Each node sends its partial sum to its parent. The root's message comes down unchanged.

    Attributes:
        posted: The number of hops that have been posted, or that the round begins after.
        batch: The last of them, until its messages have been taken in.
        header: Raises if a peer is in another round. It may wait.
    """

    def __init__(
        self,
        routes: Routes,
        cargo: Cargo,
        post: PostHop,
        first_hop: int = 0,
        outbox: Tensor | None = None,
    ) -> None:
        """`outbox` has the messages of the first hop, if those have been made already."""
        self._routes, self._cargo, self._post, self._outbox = routes, cargo, post, outbox
        self.hops, self.posted, self.device = len(routes.hops), first_hop, cargo.totals.device
        self.batch: Batch | None = None
        self.header: Pending = Batch()
        self._inbox = cargo.totals

    @property
    def done(self) -> bool:
        return self.posted == self.hops and self.batch is None

    @property
    def ready(self) -> bool:
        """Whether it can advance without waiting."""
        return not self.done and ((batch := self.batch) is None or batch.ended)

    def advance(self) -> None:
        """Take in the hop that has ended, and post the next one if there is any."""
        routes, cargo, hop = self._routes, self._cargo, self.posted
        if self.batch is not None:
            self.batch.land()
            self.batch, incoming = None, routes.hops[hop - 1].incoming
            if hop > routes.depth:
                self._keep(cargo.vet(self._inbox, incoming), incoming)
            else:
                cargo.add(self._inbox, incoming)
        if hop < self.hops:
            outbox, self._outbox = self._pack(hop) if self._outbox is None else self._outbox, None
            self._inbox, self.batch = self._post(hop, routes.hops[hop], outbox)
            self.posted += 1

    def _pack(self, hop: int) -> Tensor:
        routes, cargo, outgoing = self._routes, self._cargo, self._routes.hops[hop].outgoing
        if hop == routes.depth:
            self._keep(cargo.take(routes.roots, hop), routes.roots)
        if hop < routes.depth:
            return cargo.take(outgoing, hop)
        return cargo.totals.index_select(0, outgoing.chunks)

    def _keep(self, box: Tensor, side: Side) -> None:
        totals = self._cargo.totals
        if totals.is_cpu and box.shape[1] > _LONG:
            for chunk, row in zip(side.chunk_list, box, strict=True):
                totals[chunk] = row
        else:
            totals.index_copy_(0, side.chunks, box)

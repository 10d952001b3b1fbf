"""The exact mean of compressed updates, along the edges of spanning trees."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdec.compression import Compressor
from torchdec.coordination import Edge
from torchdec.exchange.bucket import cut_fragments
from torchdec.exchange.chunk_codec import ChunkCodec
from torchdec.exchange.finite import zero_unless_finite
from torchdec.exchange.reducer import Reducer, Result, Sink, Source
from torchdec.exchange.wire import Wire
from torchdec.network import Hop, Pending, Routes, Side, TreeRound
from torchdec.registry import PERSONAL, Kind, Merge, Scope
from torchdec.topology import graphs_of, spread_roots
from torchdec.transport import HEADER_BYTES

_MOST_TREES = 32
# With shorter chunks, scales and headers would take much of the traffic.
_SHORTEST = 512


class MeanReducer(Reducer):
    """Gives every node the same mean of the nodes' updates: their vectors less the reference.

    Each node compresses its partial sum of a chunk. What compression leaves out stays with the
    node, and joins its next update. So nothing is lost, only delayed.

    If peers may be lost, the nodes vote at a round's end. After a loss all discard the rounds in
    flight, and go on with trees of the edges that are left.

    Attributes:
        references: One `[1, n]` tensor that is the same on all nodes.
        errors: By fragment, the partial sums, with a row for each chunk of each local node.
    """

    kinds = Reducer.kinds | {
        "memory": {"*": PERSONAL, "outer momentum": Kind(Scope.SHARED, Merge.MEAN)}
    }

    def __init__(self, wire: Wire, width: int, fragments: int = 1) -> None:
        super().__init__(wire, width, fragments)
        self._rounds: dict[int, _Round] = {}
        self._open({})

    def use(self, compressor: Compressor | None, fragments: int) -> None:
        """Go on with other messages, and no round in flight."""
        self.wire.stale += self._abandon()
        self.wire.use(compressor)
        self.fragments = cut_fragments(self.width, fragments)
        self._open({"references": self.references})

    def whole_routes(self, fragments: int) -> Routes:
        """Those of the job with all of its ranks."""
        return self._route(fragments, graphs_of(self.topology).union.pairs)

    def cost(self, compressor: Any, fragments: int) -> tuple[int, int]:
        """The bytes for the means of all fragments: of all nodes, and of the busiest."""
        routes = self.whole_routes(fragments)
        codec = ChunkCodec(compressor, self._length(fragments, routes), self.wire.like)
        sent = fragments * routes.bytes_sent(codec.message_bytes)
        return int(sent.sum()), int(sent.max())

    def start(self, fragment: int, source: Source, sink: Sink) -> None:
        self.finish(fragment, sink)
        columns = self.fragments[fragment]
        update = torch.cat(source(columns), dim=1).sub_(self.references[0][:, columns])
        zero_unless_finite(update, self.wire.check(update, self.comm.nodes))
        sums = self.errors[fragment].view(len(update), -1)
        sums[:, : update.shape[1]].add_(update, alpha=1 / self.routes.nodes)
        self._rounds[fragment] = _Round(self, fragment, {"number": self.turns, "update": update})

    def advance(self, fragment: int, share: float) -> None:
        if fragment in self._rounds:
            hops = self._rounds[fragment].hops
            while hops.packed < math.ceil(min(1, share) * len(self.routes.hops)):
                hops.advance()

    def finish(self, fragment: int, sink: Sink) -> None:
        if fragment not in self._rounds:
            return
        mean, update = self._rounds[fragment].finish(), self._rounds.pop(fragment).update
        if self.comm.tolerant:
            self.wire.checks.read()
            self.comm.gather(purpose=None)
            if self.comm.edges != self._edges:
                self.drop_rounds()  # Their updates stay in the vectors, for later rounds.
                self._open({"references": self.references})
                return
        result = Result(self.fragments[fragment], mean[:, : update.shape[1]], update)
        if self.wire.observer is not None:
            self.wire.observer(result.columns, result.change)
        sink(result)

    def describe(self) -> str:
        size = f"{self.round_bytes} bytes in {len(self.fragments)} fragments"
        return f"round {self.turns} with {len(self._rounds)} in flight, of an exact mean of {size}"

    def _abandon(self) -> list[Pending]:
        rounds, self._rounds = self._rounds, {}
        return [each.hops.abandon for each in rounds.values()]

    def _save_rounds(self) -> dict[str, Any]:
        rounds = {fragment: each.save() for fragment, each in self._rounds.items()}
        return {"references": self.references, "errors": self.errors, "rounds": rounds}

    def _open(self, state: dict[str, Any]) -> None:
        """A state with rounds was saved with all edges there."""
        like, count = self.wire.like, len(self.fragments)
        self._edges = graphs_of(self.topology).union.pairs if "rounds" in state else self.comm.edges
        self.routes = routes = self._route(count, self._edges)
        self.chunk_codec = ChunkCodec(
            self.wire.compressor, length := self._length(count, routes), like
        )
        self.round_bytes = count * routes.chunks * self.chunk_codec.message_bytes
        self.references = state.get("references") or [like.new_zeros(1, self.width)]
        shape = count, len(like) * routes.chunks, length
        self.errors: Tensor = state["errors"] if "errors" in state else like.new_zeros(shape)
        self._rounds = {f: _Round(self, f, saved) for f, saved in state.get("rounds", {}).items()}

    def _length(self, fragments: int, routes: Routes) -> int:
        """The numbers in a chunk."""
        return -(-self.width // (fragments * routes.chunks))

    def _route(self, fragments: int, edges: list[Edge]) -> Routes:
        comm, width = self.comm, -(-self.width // fragments)
        roots = partial(spread_roots, most=min(_MOST_TREES, max(1, width // _SHORTEST)))
        chunks = -(-width // self.bucket_size)
        return Routes(edges, comm.size, comm.nodes, self.wire.like.device, roots, chunks)


class _Round:
    """One fragment's compressed partial sums, as the cargo of a `TreeRound`."""

    def __init__(self, reducer: MeanReducer, fragment: int, state: dict[str, Any]) -> None:
        self._wire, self._routes, self._codec = reducer.wire, reducer.routes, reducer.chunk_codec
        self._sums, self._round_bytes = reducer.errors[fragment], reducer.round_bytes
        self._rows_at_once = max(1, reducer.bucket_size // self._sums.shape[1])
        self._number, self.update = state["number"], state["update"]
        shape = self._routes.chunks, self._codec.message_bytes
        self.totals = state.get("totals", self._sums.new_zeros(shape, dtype=torch.uint8))
        self.hops = TreeRound(self._routes, self, state.get("hops", 0), state.get("sent"))

    def save(self) -> dict[str, Any]:
        tensors = {"update": self.update, "totals": self.totals, "sent": self.hops.outbox}
        return tensors | {"number": self._number, "hops": self.hops.packed}

    def finish(self) -> Tensor:
        self.hops.finish()
        del self.hops  # It would keep this round's tensors alive, until the collector comes by.
        if self._routes.hops:
            return self._checked(self.totals, self._routes.parents).view(1, -1)
        mean = self._sums.view(1, -1).clone()
        self._sums.zero_()
        return mean

    def take(self, side: Side, hop: int) -> Tensor:
        self._wire.seed(self._number * len(self._routes.hops) + hop)
        boxes = [self.totals[:0]]
        for part in self._parts(side):
            x = self._sums.index_select(0, side.rows[part])
            boxes.append(
                self._codec.take(x, [self._wire.generators[n] for n in side.senders[part]])
            )
            self._sums.index_copy_(0, side.rows[part], x)
        return torch.cat(boxes)

    def add(self, box: Tensor, side: Side) -> None:
        for part in self._parts(side):
            self._sums.index_add_(0, side.rows[part], self._checked(box[part], side.senders[part]))

    def vet(self, box: Tensor, side: Side) -> Tensor:
        """That would take a decoding, so it waits until the round's end."""
        return box

    def post(self, number: int, hop: Hop, outbox: Tensor) -> tuple[Tensor, Pending]:
        wire, comm, size = self._wire, self._wire.comm, self._codec.message_bytes
        inbox = outbox if comm.simulated else outbox.new_empty(len(hop.incoming.senders), size)
        swaps, number = hop.swaps(outbox, inbox), self._number * len(self._routes.hops) + number
        header = wire.open_round(number, self._round_bytes, [swap.peer for swap in swaps])
        payload = comm.swap(wire.number, swaps)
        comm.count(hop.messages * size + hop.headers * HEADER_BYTES)
        return inbox, lambda: header() or payload()

    def _parts(self, side: Side) -> Iterator[slice]:
        step = self._rows_at_once
        return (slice(start, start + step) for start in range(0, len(side.senders), step))

    def _checked(self, box: Tensor, senders: list[int]) -> Tensor:
        """The values of messages, with zeros for any that are malformed."""
        values = self._codec.decode(box)
        if self._wire.comm.simulated:
            return values
        return zero_unless_finite(values, self._wire.check(values, senders))

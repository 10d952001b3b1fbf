"""The exact mean of compressed updates, along the edges of spanning trees."""

import zlib
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdec.compression import Compressor
from torchdec.coordination import Edge
from torchdec.exchange.bucket import cut_fragments, join
from torchdec.exchange.chunk_codec import ChunkCodec
from torchdec.exchange.finite import zero_unless_finite
from torchdec.exchange.mean_round import MeanRound
from torchdec.exchange.reducer import Reducer, Result, Sink, Source
from torchdec.exchange.wire import Wire
from torchdec.network import MOST_TREES, SHORTEST_CHUNK, Pending, Routes, Weights
from torchdec.registry import PERSONAL, Kind, Merge, Scope
from torchdec.topology import graphs_of, host_trees, spread_trees
from torchdec.transport import HEADER_BYTES

# The entries of the memory that all nodes have in common.
_SHARED = {"outer momentum": Kind(Scope.SHARED, Merge.MEAN)}


class Cost(NamedTuple):
    """The bytes for the means of all fragments: of all nodes, and of the busiest.

    `budget` is the total if each hop had headers of its own. Choosing by it keeps the steps of
    programs from when that was so.
    """

    total: int
    busiest: int
    budget: int


class MeanReducer(Reducer):
    """Gives every node the same mean of the nodes' updates: their vectors less the reference.

    Each node compresses its partial sum of a chunk. What compression leaves out stays with the
    node, and joins its next update. So nothing is lost, only delayed.

    A node that has heard of a lost edge discards its rounds, whose updates stay in the vectors.
    Others may have used the same rounds, so all then `mend`. Until a loss, nothing is voted on.

    Attributes:
        local_size: The ranks of a host, if they have the same update, and one speaks for all.
        references: One `[1, n]` tensor that is the same on all nodes.
        errors: By fragment, what has been left out, with a row for each chunk of each local node.
    """

    kinds = Reducer.kinds | {"memory": {"*": PERSONAL, **_SHARED}}

    def __init__(self, wire: Wire, width: int, fragments: int = 1) -> None:
        super().__init__(wire, width, fragments)
        self._rounds: dict[int, MeanRound] = {}
        self._edges, self.local_size = self.comm.edges, 1
        self._open({})

    def use(self, compressor: Compressor | None, fragments: int, local_size: int = 1) -> None:
        """Go on with other messages, and no round in flight."""
        self.wire.stale += self._abandon()
        self.wire.use(compressor)
        self.fragments, self.local_size = cut_fragments(self.width, fragments), local_size
        self._open({"references": self.references})

    def weigh(self, weights: Weights) -> None:
        if weights != self.wire.weights:
            super().weigh(weights)
            self.routes = self._route(len(self.fragments), self._edges)

    def whole_routes(self, fragments: int) -> Routes:
        """Those of the job with all of its ranks."""
        return self._route(fragments, graphs_of(self.topology).union.pairs)

    def cost(self, compressor: Any, fragments: int) -> Cost:
        routes = self.whole_routes(fragments)
        codec = ChunkCodec(compressor, self._length(fragments, routes), self.wire.like)
        sent = fragments * routes.bytes_sent(codec.message_bytes)
        headers = 2 * HEADER_BYTES * fragments * routes.crossings
        payloads = 2 * fragments * (routes.nodes - 1) * routes.chunks * codec.message_bytes
        budget = payloads + headers if self.local_size == 1 else int(sent.sum())
        return Cost(int(sent.sum()), int(sent.max()), budget)

    def start(self, fragment: int, source: Source, sink: Sink) -> None:
        self.finish(fragment, sink)
        columns = self.fragments[fragment]
        pieces, reference = source(columns), self.references[0][:, columns]
        update = reference.new_empty(len(self.wire.like), reference.shape[1])
        if update.is_cpu:  # A pass over memory costs more there than an operation for each piece.
            widths = [piece.shape[1] for piece in pieces]
            parts = (each.split_with_sizes(widths, 1) for each in (reference, update))
            for piece, common, out in zip(pieces, *parts, strict=True):
                torch.sub(piece, common, out=out)
        else:
            join(pieces, update).sub_(reference)
        zero_unless_finite(update, self.wire.check(update, self.comm.nodes))
        saved = {"number": self.turns, "update": update, "fresh": True}
        self._rounds[fragment] = self._round(fragment, saved)
        self.comm.count(self.routes.bytes_sent(self.chunk_codec.message_bytes)[self.comm.nodes])
        self.comm.stats.rounds += len(self.routes.hops)

    def advance(self, fragment: int, share: float) -> None:
        if fragment in self._rounds:
            self._rounds[fragment].advance(share)

    def finish(self, fragment: int, sink: Sink) -> None:
        if fragment not in self._rounds:
            return
        round, start = self._rounds[fragment], self.fragments[fragment].start
        round.advance(0)
        round.wait()
        update = self._rounds.pop(fragment).saved["update"]

        def deliver(part: slice, mean: Tensor) -> None:
            if width := (own := update[:, part]).shape[1]:
                first = start + part.start
                result = Result(slice(first, first + width), mean[:, :width], own)
                if self.wire.observer is not None:
                    self.wire.observer(result.columns, result.change)
                sink(result)

        old = self.errors[fragment]
        damaged = self.comm.site.share("in a mean", lambda: self.damaged, [round.totals])
        self.errors[fragment] = old.zero_() if damaged else round.finish(deliver)

    @property
    def damaged(self) -> bool:
        comm, lost = self.comm, self.comm.membership.lost
        if not comm.tolerant or (comm.edges == self._edges and not lost):
            return False
        return not self.routes.edges <= set(comm.edges) - lost

    def mend(self) -> None:
        """Go on with trees of the edges that are left, and with the same reference on all nodes."""
        self.drop_rounds()
        shared = {name: x for name, x in self.memory.items() if name in _SHARED}
        shared["reference"] = reference = self.references[0]
        own = {name: zlib.crc32(tensor.cpu().numpy().data) for name, tensor in shared.items()}
        digests = self.comm.gather(own, dict[str, int]).values()
        if any(theirs != own for theirs in digests):
            names = [name for name in _SHARED if any(name in theirs for theirs in digests)]
            kept = [self.memory.setdefault(name, torch.zeros_like(reference)) for name in names]
            self.comm.average([reference, *kept])
        self._open({"references": self.references, "edges": self.comm.edges})

    def load(self, state: dict[str, Any]) -> None:
        """Rounds from before edges were saved had all of them."""
        edges = graphs_of(self.topology).union.pairs if "rounds" in state else self.comm.edges
        super().load({"edges": edges} | state)

    def describe(self) -> str:
        size = f"{self.round_bytes} bytes in {len(self.fragments)} fragments"
        return f"round {self.turns} with {len(self._rounds)} in flight, of an exact mean of {size}"

    def _abandon(self) -> list[Pending]:
        rounds, self._rounds = self._rounds, {}
        return [each.wait for each in rounds.values()]

    def _save_rounds(self) -> dict[str, Any]:
        rounds = {fragment: each.saved for fragment, each in self._rounds.items()}
        tensors = {"references": self.references, "errors": self.errors}
        return tensors | {"rounds": rounds, "edges": [list(edge) for edge in self._edges]}

    def _open(self, state: dict[str, Any]) -> None:
        like, count = self.wire.like, len(self.fragments)
        self._edges = [(a, b) for a, b in state.get("edges", self._edges)]
        self.routes = routes = self._route(count, self._edges)
        self.chunk_codec = ChunkCodec(
            self.wire.compressor, length := self._length(count, routes), like
        )
        self.round_bytes = count * routes.chunks * self.chunk_codec.message_bytes
        self.references = state.get("references") or [like.new_zeros(1, self.width)]
        fresh = (like.new_zeros(len(like) * routes.chunks, length) for _ in range(count))
        self.errors: list[Tensor] = [each.contiguous() for each in state.get("errors", fresh)]
        self._rounds = {f: self._round(f, saved) for f, saved in state.get("rounds", {}).items()}

    def _round(self, fragment: int, state: dict[str, Any]) -> MeanRound:
        sums, sizes = self.errors[fragment], (self.round_bytes, self.bucket_size)
        return MeanRound(self.wire, self.routes, self.chunk_codec, sums, state, *sizes)

    def _length(self, fragments: int, routes: Routes) -> int:
        """The numbers in a chunk."""
        return -(-self.width // (fragments * routes.chunks))

    def _route(self, fragments: int, edges: list[Edge]) -> Routes:
        comm, width = self.comm, -(-self.width // fragments)
        most, weights = min(MOST_TREES, max(1, width // SHORTEST_CHUNK)), self.wire.weights
        plant, local_size = partial(spread_trees, most=most), self.local_size
        # After a loss, a host's ranks may have to go round it, so then each speaks for itself.
        if local_size > 1 and set(edges).issuperset(graphs_of(self.topology).union.pairs):
            plant = partial(host_trees, most=most, local_size=local_size)
            hosts = np.reshape(weights or np.ones(comm.size), (-1, local_size))
            weights = tuple(np.kron(hosts.sum(axis=1), np.eye(local_size)[0]))
        chunks, device = -(-width // self.bucket_size), self.wire.like.device
        return Routes(edges, comm.size, comm.nodes, device, plant, chunks, weights, local_size)

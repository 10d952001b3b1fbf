"""The exact mean of compressed updates, along the edges of spanning trees."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdec import _streaming
from torchdec.compression import Compressor
from torchdec.coordination import Edge
from torchdec.exchange.bucket import cut_fragments, join
from torchdec.exchange.chunk_codec import ChunkCodec
from torchdec.exchange.exact import ExactMean
from torchdec.exchange.finite import zero_unless_finite
from torchdec.exchange.mean_round import MeanRound
from torchdec.exchange.reducer import Result, Sink, Source
from torchdec.exchange.wire import Coding, Wire, finish_all
from torchdec.network import MOST_TREES, SHORTEST_CHUNK, Pending, Routes, Weights
from torchdec.topology import graphs_of, host_trees, spread_trees
from torchdec.transport import HEADER_BYTES


class Cost(NamedTuple):
    """The bytes for the means of all fragments.

    Attributes:
        total: Of all nodes.
        busiest: Of the node that sends the most.
        peak: The total at the highest rate, from the start to any fragment's turn.
        released: The total if blocks spanned tensors, and each hop had headers of its own.
            Choosing by it keeps the steps of programs from when that was so.
    """

    total: int
    busiest: int
    peak: float
    released: int


class MeanReducer(ExactMean):
    """Its rounds move on in the background, and may be compressed.

    Each node compresses its partial sum of a chunk. What compression leaves out stays with the
    node, and joins its next update. So nothing is lost, only delayed.

    A node that has heard of a lost edge discards its rounds, whose updates stay in the vectors.
    Others may have used the same rounds, so all then `mend`, and take those rounds again. Until a
    loss, nothing is voted on.

    Attributes:
        errors: By fragment, what has been left out, with a row for each chunk of each local node.
    """

    def __init__(self, wire: Wire, width: int, fragments: int = 1) -> None:
        super().__init__(wire, width, fragments)
        self._rounds: dict[int, MeanRound] = {}
        self._edges, self.outer_state = self.comm.edges, {}
        self._open({})

    def use(
        self, compressor: Compressor | None, fragments: int, local_size: int, coding: Coding
    ) -> None:
        """Other messages drop the rounds in flight."""
        own = self.wire.compressor if compressor is not None else None
        now = own, len(self.fragments), self.local_size, self.wire.coding, self.wire.lossless
        if now == (compressor, fragments, local_size, coding, compressor is None):
            return
        self.wire.stale += self._abandon()
        self.wire.use(compressor)
        self.wire.coding = coding
        self.fragments, self.local_size = cut_fragments(self.width, fragments), local_size
        self._open({"references": self.references})

    def weigh(self, weights: Weights) -> None:
        if weights != self.wire.weights:
            super().weigh(weights)
            self.routes = self._route(len(self.fragments), self._edges)

    def whole_routes(self, fragments: int) -> Routes:
        """Those of the job with all of its ranks."""
        return self._route(fragments, graphs_of(self.topology).union.pairs)

    def cost(self, compressor: Any, fragments: int, coding: Coding) -> Cost:
        routes, parts = self.whole_routes(fragments), cut_fragments(self.width, fragments)
        codecs = self._codecs_for(compressor, parts, routes.chunks, coding)
        sent = np.array([routes.bytes_sent(codec.message_bytes) for codec in codecs])
        peak = fragments * max(sent.sum(axis=1).cumsum() / np.arange(1, fragments + 1))
        length, like = codecs[0].length, self.wire.like
        plain = ChunkCodec(compressor, parts[0], 1, length, like, (), Coding()).message_bytes
        released = 2 * (
            HEADER_BYTES * routes.crossings + (routes.nodes - 1) * routes.chunks * plain
        )
        if self.local_size > 1:
            released = int(routes.bytes_sent(plain).sum())
        return Cost(int(sent.sum()), int(sent.sum(axis=0).max()), peak, fragments * released)

    def start(self, fragment: int, source: Source, sink: Sink) -> None:
        self.finish(fragment, sink)
        columns = self.fragments[fragment]
        pieces, reference = source(columns), self.references[0][:, columns]
        codec, shape = self.codecs[fragment], (len(self.wire.like), reference.shape[1])
        update = reference.new_empty(shape, dtype=codec.dtype)
        # On a CPU, a pass over memory costs more than an operation for each piece.
        if pieces[0].is_cpu:
            widths = [piece.shape[1] for piece in pieces]
            parts = (each.split_with_sizes(widths, 1) for each in (reference, update))
            for piece, common, out in zip(pieces, *parts, strict=True):
                # To round to 16 bits, torch first makes a wider result, which should stay in cache.
                for x, y, difference in _streaming.parts(piece, common.expand_as(piece), out):
                    torch.sub(x, y, out=difference)
        else:
            whole = update if update.dtype == reference.dtype else reference.new_empty(shape)
            torch.sub(join(pieces, whole), reference, out=update)
        zero_unless_finite(update, self.wire.check(update, self.comm.nodes))
        saved = {"number": self.turns, "update": update, "fresh": True}
        if self.rider is not None and self.ends:
            saved["notes"] = self.rider.board(columns, update)
        self._rounds[fragment] = self._round(fragment, saved)
        self.comm.count(self.routes.bytes_sent(codec.message_bytes)[self.comm.nodes])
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
        saved = self._rounds.pop(fragment).saved

        def deliver(first: int, mean: Tensor) -> None:
            if width := (own := saved["update"][:, first : first + mean.shape[1]]).shape[1]:
                columns = slice(start + first, start + first + width)
                result = Result(columns, mean[:, :width], own.to(mean.dtype))
                if self.wire.observer is not None:
                    self.wire.observer(result.columns, result.change)
                sink(result)

        if self.comm.site.share("in a mean", lambda: self.damaged, [round.totals]):
            self._dropped.add(fragment)
            return
        errors, notes = round.finish(deliver)
        self.errors[fragment] = _streaming.zeros_like(errors) if self.wire.lossless else errors
        if self.rider is not None and "notes" in saved:
            self.rider.alight(notes, saved["notes"])
        round.release()

    @property
    def damaged(self) -> bool:
        comm, lost = self.comm, self.comm.membership.lost
        if not comm.tolerant or (comm.edges == self._edges and not lost):
            return False
        return not self.routes.edges <= set(comm.edges) - lost

    def mend(self) -> None:
        """Go on with trees of the edges that are left, and with the same reference on all nodes."""
        self.drop_rounds()
        missed = self._reconcile(sorted(self._dropped))
        finish_all(self.wire.stale)  # They would hold their vectors beside those of the next ones.
        self._open(self._save_rounds() | {"edges": self.comm.edges, "dropped": []})
        self.missed = missed

    def drop_rounds(self) -> None:
        self._dropped.update(self._rounds)
        super().drop_rounds()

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
        facts = {"cut": [len(self.errors), self.routes.chunks], "dropped": sorted(self._dropped)}
        return tensors | facts | {"rounds": rounds, "edges": [list(edge) for edge in self._edges]}

    def _open(self, state: dict[str, Any]) -> None:
        like, count = self.wire.like, len(self.fragments)
        self._edges = [(a, b) for a, b in state.get("edges", self._edges)]
        self.routes = routes = self._route(count, self._edges)
        self.codecs = self._codecs_for(
            self.wire.compressor, self.fragments, routes.chunks, self.wire.coding
        )
        self.round_bytes = routes.chunks * sum(codec.message_bytes for codec in self.codecs)
        self._take_reference(state)
        rows = len(like) * routes.chunks
        fresh = (like.new_zeros((), dtype=c.dtype).expand(rows, c.width) for c in self.codecs)
        # Format 2 does not say how its errors are cut, but its rounds fit them.
        cut = state.get("cut", [count * ("rounds" in state), routes.chunks])
        errors = state.get("errors", fresh) if cut[0] == count else fresh
        if cut[0] == count and cut[1] != routes.chunks:
            errors = self._cut_anew(state["errors"], cut[1], fresh)
        self.errors: list[Tensor] = list(errors)
        self._dropped, self.missed = set(state.get("dropped", ())), []
        self._rounds = {f: self._round(f, saved) for f, saved in state.get("rounds", {}).items()}

    def _cut_anew(
        self, errors: list[Tensor], chunks: int, fresh: Iterable[Tensor]
    ) -> Iterator[Tensor]:
        """Other trees have another number of chunks. What has been left out is still owed.

        It empties `errors`, so that only one fragment's are held twice.
        """
        wire = self.wire
        before = self._codecs_for(wire.compressor, self.fragments, chunks, wire.coding)
        for part, old, new, zeros in zip(self.fragments, before, self.codecs, fresh, strict=True):
            owed = old.owed(errors.pop(0), part.stop - part.start)
            yield new.fill(zeros, owed, owed.new_zeros(len(owed), new.notes), [1.0])

    def _round(self, fragment: int, state: dict[str, Any]) -> MeanRound:
        sums, sizes = self.errors[fragment], (self.round_bytes, self.bucket_size)
        return MeanRound(self.wire, self.routes, self.codecs[fragment], sums, state, *sizes)

    def _codecs_for(
        self, compressor: Any, fragments: list[slice], chunks: int, coding: Coding
    ) -> list[ChunkCodec]:
        wire, length = self.wire, -(-self.width // (len(fragments) * chunks))
        rest = (
            chunks,
            length,
            wire.like,
            self.ends,
            coding if self.ends else coding._replace(notes=0),
        )
        return [ChunkCodec(compressor, columns, *rest) for columns in fragments]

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

"""The exact mean of compressed updates, along the edges of spanning trees."""

import zlib
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdec.compression import Compressor
from torchdec.coordination import Edge
from torchdec.exchange.bucket import cut_fragments
from torchdec.exchange.chunk_codec import ChunkCodec
from torchdec.exchange.finite import zero_unless_finite
from torchdec.exchange.mean_round import MeanRound
from torchdec.exchange.reducer import Reducer, Result, Sink, Source
from torchdec.exchange.wire import Wire
from torchdec.network import MOST_TREES, Pending, Routes
from torchdec.registry import PERSONAL, Kind, Merge, Scope
from torchdec.topology import graphs_of, spread_trees
from torchdec.transport import HEADER_BYTES

# With shorter chunks, scales and headers would take much of the traffic.
_SHORTEST = 512
_MOMENTUM = "outer momentum"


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
        references: One `[1, n]` tensor that is the same on all nodes.
        errors: By fragment, the partial sums, with a row for each chunk of each local node.
    """

    kinds = Reducer.kinds | {"memory": {"*": PERSONAL, _MOMENTUM: Kind(Scope.SHARED, Merge.MEAN)}}

    def __init__(self, wire: Wire, width: int, fragments: int = 1) -> None:
        super().__init__(wire, width, fragments)
        self._rounds: dict[int, MeanRound] = {}
        self._edges: list[Edge] = self.comm.edges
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

    def cost(self, compressor: Any, fragments: int) -> Cost:
        routes = self.whole_routes(fragments)
        codec = ChunkCodec(compressor, self._length(fragments, routes), self.wire.like)
        sent = fragments * routes.bytes_sent(codec.message_bytes)
        headers = 2 * HEADER_BYTES * fragments * routes.crossings
        payloads = 2 * fragments * (routes.nodes - 1) * routes.chunks * codec.message_bytes
        return Cost(int(sent.sum()), int(sent.max()), payloads + headers)

    def start(self, fragment: int, source: Source, sink: Sink) -> None:
        self.finish(fragment, sink)
        columns = self.fragments[fragment]
        update = torch.cat(source(columns), dim=1).sub_(self.references[0][:, columns])
        zero_unless_finite(update, self.wire.check(update, self.comm.nodes))
        sums = self.errors[fragment].view(len(update), -1)
        sums[:, : update.shape[1]].add_(update, alpha=1 / self.routes.nodes)
        self._rounds[fragment] = self._round(fragment, {"number": self.turns, "update": update})
        self.comm.count(self.routes.bytes_sent(self.chunk_codec.message_bytes)[self.comm.nodes])
        self.comm.stats.rounds += len(self.routes.hops)

    def advance(self, fragment: int, share: float) -> None:
        if fragment in self._rounds:
            self._rounds[fragment].advance(share)

    def finish(self, fragment: int, sink: Sink) -> None:
        if fragment not in self._rounds:
            return
        mean, update = self._rounds[fragment].finish(), self._rounds.pop(fragment).saved["update"]
        if self.damaged:
            self.errors[fragment].zero_()
            return
        result = Result(self.fragments[fragment], mean[:, : update.shape[1]], update)
        if self.wire.observer is not None:
            self.wire.observer(result.columns, result.change)
        sink(result)

    @property
    def damaged(self) -> bool:
        comm = self.comm
        return comm.tolerant and not self.routes.edges <= set(comm.edges) - comm.membership.lost

    def mend(self) -> None:
        """Go on with trees of the edges that are left, and with the same reference on all nodes."""
        self.drop_rounds()
        shared = {"reference": self.references[0]}
        shared |= {name: self.memory[name] for name in self.memory.keys() & {_MOMENTUM}}
        own = {name: zlib.crc32(tensor.cpu().numpy().data) for name, tensor in shared.items()}
        digests = self.comm.gather(own, dict[str, int]).values()
        if any(theirs != own for theirs in digests):
            if any(_MOMENTUM in theirs for theirs in digests):
                zeros = torch.zeros_like(self.references[0])
                shared[_MOMENTUM] = self.memory.setdefault(_MOMENTUM, zeros)
            self.comm.average(list(shared.values()))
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
        shape = count, len(like) * routes.chunks, length
        self.errors: Tensor = state["errors"] if "errors" in state else like.new_zeros(shape)
        self._rounds = {f: self._round(f, saved) for f, saved in state.get("rounds", {}).items()}

    def _round(self, fragment: int, state: dict[str, Any]) -> MeanRound:
        sums, sizes = self.errors[fragment], (self.round_bytes, self.bucket_size)
        return MeanRound(self.wire, self.routes, self.chunk_codec, sums, state, *sizes)

    def _length(self, fragments: int, routes: Routes) -> int:
        """The numbers in a chunk."""
        return -(-self.width // (fragments * routes.chunks))

    def _route(self, fragments: int, edges: list[Edge]) -> Routes:
        comm, width = self.comm, -(-self.width // fragments)
        plant = partial(spread_trees, most=min(MOST_TREES, max(1, width // _SHORTEST)))
        chunks = -(-width // self.bucket_size)
        return Routes(edges, comm.size, comm.nodes, self.wire.like.device, plant, chunks)

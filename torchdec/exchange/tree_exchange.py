"""The exact mean of compressed updates, along the edges of spanning trees."""

import math
from collections.abc import Iterator
from typing import Any

import networkx as nx
import torch
from torch import Tensor

from torchdec.compression import Cast, Compressor, codec_of
from torchdec.exchange.bucket import cut_fragments
from torchdec.exchange.chunk_codec import ChunkCodec
from torchdec.exchange.exchange import Exchange, finish_all
from torchdec.exchange.finite import extremes, zero_unless_finite
from torchdec.exchange.routes import Routes, Side
from torchdec.network import Pending, Swap
from torchdec.topology import graphs_of
from torchdec.transport import HEADER_BYTES, NOT_FINITE, Header, Purpose


class TreeExchange(Exchange):
    """Gives every node the same mean of the nodes' updates, a fragment at a time.

    Each node compresses its partial sum of a chunk and sends it to its parent. The root compresses
    the whole sum, and that message comes down unchanged. What compression leaves out stays with the
    node, and joins its next update. So nothing is lost, only delayed.

    A round is `begin`, any calls of `advance`, and `finish`. Its result does not depend on those
    calls. If peers may be lost, the nodes vote at its end. After a loss all discard it, and go on
    with trees of the edges that are left.

    Attributes:
        references: One `[1, n]` tensor that is the same on all nodes, to take updates from.
        memory: Tensors that must be the same on all nodes, as `[1, n]`.
    """

    _round: int
    _edges: list[Any]
    _routes: Routes
    # The local nodes' updates, while their round is in flight.
    _update: Tensor | None
    # The messages of the chunks' whole sums.
    _totals: Tensor

    @property
    def round(self) -> int:
        return self._round

    @property
    def in_flight(self) -> bool:
        return self._update is not None

    @property
    def hops(self) -> int:
        return len(self._routes.hops)

    def whole_routes(self, fragments: int | None = None) -> Routes:
        """Those of the job with all of its ranks, by default for today's fragments."""
        edges = graphs_of(self.topology).union.edges.tolist()
        return self._route(fragments or len(self.fragments), edges)

    def __call__(self, x: Tensor) -> Tensor:
        raise ValueError("this channel takes exact means of updates, and has no rounds of gossip.")

    def use(self, compressor: Compressor | None, fragments: int) -> None:
        """Go on with other messages, from no round in flight."""
        self._codec = codec_of(Cast(self.like.dtype) if compressor is None else compressor)
        self._fragment_count = fragments
        self._open(self.width, self._round)

    def cost(self, compressor: Compressor, fragments: int) -> int:
        """The bytes that all nodes would send for the means of all fragments."""
        routes = self.whole_routes(fragments)
        codec = ChunkCodec(codec_of(compressor), routes.length, self.like)
        return fragments * routes.total_bytes(codec.message_bytes)

    def begin(self, update: Tensor) -> None:
        """Start the round of the next fragment. `update` must be left alone until it ends."""
        nodes, sums = self.comm.nodes, self._sums().view(len(update), -1)
        evidence = self.checks.add(extremes(update), lambda row: self._blame_own(nodes[row]))
        self._update, self._packed = zero_unless_finite(update, evidence), 0
        sums[:, : update.shape[1]].add_(update, alpha=1 / self._routes.nodes)

    def advance(self, share: float) -> None:
        """Go on until that share of the hops has been posted. The last stays in flight."""
        while self.in_flight and self._packed < math.ceil(share * self.hops):
            self._land()
            self._pack(self._packed)
            self._packed += 1
            self._post_hop()

    def finish(self) -> tuple[Tensor, Tensor] | None:
        """End the round with the local nodes' updates and the mean, unless it is discarded."""
        self.advance(1.0)
        self._land()
        update, columns = self._update, self.fragments[self._round % len(self.fragments)]
        assert update is not None
        if self.hops:
            mean = self._checked(self._totals, self._routes.parents).view(1, -1)
        else:
            mean = self._sums().view(1, -1).clone()
            self._sums().zero_()
        self._update, self._round = None, self._round + 1
        if self.comm.tolerant and self._follow_losses():
            return None
        mean = mean[:, : update.shape[1]]
        if self.observer is not None:
            self.observer(columns, mean - update)
        return update, mean

    def drop_round(self) -> None:
        """The update stays in the parameters, so a later round takes it up."""
        if self.in_flight:
            self._land()
            self._sums().zero_()
            self._update = None
        finish_all(self._stale)

    def repair(self, common: Tensor) -> None:
        self.memory.clear()
        self._errors.zero_()
        super().repair(common)

    def adopt(self, state: dict[str, Any]) -> None:
        super().adopt(state)
        self.memory = {k: t.to(self.like.device, copy=True) for k, t in state["memory"].items()}

    def describe(self) -> str:
        return f"an exact mean of {self.round_bytes} bytes in {len(self.fragments)} fragments"

    def _first_references(self, width: int) -> list[Tensor]:
        return self._new_references(width)

    def _new_references(self, width: int) -> list[Tensor]:
        self._edges = self.comm.links.agreed_edges()
        return [self.like.new_zeros(1, width)]

    def _open(self, width: int, round: int) -> None:
        self.width, self._round, self.fidelity = width, round, 1.0
        self.fragments = cut_fragments(width, self._fragment_count)
        self._routes = routes = self._route(len(self.fragments), self._edges)
        routes.place(self.like.device)
        self._chunks = ChunkCodec(self._codec, routes.length, self.like)
        size = self._chunks.message_bytes
        self.round_bytes = len(self.fragments) * routes.chunks * size
        rows = len(self.like) * routes.chunks
        self._errors = self.like.new_zeros(len(self.fragments), rows, routes.length)
        self._totals = self.like.new_zeros(routes.chunks, size, dtype=torch.uint8)
        self._outbox = self._inbox = self._totals[:0]
        self._update = None
        self._pending: list[Pending] = []
        self._packed = 0

    def _route(self, fragments: int, edges: list[Any]) -> Routes:
        graph: nx.Graph[int] = nx.Graph(edges)
        graph.add_node(self.comm.nodes[0])
        graph = graph.subgraph(nx.node_connected_component(graph, self.comm.nodes[0])).copy()
        width = -(-self.width // fragments)
        return Routes(graph, self.comm.size, self.comm.nodes, width, self._bucket_size)

    def _sums(self) -> Tensor:
        """The current fragment's partial sums, with a row for each chunk of each local node."""
        return self._errors[self._round % len(self._errors)]

    def _parts(self, count: int) -> Iterator[slice]:
        """Rows a bucket's worth at a time."""
        step = max(1, self._bucket_size // self._routes.length)
        return (slice(start, start + step) for start in range(0, count, step))

    def _compress(self, side: Side) -> Tensor:
        sums, boxes = self._sums(), [self._totals[:0]]
        for part in self._parts(len(side.senders)):
            x = sums.index_select(0, side.rows[part])
            boxes.append(self._chunks.take(x, [self._generators[n] for n in side.senders[part]]))
            sums.index_copy_(0, side.rows[part], x)
        return torch.cat(boxes)

    def _pack(self, hop: int) -> None:
        routes, outgoing = self._routes, self._routes.hops[hop].outgoing
        if hop <= routes.depth:
            self._seed_generators(self._round * self.hops + hop)
        if hop < routes.depth:
            self._outbox = self._compress(outgoing)
            return
        if hop == routes.depth:
            self._totals.index_copy_(0, routes.roots.chunks, self._compress(routes.roots))
        self._outbox = self._totals.index_select(0, outgoing.chunks)

    def _post_hop(self) -> None:
        comm, (outgoing, incoming, messages, headers) = (
            self.comm,
            self._routes.hops[self._packed - 1],
        )
        size, nothing = self._chunks.message_bytes, slice(0, 0)
        self._inbox = self._outbox
        if not comm.simulated:
            self._inbox = self._outbox.new_empty(len(incoming.senders), size)
        peers = sorted(outgoing.spans | incoming.spans)
        sent, received = ([s.spans.get(p, nothing) for p in peers] for s in (outgoing, incoming))
        swaps = [
            Swap(peer, self._outbox[a], self._inbox[b])
            for peer, a, b in zip(peers, sent, received, strict=True)
        ]
        finish_all(self._stale)
        number = self._round * self.hops + self._packed - 1
        header = Header(Purpose.ROUND, self._id, number, self.round_bytes)
        self._pending = [comm.links.swap_headers(header, peers), comm.links.swap(self._id, swaps)]
        comm.stats.rounds += 1
        comm.count(messages * size + headers * HEADER_BYTES)

    def _land(self) -> None:
        """Take in the hop that was packed last, if any. After a resume, it is first sent again."""
        if not self._packed:
            return
        if not self._pending:
            self._post_hop()
        finish_all(self._pending)
        incoming = self._routes.hops[self._packed - 1].incoming
        if self._packed > self._routes.depth:
            self._totals.index_copy_(0, incoming.chunks, self._inbox)
            return
        for part in self._parts(len(incoming.senders)):
            values = self._checked(self._inbox[part], incoming.senders[part])
            self._sums().index_add_(0, incoming.rows[part], values)

    def _checked(self, box: Tensor, senders: list[int]) -> Tensor:
        """The values of messages, with zeros for any that are malformed."""
        values = self._chunks.decode(box)
        if self.comm.simulated:
            return values

        def blame(row: int) -> None:
            if senders[row] == self.comm.nodes[0]:
                self._blame_own(senders[row])
            self._blame_peer(senders[row], NOT_FINITE)

        return zero_unless_finite(values, self.checks.add(extremes(values), blame))

    def _follow_losses(self) -> bool:
        """Agree on the edges that are left, and return whether any has gone since the last time."""
        self.checks.read()
        links = self.comm.links
        votes = links.gather(links.live_peers(self.comm.graphs.union), list[int])
        edges = [[a, b] for a, b in self._edges if b in votes.get(a, ()) and a in votes.get(b, ())]
        if edges == self._edges:
            return False
        self._edges = edges
        self._open(self.width, self._round)
        return True

    def _round_state(self) -> dict[str, Any]:
        tensors = {"errors": self._errors, "totals": self._totals, "sent": self._outbox}
        tensors |= {} if self._update is None else {"update": self._update}
        # Trees that went round a lost edge are of no use to a new job.
        whole = len(self._edges) == len(self.comm.graphs.union.edges)
        tensors = {name: tensor.clone() for name, tensor in tensors.items() if whole}
        return {"tensors": tensors, "hops": self._packed}

    def _load_round(self, state: dict[str, Any]) -> None:
        self._edges = self.comm.graphs.union.edges.tolist()
        self._open(state["width"], state["round"])
        tensors = {k: t.to(self.like.device, copy=True) for k, t in state["tensors"].items()}
        if tensors:
            self._errors, self._totals = tensors["errors"], tensors["totals"]
            self._outbox, self._update = tensors["sent"], tensors.get("update")
            self._packed = state["hops"]

    def _posted(self) -> list[Pending]:
        return self._pending

"""Gossip in which each edge takes its rounds at its own pace."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchdec.exchange.gossip import GossipReducer
from torchdec.exchange.reducer import Reducer, Sink, Source
from torchdec.exchange.wire import Wire
from torchdec.network import Pending


class EdgeReducer(Reducer):
    """Uses all edges of the topology at once, and moves on those whose rounds have arrived.

    Both ends of an edge apply the difference of the same two snapshots, so the nodes' mean is kept,
    however late either looks. One end may be a round ahead of the other, until all ranks drain.
    """

    def __init__(self, wire: Wire, width: int) -> None:
        super().__init__(wire, width)
        # When each edge's round began; and the edges from before a state was loaded.
        self._since: dict[int, float] = {}
        self._outdated: dict[int, GossipReducer] = {}
        self._open({})

    def start(self, fragment: int, source: Source, sink: Sink) -> None:
        self.finish(fragment, sink)
        for peer in self.comm.live_peers(self.comm.graphs.union):
            if not self._edges[peer].in_flight:
                self._edges[peer].start(0, source, sink)
                self._since[peer] = self.comm.transport.clock.now()

    def finish(self, fragment: int, sink: Sink) -> None:
        for peer, edge in self._edges.items():
            if edge.in_flight and self.comm.transport.poll(peer, self._since[peer]):
                edge.finish(0, sink)

    def arrived(self) -> set[int]:
        """The peers whose rounds could be finished without waiting."""
        peers = self.comm.live_peers(self.comm.graphs.union)
        flying = (peer for peer in peers if peer in self._edges and self._edges[peer].in_flight)
        return set(filter(self.comm.transport.has_arrived, flying))

    def rounds_sent(self) -> dict[int, int]:
        """By peer, since the last drain."""
        edges = self._outdated or self._edges
        return {peer: edge.round + edge.in_flight for peer, edge in edges.items()}

    def drain(self, theirs: dict[int, int], source: Source, sink: Sink) -> None:
        """Take the round that a peer is ahead by, going by its own count, and end all rounds."""
        sent, edges = self.rounds_sent(), self._outdated or self._edges
        if self._outdated:
            like, self._outdated = self.wire.like, {}
            source, sink = lambda c: [like.new_zeros(1, c.stop - c.start)], lambda _: None
        for peer, edge in edges.items():
            if theirs.get(peer, 0) > sent[peer]:
                edge.start(0, source, sink)
        for edge in edges.values():
            edge.finish(0, sink)
            for bucket in edge.buckets:
                bucket.round = 0

    def drop_rounds(self) -> None:
        self.comm.pacing.drain()

    def refit(self) -> None:
        self._reopen({"width": self.width})

    def resize(self, width: int, adapt: Callable[[Tensor], Tensor]) -> None:
        self.drop_rounds()
        for edge in self._edges.values():
            edge.resize(width, adapt)
        self._reopen({"width": width, "edges": self._edges})

    def describe(self) -> str:
        return f"messages of {self.round_bytes} bytes on each edge"

    def _abandon(self) -> list[Pending]:
        if any(self.rounds_sent().values()):
            self._outdated = self._outdated or self._edges
        return []

    def _save_rounds(self) -> dict[str, Any]:
        return {}

    def _open(self, state: dict[str, Any]) -> None:
        self._edges: dict[int, GossipReducer] = state.get("edges") or {
            peer: GossipReducer(self.wire, self.width, damped=True, edge=(peer, self.bucket_size))
            for peer in self.comm.peers(self.comm.graphs.union)
        }
        self.references = [each for edge in self._edges.values() for each in edge.references]
        self.round_bytes = next(iter(self._edges.values())).round_bytes

"""Gossip in which each edge takes its rounds at its own pace."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchdec import _seeds
from torchdec.exchange.bucket import Bucket, Shared
from torchdec.exchange.exchange import Exchange, finish_all
from torchdec.topology import Graph
from torchdec.transport import HEADER_BYTES, Header, Purpose


@dataclass
class _Edge:
    """`sent` counts its rounds since the last drain, and `since` is when the last began."""

    graph: Graph
    buckets: list[Bucket]
    sent: int = 0
    since: float = math.inf

    @property
    def in_flight(self) -> bool:
        return self.buckets[0].in_flight


class EdgeExchange(Exchange):
    """Uses all edges of the topology at once, with at most one round in flight on each.

    Both ends of an edge apply the difference of the same two snapshots, so the nodes' mean is kept,
    however late either looks.

    Attributes:
        outdated: Whether the rounds in flight are from before a state was loaded.
    """

    _edges: dict[int, _Edge]
    outdated = False

    @property
    def peers(self) -> list[int]:
        return self.comm.links.live_peers(self.comm.graphs.union)

    @property
    def round(self) -> int:
        return 0

    @property
    def in_flight(self) -> bool:
        return any(edge.in_flight for edge in self._edges.values())

    def __call__(self, x: Tensor) -> Tensor:
        raise ValueError("this channel is asynchronous, and has no rounds of all neighbours.")

    def rounds_sent(self) -> dict[int, int]:
        return {peer: edge.sent for peer, edge in self._edges.items()}

    def is_free(self, peer: int) -> bool:
        """Whether `end` would not wait. A peer that has long been silent is lost here."""
        return self.comm.links.poll(peer, self._edges[peer].since)

    def begin(self, peer: int, pieces: Callable[[slice], list[Tensor]]) -> None:
        edge, comm, (node,) = self._edges[peer], self.comm, self.comm.nodes
        self._generators[node].manual_seed(_seeds.derive(comm.seed, node, comm.stats.rounds))
        for bucket in edge.buckets:
            bucket.pack(edge.graph, pieces(bucket.columns), self._generators)
        header = Header(Purpose.ROUND, self._id, edge.sent, self.round_bytes)
        edge.buckets[0].pending.append(comm.links.swap_headers(header, [peer]))
        for bucket in edge.buckets:
            bucket.pending.append(comm.links.swap(self._id, bucket.swaps([peer])))
        edge.sent, edge.since = edge.sent + 1, time.monotonic()
        comm.stats.rounds += 1
        comm.count(comm.links.messages(edge.graph) * (HEADER_BYTES + self.round_bytes))

    def end(self, peer: int, add: Callable[[Tensor, slice], None]) -> None:
        """Wait for the edge's round, if it has one, and `add` what it moves to each bucket."""
        edge, gain = self._edges[peer], self.gain(self.comm.graphs.union)
        for bucket in edge.buckets if edge.in_flight else ():
            finish_all(bucket.pending)
            bucket.unpack(edge.graph, gain, flow := bucket.result())
            if self.observer is not None:
                self.observer(bucket.columns, flow)
            if not self.outdated:
                add(flow, bucket.columns)

    def drop_round(self) -> None:
        if self.comm.links.asynchronous is not None and not self.comm.links.alone:
            self.comm.links.asynchronous.drain()

    def adopt(self, state: dict[str, Any]) -> None:
        """The ends of an edge may be a round apart, so its rounds last until all ranks meet."""
        self.outdated = any(self.rounds_sent().values())
        if not self.outdated:
            super().adopt(state)

    def forget_rounds(self) -> None:
        """Follow a drain, after which both ends of each edge have sent the same."""
        for edge in self._edges.values():
            edge.sent, edge.since = 0, math.inf

    def _new_references(self, width: int) -> list[Tensor]:
        return [self.like.new_zeros(len(self.comm.links.peers(self.comm.graphs.union)), width)]

    def _make_buckets(self, shared: Shared, make: Callable[[Shared], list[Bucket]]) -> None:
        union, self._edges = self.comm.graphs.union, {}
        for row, peer in enumerate(self.comm.links.peers(union)):
            own = replace(shared, references=[each[row : row + 1] for each in self.references])
            self._edges[peer] = _Edge(union.only(self.comm.nodes[0], peer), make(own))
        self.buckets = next(iter(self._edges.values())).buckets

    def _round_state(self) -> dict[str, Any]:
        return {}

    def _posted(self) -> list[Any]:
        return []

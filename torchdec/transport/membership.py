"""Which ranks a node can reach, in a job that outlives lost peers."""

import logging
import time
import warnings
from collections import deque
from collections.abc import Iterable
from typing import TypeAlias

from torchdec.topology import GraphSequence

_log = logging.getLogger("torchdec")
# With bridges, a split gets its warning only if it lasts for so many seconds.
_BRIDGING = 10.0
Edge: TypeAlias = tuple[int, int]


class Membership:
    """The edges that this node knows to be lost. They come back only when all ranks regroup.

    Attributes:
        graphs: The job's own, without bridges.
        bridging: Whether edges beyond those may close a gap.
        events: The last losses and returns, in words, each with a running number.
    """

    def __init__(self, rank: int, graphs: GraphSequence, bridging: bool, ranks: list[int]) -> None:
        """`ranks` are those that start together."""
        self._rank, self.graphs, self.bridging = rank, graphs, bridging
        self.events: deque[tuple[int, str]] = deque(maxlen=256)
        self._absent, self._split_since = set(range(graphs.size)) - set(ranks), 0.0
        self._reported_nodes = len(ranks)
        self.reset([edge for edge in self._own_edges() if self._absent.isdisjoint(edge)])

    def reset(self, edges: list[Edge]) -> None:
        """Start anew from the edges that all ranks have agreed on."""
        own = self._own_edges()
        self.edges, self.bridges = edges, sorted(set(edges).difference(own))
        # Any thread may add an edge.
        self.lost = {frozenset(edge) for edge in set(own).difference(edges)}
        self._given_up = set(self.neighbours(self._rank)).difference(self.live())
        self._reported_edges = -1

    def neighbours(self, node: int) -> list[int]:
        """Those of the graph and across bridges, lost or not."""
        bridged = [a + b - node for a, b in self.bridges if node in (a, b)]
        return self.graphs.possible_neighbours(node) + bridged

    def live(self, peers: Iterable[int] | None = None) -> list[int]:
        return self._joined(self._rank, self.neighbours(self._rank) if peers is None else peers)

    def wanted(self) -> set[int]:
        """The peers to connect with. A connection is made only if both ends want it.

        Ranks at the edge of a gap try to reach across it. So do their neighbours, since the gap
        may be the very link between the ranks at its edge.
        """
        wanted = set(self.graphs.possible_neighbours(self._rank)).difference(self.live())
        near = {node: self.neighbours(node) for node in (self._rank, *self.live())}
        if self.bridging and any(self._joined(n, peers) != peers for n, peers in near.items()):
            wanted |= set(range(self.graphs.size)).difference(self.nodes())
        return wanted

    def learn(self, a: int, b: int) -> bool:
        """Take note of a lost edge, and return whether that is news.

        Only `give_up` ends one of this node's own, which may still have messages to deliver.
        """
        edge = frozenset((a, b))
        if edge in self.lost or (self._rank in edge and not edge & self._given_up):
            return False
        self.lost.add(edge)
        return True

    def give_up(self, peer: int, cause: str) -> None:
        if peer not in self._given_up:
            self._given_up.add(peer)
            self.record(f"rank {self._rank} lost rank {peer}, and trains on: {cause}")

    def admit(self, peer: int) -> None:
        self._given_up.discard(peer)
        self.lost.discard(frozenset((self._rank, peer)))

    def record(self, event: str) -> None:
        self.events.append((self.events[-1][0] + 1 if self.events else 0, event))
        _log.warning("%s", event)

    def nodes(self) -> list[int]:
        found, frontier = {self._rank}, [self._rank]
        while frontier:
            node = frontier.pop()
            fresh = set(self._joined(node, self.neighbours(node))) - found
            found |= fresh
            frontier += fresh
        return sorted(found)

    def report(self) -> None:
        """Tell the user if fewer nodes are reachable than at the last call."""
        if len(self.lost) != self._reported_edges:
            self._reported_edges, part = len(self.lost), self.nodes()
            self._absent.difference_update(part)
            if len(part) < self._reported_nodes:
                _log.warning("%s.", self._state())
                self._split_since = self._split_since or time.monotonic()
            self._reported_nodes = len(part)
        if self._split_since and time.monotonic() >= self._split_since + _BRIDGING * self.bridging:
            self._split_since = 0.0
            self._warn_if_split()

    def _warn_if_split(self) -> None:
        # A silent neighbour may be dead. Of the nodes behind it, nothing suggests that.
        part = self.nodes()
        border = {peer for node in part for peer in self.neighbours(node)}
        if len(part) == 1 or len(border | self._absent) < self.graphs.size:
            warnings.warn(
                f"the graph has split: {self._state()}. Each part trains a model of its own until "
                "they meet again.",
                RuntimeWarning,
                stacklevel=1,
            )

    def _state(self) -> str:
        rest = sorted(set(range(self.graphs.size)).difference(part := self.nodes()))
        return f"rank {self._rank} goes on with the ranks {part}, and cannot reach {rest}"

    def _joined(self, node: int, peers: Iterable[int]) -> list[int]:
        return [peer for peer in peers if frozenset((node, peer)) not in self.lost]

    def _own_edges(self) -> list[Edge]:
        nodes = range(self.graphs.size)
        return [(a, b) for a in nodes for b in self.graphs.possible_neighbours(a) if a < b]

"""Which ranks a node can still reach, in a job that outlives lost peers."""

import logging
import warnings
from collections.abc import Iterable

from torchdec.topology import GraphSequence

_log = logging.getLogger("torchdec")


class Membership:
    """The edges that this node knows to be lost. A lost edge never comes back."""

    def __init__(self, rank: int, graphs: GraphSequence) -> None:
        self._rank, self._graphs = rank, graphs
        # Any thread may add an edge.
        self.lost: set[frozenset[int]] = set()
        self._given_up: set[int] = set()
        self._reported_edges, self._reported_nodes = 0, graphs.size

    def joined(self, node: int, peers: Iterable[int]) -> list[int]:
        """The peers to which `node` still has its edge."""
        return [peer for peer in peers if frozenset((node, peer)) not in self.lost]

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
            _log.warning("rank %d lost rank %d, and trains on: %s", self._rank, peer, cause)

    def nodes(self) -> list[int]:
        found, frontier = {self._rank}, [self._rank]
        while frontier:
            node = frontier.pop()
            fresh = set(self.joined(node, self._graphs.possible_neighbours(node))) - found
            found |= fresh
            frontier += fresh
        return sorted(found)

    def report(self) -> None:
        """Tell the user if fewer nodes are reachable than at the last call."""
        if len(self.lost) == self._reported_edges:
            return
        self._reported_edges = len(self.lost)
        part = self.nodes()
        if len(part) == self._reported_nodes:
            return
        self._reported_nodes = len(part)
        rest = sorted(set(range(self._graphs.size)).difference(part))
        state = f"rank {self._rank} goes on with the ranks {part}, and cannot reach {rest}"
        _log.warning("%s.", state)
        # A silent neighbour may be dead. Of the nodes behind it, nothing suggests that.
        border = {peer for node in part for peer in self._graphs.possible_neighbours(node)}
        if len(part) == 1 or not border.issuperset(rest):
            warnings.warn(
                f"the graph has split: {state}. Each part now trains a model of its own.",
                RuntimeWarning,
                stacklevel=1,
            )

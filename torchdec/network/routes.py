"""Which chunk of a vector crosses which edge when, on its way to the mean and back."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeAlias

import networkx as nx
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdec.coordination import Edge
from torchdec.topology import balanced_trees
from torchdec.transport import HEADER_BYTES

Numbers: TypeAlias = NDArray[np.int64]


class Swap(NamedTuple):
    peer: int
    outgoing: Tensor
    incoming: Tensor


class Side(NamedTuple):
    """The messages of a hop that the local nodes send, or those that they receive.

    Attributes:
        senders: The node that sends each.
        chunks: The chunk that each carries.
        rows: That chunk's row among the chunks of all local nodes.
        sizes: A column with the number of nodes in the sender's subtree.
        spans: For a process, the messages that go to each peer or come from it.
    """

    senders: list[int]
    chunks: Tensor
    rows: Tensor
    sizes: Tensor
    spans: dict[int, slice]


class Hop(NamedTuple):
    """`messages` and `headers` count what each local node sends."""

    outgoing: Side
    incoming: Side
    messages: Numbers
    headers: Numbers

    def swaps(self, outbox: Tensor, inbox: Tensor) -> list[Swap]:
        out, into, nothing = self.outgoing.spans, self.incoming.spans, slice(0, 0)
        return [
            Swap(peer, outbox[out.get(peer, nothing)], inbox[into.get(peer, nothing)])
            for peer in sorted(out | into)
        ]


class Routes:
    """Gives each chunk of a vector a spanning tree.

    A chunk's partial sums climb its tree a level in each hop, and all reach their roots in the same
    hop. Then the sums come back down. On a hypercube that has the bytes of recursive halving.

    Attributes:
        nodes: The number of nodes that take part.
        chunks: The number of chunks.
        depth: The number of hops up. As many go down.
        parents: For a process, the node that gives it each chunk's sum.
    """

    def __init__(
        self,
        edges: list[Edge],
        size: int,
        local: list[int],
        device: torch.device,
        roots: Callable[["nx.Graph[int]"], list[list[int]]],
        fewest_chunks: int = 1,
    ) -> None:
        """`roots` gives those of each tree. Trees serve several chunks if they must."""
        graph: nx.Graph[int] = nx.empty_graph(local[:1])
        graph.add_edges_from(edges)
        trees = balanced_trees(graph, size, roots(graph))
        repeats = -(-fewest_chunks // len(trees.depths))
        self._parents, self._depths = (np.tile(array, (repeats, 1)) for array in trees)
        self._size, self._local, self._device = size, local, device
        self.nodes, self.chunks, self.depth = len(graph), len(self._depths), int(trees.depths.max())
        self.parents: list[int] = self._parents[:, local[0]].tolist()

    @cached_property
    def roots(self) -> Side:
        """The chunks whose sums the local nodes complete."""
        chunks, nodes = np.nonzero(self._depths == 0)
        return self._side(nodes, nodes, chunks, sending=True)

    @cached_property
    def hops(self) -> list[Hop]:
        hops = []
        for transfers in map(self._transfers, range(2 * self.depth)):
            messages, headers = (count[self._local] for count in self._counts(*transfers[:2]))
            sides = self._side(*transfers, sending=True), self._side(*transfers, sending=False)
            hops.append(Hop(*sides, messages, headers))
        return hops

    def bytes_sent(self, message_bytes: int) -> Numbers:
        """What each node of the job sends for one mean."""
        counts = (self._counts(*self._transfers(hop)[:2]) for hop in range(2 * self.depth))
        each = (messages * message_bytes + headers * HEADER_BYTES for messages, headers in counts)
        return sum(each, np.zeros(self._size, np.int64))

    @cached_property
    def _subtree_sizes(self) -> Numbers:
        sizes = np.ones_like(self._depths)
        for children, parents, chunks in map(self._transfers, range(self.depth)):
            np.add.at(sizes, (chunks, parents), sizes[chunks, children])
        return sizes

    def _transfers(self, hop: int) -> tuple[Numbers, Numbers, Numbers]:
        """Each message's sender, receiver and chunk, in that order of sorting."""
        up = hop < self.depth
        level = self.depth - hop if up else hop - self.depth + 1
        chunks, children = np.nonzero(self._depths == level)
        parents = self._parents[chunks, children]
        senders, receivers = (children, parents) if up else (parents, children)
        order = np.lexsort((chunks, receivers, senders))
        return senders[order], receivers[order], chunks[order]

    def _counts(self, senders: Numbers, receivers: Numbers) -> tuple[Numbers, Numbers]:
        """Each node's messages, and its headers: one for each peer, whichever of them sends."""
        arcs = np.union1d(senders * self._size + receivers, receivers * self._size + senders)
        messages = np.bincount(senders, minlength=self._size)
        return messages, np.bincount(arcs // self._size, minlength=self._size)

    def _side(self, senders: Numbers, receivers: Numbers, chunks: Numbers, sending: bool) -> Side:
        here, there = (senders, receivers) if sending else (receivers, senders)
        ours = np.isin(here, self._local)
        senders, chunks = senders[ours], chunks[ours]
        rows = (here[ours] - self._local[0]) * self.chunks + chunks
        peers = np.unique(there[ours], return_index=True, return_counts=True)
        spans = {p: slice(i, i + n) for p, i, n in zip(*(a.tolist() for a in peers), strict=True)}
        arrays = chunks, rows, self._subtree_sizes[chunks, senders][:, None]
        which, where, sizes = (torch.from_numpy(array).to(self._device) for array in arrays)
        return Side(senders.tolist(), which, where, sizes, spans if len(self._local) == 1 else {})

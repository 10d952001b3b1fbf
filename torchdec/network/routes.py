"""Which chunk of a vector crosses which edge when, on its way to the mean and back."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeAlias

import networkx as nx
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdec.coordination import Edge, edge_of
from torchdec.topology import Trees
from torchdec.transport import HEADER_BYTES

Numbers: TypeAlias = NDArray[np.int64]
# That of each node in a mean, unless all have the same.
Weights: TypeAlias = tuple[float, ...] | None
MOST_TREES = 32
# With fewer numbers in a chunk, scales and headers would take much of the traffic.
SHORTEST_CHUNK = 512


class Swap(NamedTuple):
    peer: int
    outgoing: Tensor
    incoming: Tensor


class Side(NamedTuple):
    """The messages of a hop that the local nodes send, or those that they receive.

    Attributes:
        senders: The node that sends each.
        chunks: The chunk that each carries. `chunk_list` has the same on the host.
        rows: That chunk's row among the chunks of all local nodes.
        sizes: The weight of the sender's subtree.
        spans: For a process, the messages that go to each peer or come from it.
    """

    senders: list[int]
    chunks: Tensor
    chunk_list: list[int]
    rows: Tensor
    sizes: list[float]
    spans: dict[int, slice]


class Hop(NamedTuple):
    """`messages` counts what each local node sends."""

    outgoing: Side
    incoming: Side
    messages: Numbers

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
        shares: Each local node's in the mean.
        parents: For a process, the node that gives it each chunk's sum.
        peers: For a process, all that it sends to or receives from.
    """

    def __init__(
        self,
        edges: list[Edge],
        size: int,
        local: list[int],
        device: torch.device,
        plant: Callable[["nx.Graph[int]", int], Trees],
        fewest_chunks: int = 1,
        weights: Weights = None,
        local_size: int = 1,
    ) -> None:
        """`plant` gives the trees for a graph and `size`. Each may serve several chunks.

        A subtree that weighs nothing sends nothing up. Bytes count only between hosts, which have
        `local_size` nodes.
        """
        self._weights = np.ones(size) if weights is None else np.array(weights, dtype=np.float64)
        self._local_size = local_size
        graph: nx.Graph[int] = nx.empty_graph(local[:1])
        graph.add_edges_from(edges)
        if not self._weights[list(graph)].any():  # All that had any have been lost.
            self._weights = np.ones(size)
        trees = plant(graph, size)
        repeats = -(-fewest_chunks // len(trees.depths))
        self._parents, self._depths = (np.tile(array, (repeats, 1)) for array in trees)
        self._size, self._local, self._device = size, local, device
        self.nodes, self.chunks, self.depth = len(graph), len(self._depths), int(trees.depths.max())
        self.shares: list[float] = (
            self._weights[local] / self._weights[list(graph)].sum()
        ).tolist()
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
            messages = np.bincount(transfers[0], minlength=self._size)[self._local]
            sides = self._side(*transfers, sending=True), self._side(*transfers, sending=False)
            hops.append(Hop(*sides, messages))
        return hops

    @cached_property
    def peers(self) -> list[int]:
        return sorted(
            {peer for hop in self.hops for peer in hop.outgoing.spans | hop.incoming.spans}
        )

    def bytes_sent(self, message_bytes: int) -> Numbers:
        """What each node of the job sends for one mean, with a header for each of its peers."""
        messages, peers = self._loads
        return messages * message_bytes + peers * HEADER_BYTES

    @cached_property
    def edges(self) -> set[Edge]:
        """Those that any tree uses."""
        chunks, children = np.nonzero(self._depths > 0)
        return set(map(edge_of, children.tolist(), self._parents[chunks, children].tolist()))

    @cached_property
    def crossings(self) -> int:
        """The edges that the hops use, summed over the hops."""
        ends = (np.sort(self._transfers(hop)[:2], axis=0) for hop in range(self.depth))
        return 2 * sum(np.unique(pairs, axis=1).shape[1] for pairs in ends)

    @cached_property
    def _loads(self) -> tuple[Numbers, Numbers]:
        """A message crosses each edge of a tree in either direction."""
        chunks, children = np.nonzero(self._depths > 0)
        parents = self._parents[chunks, children]
        apart = children // self._local_size != parents // self._local_size
        children, parents = children[apart], parents[apart]
        arcs = np.concatenate([children * self._size + parents, parents * self._size + children])
        messages = np.bincount(arcs // self._size, minlength=self._size)
        return messages, np.bincount(np.unique(arcs) // self._size, minlength=self._size)

    @cached_property
    def _subtree_sizes(self) -> NDArray[np.float64]:
        sizes = np.tile(self._weights, (self.chunks, 1))
        for level in range(self.depth, 0, -1):
            chunks, children = np.nonzero(self._depths == level)
            np.add.at(sizes, (chunks, self._parents[chunks, children]), sizes[chunks, children])
        return sizes

    def _transfers(self, hop: int) -> tuple[Numbers, Numbers, Numbers]:
        """Each message's sender, receiver and chunk, in that order of sorting."""
        up = hop < self.depth
        level = self.depth - hop if up else hop - self.depth + 1
        chunks, children = np.nonzero(
            (self._depths == level) & ((self._subtree_sizes > 0) | (not up))
        )
        parents = self._parents[chunks, children]
        senders, receivers = (children, parents) if up else (parents, children)
        order = np.lexsort((chunks, receivers, senders))
        return senders[order], receivers[order], chunks[order]

    def _side(self, senders: Numbers, receivers: Numbers, chunks: Numbers, sending: bool) -> Side:
        here, there = (senders, receivers) if sending else (receivers, senders)
        ours = np.isin(here, self._local)
        senders, chunks = senders[ours], chunks[ours]
        rows = (here[ours] - self._local[0]) * self.chunks + chunks
        peers = np.unique(there[ours], return_index=True, return_counts=True)
        spans = {p: slice(i, i + n) for p, i, n in zip(*(a.tolist() for a in peers), strict=True)}
        which, where = (torch.from_numpy(array).to(self._device) for array in (chunks, rows))
        sizes, spans = self._subtree_sizes[chunks, senders], spans if len(self._local) == 1 else {}
        return Side(senders.tolist(), which, chunks.tolist(), where, sizes.tolist(), spans)

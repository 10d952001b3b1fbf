"""Which chunk of a vector crosses which edge when, on its way to the mean and back."""

from typing import NamedTuple, TypeAlias

import networkx as nx
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdec.topology import balanced_trees
from torchdec.transport import HEADER_BYTES

Numbers: TypeAlias = NDArray[np.int64]

_MOST_TREES = 32
# With shorter chunks, scales and headers would take much of the traffic.
_SHORTEST = 512


class Side(NamedTuple):
    """The messages of a hop that the local nodes send, or those that they receive.

    Attributes:
        senders: The node that sends each.
        chunks: The chunk that each carries.
        rows: That chunk's row among the chunks of all local nodes.
        spans: For a process, the messages that go to each peer or come from it.
    """

    senders: list[int]
    chunks: Tensor
    rows: Tensor
    spans: dict[int, slice]


class Hop(NamedTuple):
    """`messages` and `headers` count what each local node sends."""

    outgoing: Side
    incoming: Side
    messages: Numbers
    headers: Numbers


class Routes:
    """Cuts a vector into chunks, and gives each a spanning tree.

    A chunk's partial sums climb its tree a level in each hop, and all reach their roots in the same
    hop. Then the sums come back down. On a hypercube that has the bytes of recursive halving.

    Attributes:
        nodes: The number of nodes that take part.
        chunks: The number of chunks.
        length: The numbers in each.
        depth: The number of hops up. As many go down.
        parents: For a process, the node that gives it each chunk's sum.
        roots: The chunks whose sums the local nodes complete.
    """

    def __init__(
        self, graph: "nx.Graph[int]", size: int, local: list[int], width: int, longest: int
    ) -> None:
        trees = balanced_trees(graph, size, min(_MOST_TREES, max(1, width // _SHORTEST)))
        repeats = -(-width // (len(trees.depths) * longest))
        self._parents, self._depths = (np.tile(array, (repeats, 1)) for array in trees)
        self._size, self._local = size, local
        self.nodes, self.chunks, self.depth = (
            len(graph),
            len(self._depths),
            trees.depths.max().item(),
        )
        self.length = -(-width // self.chunks)
        self.parents: list[int] = self._parents[:, local[0]].tolist()

    def place(self, device: torch.device) -> None:
        """Work out `roots` and `hops`, with their tensors on a device."""
        chunks, nodes = np.nonzero(self._depths == 0)
        self.roots = self._side(nodes, nodes, chunks, True, device)
        self.hops = []
        for hop in range(2 * self.depth):
            transfers = self._transfers(hop)
            messages, headers = (count[self._local] for count in self._counts(*transfers[:2]))
            sides = (self._side(*transfers, sending, device) for sending in (True, False))
            self.hops.append(Hop(next(sides), next(sides), messages, headers))

    def total_bytes(self, message_bytes: int) -> int:
        """What all nodes send for one mean."""
        counts = (self._counts(*self._transfers(hop)[:2]) for hop in range(2 * self.depth))
        return sum(int(m.sum() * message_bytes + h.sum() * HEADER_BYTES) for m, h in counts)

    def busiest_share(self) -> float:
        """The largest share of all messages that one node sends."""
        sent = sum(self._counts(*self._transfers(hop)[:2])[0] for hop in range(2 * self.depth))
        return float(np.max(sent) / np.sum(sent))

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

    def _side(
        self,
        senders: Numbers,
        receivers: Numbers,
        chunks: Numbers,
        sending: bool,
        device: torch.device,
    ) -> Side:
        here, there = (senders, receivers) if sending else (receivers, senders)
        ours = np.isin(here, self._local)
        rows = (here[ours] - self._local[0]) * self.chunks + chunks[ours]
        peers = np.unique(there[ours], return_index=True, return_counts=True)
        spans = {p: slice(i, i + n) for p, i, n in zip(*(a.tolist() for a in peers), strict=True)}
        which, where = (torch.from_numpy(array).to(device) for array in (chunks[ours], rows))
        return Side(senders[ours].tolist(), which, where, spans if len(self._local) == 1 else {})

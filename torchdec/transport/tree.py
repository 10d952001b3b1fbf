"""Job-wide operations on tensors, which use only the edges of a spanning tree."""

from collections.abc import Iterable, Sequence

import networkx as nx
import torch
from torch import Tensor

from torchdec.transport.batch import NOT_FINITE, malformed
from torchdec.transport.transport import Transport

# Tensors travel in pieces of this many numbers, so that all levels of the tree work at once.
_PIECE = 1 << 18


class Tree:
    """One node's place in a breadth-first tree of its component, rooted at the lowest node.

    Every node must make the same calls. Of a call's tensors, the first `finite` must arrive so.

    Attributes:
        nodes: The component.
        intact: Whether no neighbour has been lost. Otherwise results are meaningless.
    """

    def __init__(self, transport: Transport, edges: Iterable[Sequence[int]], tag: int) -> None:
        self._transport, self._tag = transport, tag
        rank = transport.rank
        graph: nx.Graph[int] = nx.Graph(sorted((a, b) for a, b in edges))
        graph.add_node(rank)
        self.nodes = nx.node_connected_component(graph, rank)
        self.intact = True
        rooted = nx.bfs_tree(graph, min(self.nodes))
        # A list, so that the root needs no special case.
        self._parents: list[int] = list(rooted.predecessors(rank))
        self._subtree_sizes: dict[int, int] = {
            child: 1 + len(nx.descendants(rooted, child)) for child in rooted.successors(rank)
        }
        self._children = list(self._subtree_sizes)
        self.neighbours = self._parents + self._children

    def broadcast(self, tensors: Sequence[Tensor], finite: int) -> None:
        for piece, checked in _pieces(tensors, finite):
            for parent in self._parents:
                self._receive(parent, piece, checked)
            self._send(self._children, piece)

    def average(self, tensors: Sequence[Tensor], finite: int) -> None:
        # Subtrees send means, summed in float64, so equal values stay equal and none overflows.
        nodes = 1 + sum(self._subtree_sizes.values())
        for piece, checked in _pieces(tensors, finite):
            total = piece.to(torch.float64, copy=True)
            for child, size in self._subtree_sizes.items():
                total.add_(self._receive(child, piece, checked), alpha=size)
            self._send(self._parents, piece.copy_(total / nodes))
        self.broadcast(tensors, finite)

    def _send(self, peers: list[int], tensor: Tensor) -> None:
        self.intact &= not self._transport.post([], [(peer, tensor) for peer in peers], self._tag)()

    def _receive(self, peer: int, tensor: Tensor, checked: bool) -> Tensor:
        transport = self._transport
        sound = not transport.post([(peer, tensor)], [], self._tag)()
        if sound and checked and not is_finite(tensor):
            transport.reject(peer, malformed(peer, transport.rank, NOT_FINITE))
            sound = False
        self.intact &= sound
        # Passing on what was left of a bad message would get this node the blame.
        return tensor if sound else tensor.zero_()


def is_finite(tensor: Tensor) -> bool:
    """Of floats of 16 bits or more. Others are taken on trust."""
    return not (tensor.is_floating_point() and tensor.itemsize > 1) or bool(tensor.isfinite().all())


def _pieces(tensors: Sequence[Tensor], finite: int) -> list[tuple[Tensor, bool]]:
    flat = [(tensor.view(-1), i < finite) for i, tensor in enumerate(tensors) if tensor.numel()]
    return [(piece, checked) for tensor, checked in flat for piece in tensor.split(_PIECE)]

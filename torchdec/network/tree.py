"""Job-wide operations that use only the edges of a spanning tree, rooted at node 0."""

import json
from collections.abc import Sequence

import networkx as nx
import torch
from torch import Tensor

from torchdec.network.transport import Transport
from torchdec.topology import Graph

# Tensors travel in pieces of this many numbers, so that all levels of the tree work at once.
_PIECE = 1 << 18
_MAX_TEXT_BYTES = 1 << 28


class Tree:
    """One node's place in the tree. Every node must make the same calls."""

    def __init__(self, transport: Transport, tree: Graph, tag: int) -> None:
        self._transport, self._tag = transport, tag
        rooted = nx.bfs_tree(nx.Graph(tree.edges.tolist()), 0)
        rank = transport.rank
        self.neighbours = list(tree.neighbours(rank))
        # A list, so that the root needs no special case.
        self._parents: list[int] = list(rooted.predecessors(rank))
        self._subtree_sizes: dict[int, int] = {
            child: 1 + len(nx.descendants(rooted, child)) for child in rooted.successors(rank)
        }
        self._children = list(self._subtree_sizes)

    def broadcast(self, tensors: Sequence[Tensor]) -> None:
        for piece in _pieces(tensors):
            for parent in self._parents:
                self._receive(parent, piece)
            self._send(self._children, piece)

    def average(self, tensors: Sequence[Tensor]) -> None:
        # Subtrees send means, summed in float64, so equal values stay equal and none overflows.
        nodes = 1 + sum(self._subtree_sizes.values())
        for piece in _pieces(tensors):
            total = piece.to(torch.float64, copy=True)
            for child, size in self._subtree_sizes.items():
                total.add_(self._receive(child, piece), alpha=size)
            self._send(self._parents, piece.copy_(total / nodes))
        self.broadcast(tensors)

    def gather(self, text: str) -> list[str]:
        """Every node's text, in order of node."""
        texts = {str(self._transport.rank): text}
        for child in self._children:
            texts |= self._receive_texts(child)
        for parent in self._parents:
            self._send_texts([parent], texts)
            texts = self._receive_texts(parent)
        self._send_texts(self._children, texts)
        return [texts[rank] for rank in sorted(texts, key=int)]

    def _send(self, peers: list[int], tensor: Tensor) -> None:
        self._transport.post([], [(peer, tensor) for peer in peers], self._tag).wait()

    def _receive(self, peer: int, tensor: Tensor) -> Tensor:
        self._transport.post([(peer, tensor)], [], self._tag).wait()
        return tensor

    def _send_texts(self, peers: list[int], texts: dict[str, str]) -> None:
        data = torch.frombuffer(bytearray(json.dumps(texts), "ascii"), dtype=torch.uint8)
        self._send(peers, torch.tensor([len(data)]))
        self._send(peers, data)

    def _receive_texts(self, peer: int) -> dict[str, str]:
        length = int(self._receive(peer, torch.zeros(1, dtype=torch.int64, device="cpu")))
        if not 0 < length <= _MAX_TEXT_BYTES:
            raise RuntimeError(f"rank {peer} announced a set-up of {length} bytes.")
        data = bytearray(length)
        self._receive(peer, torch.frombuffer(data, dtype=torch.uint8))
        return dict(json.loads(data))


def _pieces(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [piece for t in tensors if t.numel() for piece in t.view(-1).split(_PIECE)]

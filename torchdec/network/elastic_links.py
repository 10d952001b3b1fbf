"""The links of a process whose peers may go and come back."""

from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdec.network.process_links import JOB_TAG, ProcessLinks, TreeOperation
from torchdec.transport import Edge, ElasticTransport, Entry, Header, Purpose, Tree, all_gather

# A state travels in pieces of so many bytes, so that memory is taken only for what really comes.
_PIECE = 1 << 24


class ElasticLinks(ProcessLinks):
    """Its collectives go on over whatever edges hold."""

    def __init__(self, transport: ElasticTransport) -> None:
        super().__init__(transport, transport.membership.graphs)
        self.transport, self._membership = transport, transport.membership
        self.alone = transport.newcomer

    def reachable(self) -> list[int]:
        return self._membership.nodes()

    def intact(self) -> bool:
        return super().intact() and not self._membership.lost

    def agreed_edges(self) -> list[list[int]]:
        return sorted(map(list, self._membership.edges))

    def events(self) -> list[tuple[int, str]]:
        return list(self._membership.events)

    def gather(
        self, value: Any, shape: Any, purpose: Purpose = Purpose.HANDSHAKE
    ) -> dict[int, Any]:
        return {self._rank: value} if self.alone else super().gather(value, shape, purpose)

    def broadcast(self, tensors: Sequence[Tensor], finite: int) -> None:
        if not self.alone:
            super().broadcast(tensors, finite)

    def average(self, tensors: Sequence[Tensor], finite: int) -> NDArray[np.int64]:
        return np.zeros(1, np.int64) if self.alone else super().average(tensors, finite)

    def regroup(self, value: Any, shape: Any) -> tuple["nx.Graph[int]", dict[int, Any]]:
        """Take the new connections in. Returns the job's graph, and each node's JSON value.

        An edge's attribute `new` says whether it is one of them. Of the edges beyond the topology,
        only those stay that hold the job together.
        """
        transport, size = self.transport, self.graphs.size
        kept, new = transport.begin_regroup()
        self.swap_headers(Header(Purpose.REGROUP), kept + new)()
        own, shape = [transport.epoch, new, value], tuple[int, list[int], shape]
        entries = all_gather(transport, transport.live(kept + new), own, shape, size, JOB_TAG)
        graph: nx.Graph[int] = nx.empty_graph([self._rank])
        for a, b in _mutual(entries):
            graph.add_edge(a, b, new=b in entries[a].value[1])
        graph = graph.subgraph(nx.node_connected_component(graph, self._rank)).copy()
        edges = self._needed(sorted((min(edge), max(edge)) for edge in graph.edges))
        transport.end_regroup(1 + max(entries[node].value[0] for node in graph), edges)
        self.graphs = self._membership.graphs.bridged(self._membership.bridges)
        self._arcs.clear()
        nx.set_edge_attributes(graph, dict.fromkeys(edges, True), "stays")
        return graph, {node: entries[node].value[2] for node in sorted(graph)}

    def send_bytes(self, peers: list[int], data: Tensor) -> None:
        length = torch.tensor([len(data)], device="cpu")
        for message in (length, *data.split(_PIECE)):
            self.transport.post([], [(peer, message) for peer in peers], JOB_TAG)()

    def receive_bytes(self, peer: int) -> Tensor | None:
        """What `send_bytes` has sent, unless the peer is lost."""
        pieces, left = [], torch.zeros(1, dtype=torch.int64, device="cpu")
        lost = self.transport.post([(peer, left)], [], JOB_TAG)()
        while left > 0 and not lost:
            pieces.append(torch.empty(min(_PIECE, int(left)), dtype=torch.uint8, device="cpu"))
            lost = self.transport.post([(peer, pieces[-1])], [], JOB_TAG)()
            left -= _PIECE
        return None if lost or not pieces else torch.cat(pieces)

    def _needed(self, edges: list[Edge]) -> list[Edge]:
        """The topology's own edges, and as few bridges as join them up: near ranks first."""
        own, needed = self._membership.graphs.possible_neighbours, []
        parts: Any = nx.utils.UnionFind()
        for bridge, _, a, b in sorted((b not in own(a), b - a, a, b) for a, b in edges):
            if not bridge or parts[a] != parts[b]:
                parts.union(a, b)
                needed.append((a, b))
        return needed

    def _all_gather(self, value: Any, shape: Any) -> dict[int, Entry]:
        membership, transport = self._membership, self.transport
        entries = all_gather(transport, membership.live(), value, shape, self.graphs.size, JOB_TAG)
        for node, entry in entries.items():
            for peer in set(membership.neighbours(node)).difference(entry.peers):
                transport.spread_loss(node, peer)
        membership.report()
        return entries

    def _on_a_tree(self, operation: TreeOperation, tensors: Sequence[Tensor]) -> Tree:
        """The survivors agree on a tree, work on copies, and then vote.

        Unless every part of the tree was intact, they try again, which takes a new loss each time.
        """
        votes = self._all_gather(True, bool)
        while True:
            tree = Tree(self.transport, _mutual(votes), JOB_TAG)
            copies = [tensor.clone() for tensor in tensors]
            operation(tree, copies)
            votes = self._all_gather(tree.intact, bool)
            if all(node in votes and votes[node].value for node in tree.nodes):
                for tensor, copy in zip(tensors, copies, strict=True):
                    tensor.copy_(copy)
                return tree


def _mutual(entries: dict[int, Entry]) -> list[Edge]:
    """The arcs of the edges that both ends have named."""
    arcs = {(node, peer) for node, entry in entries.items() for peer in entry.peers}
    return sorted(arc for arc in arcs if arc[::-1] in arcs)

"""The links of one node that is a process."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdec.network.flood import Entry, flood
from torchdec.network.header import HEADER_BYTES, Header, Purpose
from torchdec.network.links import Arcs, Links, Pending, Swap
from torchdec.network.transport import UNEQUAL_STEPS, Transport, from_buffer
from torchdec.network.tree import Tree
from torchdec.network.vetting import blame_message
from torchdec.topology import Graph, Topology

# Headers share one tag, so that two ranks that do different things find out.
_HEADER_TAG, _JOB_TAG, _FIRST_CHANNEL_TAG = range(3)


class ProcessLinks(Links):
    """Reaches the neighbours through a transport, and the whole job through their edges."""

    def __init__(self, transport: Transport, topology: Topology) -> None:
        super().__init__()
        self._transport, self._topology = transport, topology
        self._rank = transport.rank
        self._tree = Tree(transport, topology._tree.edges.tolist(), _JOB_TAG)

    @property
    def reachable(self) -> list[int] | None:
        reach = self._transport.reach
        return reach.nodes() if reach is not None and reach.lost else None

    @property
    def waited(self) -> dict[int, float]:
        return self._transport.waited

    @property
    def whole(self) -> bool:
        return self.reachable is None and not self._transport.aborted

    def peers(self, graph: Graph) -> list[int]:
        return list(graph.neighbours(self._rank))

    def messages(self, graph: Graph) -> NDArray[np.int64]:
        return np.array([len(self._transport.live(graph.neighbours(self._rank)))])

    def _find_arcs(self, graph: Graph) -> Arcs:
        neighbours = graph.neighbours(self._rank)
        weights = torch.tensor(list(neighbours.values()), dtype=torch.float64)
        heads = torch.tensor(list(neighbours), dtype=torch.int64)
        tails, lower = [self._rank] * len(heads), heads > self._rank
        return Arcs(tails, torch.zeros_like(heads), weights[:, None], lower[:, None], None)

    def greet(self, header: Header, peers: Sequence[int]) -> Pending:
        ours = from_buffer(header.pack())
        theirs = [(peer, torch.empty_like(ours)) for peer in peers]
        finish = self._transport.post(theirs, [(peer, ours) for peer in peers], _HEADER_TAG)

        def compare() -> None:
            lost = finish()
            for peer, other in theirs:
                if peer not in lost and not torch.equal(other, ours):
                    raise self._mismatch(header, peer, Header.unpack(other.numpy().tobytes()))

        return compare

    def swap(self, channel: int, swaps: Sequence[Swap]) -> Pending:
        receives = [(swap.peer, swap.incoming) for swap in swaps]
        sends = [(swap.peer, swap.outgoing) for swap in swaps]
        finish = self._transport.post(receives, sends, _FIRST_CHANNEL_TAG + channel)

        def settle() -> None:
            lost = finish()
            for swap in swaps:
                if swap.peer in lost:
                    swap.incoming.copy_(swap.outgoing)

        return settle

    def difference(
        self,
        graph: Graph,
        gain: float,
        own: Tensor,
        theirs: Iterable[Tensor],
        out: Tensor,
        spare: Tensor,
    ) -> None:
        weights = graph.neighbours(self._rank).values()
        if not weights:
            out.zero_()
        for i, (weight, value) in enumerate(zip(weights, theirs, strict=True)):
            if i == 0:
                torch.sub(value, own, out=out).mul_(gain * weight)
            else:
                out.add_(torch.sub(value, own, out=spare), alpha=gain * weight)

    def gather(self, value: Any, purpose: Purpose = Purpose.HANDSHAKE) -> dict[int, Any]:
        self._meet(purpose)
        return {node: entry.value for node, entry in self._flood(value).items()}

    def broadcast(self, tensors: Sequence[Tensor]) -> None:
        self._meet(Purpose.HANDSHAKE)
        self._on_a_tree(Tree.broadcast, tensors)

    def average(self, tensors: Sequence[Tensor]) -> NDArray[np.int64]:
        headers = self._meet(Purpose.AVERAGE, length := sum(t.nbytes for t in tensors))
        copies = len(self._on_a_tree(Tree.average, tensors).neighbours)
        return headers * HEADER_BYTES + copies * length

    def abort(self, cause: str) -> RuntimeError:
        return self._transport.abort(cause)

    def close(self, patient: bool) -> None:
        self._transport.close(patient)

    def _mismatch(self, ours: Header, peer: int, theirs: Header) -> RuntimeError:
        if ours.describe() == theirs.describe():
            flaw = f"it has {theirs.length} bytes, where {ours.length} were due."
            if ours.purpose == Purpose.AVERAGE:
                flaw += " A buffer must have the same size on every rank."
            return self.abort(blame_message(peer, self._rank, flaw))
        return self.abort(
            f"rank {peer} is {theirs.describe()}, while rank {self._rank} is {ours.describe()}. "
            f"{UNEQUAL_STEPS}"
        )

    def _meet(self, purpose: Purpose, length: int = 0) -> NDArray[np.int64]:
        """Greet all neighbours, so that any that does something else is found. Returns how many."""
        self.greet(Header(purpose, length=length), self.peers(self._topology._union))()
        return self.messages(self._topology._union)

    def _flood(self, value: Any) -> dict[int, Entry]:
        reach, size = self._transport.reach, self._topology.size
        if reach is None:
            return flood(self._transport, self._tree.neighbours, value, size, _JOB_TAG)
        possible = self._topology._possible_neighbours
        peers = self._transport.live(possible(self._rank))
        entries = flood(self._transport, peers, value, size, _JOB_TAG)
        for node, entry in entries.items():
            for peer in set(possible(node)).difference(entry.peers):
                reach.learn(node, peer)
        reach.report()
        return entries

    def _on_a_tree(
        self, operation: Callable[[Tree, Sequence[Tensor]], None], tensors: Sequence[Tensor]
    ) -> Tree:
        """Run an operation, and return the tree on which it succeeded.

        If peers may be lost, the survivors agree on a tree, work on copies, and then vote. Unless
        all of the tree vouch for their part, they try again, which takes a new loss each time.
        """
        if self._transport.reach is None:
            operation(self._tree, tensors)
            return self._tree
        votes = self._flood(None)
        while True:
            arcs = {(node, peer) for node, entry in votes.items() for peer in entry.peers}
            tree = Tree(self._transport, (arc for arc in arcs if arc[::-1] in arcs), _JOB_TAG)
            copies = [tensor.clone() for tensor in tensors]
            operation(tree, copies)
            votes = self._flood(tree.intact)
            if all(node in votes and votes[node].value for node in tree.nodes):
                for tensor, copy in zip(tensors, copies, strict=True):
                    tensor.copy_(copy)
                return tree

"""The links of one node that is a process."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdec.network.links import Links, Pending, Swap
from torchdec.topology import Graph, GraphSequence
from torchdec.transport import (
    HEADER_BYTES,
    OUT_OF_STEP,
    Entry,
    Header,
    Purpose,
    Transport,
    Tree,
    all_gather,
    fits,
    from_buffer,
    malformed,
    unexpected,
)

# Headers share one tag, so that two ranks that do different things find out.
_HEADER_TAG, JOB_TAG, _FIRST_CHANNEL_TAG = range(3)
TreeOperation: TypeAlias = Callable[[Tree, Sequence[Tensor]], None]


class ProcessLinks(Links):
    """Reaches the neighbours through a transport, and the whole job through their edges."""

    def __init__(self, transport: Transport, graphs: GraphSequence) -> None:
        super().__init__(graphs, transport.rank)
        self._transport, self._rank = transport, transport.rank
        self._tree = Tree(transport, graphs.tree.edges.tolist(), JOB_TAG)
        self.waited, self.backend = transport.waited, transport.backend
        self.roll_call = transport.roll_call
        self._last_kind: dict[int, Header] = {}

    def intact(self) -> bool:
        return not self._transport.aborted

    def messages(self, graph: Graph) -> NDArray[np.int64]:
        return np.array([len(self.live_peers(graph))])

    def live_peers(self, graph: Graph) -> list[int]:
        return self._transport.live(graph.neighbours(self._rank))

    def swap_headers(self, header: Header, peers: Sequence[int]) -> Pending:
        ours, theirs = header.pack(), {peer: bytearray(HEADER_BYTES) for peer in peers}
        landings = [(peer, torch.frombuffer(b, dtype=torch.uint8)) for peer, b in theirs.items()]
        sends = [(peer, from_buffer(ours)) for peer in peers]
        finish = self._transport.post_control(landings, sends, _HEADER_TAG)

        def compare() -> None:
            lost = finish()
            for peer, other in theirs.items():
                if peer not in lost and other != ours:
                    raise self._mismatch(header, peer, Header.unpack(bytes(other)))

        # Where unequal lengths are undefined, a payload may follow its header at once only if it
        # is of the last kind on that edge. Of two ranks that differ, one then holds its own back.
        kind = header._replace(round=0)
        known = all(self._last_kind.get(peer) == kind for peer in peers)
        if known or self._transport.matches_lengths:
            return compare
        compare()
        self._last_kind.update(dict.fromkeys(peers, kind))
        return lambda: None

    def swap(self, channel: int, swaps: Sequence[Swap]) -> Pending:
        receives = [(swap.peer, swap.incoming) for swap in swaps if swap.incoming.numel()]
        sends = [(swap.peer, swap.outgoing) for swap in swaps if swap.outgoing.numel()]
        finish = self._transport.post(receives, sends, _FIRST_CHANNEL_TAG + channel)

        def settle() -> None:
            lost = finish()
            for swap in swaps:
                if swap.peer in lost and swap.incoming.shape == swap.outgoing.shape:
                    swap.incoming.copy_(swap.outgoing)
                elif swap.peer in lost:
                    swap.incoming.zero_()

        return settle

    def gather(
        self, value: Any, shape: Any, purpose: Purpose = Purpose.HANDSHAKE
    ) -> dict[int, Any]:
        self._check_in_step(purpose)
        return {node: entry.value for node, entry in self._all_gather(value, shape).items()}

    def broadcast(self, tensors: Sequence[Tensor], finite: int) -> None:
        self._check_in_step(Purpose.HANDSHAKE, sum(t.nbytes for t in tensors))
        self._on_a_tree(partial(Tree.broadcast, finite=finite), tensors)

    def average(self, tensors: Sequence[Tensor], finite: int) -> NDArray[np.int64]:
        headers = self._check_in_step(Purpose.AVERAGE, length := sum(t.nbytes for t in tensors))
        copies = len(self._on_a_tree(partial(Tree.average, finite=finite), tensors).neighbours)
        return headers * HEADER_BYTES + copies * length

    def has_arrived(self, peer: int) -> bool:
        return self._transport.has_arrived(peer)

    def poll(self, peer: int, since: float) -> bool:
        return self._transport.poll(peer, since)

    def send_note(self, topic: int, value: Any) -> None:
        self._transport.send_note(topic, value)

    def take_note(self, topic: int, shape: Any) -> tuple[int, Any] | None:
        while notes := self._transport.notes[topic]:
            peer, value = notes.popleft()
            if fits(value, shape):
                return peer, value
            self.reject(peer, malformed(peer, self._rank, unexpected(value)))
        return None

    def wait_until(self, done: Callable[[], bool], limit: float | None) -> bool:
        return self._transport.wait_until(done, limit)

    def reject(self, peer: int, cause: str) -> None:
        self._transport.reject(peer, cause)

    def abort(self, cause: str) -> RuntimeError:
        return self._transport.abort(cause)

    def close(self, patient: bool) -> None:
        # An asynchronous round may never get its answer.
        self._transport.close(patient and self.asynchronous is None)

    def _mismatch(self, ours: Header, peer: int, theirs: Header) -> RuntimeError:
        if ours.describe() == theirs.describe():
            flaw = f"it has {theirs.length} bytes, where {ours.length} were due."
            return self.abort(malformed(peer, self._rank, flaw))
        return self.abort(
            f"rank {peer} is {theirs.describe()}, while rank {self._rank} is {ours.describe()}. "
            f"{OUT_OF_STEP}"
        )

    def _check_in_step(self, purpose: Purpose, length: int = 0) -> NDArray[np.int64]:
        """Swap headers with all neighbours, to find any that does something else. Counts them."""
        self._transport.roll_call.begin_collective(purpose)
        if self.asynchronous is not None:
            self.asynchronous.drain()
        self.swap_headers(Header(purpose, length=length), list(self.peers(self.graphs.union)))()
        return self.messages(self.graphs.union)

    def _all_gather(self, value: Any, shape: Any) -> dict[int, Entry]:
        peers = self._tree.neighbours
        return all_gather(self._transport, peers, value, shape, self.graphs.size, JOB_TAG)

    def _on_a_tree(self, operation: TreeOperation, tensors: Sequence[Tensor]) -> Tree:
        """Run an operation, and return the tree on which it succeeded."""
        operation(self._tree, tensors)
        return self._tree

"""The links of one node that is a process."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdec.network.header import Header, Purpose, describe
from torchdec.network.links import Arcs, Links, Pending, Swap
from torchdec.network.transport import UNEQUAL_STEPS, Transport
from torchdec.network.tree import Tree
from torchdec.topology import Graph

# Headers share one tag, so that two ranks that do different things find out. Payloads have a
# tag for each channel, because gloo aborts the process if a message overflows its buffer.
_HEADER_TAG, _TREE_TAG, _FIRST_CHANNEL_TAG = range(3)
# Seconds to wait for transfers in flight when this process is failing anyway.
_BRIEFLY = 1.0


class _Greeting:
    def __init__(self, transport: Transport, header: Header, peers: Sequence[int]) -> None:
        self._transport = transport
        self._ours = header.pack()
        self._theirs = [(peer, torch.empty_like(self._ours)) for peer in peers]
        sends = [(peer, self._ours) for peer in peers]
        self._transfer = transport.post(self._theirs, sends, _HEADER_TAG)

    def wait(self) -> None:
        self._transfer.wait()
        for peer, theirs in self._theirs:
            if not torch.equal(theirs, self._ours):
                self._transport.failure = (
                    f"rank {peer} is {describe(theirs)}, while rank {self._transport.rank} is "
                    f"{describe(self._ours)}. {UNEQUAL_STEPS}"
                )
                self._transport.check_open()


class ProcessLinks(Links):
    """Reaches the neighbours through a transport, and the whole job through a spanning tree."""

    def __init__(self, transport: Transport, tree: Graph) -> None:
        super().__init__()
        self._transport = transport
        self._rank = transport.rank
        self._tree = Tree(transport, tree, _TREE_TAG)

    def peers(self, graph: Graph) -> list[int]:
        return list(graph.neighbours(self._rank))

    def _find_arcs(self, graph: Graph) -> Arcs:
        neighbours = graph.neighbours(self._rank)
        weights = torch.tensor(list(neighbours.values()), dtype=torch.float64)
        heads = torch.tensor(list(neighbours), dtype=torch.int64)
        tails, lower = [self._rank] * len(heads), heads > self._rank
        return Arcs(tails, torch.zeros_like(heads), weights[:, None], lower[:, None], None)

    def greet(self, header: Header, peers: Sequence[int]) -> Pending:
        return _Greeting(self._transport, header, peers)

    def swap(self, channel: int, swaps: Sequence[Swap]) -> Pending:
        receives = [(swap.peer, swap.incoming) for swap in swaps]
        sends = [(swap.peer, swap.outgoing) for swap in swaps]
        return self._transport.post(receives, sends, _FIRST_CHANNEL_TAG + channel)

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

    def gather(self, value: Any) -> list[Any]:
        self._meet(Purpose.HANDSHAKE)
        return [json.loads(text) for text in self._tree.gather(json.dumps(value))]

    def broadcast(self, tensors: Sequence[Tensor]) -> None:
        self._meet(Purpose.HANDSHAKE)
        self._tree.broadcast(tensors)

    def average(self, tensors: Sequence[Tensor]) -> None:
        self._meet(Purpose.AVERAGE)
        self._tree.average(tensors)

    def close(self, patient: bool) -> None:
        self._transport.close(self._transport.timeout if patient else _BRIEFLY)

    def _meet(self, purpose: Purpose) -> None:
        self.greet(Header(purpose), self._tree.neighbours).wait()

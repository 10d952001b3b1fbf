"""Whole tensors combined over all nodes that can be reached, whichever are lost meanwhile."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import torch
from torch import Tensor

from torchdec._devices import widest
from torchdec.network.masks import Masks, Offer, check_contributors
from torchdec.network.routes import Weights
from torchdec.network.transfer import Transfers
from torchdec.transport import HEADER_BYTES, Batch, Purpose

if TYPE_CHECKING:
    from torchdec.network.communicator import Communicator

# Gives the tensors their first values again, after a loss. Without one, copies of them are kept.
Refill: TypeAlias = Callable[[], object] | None
# The simulator sums so many numbers at a time.
_LONGEST = 1 << 20


class Collectives:
    """Each overwrites contiguous tensors with the same values on every node."""

    def __init__(self, comm: "Communicator", transfers: Transfers) -> None:
        self._comm, self._transfers = comm, transfers

    def average(
        self,
        tensors: Sequence[Tensor],
        finite: int | None = None,
        weights: Weights = None,
        masked: bool = False,
        refill: Refill = None,
    ) -> None:
        """The mean of `[k, n]` tensors over the nodes.

        A peer must send finite numbers for all of them, or else for the first `finite`.
        """
        comm, finite = self._comm, len(tensors) if finite is None else finite
        if comm.local:
            if masked and comm.size > 1:
                check_contributors([n for n in comm.nodes if not weights or weights[n]])
            for tensor in (part for x in tensors for part in x.split(_LONGEST // len(x) + 1, 1)):
                terms, wide = tensor, widest(tensor.device)
                if weights is not None:
                    shares = tensor.new_tensor(weights, dtype=wide)
                    terms = tensor * (shares / shares.mean())[:, None]
                tensor.copy_(terms.mean(dim=0, dtype=wide))
            length = sum(tensor[0].nbytes for tensor in tensors)
            comm.count(comm.graphs.union.degrees * HEADER_BYTES + comm.graphs.tree.degrees * length)
        elif not comm.joining:
            job = partial(self._plain, Purpose.AVERAGE, tensors, finite, weights, refill)
            if masked:
                job = partial(self._masked, Purpose.AVERAGE, tensors, weights)
            sent = comm.site.share("averaging", job, tensors)
            comm.count(comm.messages(comm.graphs.union) * HEADER_BYTES + sent)

    def sum(self, tensor: Tensor, masked: bool) -> None:
        """Over processes."""
        job = partial(self._plain, Purpose.SUM, [tensor], 0, None)
        if masked:
            job = partial(self._masked, Purpose.SUM, [tensor], None)
        self._comm.site.share("summing", job, [tensor])

    def broadcast(self, tensors: Sequence[Tensor], finite: int) -> None:
        """Node 0's rows. The first `finite` tensors must arrive so."""
        for tensor in tensors:
            tensor[1:] = tensor[:1]
        if tensors and not (self._comm.local or self._comm.joining):
            job = partial(self._plain, Purpose.HANDSHAKE, tensors, finite, None)
            self._comm.site.share("getting node 0's weights", job, tensors)

    def spread(self, tensors: Sequence[Tensor], sources: Sequence[int]) -> None:
        """Those of the nearest source; or zeros, after a loss."""
        self._transfers.run(tensors, 0, self._comm.edges, sources)

    def _plain(
        self,
        purpose: Purpose,
        tensors: Sequence[Tensor],
        finite: int,
        weights: Weights,
        refill: Refill = None,
    ) -> int:
        """Where peers may be lost, repeat until a vote finds no new loss."""
        comm, summing = self._comm, purpose == Purpose.SUM
        header = comm.begin_collective(purpose, sum(tensor.nbytes for tensor in tensors))
        refill = refill or partial(_copy, tensors, [t.clone() for t in tensors if comm.tolerant])
        while True:
            edges, members = comm.edges, comm.membership.view.members
            sources = members[:1] if purpose == Purpose.HANDSHAKE else None
            own = weights if weights and any(weights[node] for node in members) else None
            sent = self._transfers.run(tensors, finite, edges, sources, header, own, summing)
            header = Batch()
            if not comm.tolerant:
                return sent
            comm.gather(purpose=None)
            if comm.edges == edges:
                return sent
            refill()

    def _masked(self, purpose: Purpose, tensors: Sequence[Tensor], weights: Weights) -> int:
        """As `_plain`, with new masks in each attempt.

        Two sums that differ by one node would show that node's part. So where peers may be lost,
        the nodes take off their own masks only once a vote has shown that all have the whole sum.
        """
        comm, node = self._comm, self._comm.nodes[0]
        comm.begin_collective(purpose, sum(tensor.nbytes for tensor in tensors))()
        while True:
            masks = Masks(node, tensors, weights[node] if weights else 1, comm.site.signer)
            offers = {n: Offer(*o) for n, o in comm.gather(masks.offer, Offer, None).items()}
            edges, words = comm.edges, masks.hide(offers, comm.tolerant, comm.abort)
            if purpose == Purpose.AVERAGE:
                masks.check_movers()
            sent, seeds = self._transfers.run(words, 0, edges, None, summing=True), {}
            if comm.tolerant:
                if comm.gather(purpose=None).keys() != offers.keys() or comm.edges != edges:
                    continue
                if (seeds := comm.gather(masks.seed, str, None)).keys() != offers.keys():
                    continue
            masks.reveal(words, seeds, mean=purpose == Purpose.AVERAGE)
            return sent


def _copy(targets: Sequence[Tensor], sources: list[Tensor]) -> None:
    torch._foreach_copy_(list(targets), sources)

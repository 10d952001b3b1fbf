"""The exact mean among the ranks of each host."""

import statistics

import torch
from torch import Tensor

from torchdec.exchange.wire import Wire
from torchdec.network import Swap, Weights


def host_mean(wire: Wire, local_size: int, weights: Weights, x: Tensor) -> None:
    """Overwrite a `[k, n]` tensor. Each rank sums a slice, and a lost one's counts as zero.

    These bytes stay on their host, and are not counted.
    """
    comm, rank = wire.comm, wire.comm.nodes[0]
    if weights is not None:
        for row, node in zip(x, comm.nodes, strict=True):
            first = node - node % local_size
            row.mul_(weights[node] / (statistics.mean(weights[first : first + local_size]) or 1))
    if comm.simulated:
        hosts = x.view(-1, local_size, x.shape[1])
        hosts.copy_(hosts.mean(dim=1, keepdim=True))
        return
    members = comm.membership.view.members
    ranks = [other for other in members if other // local_size == rank // local_size]
    slices = dict(zip(ranks, x[0].tensor_split(len(ranks)), strict=True))
    own = slices.pop(rank)
    header = wire.open_round(0, x.nbytes, list(slices))
    parts = [Swap(peer, theirs, torch.empty_like(own)) for peer, theirs in slices.items()]
    summing = comm.swap(wire.number, parts, hop=0)
    header()
    summing()
    for part in parts:
        own.add_(part.incoming)
    own.div_(len(ranks))
    comm.swap(wire.number, [Swap(peer, own, theirs) for peer, theirs in slices.items()], hop=0)()

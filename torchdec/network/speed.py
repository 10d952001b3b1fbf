"""Timing the edges of a network."""

import time

import torch

from torchdec.network.communicator import Communicator
from torchdec.network.links import Swap

# Messages grow from the first of these sizes to the second, until one takes long enough to time.
_SMALLEST, _LARGEST = 1 << 16, 1 << 26
_LONG_ENOUGH = 0.25


def edge_speeds(comm: Communicator, device: torch.device) -> dict[tuple[int, int], float]:
    """Each edge's bytes a second, in each direction at once. Every rank calls it.

    A rank times one of its edges at a time, while other pairs of ranks time theirs.
    """
    channel, size = next(comm.channel_ids), _SMALLEST
    peers = sorted(comm.links.peers(comm.graphs.union))

    def swap(peer: int, size: int) -> float:
        outgoing = torch.zeros(size, dtype=torch.uint8, device=device)
        incoming, start = torch.empty_like(outgoing), time.perf_counter()
        comm.links.swap(channel, [Swap(peer, outgoing, incoming)])()
        incoming[-1].item()  # A GPU has only now received it.
        return time.perf_counter() - start

    while True:
        own = []
        for peer in peers:
            swap(peer, 1)  # Both ends start together.
            own.append((peer, swap(peer, size)))
        seconds = {(a, b): s for a, ends in comm.links.gather(own).items() for b, s in ends}
        if size >= _LARGEST or max(seconds.values(), default=_LONG_ENOUGH) >= _LONG_ENOUGH:
            return {(a, b): size / s for (a, b), s in sorted(seconds.items()) if a < b}
        size *= 4

"""Timing the edges of a network."""

from typing import NamedTuple

import torch

from torchdec.network.communicator import JOB_CHANNEL, Communicator
from torchdec.network.routes import Swap

# Messages grow from the first of these sizes to the second, until one takes long enough to time.
_SMALLEST, _LARGEST = 1 << 16, 1 << 26
_LONG_ENOUGH = 0.25


class Speed(NamedTuple):
    """An edge's bytes a second in each direction at once, and the seconds of the shortest swap."""

    rate: float
    latency: float


def edge_speeds(comm: Communicator, device: torch.device) -> dict[tuple[int, int], Speed]:
    """Time all edges. Every rank calls it, and gets the same result.

    A rank times one of its edges at a time, while other pairs of ranks time theirs.
    """
    size, peers, now = _SMALLEST, comm.live_peers(comm.graphs.union), comm.transport.clock.now

    def swap(peer: int, size: int) -> float:
        outgoing = torch.zeros(size, dtype=torch.uint8, device=device)
        incoming, start = torch.empty_like(outgoing), now()
        comm.swap(JOB_CHANNEL, [Swap(peer, outgoing, incoming)])()
        incoming[-1].item()  # A GPU has only now received it.
        return now() - start

    before: dict[int, float] = {}
    while True:
        own = []
        for peer in peers:
            swap(peer, 1)  # Both ends start together.
            latency, seconds = swap(peer, 1), swap(peer, size)
            # The time that the last message's growth added leaves out a link's first burst.
            added = max(seconds - before.get(peer, seconds / 4), seconds / 2)
            before[peer] = seconds
            own.append((peer, seconds, 0.75 * size / added, latency))
        timings = comm.gather(own, list[tuple[int, float, float, float]])
        edges = {(a, b): row for a, rows in timings.items() for b, *row in rows}
        if size >= _LARGEST or not edges or max(edges.values())[0] >= _LONG_ENOUGH:
            return {(a, b): Speed(*row[1:]) for (a, b), row in sorted(edges.items()) if a < b}
        size *= 4

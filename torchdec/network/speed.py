"""Timing the links of a network."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch

from torchdec.network.communicator import TIMING_CHANNEL, Communicator
from torchdec.network.routes import Swap

# A stream has so many messages, and its second half is timed. The first half fills the link.
_MESSAGES = 8
# The bytes of a stream's messages to all peers grow from the first of these to the second.
_SMALLEST, _LARGEST = 1 << 15, 1 << 24
# Until that half takes so many seconds, and so many round trips.
_SECONDS, _ROUND_TRIPS = 0.15, 2


class Speed(NamedTuple):
    """Bytes a second, in each direction at once, and the seconds of a round trip."""

    rate: float
    round_trip: float


def edge_speeds(comm: Communicator, device: torch.device) -> dict[tuple[int, int], Speed]:
    """Time each edge by itself. Every rank calls it, and gets the same result."""

    def least_of_both(peer: int, own: int) -> int:
        ours, theirs = (torch.tensor([own], device="cpu") for _ in "ab")
        comm.swap(TIMING_CHANNEL, [Swap(peer, ours, theirs)])()
        return min(own, int(theirs.item()))

    peers = comm.live_peers(comm.graphs.union)
    each = ((peer, _time(comm, device, [peer], partial(least_of_both, peer))) for peer in peers)
    timings = comm.gather(
        comm.site.share("timing links", partial(list, each)), list[tuple[int, Speed]]
    )
    return {(a, b): Speed(*speed) for a, rows in timings.items() for b, speed in rows if a < b}


def slowest_node(comm: Communicator, device: torch.device) -> Speed:
    """Time all links at once, as an exchange loads them. Every rank calls it, and gets the same.

    That is the least rate of any node's links together, and the longest round trip.
    """
    peers = comm.live_peers(comm.graphs.union)
    job = partial(_time, comm, device, peers, lambda size: min(comm.gather(size, int).values()))
    own = comm.site.share("timing links", job)
    rates, round_trips = zip(*comm.gather(own, Speed).values(), strict=True)
    return Speed(min(rates), max(round_trips))


def _time(
    comm: Communicator, device: torch.device, peers: Sequence[int], agree: Callable[[int], int]
) -> Speed:
    """`agree` turns the next size of message that this rank wants, or 0, into that of all."""
    transport, size, rate = comm.transport, agree(_SMALLEST // max(1, len(peers))), 1.0
    round_trip = max((transport.links[peer].round_trip for peer in peers), default=0.0)
    enough, largest = max(_SECONDS, _ROUND_TRIPS * round_trip), _LARGEST // max(1, len(peers))
    while size > 0:
        outgoing, ends = torch.zeros(size, dtype=torch.uint8, device=device), []
        swaps = [Swap(peer, outgoing, torch.empty_like(outgoing)) for peer in peers]
        for batch in [comm.swap(TIMING_CHANNEL, swaps) for _ in range(_MESSAGES)]:
            batch()
            outgoing[-1].item()  # A GPU has only now received it.
            ends.append(transport.clock.now())
        seconds = max(ends[-1] - ends[_MESSAGES // 2 - 1], 1e-6)
        rate = _MESSAGES // 2 * size * max(1, len(peers)) / seconds
        wanted = min(largest, int(size * min(8, max(2, 1.5 * enough / seconds))))
        size = agree(0 if seconds >= enough or size >= largest or not peers else wanted)
    return Speed(rate, round_trip)

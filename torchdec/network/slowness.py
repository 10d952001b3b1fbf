"""Telling the user why the ranks wait, once."""

import logging
import statistics
from typing import NamedTuple

import torch

from torchdec.network.communicator import Communicator
from torchdec.network.speed import slowest_node

DIAGNOSE = "diagnose"
# A rank speaks up if it has waited for more than this share of so many seconds and steps.
_SHARE, _SECONDS, _STEPS = 0.2, 10.0, 20
# A rank is slow if its own work takes so many times as long as the others'.
_SLOWER = 1.3

_log = logging.getLogger("torchdec")


class Costs(NamedTuple):
    """A rank's seconds in all and of waiting, and the hops and the bytes that it has sent."""

    seconds: float
    waiting: float
    hops: float
    sent: float


class Slowness:
    """Each rank keeps count by itself. If one waits much, all compare their counts at one step.

    A rank that waits cannot tell a slow neighbour from one that waits in turn, nor either from a
    slow link. If none of these explains the wait, as on a machine with too few cores, it is quiet.

    Attributes:
        device: That of the exchanges to watch, if any optimizer has the settings for a cure.
    """

    def __init__(self, comm: Communicator) -> None:
        self._comm, self._transport = comm, comm.transport
        self.device: torch.device | None = None
        self._diagnosed_in, self._explained = -1, False
        self.restart()

    def restart(self) -> None:
        """Forget the steps so far, which were not ordinary ones."""
        self._first: Costs | None = None
        self._a_step: Costs | None = None

    def is_due(self) -> bool:
        """Count a step, and return whether any rank has asked for a diagnosis."""
        if self.device is None or self._diagnosed_in == self._comm.membership.view.generation:
            return False
        transport, coordinator = self._transport, self._transport.coordinator
        counts = self._comm.stats.rounds, sum(transport.sent.values())
        now = Costs(transport.clock.now(), transport.blocked, *counts)
        if self._first is None:
            self._first, self._last, self._steps, self._longest = now, now, 0, 0.0
            return DIAGNOSE in coordinator.requests
        # The longest wait may be for a lost peer, or for one that evaluates.
        self._longest = max(self._longest, now.waiting - self._last.waiting)
        self._last, self._steps = now, self._steps + 1
        if self._steps >= _STEPS and now.seconds >= self._first.seconds + _SECONDS:
            self._a_step, self._first = self._mean_step(), None
            if self._a_step.waiting > _SHARE * self._a_step.seconds and not self._explained:
                coordinator.request(DIAGNOSE)
        return DIAGNOSE in coordinator.requests

    def diagnose(self) -> None:
        """Every rank calls it before the same step. The lowest one speaks."""
        self._diagnosed_in = self._comm.membership.view.generation
        own = self._a_step or (self._mean_step() if self._first and self._steps else None)
        costs = {r: Costs(*c) for r, c in self._comm.gather(own, Costs | None).items() if c}
        if len(costs) < 2:
            return
        worst = max(costs.values(), key=lambda each: each.waiting)
        if cause := _slow_rank(costs, worst) or self._slow_link(costs, worst):
            if not self._explained and self._transport.rank == min(costs):
                share = 100 * worst.waiting / worst.seconds
                _log.warning("ranks wait for up to %.0f%% of their time. %s", share, cause)
            self._explained = True

    def _mean_step(self) -> Costs:
        assert self._first is not None
        seconds, waiting, *counts = (b - a for a, b in zip(self._first, self._last, strict=True))
        totals = seconds - self._longest, waiting - self._longest, *counts
        return Costs(*(total / self._steps for total in totals))

    def _slow_link(self, costs: dict[int, Costs], worst: Costs) -> str:
        assert self.device is not None
        rate, round_trip = slowest_node(self._comm, self.device)
        sent = max(each.sent for each in costs.values())
        latency, transfer = worst.hops * round_trip / 2, sent / rate
        if latency + transfer < worst.waiting / 2:
            return ""
        if transfer > latency:
            return (
                f"The cause is bandwidth: a rank sends {sent / 1e6:.3g} MB a step, at "
                f'{rate * 8e-6:.3g} Mbit/s. Send less, with traffic="auto" or a smaller traffic=.'
            )
        return (
            f"The cause is latency: a round trip takes {1000 * round_trip:.0f} ms, and a step's "
            f"own work {1000 * (worst.seconds - worst.waiting):.0f} ms. Let an exact mean come "
            'later with delay=, take more local_steps, or leave both to traffic="auto".'
        )


def _slow_rank(costs: dict[int, Costs], worst: Costs) -> str:
    work = {rank: each.seconds - each.waiting for rank, each in costs.items()}
    slowest = max(work, key=work.__getitem__)
    usual = statistics.median_low(seconds for rank, seconds in work.items() if rank != slowest)
    if work[slowest] < max(_SLOWER * usual, usual + worst.waiting / 2):
        return ""
    return (
        f"The cause is a slow rank: rank {slowest} takes {1000 * work[slowest]:.0f} ms for a "
        f"step's own work, and the others {1000 * usual:.0f} ms. Give it a smaller batch, or use "
        "asynchronous=True."
    )

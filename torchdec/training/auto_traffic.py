"""Measuring a job's steps and links, and choosing the most traffic that the steps hide."""

import statistics
import warnings
from itertools import pairwise

import torch

from torchdec.compression import LowBit
from torchdec.core import Workspace
from torchdec.network import edge_speeds
from torchdec.training.traffic import Choice, Menu

# So many steps are timed, without any exchange.
_STEPS = 10
# As shares of a step: the most time that the slowest link may be busy, which leaves room for hops
# of unequal size, and the most that may go into waiting and compressing.
_BUSY, _DELAY = 0.75, 0.12
# An exchange takes a node about so many times as long as encoding and decoding its model.
_WORK = 5.0
# The seconds of the processor that a hop takes, however small it is.
_HOP = 0.005
_SAMPLE = 1 << 19


class Stopwatch:
    def __init__(self, space: Workspace) -> None:
        self._space, self._times = space, list[float]()

    def tick(self) -> bool:
        """Note the end of a step, and return whether enough have been timed."""
        self._times.append(self._now())
        return len(self._times) >= _STEPS

    def choose(self, menu: Menu) -> Choice | None:
        """Every rank calls it, and gets the same choice; or none, if it has no link to time."""
        comm = self._space.comm
        own = statistics.median(b - a for a, b in pairwise(self._times)), self._work()
        timings = comm.gather(own, tuple[float, float])
        step, work = map(max, zip(*timings.values(), strict=True))
        if not (speeds := edge_speeds(comm, self._space.layout.like.device).values()):
            return None
        rate, latency = min(s.rate for s in speeds), statistics.median(s.latency for s in speeds)

        def hidden(choice: Choice) -> bool:
            updates, tracking = (sent / rate for sent in menu.bytes_a_step(choice, busiest=True))
            hops = 2 * menu.depth * choice.fragments / choice.local_steps
            # In each step one hop travels behind the compute, and the others are waited for.
            waited = 1.0 if choice.fragments == 1 else max(0.0, 1 - 1 / hops)
            delay = waited * (updates + hops * latency) + tracking
            delay += work / choice.local_steps + hops * _HOP
            return updates + tracking <= _BUSY * step and delay <= _DELAY * step

        for choice in menu.by_local_steps():
            if hidden(choice):
                return choice
        warnings.warn(
            f'traffic="auto" cannot hide the exchange behind local_steps={choice.local_steps}, and '
            "sends the least that it can. Raise local_steps, or leave it out.",
            stacklevel=1,
        )
        return choice

    def _work(self) -> float:
        """The seconds that the processor spends on one exchange of the whole model."""
        layout, compressor = self._space.layout, LowBit(2)
        x, times = layout.read(slice(0, _SAMPLE))[:1].contiguous(), []
        for _ in range(5):
            start = self._now()
            compressor.decode(compressor.encode(x, None), x)
            times.append(self._now() - start)
        return _WORK * statistics.median(times) * layout.width / x.shape[1]

    def _now(self) -> float:
        if (like := self._space.layout.like).is_cuda:
            torch.cuda.synchronize(like.device)
        return self._space.comm.transport.clock.now()

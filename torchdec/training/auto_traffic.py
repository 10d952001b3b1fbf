"""Measuring a job's steps and links, and choosing what should reach a loss soonest."""

import statistics
import warnings
from itertools import pairwise

import torch

from torchdec.compression import LowBit
from torchdec.core import Workspace
from torchdec.network import slowest_node
from torchdec.training.traffic import Choice, Menu

# So many steps are timed, without any exchange.
_STEPS = 10
# The share of a link's rate that hops of unequal size can use.
_BUSY = 0.8
# An exchange takes a node about so many times as long as encoding and decoding its model.
_WORK = 3.0
# The seconds of the processor that a hop takes, however small it is.
_HOP = 0.003
_SAMPLE = 1 << 19
# With the user's local steps, a step that takes so many times as long gets a warning.
_TOO_SLOW = 1.5
# Of the methods that take at most so many times the least time, the one that needs the fewest steps
# is chosen. A run has a fixed number of those, and then ends at a lower loss.
_NEARLY = 1.15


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
        if len(timings := comm.gather(own, tuple[float, float])) == 1:
            return None
        step, work = map(max, zip(*timings.values(), strict=True))
        rate, round_trip = slowest_node(comm, self._space.layout.like.device)

        def seconds(choice: Choice) -> float:
            """For a step."""
            updates, tracking = (sent / rate for sent in menu.bytes_a_step(choice, "busiest"))
            rounds, delay = choice.fragments / choice.local_steps, choice.delay or 0
            own = step + tracking + work / choice.local_steps + rounds * 2 * menu.depth * _HOP
            # What a round takes beyond its delay is shared by the waits in the meantime.
            late = menu.depth * round_trip + updates / rounds - delay * own
            waited = rounds * max(0.0, late) / max(1, rounds * delay)
            return max(own + waited, (updates + tracking) / _BUSY)

        times = {each: seconds(each) * menu.steps_needed(each) for each in menu.all()}
        limit = _NEARLY * min(times.values())
        quick = (each for each, time in times.items() if time <= limit)
        choice = min(quick, key=lambda each: (menu.steps_needed(each), times[each]))
        if menu.local_steps and seconds(choice) > _TOO_SLOW * step:
            warnings.warn(
                f'traffic="auto" cannot hide the exchange behind local_steps={choice.local_steps}. '
                "Raise local_steps, or leave it out.",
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

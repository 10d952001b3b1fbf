"""Choosing a method for a limit on traffic."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, count, product, repeat
from typing import NamedTuple

from torchdec.compression import Int8, LowBit
from torchdec.exchange import Cost, MeanReducer
from torchdec.topology import graphs_of
from torchdec.training.options import Options
from torchdec.training.outer import Outer
from torchdec.training.tracking import tracking_period

# More fragments would leave each hop too few numbers for its header.
_FEWEST_NUMBERS = 1 << 13
# With fewer, each mean arrives so late that the loss suffers.
_FEWEST_FRAGMENTS = 4
# At one bit each, so many numbers take 50 ms of a link of 20 Mbit/s.
_SMALL = 1 << 19
# Outer momentum pays only after more local steps than these.
_PLAIN_STEPS, _MOST_MOMENTUM = 8, 0.8
# Adam divides by one node's noise, which is larger than the mean's, so its steps are shorter than
# under DDP. Longer ones make up for that, but with more local steps they part the nodes.
_BOOSTED_STEPS, _MOST_BOOST = 2, 1.6
# The local steps and delays that "auto" considers.
_LADDER = sorted({steps << power for steps in (1, 3) for power in range(11)})
# The steps that a run needs grow by about this power of its local steps, and by a factor for coarse
# messages.
_GROWTH, _COARSENESS = 0.3, {8: 1.0, 4: 1.01, 2: 1.04, 1: 1.1}
# One step of delay adds this share under Adam, and under SGD. More add it by this power.
_LATENESS, _LATENESS_GROWTH = {True: 0.1, False: 0.2}, 1.4


class Choice(NamedTuple):
    """Settings for an exact mean of updates. 8 `bits` stand for `Int8`.

    With `by_host`, a host's ranks act as one node. A choice that was saved in format 2 lacks that.
    """

    bits: int
    local_steps: int
    fragments: int
    momentum: float
    inner_scale: float
    delay: int | None = None
    by_host: bool = False

    def applied_to(self, given: Options) -> Options:
        """The user's options, with these in the place of those that were not given."""
        own = Int8() if self.bits == 8 else LowBit(self.bits)
        return replace(
            given,
            compressor=own if given.compressor is None else given.compressor,
            local_steps=self.local_steps,
            fragments=self.fragments,
            delay=self.delay if given.delay is None else given.delay,
            outer=given.outer or Outer(1.0, self.momentum, inner_scale=self.inner_scale),
        )


class Menu:
    """The methods that `traffic=` chooses from, for one model on one graph.

    Bits are given up before steps, since error feedback makes up for coarse messages, and nothing
    makes up for nodes that drift apart. An `adaptive` optimizer, such as Adam, is the exception: it
    does better with two bits and a few local steps than with one bit. It also hardly minds a mean
    that comes late, so its fragments stream. SGD on non-IID data loses points to that delay.
    """

    def __init__(self, reducer: MeanReducer, given: Options, adaptive: bool) -> None:
        self._reducer, self._given, self._adaptive = reducer, given, adaptive
        self._costs: dict[tuple[int, int], Cost] = {}
        self._nodes = reducer.comm.size // reducer.local_size
        self.depth = reducer.whole_routes(1).depth
        # The user's local steps, if any; and the fewest that the user's other options leave.
        self.local_steps = given.local_steps if given.local_steps > 1 else None
        self._fewest = max(given.fragments, given.delay or 1)

    @property
    def _goes_whole(self) -> bool:
        """Each fragment may wait for a round trip, which outweighs all of a small model's bytes.

        Fragments stay where released programs have them: off the complete graph, and on the two or
        three nodes for which that is the ring.
        """
        size, edges = self._reducer.comm.size, graphs_of(self._reducer.topology).union.pairs
        complete = size > 3 and 2 * len(edges) == size * (size - 1)
        return complete and self._reducer.width < _SMALL and self._given.fragments == 1

    def within(self, traffic: float) -> Choice:
        """The best method that sends at most that share of all-reduce's bytes."""
        head = [(8, 1), (4, 1), (2, 1)]
        head += [(2, 2), (2, 3), (2, 4)] if self._adaptive else [(1, 1), (1, 2)]
        pairs = chain(head, zip(repeat(1), count(3)))
        if self.local_steps:
            pairs = chain(zip((8, 4, 2, 1), repeat(self.local_steps)))
        for bits, least in pairs:
            steps = max(least, self._fewest)
            choice = self._choice(bits, steps, self._fragments(steps) if self._adaptive else 1)
            if self._goes_whole and choice.fragments > 1:
                choice = choice._replace(fragments=1, delay=1)
            if self.share(choice, "budget") <= traffic:
                return choice
        raise ValueError(
            f"traffic={traffic:g} cannot be met with local_steps={self.local_steps}. The least is "
            f"1/{1 / self.share(choice, 'budget'):.1f} of all-reduce's bytes, with "
            f"{choice.applied_to(self._given).as_arguments()}. Raise either."
        )

    def all(self) -> Iterator[Choice]:
        """The methods that keep what the user has given."""
        given, ladder = self._given, {max(self._fewest, steps) for steps in _LADDER}
        for steps in [self.local_steps] if self.local_steps else sorted(ladder):
            delays = [delay for delay in (0, *_LADDER) if delay <= steps]
            for bits, fragments, delay in product(
                _COARSENESS if given.compressor is None else [8],
                sorted({1, min(steps, _FEWEST_FRAGMENTS, self._reducer.width)}),
                delays if given.delay is None else [given.delay],
            ):
                yield self._choice(bits, steps, fragments)._replace(delay=delay)

    def steps_needed(self, choice: Choice) -> float:
        """Roughly how many times all-reduce's steps it takes to the same loss."""
        late = _LATENESS[self._adaptive] * (choice.delay or 0) ** _LATENESS_GROWTH
        return float(choice.local_steps**_GROWTH * _COARSENESS[choice.bits] * (1 + late))

    def bytes_a_step(self, choice: Choice, kind: str) -> tuple[float, float]:
        """One kind of `Cost` for a step: of the parameters, and of tracking."""
        updates = getattr(self._cost(choice, choice.fragments), kind) / choice.local_steps
        if not self._given.tracking:
            return updates, 0.0
        period = tracking_period(choice.local_steps, compressed=True)
        return updates, getattr(self._cost(choice, 1), kind) / period

    def share(self, choice: Choice, kind: str = "total") -> float:
        all_reduce = 8 * self._reducer.width * (self._nodes - 1)
        return sum(self.bytes_a_step(choice, kind)) / all_reduce

    def _cost(self, choice: Choice, fragments: int) -> Cost:
        if (key := (choice.bits, fragments)) not in self._costs:
            self._costs[key] = self._reducer.cost(
                choice.applied_to(self._given).compressor, fragments
            )
        return self._costs[key]

    def _choice(self, bits: int, local_steps: int, fragments: int) -> Choice:
        momentum = min(max(0.0, 1 - math.sqrt(_PLAIN_STEPS / local_steps)), _MOST_MOMENTUM)
        # The local steps shrink by as much as the momentum lengthens them.
        scale = 1 - momentum
        if self._adaptive and local_steps <= _BOOSTED_STEPS:
            scale = min(self._nodes ** (1 / 6), _MOST_BOOST)
        fragments = self._given.given.get("fragments", fragments)
        by_host = self._reducer.local_size > 1
        return Choice(
            bits, local_steps, fragments, round(momentum, 2), round(scale, 2), None, by_host
        )

    def _fragments(self, local_steps: int) -> int:
        width = self._reducer.width
        by_size = width // (_FEWEST_NUMBERS * self._nodes)
        wanted = max(_FEWEST_FRAGMENTS, min(by_size, local_steps // (2 * self.depth)))
        return min(wanted, local_steps, width)

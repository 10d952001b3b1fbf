"""Choosing a method for a limit on traffic."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from torchdec.compression import Int8, LowBit
from torchdec.exchange import Cost, MeanReducer, is_dense
from torchdec.topology import graphs_of
from torchdec.training.families import Steps
from torchdec.training.options import Options
from torchdec.training.outer import Outer
from torchdec.training.shared_momentum import SharedMomentum
from torchdec.training.tracking import tracking_period

# More fragments would leave each hop too few numbers for its header.
_FEWEST_NUMBERS = 1 << 13
# With fewer, a round's buffers would add much to the memory. More gain nothing.
_FEWEST_FRAGMENTS, _MOST_FRAGMENTS = 4, 64
# At one bit each, so many numbers take 50 ms of a link of 20 Mbit/s.
_SMALL = 1 << 19
# `LowBit`'s block and its small tensors, from the most precise to the cheapest.
_PLAIN = (256, 32)
_GRAINS = [(256, 8192), (1024, 8192), (256, 1024), (1024, 1024), (256, 128), (1024, 128), _PLAIN,
    (512, 32), (1024, 32), (1024, 8)]  # fmt: skip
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

    The defaults are those of a choice that was saved in format 2.

    Attributes:
        by_host: Whether a host's ranks act as one node.
        shared: Whether `SharedMomentum` takes the place of the outer step.
    """

    bits: int
    local_steps: int
    fragments: int
    momentum: float
    inner_scale: float
    delay: int | None = None
    by_host: bool = False
    shared: bool = False
    block: int = _PLAIN[0]
    small: int = _PLAIN[1]

    def applied_to(self, given: Options) -> Options:
        """The user's options, with these in the place of those that were not given."""
        own = Int8() if self.bits == 8 else LowBit(self.bits, block=self.block, small=self.small)
        outer = Outer(1.0, self.momentum, inner_scale=self.inner_scale)
        return replace(
            given,
            compressor=own if given.compressor is None else given.compressor,
            local_steps=self.local_steps,
            fragments=self.fragments,
            delay=self.delay if given.delay is None else given.delay,
            outer=given.outer or (SharedMomentum() if self.shared else outer),
        )


def outer_step(local_steps: int, nodes: int, adaptive: bool) -> Outer:
    """The one for nodes that keep their own momentum."""
    momentum = min(max(0.0, 1 - math.sqrt(_PLAIN_STEPS / local_steps)), _MOST_MOMENTUM)
    # The local steps shrink by as much as the momentum lengthens them.
    scale = 1 - momentum
    if adaptive and local_steps <= _BOOSTED_STEPS:
        scale = min(nodes ** (1 / 6), _MOST_BOOST)
    return Outer(1.0, round(momentum, 2), inner_scale=round(scale, 2))


class Menu:
    """The methods that `traffic=` chooses from, for one model on one graph.

    Bits are given up before steps, since error feedback makes up for coarse messages, and nothing
    makes up for nodes that drift apart. Adam and Muon hardly mind a mean that comes a step late.
    SGD on non-IID data loses points to that.

    Where the nodes keep their own momentum, Adam and its kin do better with two bits and a few
    local steps than with one bit.
    """

    def __init__(self, reducer: MeanReducer, given: Options, steps: Steps) -> None:
        self._reducer, self._given = reducer, given
        self._shared = isinstance(given.outer, SharedMomentum) or (
            given.outer is None
            and steps.shareable
            and (given.compressor is None or is_dense(given.compressor))
        )
        self._adaptive = steps.normalized if self._shared else steps.adaptive
        self._costs: dict[tuple[object, ...], Cost] = {}
        self._nodes = reducer.comm.size // reducer.local_size
        self.depth = reducer.whole_routes(1).depth
        # The user's local steps, if any; and the fewest that the user's other options leave.
        self.local_steps = given.local_steps if given.local_steps > 1 else None
        self._fewest = max(given.fragments, given.delay or 1)

    def within(self, traffic: float) -> Choice:
        """The best method that sends at most that share of all-reduce's bytes."""
        pairs = [(8, 1), (4, 1), (2, 1)]
        pairs += (
            [(2, 2), (2, 3), (2, 4), (1, 3)] if self._adaptive and not self._shared else [(1, 1)]
        )
        if self.local_steps:
            pairs = [(bits, self.local_steps) for bits in _COARSENESS]
        for bits, least in pairs:
            choice = self._streamed(bits, steps := max(least, self._fewest))
            cheapest = self._grains(choice)[-1]
            if (share := self._budget(cheapest)) <= traffic:
                return next(each for each in self._grains(choice) if self._budget(each) <= traffic)
            if not self.local_steps and (bits, least) == pairs[-1]:
                # From here on the share falls with the steps, but for tracking's first periods.
                pairs.append((1, max(steps + 1, int(steps * share / traffic) * (steps > 8))))
        raise ValueError(
            f"traffic={traffic:g} cannot be met with local_steps={self.local_steps}. The least is "
            f"1/{1 / share:.1f} of all-reduce's bytes, with "
            f"{cheapest.applied_to(self._given).as_arguments()}. Raise either."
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
        options = choice.applied_to(self._given)
        updates = getattr(self._cost(options, "x"), kind) / choice.local_steps
        if not options.tracking:
            return updates, 0.0
        period = tracking_period(choice.local_steps, compressed=True)
        return updates, getattr(self._cost(options, "h"), kind) / period

    def share(self, choice: Choice, kind: str = "total") -> float:
        all_reduce = 8 * self._reducer.width * (self._nodes - 1)
        return sum(self.bytes_a_step(choice, kind)) / all_reduce

    def _budget(self, choice: Choice) -> float:
        share = self.share(choice, "peak")
        if self._shared:
            return share
        return max(share, self.share(choice._replace(block=_PLAIN[0]), "released"))

    def _cost(self, options: Options, channel: str) -> Cost:
        compressor, (fragments, coding) = options.compressor, options.messages(channel)
        name = compressor if self._given.compressor is None else None
        if (key := (name, fragments, coding)) not in self._costs:
            self._costs[key] = self._reducer.cost(compressor, fragments, coding)
        return self._costs[key]

    def _grains(self, choice: Choice) -> list[Choice]:
        grains = _GRAINS[0 if self._shared else _GRAINS.index(_PLAIN) :]
        return [choice._replace(block=block, small=small) for block, small in grains]

    def _choice(self, bits: int, local_steps: int, fragments: int) -> Choice:
        outer = outer_step(local_steps, self._nodes, self._adaptive)
        fragments = self._given.given.get("fragments", fragments)
        by_host, scale = self._reducer.local_size > 1, outer.inner_scale
        return Choice(
            bits, local_steps, fragments, outer.momentum, scale, None, by_host, self._shared
        )

    def _streamed(self, bits: int, local_steps: int) -> Choice:
        """Each fragment may wait for a round trip, which outweighs all of a small model's bytes."""
        width, size = self._reducer.width, self._reducer.comm.size
        by_size = width // (_FEWEST_NUMBERS * self._nodes)
        if self._shared:
            wanted = max(_FEWEST_FRAGMENTS, min(by_size, _MOST_FRAGMENTS))
            # SGD waits for each, so it takes only as many as keep its memory down.
            fragments = 1 if width < _SMALL else min(wanted if self._adaptive else 2, local_steps)
            return self._choice(bits, local_steps, fragments)._replace(delay=int(self._adaptive))
        wanted = max(_FEWEST_FRAGMENTS, min(by_size, local_steps // (2 * self.depth)))
        choice = self._choice(
            bits, local_steps, min(wanted, local_steps, width) if self._adaptive else 1
        )
        # Fragments stay where released programs have them: off the complete graph, and on the two
        # or three nodes for which that is the ring.
        edges = graphs_of(self._reducer.topology).union.pairs
        whole = size > 3 and 2 * len(edges) == size * (size - 1) and width < _SMALL
        if whole and self._given.fragments == 1 < choice.fragments:
            return choice._replace(fragments=1, delay=1)
        return choice

"""Choosing a method for a limit on traffic."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from itertools import chain, count, product, repeat
from typing import NamedTuple

from torchdec.compression import Compressor, Int8, LowBit
from torchdec.exchange import TreeExchange
from torchdec.training.outer import Outer
from torchdec.training.tracking import tracking_period

# More fragments would leave each hop too few numbers for its header.
_FEWEST_NUMBERS = 1 << 13
# With fewer, each mean arrives so late that the loss suffers.
_FEWEST_FRAGMENTS = 4
# Outer momentum pays only after more local steps than these.
_PLAIN_STEPS, _MOST_MOMENTUM = 8, 0.8
# Adam divides by one node's noise, which is larger than the mean's, so its steps are shorter than
# under DDP. Longer ones make up for that, but with more local steps they part the nodes.
_BOOSTED_STEPS, _MOST_BOOST = 2, 1.6


class Choice(NamedTuple):
    """Settings for an exact mean of updates. 8 `bits` stand for `Int8`."""

    bits: int
    local_steps: int
    fragments: int
    momentum: float
    inner_scale: float

    @property
    def compressor(self) -> Compressor:
        return Int8() if self.bits == 8 else LowBit(self.bits)

    @property
    def outer(self) -> Outer:
        return Outer(1.0, self.momentum, inner_scale=self.inner_scale)

    def __str__(self) -> str:
        return (
            f"consensus=TreeAverage(), compressor={self.compressor}, "
            f"local_steps={self.local_steps}, fragments={self.fragments}, outer={self.outer}"
        )


class Menu:
    """The methods that `traffic=` chooses from, for one model on one graph.

    Bits are given up before steps, since error feedback makes up for coarse messages, and nothing
    makes up for nodes that drift apart. An `adaptive` optimizer, such as Adam, is the exception: it
    does better with two bits and a few local steps than with one bit. It also hardly minds a mean
    that comes late, so its fragments stream. SGD on non-IID data loses points to that delay.
    """

    def __init__(self, exchange: TreeExchange, adaptive: bool, tracking: bool) -> None:
        self._exchange, self._adaptive, self._tracking = exchange, adaptive, tracking
        self._cost: Callable[..., int] = cache(exchange.cost)
        self.routes = exchange.whole_routes()
        self.all_reduce_bytes = 8 * exchange.width * (exchange.comm.size - 1)

    def within(self, traffic: float) -> Choice:
        """The best method that sends at most that share of all-reduce's bytes."""
        head = [(8, 1), (4, 1), (2, 1)]
        head += [(2, 2), (2, 3), (2, 4)] if self._adaptive else [(1, 1), (1, 2)]
        choices = (
            self._choice(bits, steps, self._fragments(steps) if self._adaptive else 1)
            for bits, steps in chain(head, zip(repeat(1), count(3)))
        )
        return next(choice for choice in choices if self.share(choice) <= traffic)

    def by_local_steps(self) -> Iterator[Choice]:
        """Methods without end, with ever more local steps. Fewer fragments hide more hops."""
        for steps in count(1):
            most = self._fragments(steps)
            for bits, fragments in product((8, 4, 2), (most, min(most, 2), 1)):
                yield self._choice(bits, steps, fragments)

    def _choice(self, bits: int, local_steps: int, fragments: int) -> Choice:
        momentum = min(max(0.0, 1 - math.sqrt(_PLAIN_STEPS / local_steps)), _MOST_MOMENTUM)
        # The local steps shrink by as much as the momentum lengthens them.
        scale = 1 - momentum
        if self._adaptive and local_steps <= _BOOSTED_STEPS:
            scale = min(self._exchange.comm.size ** (1 / 6), _MOST_BOOST)
        return Choice(bits, local_steps, fragments, round(momentum, 2), round(scale, 2))

    def _fragments(self, local_steps: int) -> int:
        exchange = self._exchange
        by_size = exchange.width // (_FEWEST_NUMBERS * exchange.comm.size)
        wanted = max(_FEWEST_FRAGMENTS, min(by_size, local_steps // (2 * self.routes.depth)))
        return min(wanted, local_steps, exchange.width)

    def bytes_a_step(self, choice: Choice) -> tuple[float, float]:
        """What all nodes send in a step on average: for the parameters, and for tracking."""
        updates = self._cost(choice.compressor, choice.fragments) / choice.local_steps
        if not self._tracking:
            return updates, 0.0
        period = tracking_period(choice.local_steps, compressed=True)
        return updates, self._cost(choice.compressor, 1) / period

    def share(self, choice: Choice) -> float:
        return sum(self.bytes_a_step(choice)) / self.all_reduce_bytes

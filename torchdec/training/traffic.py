"""Choosing a method for a limit on traffic."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import count
from typing import NamedTuple

from torchdec.compression import Compressor, Int8, LowBit
from torchdec.exchange import TreeExchange
from torchdec.training.outer import Outer
from torchdec.training.tracking import tracking_period

# More fragments would leave each hop too few numbers for its header.
_FEWEST_NUMBERS = 1 << 13


class Choice(NamedTuple):
    """Settings for an exact mean of updates. 8 `bits` stand for `Int8`."""

    bits: int
    local_steps: int
    fragments: int
    lr: float = 1.0
    momentum: float = 0.0
    inner_scale: float = 1.0

    @property
    def compressor(self) -> Compressor:
        return Int8() if self.bits == 8 else LowBit(self.bits)

    @property
    def outer(self) -> Outer:
        return Outer(self.lr, self.momentum, inner_scale=self.inner_scale)

    def __str__(self) -> str:
        return (
            f"consensus=TreeAverage(), compressor={self.compressor}, "
            f"local_steps={self.local_steps}, fragments={self.fragments}, outer={self.outer}"
        )


class Menu:
    """The methods that `traffic=` chooses from, for one model on one graph."""

    def __init__(self, exchange: TreeExchange, adaptive: bool, tracking: bool) -> None:
        self._exchange, self._adaptive, self._tracking = exchange, adaptive, tracking
        self._cost: Callable[..., int] = cache(exchange.cost)
        self.all_reduce_bytes = 8 * exchange.width * (exchange.comm.size - 1)

    def __iter__(self) -> Iterator[Choice]:
        """From the most traffic to the least."""
        for bits in (8, 4, 2, 1):
            yield self.choice(bits, 1)
        for local_steps in count(2):
            yield self.choice(2, local_steps)

    def choice(self, bits: int, local_steps: int) -> Choice:
        exchange = self._exchange
        most = exchange.width // (_FEWEST_NUMBERS * exchange.comm.size)
        fragments = min(
            local_steps, exchange.width, max(2, min(most, local_steps // exchange.hops))
        )
        return Choice(bits, local_steps, fragments, *self._outer(local_steps))

    def _outer(self, local_steps: int) -> tuple[float, float, float]:
        return 1.0, 0.0, 1.0

    def bytes_a_step(self, choice: Choice) -> tuple[float, float]:
        """What all nodes send in a step on average: for the parameters, and for tracking."""
        updates = self._cost(choice.compressor, choice.fragments) / choice.local_steps
        if not self._tracking:
            return updates, 0.0
        return updates, self._cost(choice.compressor, 1) / tracking_period(choice.local_steps)

    def share(self, choice: Choice) -> float:
        return sum(self.bytes_a_step(choice)) / self.all_reduce_bytes

    def within(self, traffic: float) -> Choice:
        return next(choice for choice in self if self.share(choice) <= traffic)

"""The one loop: when a vector is exchanged, and what is done with the result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from torchdec.exchange import Reducer, Result, join
from torchdec.training.pace import Pace


class Rule(Protocol):
    def prepare(self, paces: Sequence[Pace]) -> None:
        """Look at the parameters and their gradients, before each local step."""

    def outgoing(self, columns: slice) -> list[Tensor]:
        """What to send of some columns, as pieces side by side."""

    def apply(self, result: Result) -> None: ...


@dataclass
class Sync:
    """Every fragment has one turn in `period` steps, at which its round starts.

    The round ends `delay` steps later, or with `None` at the next fragment's turn. Meanwhile it
    travels behind the local steps, so that the link is busy, and what they learn is kept.

    A `hook` takes the place of the single round. It gets whole vectors, and waits for its messages.
    """

    reducer: Reducer
    rule: Rule
    period: int
    delay: int | None
    hook: Callable[[Tensor], Tensor] | None = None

    def step(self, steps: int) -> None:
        """Follow the local step of that number, counted from 1."""
        reducer, count = self.reducer, len(self.reducer.fragments)
        self.catch_up()
        due = (turn := self._turns(steps)) > self._turns(steps - 1)
        # The rounds that may outlast this step, and the fragments from the newest round's back.
        late = 1 if self.delay is None else min(count, turn - self._turns(steps - self.delay))
        recent = [(reducer.turns + due - 1 - age) % count for age in range(count)]
        for fragment in reversed(recent[max(late, due) :]):
            reducer.finish(fragment, self.rule.apply)
        if due:
            self._start(recent[0])
        if due and not late:
            reducer.finish(recent[0], self.rule.apply)
        for age in reversed(range(late)):
            start = self._step_of(turn - age)
            end = self._step_of(turn + 1) if self.delay is None else start + self.delay
            reducer.advance(recent[age], (steps + 1 - start) / (end - start))

    def catch_up(self) -> None:
        """Take the rounds that were missed. Otherwise frequent losses could starve a fragment."""
        missed, self.reducer.missed = self.reducer.missed, []
        for fragment in missed:
            self.reducer.start(fragment, self.rule.outgoing, self.rule.apply)
            self.reducer.finish(fragment, self.rule.apply)

    def _start(self, fragment: int) -> None:
        reducer, rule, columns = self.reducer, self.rule, self.reducer.fragments[fragment]
        if reducer.idle:
            rule.outgoing(columns)  # It may take an outer step.
        elif self.hook is None:
            reducer.start(fragment, rule.outgoing, rule.apply)
        else:
            like = reducer.wire.like
            y = join(
                rule.outgoing(columns), like.new_empty(len(like), columns.stop - columns.start)
            )
            rule.apply(Result(columns, self.hook(y.clone()) - y))
        reducer.turns += 1

    def _turns(self, steps: int) -> int:
        return steps * len(self.reducer.fragments) // self.period

    def _step_of(self, turn: int) -> int:
        return -(-turn * self.period // len(self.reducer.fragments))

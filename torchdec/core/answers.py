"""Lending the parameters out, to show a node's answer or the mean of all."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchdec.coordination import fits
from torchdec.core.buffers import Averager
from torchdec.core.first_step import FirstStep
from torchdec.core.loan import Loan
from torchdec.core.model_tensors import restored
from torchdec.core.start import is_as_trained, mark_as_trained
from torchdec.core.workspace import Workspace
from torchdec.transport import Purpose

# Gives the local nodes' values for each slot. They need not be copies.
Answer: TypeAlias = Callable[[], list[Tensor]]


class Answers:
    """Its contexts may be nested."""

    def __init__(self, space: Workspace) -> None:
        self._space, self._averager, self._loans = space, Averager(space), space.loans

    def check_outside(self, call: str) -> None:
        if self._loans:
            raise RuntimeError(
                f"{call} was called inside solution() or averaged(), or agreed(), where the "
                "parameters are only borrowed. Call it after the `with` block."
            )

    @contextmanager
    def averaging(
        self, answer: Answer, first_step: FirstStep, patterns: list[str] | None, origin: int
    ) -> Iterator[None]:
        """Wait for all ranks at the `origin` of the user's call, and show the mean."""
        own = patterns if self._averager.has_any(patterns) else False
        calls = self._space.member.barrier(Purpose.AVERAGE, origin, own)
        with self._showing_mean(answer, first_step, patterns, bool(_with_buffers(calls))):
            yield

    def average_statistics(self) -> None:
        """For good. Every rank calls it in a step."""
        if self._averager.has_any([]):
            self._averager(None, self._averager.choose([]), warn=False)

    def join(self, answer: Answer, first_step: FirstStep, calls: list[Any]) -> None:
        """Take part in the other ranks' calls."""
        patterns = _with_buffers(calls)
        with self._showing_mean(answer, first_step, next(iter(patterns), []), bool(patterns)):
            pass

    @contextmanager
    def showing(
        self, answer: Answer, change: Callable[[Loan], None] = lambda loan: None
    ) -> Iterator[None]:
        space = self._space
        params = [slot.param for slot in space.layout.slots]
        with ExitStack() as stack:
            stack.callback(mark_as_trained, list(filter(is_as_trained, params)))
            stack.enter_context(restored([], space.model))
            with torch.no_grad(), space.member.occupied(), self._own_weights():
                change(loan := Loan(space.layout, answer(), space.home.device))
            loan.swap()
            stack.callback(space.shard.drop_gathered_weights)
            stack.callback(loan.give_back)
            space.shard.drop_gathered_weights()
            self._loans.append(loan)
            stack.callback(self._loans.pop)
            yield

    @contextmanager
    def _own_weights(self) -> Iterator[None]:
        """Inside another loan, the first one has them."""
        if not self._loans:
            self._space.layout.pull()
        for loan in self._loans[:1]:
            loan.swap()
        try:
            yield
        finally:
            for loan in self._loans[:1]:
                loan.swap()

    @contextmanager
    def _showing_mean(
        self, answer: Answer, first_step: FirstStep, patterns: list[str] | None, any_buffers: bool
    ) -> Iterator[None]:
        def average(loan: Loan) -> None:
            self._space.raise_if_failed()
            first_step.check_weights()
            buffers = self._averager.choose(patterns) if any_buffers else {}
            frozen = [buffers[name] for name in self._space.untrained.differing & buffers.keys()]
            stack.enter_context(restored(frozen, None))
            self._averager(loan, buffers, warn=patterns is None)

        with ExitStack() as stack, self.showing(answer, average):
            yield


def _with_buffers(calls: list[Any]) -> list[list[str] | None]:
    """The patterns of the ranks that have buffers. If none has, they need not compare them."""
    return [patterns for patterns in calls if fits(patterns, list[str] | None)]

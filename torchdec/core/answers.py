"""Lending the parameters out, to show a node's answer or the mean of all."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from torchdec.coordination import fits
from torchdec.core.buffers import Averager
from torchdec.core.first_step import FirstStep
from torchdec.core.model_tensors import restored
from torchdec.core.start import is_as_trained, mark_as_trained
from torchdec.core.workspace import Workspace
from torchdec.transport import Purpose


class Answers:
    """Its contexts take a function that gives the local nodes' answers. They may be nested."""

    def __init__(self, space: Workspace) -> None:
        self._space, self._averager = space, Averager(space)
        self._own: Tensor | None = None

    def check_outside(self, call: str) -> None:
        if self._own is not None:
            raise RuntimeError(
                f"{call} was called inside solution() or averaged(), or agreed(), where the "
                "parameters are only borrowed. Call it after the `with` block."
            )

    @contextmanager
    def averaging(
        self,
        answer: Callable[[], Tensor],
        first_step: FirstStep,
        patterns: list[str] | None,
        origin: int,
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

    def join(self, answer: Callable[[], Tensor], first_step: FirstStep, calls: list[Any]) -> None:
        """Take part in the other ranks' calls."""
        patterns = _with_buffers(calls)
        with self._showing_mean(answer, first_step, next(iter(patterns), []), bool(patterns)):
            pass

    @contextmanager
    def _showing_mean(
        self,
        answer: Callable[[], Tensor],
        first_step: FirstStep,
        patterns: list[str] | None,
        any_buffers: bool,
    ) -> Iterator[None]:
        def average(own: Tensor) -> Tensor:
            self._space.raise_if_failed()
            first_step.check_weights()
            buffers = self._averager.choose(patterns) if any_buffers else {}
            frozen = [buffers[name] for name in self._space.untrained.differing & buffers.keys()]
            stack.enter_context(restored(frozen, None))
            self._averager(mean := own.clone(), buffers, warn=patterns is None)
            return mean

        with ExitStack() as stack, self.showing(answer, average):
            yield

    @contextmanager
    def showing(
        self, answer: Callable[[], Tensor], change: Callable[[Tensor], Tensor] = lambda own: own
    ) -> Iterator[None]:
        space, outer = self._space, self._own
        params = [slot.param for slot in space.layout.slots]
        with ExitStack() as stack:
            stack.callback(mark_as_trained, list(filter(is_as_trained, params)))
            stack.enter_context(restored(params, space.model))
            with torch.no_grad(), space.member.occupied():
                if outer is None:
                    space.layout.pull()
                space.layout.show(change(own := answer() if outer is None else outer))
            space.shard.drop_gathered_weights()
            self._own = own
            try:
                yield
            finally:
                self._own = outer
                space.shard.drop_gathered_weights()


def _with_buffers(calls: list[Any]) -> list[list[str] | None]:
    """The patterns of the ranks that have buffers. If none has, they need not compare them."""
    return [patterns for patterns in calls if fits(patterns, list[str] | None)]

"""Lending the parameters out, to show a node's answer or the mean of all."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchdec.core.buffers import Averager
from torchdec.core.first_step import FirstStep
from torchdec.core.model_tensors import restored
from torchdec.core.workspace import Workspace
from torchdec.transport import Purpose


class Answers:
    """Its contexts take a function that gives the local nodes' answers. They may be nested."""

    def __init__(self, space: Workspace) -> None:
        self._space, self._averager = space, Averager(space.model, space.comm)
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
        site: int | None = None,
        buffered: bool = True,
    ) -> Iterator[None]:
        """With the `site` of the user's call, it first waits for all ranks.

        They compare their buffers only if any that has made the call is `buffered`.
        """

        def average(own: Tensor) -> Tensor:
            self._space.raise_if_failed()
            first_step.check_weights()
            self._averager(mean := own.clone(), self._space.layout.slots, patterns, buffered)
            return mean

        if site is not None:
            own = patterns, bool(self._averager.choose(patterns))
            calls = self._space.member.barrier(Purpose.AVERAGE, site, own)
            buffered = any(has_buffers for _, has_buffers in calls)
        with self.showing(answer, average):
            yield

    @contextmanager
    def showing(
        self, answer: Callable[[], Tensor], change: Callable[[Tensor], Tensor] = lambda own: own
    ) -> Iterator[None]:
        space, outer = self._space, self._own
        with restored((slot.param for slot in space.layout.slots), space.model):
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

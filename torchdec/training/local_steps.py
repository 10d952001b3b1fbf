"""Training with a learning rate: a local step, and then whichever exchanges are due."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdec.consensus import Plan
from torchdec.core import Groups, Layout, Workspace, apply_prox, averaged_gradients
from torchdec.exchange import Wire, channel_for, host_mean
from torchdec.registry import AVERAGED, PERSONAL, Entry, Kinds
from torchdec.training.assembly import make_syncs
from torchdec.training.clipping import clip_gradients
from torchdec.training.limit import Limit
from torchdec.training.options import Options
from torchdec.training.pace import Pace


class LocalSteps:
    """The form of `Decentralized`, and of `DecentralizedSTM` with `lr`.

    Args:
        local_step: Takes an optimizer's own step on the layout.
        paces: Gives each group's pace.
    """

    weighted = True

    def __init__(
        self,
        options: Options,
        local_step: Callable[[Any, Layout], None],
        paces: Callable[[Groups], list[Pace]],
    ) -> None:
        self.plan = Plan(
            options.consensus, options.penalty, options.compressor, known_constants=False
        )
        self.memory: dict[str, Kinds] = {"*": PERSONAL, "outer momentum": AVERAGED}
        self._options, self._local_step, self._paces = options, local_step, paces

    def settings(self, groups: Groups) -> dict[str, str]:
        """What the ranks must have in common for mixing to keep their mean."""
        options, paces = self._options, self._paces(groups)
        return {
            **{name: str(getattr(options, name)) for name in ("local_steps", "outer", "delay")},
            "their outer loop": str(options.describe()),
            "overlap": str(options.overlaps),
            "momentum": str([pace.beta for pace in paces]),
            "lr / (1 − momentum)": str([f"{p.stride:g}" for p in paces if self.plan.penalised]),
        }

    def start(self, space: Workspace, groups: Groups, constants: object) -> dict[str, Entry]:
        self._space = space
        self._limit = Limit(space, self._options, any("betas" in group for group in groups))
        if self._limit.local_size > 1:
            self._host_wire = Wire(space.comm, space.layout.like, None)
        self._assemble()
        return self._limit.entries()

    def step(self, optimizer: torch.optim.Optimizer) -> None:
        if self._assembled is not self._limit.options:
            self._assemble()
        space, options, groups = (
            self._space,
            self._assembled or self._options,
            optimizer.param_groups,
        )
        scale = 1.0 if options.outer is None else options.outer.inner_scale
        with self._hosts_gradients(groups) as stepping:
            paces = [pace.scaled(scale, not stepping) for pace in self._paces(groups)]
            for sync in self._syncs:
                sync.rule.prepare(paces)
            if stepping:
                if options.max_grad_norm is not None:
                    clip_gradients(space.layout, options.max_grad_norm)
                with _scaled_rates(groups, scale):
                    self._local_step(optimizer, space.layout)
        self._exchange(options, paces)
        self._limit.after_step()

    def answer(self) -> Tensor:
        return self._space.layout.read()

    def _hosts_gradients(self, groups: Groups) -> AbstractContextManager[bool]:
        """Gives whether to take the local step. A rank that only waits still takes its host's."""
        space, local_size = self._space, self._limit.local_size
        if local_size == 1:
            return nullcontext(not space.idle)
        mean = partial(host_mean, self._host_wire, local_size, space.reducer.wire.weights)
        return averaged_gradients(space.layout, groups, mean)

    def _assemble(self) -> None:
        self._assembled = options = self._limit.options
        self._syncs = [] if options is None else make_syncs(options, self.plan, self._space)
        if not self._options.asynchronous:
            self._space.member.explain_waits(self._space.layout.like.device)

    def _exchange(self, options: Options, paces: list[Pace]) -> None:
        """A prox has the last word, also on what travels behind the next step."""
        space, layout, steps = self._space, self._space.layout, self._space.clock + 1
        proxes, strides = [pace.prox for pace in paces], [pace.stride for pace in paces]
        prox = partial(apply_prox, layout=layout, proxes=proxes, steps=strides)
        proximal = any(each is not None for each in proxes)
        if proximal and space.comm.constraint.rows and steps % options.local_steps == 0:
            # The penalty and the prox take one step together, which a momentum would pull apart.
            step, channel = (
                options.local_steps * layout.per_column(strides),
                channel_for(space.reducer),
            )
            layout.write(self.plan.then(prox, layout.read(), step, channel))
            return
        if proximal and options.overlaps:
            for sync in self._syncs:
                sync.reducer.finish(0, sync.rule.apply)
            layout.write(prox(layout.read()))
        for sync in self._syncs:
            sync.step(steps)
        if proximal and not options.overlaps:
            layout.write(prox(layout.read()))


@contextmanager
def _scaled_rates(groups: Groups, scale: float) -> Iterator[None]:
    rates = [(g, g["lr"]) for g in groups if scale != 1 and g.get("lr") is not None]
    for group, lr in rates:
        group["lr"] = scale * lr
    try:
        yield
    finally:
        for group, lr in rates:
            group["lr"] = lr

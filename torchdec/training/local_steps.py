"""Training with a learning rate: a local step, and then whichever exchanges are due."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdec import combinations
from torchdec.consensus import Plan
from torchdec.core import Groups, Layout, Workspace, apply_prox, averaged_gradients
from torchdec.exchange import ExactMean, MaskedMean, Wire, channel_for, host_mean
from torchdec.registry import AVERAGED, COMMON, KEPT, PERSONAL, Entry, Kinds
from torchdec.training.assembly import make_syncs
from torchdec.training.clipping import clip_gradients
from torchdec.training.edits import Edits
from torchdec.training.families import Family, Steps, overridden
from torchdec.training.gauge import Gauge
from torchdec.training.limit import Limit
from torchdec.training.options import Options
from torchdec.training.outer import Outer
from torchdec.training.pace import Pace
from torchdec.training.shared_momentum import MomentumStep, SharedMomentum


class LocalSteps:
    """The form of `Decentralized`, and of `DecentralizedSTM` with `lr`.

    Args:
        local_step: Takes an optimizer's own step on the layout, and is told if the momentum is
            shared, and if the gradients have been altered.
        paces: Gives each group's pace.
        families: Gives each group's family.
    """

    weighted = True

    def __init__(
        self,
        options: Options,
        local_step: Callable[[Any, Layout, bool, bool], None],
        paces: Callable[[Groups], list[Pace]],
        families: Callable[[], list[Family | None]],
    ) -> None:
        self.plan = Plan(
            options.consensus, options.penalty, options.compressor, known_constants=False
        )
        self.memory: dict[str, Kinds] = {
            "*": PERSONAL,
            "outer momentum": AVERAGED,
            "momentum": COMMON,
            **dict.fromkeys(("correction", "anchor", "anchored", "has stepped"), KEPT),
        }
        self._families = families
        self._momentum: MomentumStep | None = None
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
        self._space, proximal = space, any(pace.prox for pace in self._paces(groups))
        self._steps = steps = Steps.of(groups, self._families(), proximal)
        unfit = {"an unknown optimizer": not all(steps.families), "prox": proximal}
        if self._options.shares_momentum:
            combinations.check({"SharedMomentum", "TreeAverage", *combinations.present(unfit)})
        self._limit, self._edits = Limit(space, self._options, steps), Edits(space)
        self._gauge = Gauge(space, self._edits, self._families)
        if self._limit.local_size > 1:
            self._host_wire = Wire(space.comm, space.layout.like, None)
        self._assemble()
        space.wishes = self._wishes
        return self._limit.entries() | {"gauge": self._gauge.entry, "edits": self._edits.entry}

    def step(self, optimizer: torch.optim.Optimizer) -> None:
        options, space, groups = self._current(), self._space, optimizer.param_groups
        scale = options.outer.inner_scale if isinstance(options.outer, Outer) else 1.0
        averaged = self._limit.local_size > 1 or space.comm.site.replicated
        altered = averaged or options.tracking or options.max_grad_norm is not None
        with self._watching_edits(optimizer):
            with self._hosts_gradients(groups) as stepping, _relays_held(space):
                paces = [pace.scaled(scale, not stepping) for pace in self._paces(groups)]
                for sync in self._syncs:
                    sync.rule.prepare(paces)
                if stepping:
                    if isinstance(space.reducer, MaskedMean):
                        space.reducer.stepped = True
                    if options.max_grad_norm is not None:
                        clip_gradients(space.all_slots, options.max_grad_norm)
                    momentum = self._momentum
                    settings = momentum.settings(groups) if momentum else _rates(groups, scale)
                    with overridden(groups, settings):
                        self._local_step(optimizer, space.all_slots, bool(momentum), altered)
            self._exchange(options, paces)
        self._limit.after_step()

    def end_round(
        self, optimizer: torch.optim.Optimizer, weights: list[float], then: Callable[[], None]
    ) -> None:
        """Take the mean with the local nodes' `weights`, which also hold for what comes `then`."""
        self._current()
        space, (sync,) = self._space, self._syncs
        comm, reducer, usual = space.comm, space.reducer, space.reducer.wire.weights
        told, absent = comm.gather(weights, list[float]), [[not weight] for weight in weights]
        weights = [weight for theirs in told.values() for weight in theirs]
        space.weigh(comm.nodes if comm.simulated else list(told), weights)
        try:
            with self._watching_edits(optimizer):
                # Such a node's steps must not count, even if all that have a weight are lost.
                for columns in space.layout.buckets() if [True] in absent else ():
                    anchor, x = reducer.references[0][:, columns], space.read(columns)
                    space.layout.write(anchor.where(torch.tensor(absent).to(x.device), x), columns)
                sync.step(1)
                # The round must have ended on every node before the call returns.
                while comm.tolerant and any(comm.gather(reducer.damaged, bool).values()):
                    reducer.mend()
                    sync.catch_up()
                heard = self._rides and self._gauge.heard_of_an_edit
                if any(comm.gather(heard, bool).values()) if comm.tolerant else heard:
                    self._follow_edit()
            then()
        finally:
            reducer.weigh(usual)

    def answer(self) -> list[Tensor]:
        return [slot.work for slot in self._space.layout.slots]

    def _hosts_gradients(self, groups: Groups) -> AbstractContextManager[bool]:
        """Gives whether to take the local step. A rank that only waits still takes its host's."""
        space, local_size = self._space, self._limit.local_size
        if local_size == 1:
            return nullcontext(not space.idle)
        mean = partial(host_mean, self._host_wire, local_size, space.reducer.wire.weights)
        return averaged_gradients(space.layout, groups, mean)

    def _wishes(self) -> dict[str, Callable[[], None]]:
        heard = self._rides and self._gauge.heard_of_an_edit
        return {"follow an edit": self._follow_edit} if heard else {}

    def _follow_edit(self) -> None:
        self._limit.after_edit()
        self._gauge.forget_edits()

    @contextmanager
    def _watching_edits(self, optimizer: Any) -> Iterator[None]:
        """A run from format 2 goes on with its messages, which cannot tell of one."""
        space, options = self._space, self._assembled
        if options is None or not options.amplifies or (self._rides and not space.reducer.ends):
            yield
            return
        self._edits.before_step()
        if self._rides and not (space.clock or optimizer.steps):
            for columns in space.layout.buckets():
                differs = space.read(columns) != space.reducer.references[0][:, columns]
                self._edits.seen.logical_or_(differs.any())
        yield
        self._edits.after_step()

    def _current(self) -> Options:
        if self._assembled is not self._limit.options or (
            self._momentum and self._momentum.outdated
        ):
            self._assemble()
        return self._assembled or self._options

    def _assemble(self) -> None:
        space, options = self._space, self._limit.options
        self._assembled, self._momentum = options, None
        self._rides = False
        if isinstance(reducer := space.reducer, ExactMean):
            self._rides = options is not None and options.amplifies
            reducer.rider = self._gauge if self._rides else None
            if options is not None and isinstance(outer := options.outer, SharedMomentum):
                space.memory.setdefault("momentum", self._steps.momentum)
                period, delay = options.local_steps, options.lateness
                self._momentum = MomentumStep(space, self._gauge, outer, period, delay)
            reducer.memory.pop("outer momentum" if self._momentum else "shared momentum", None)
        self._syncs = (
            []
            if options is None
            else make_syncs(options, self.plan, space, self._momentum, self._edits)
        )
        if not (self._options.asynchronous or self._options.own_rounds):
            self._space.member.explain_waits(self._space.layout.like.device)

    def _exchange(self, options: Options, paces: list[Pace]) -> None:
        """A prox has the last word, also on what travels behind the next step."""
        space, layout, steps = self._space, self._space.layout, self._space.clock + 1
        proxes, strides = [pace.prox for pace in paces], [pace.stride for pace in paces]
        prox = partial(apply_prox, layout=layout, proxes=proxes, steps=strides)
        proximal = any(each is not None for each in proxes)
        if proximal and space.personal.slots:
            space.personal.write(prox(space.personal.read(), layout=space.personal))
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
        for sync in () if options.own_rounds else self._syncs:
            sync.step(steps)
        if proximal and not options.overlaps:
            layout.write(prox(layout.read()))


@contextmanager
def _relays_held(space: Workspace) -> Iterator[None]:
    """Gossip carries a node without weight as if it had the least, so that node must not step."""
    weights, layout = space.reducer.wire.weights, space.layout
    nodes = space.comm.nodes if weights and space.reducer.wire.mobility is not None else []
    rows = [row for row, node in enumerate(nodes) if weights and not weights[node]]
    if not rows or isinstance(space.reducer, ExactMean):
        yield
        return
    before = layout.read()[rows]
    for grad in (slot.param.grad for slot in layout.slots if slot.param.grad is not None):
        grad.index_fill_(0, torch.tensor(rows), 0) if space.comm.simulated else grad.zero_()
    yield
    (after := layout.read())[rows] = before
    layout.write(after)


def _rates(groups: Groups, scale: float) -> list[dict[str, Any]]:
    return [{} if scale == 1 or g.get("lr") is None else {"lr": scale * g["lr"]} for g in groups]

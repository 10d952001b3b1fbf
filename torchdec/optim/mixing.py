"""Mixing with neighbours after a local step with momentum."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdec.consensus.plan import Plan
from torchdec.optim.nesterov import nesterov
from torchdec.optim.workspace import Workspace


class Mixer:
    """Draws the parameters `y` towards the neighbours', by `d = (W − I)y`.

    Mixing has a momentum `c` of its own, without which the optimizer's momentum `β` would pull
    the nodes apart. It stays out of the optimizer's buffer, where it would have to be divided by
    a learning rate that may be zero. The order of the lines matters, and a larger `ρ` resonates
    on one-peer graphs.

    One plain round goes a chunk at a time: each is updated as it arrives and sent on at once, so
    the link stays busy, the chunk stays in cache, and nothing is allocated.
    """

    def __init__(self, space: Workspace, plan: Plan, overlap: bool) -> None:
        self._space, self._plan = space, plan
        self._overlap = overlap
        period = space.channel.topology.period
        self._rho = min(1 / 2, 1 / period) if self._overlap else min(3 / 4, 1.5 / period)

    def step(
        self, betas: Sequence[float], lrs: Sequence[float], finish: Callable[[], None] | None
    ) -> None:
        """Mix once, given each group's settings. `finish` has the last word on the parameters."""
        layout, channel = self._space.layout, self._space.channel
        if channel._sparse:
            # Momentum would amplify a sparse message's noise beyond what mixing removes.
            betas = [0.0] * len(betas)
        alone = channel.topology.size == 1
        ahead = self._overlap and not alone
        if ahead:
            arriving = channel._in_flight()
            for lane in channel._lanes:
                if arriving:
                    self._catch_up(channel._receive(lane), betas, lane.columns)
                if finish is None:
                    channel._send(lane, layout.pieces(lane.columns))
        elif not alone:
            self._mix_now(betas, lrs)
        if finish is not None:
            finish()
            for lane in channel._lanes if ahead else ():
                channel._send(lane, layout.pieces(lane.columns))

    def _mix_now(self, betas: Sequence[float], lrs: Sequence[float]) -> None:
        layout, channel = self._space.layout, self._space.channel
        channel._drop_round()
        if self._plan.single_round:
            for lane in channel._lanes:
                self._coast(betas, lane.columns)
                channel._send(lane, layout.pieces(lane.columns))
            for lane in channel._lanes:
                self._pull(channel._receive(lane), betas, lane.columns)
        else:
            columns = slice(0, layout.width)
            if self._plan.penalised:
                self._follow_rates(lrs)
            self._coast(betas, columns)
            y = layout.read()
            self._pull(self._plan(y, layout.per_column(lrs), channel) - y, betas, columns)

    def _follow_rates(self, lrs: Sequence[float]) -> None:
        """Shrink `c` as the rate falls. A penalty falls with it, and could not damp a stale `c`."""
        scalars = self._space.scalars
        for run in self._space.layout.runs():
            before, now = scalars.get(f"lr {run.group}", 0.0), lrs[run.group]
            if 0 <= now < before:
                self._space.vector("c")[:, run.columns].mul_(now / before)
        scalars.update({f"lr {group}": lr for group, lr in enumerate(lrs)})

    def _catch_up(self, d: Tensor, betas: Sequence[float], columns: slice) -> None:
        """With overlap: `c = βc + ρd;  y = y + d + βc`, itself a Nesterov step along `d`."""
        for run in self._space.layout.runs(columns):
            beta, ds = betas[run.group], run.split(d, columns.start)
            cs = run.split(self._space.vector("c")) if beta else [None] * len(ds)
            nesterov(run.pieces, ds, cs, lr=-1.0, beta=beta, intake=self._rho)

    def _coast(self, betas: Sequence[float], columns: slice) -> None:
        """Without overlap, before the exchange: `c = βc;  y = y + βc`."""
        for run in self._space.layout.runs(columns):
            if beta := betas[run.group]:
                c = self._space.vector("c")
                c[:, run.columns].mul_(beta)
                torch._foreach_add_(run.pieces, run.split(c), alpha=beta)

    def _pull(self, d: Tensor, betas: Sequence[float], columns: slice) -> None:
        """Without overlap, after the exchange: `y = y + d;  c = c + ρd`."""
        for run in self._space.layout.runs(columns):
            ds = run.split(d, columns.start)
            torch._foreach_add_(run.pieces, ds)
            if betas[run.group]:
                torch._foreach_add_(run.split(self._space.vector("c")), ds, alpha=self._rho)

"""Mixing with neighbours after a local step with momentum."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdec import _checks
from torchdec.consensus.plan import Plan
from torchdec.optim.nesterov import nesterov
from torchdec.optim.proximal import apply_prox
from torchdec.optim.workspace import Workspace
from torchdec.prox import Prox

# c fades as β to this power. Outlasting SGD's momentum lets it cancel more of the steady pull of
# a node's own data, and leaves the range of stable rates as it is.
_FADING_POWER = 0.4
# A sparse compressor's noise builds up in c, so c must then fade at least this fast.
_SPARSE_FADING = 0.96


class Pace(NamedTuple):
    """What mixing needs to know of a parameter group's local step.

    Attributes:
        beta: Its momentum.
        stride: How far a steady gradient of 1 moves it. A prox and a penalty must match that.
    """

    beta: float
    stride: float
    prox: Prox | None

    @classmethod
    def of_momentum(cls, beta: float, lr: float, prox: Prox | None) -> "Pace":
        if _checks.non_negative("momentum", beta) >= 1:
            raise ValueError(f"momentum must be below 1, but is {beta}.")
        return cls(beta, lr / (1 - beta), prox)


class Mixer:
    """Draws the parameters `y` towards the neighbours', by `d = (W − I)y`.

    Mixing has a momentum `c` of its own, which takes in `ρd` and fades by `α` at each exchange.
    Without it the optimizer's momentum would pull the nodes apart. It stays out of the
    optimizer's buffer, where it would have to be divided by a learning rate that may be zero.
    The order of the lines matters, and a larger `ρ` resonates on one-peer graphs.

    One plain round goes a chunk at a time: each is updated as it arrives and sent on at once, so
    the link stays busy, the chunk stays in cache, and nothing is allocated.
    """

    _space: Workspace

    def __init__(self, plan: Plan, overlap: bool, local_steps: int) -> None:
        self._plan, self._local_steps = plan, _checks.whole("local_steps", local_steps)
        # A reply that is several steps old would push the nodes apart.
        self._overlap = bool(overlap) and plan.single_round and local_steps == 1

    def settings(self, paces: Sequence[Pace]) -> dict[str, str]:
        """What the ranks must have in common for mixing to keep their mean."""
        return {
            "local_steps": str(self._local_steps),
            "overlap": str(self._overlap),
            "momentum": str([pace.beta for pace in paces]),
            "lr / (1 − momentum)": str([f"{p.stride:g}" for p in paces if self._plan.penalised]),
        }

    @property
    def _rho(self) -> float:
        channel = self._space.channel
        period = channel.topology.period
        rho = min(1 / 2, 1.2 / period) if self._overlap else min(3 / 4, 1.3 / period)
        return 0.75 * channel._fidelity * rho if channel._sparse else rho

    def step(self, space: Workspace, number: int, paces: Sequence[Pace]) -> None:
        """Follow the local step of that number, counted from 0. A prox has the last word."""
        self._space = space
        layout, channel = space.layout, space.channel
        slowest = _SPARSE_FADING if channel._sparse else 1.0
        alphas = [min(pace.beta**_FADING_POWER, slowest) for pace in paces]
        proxes = [pace.prox for pace in paces]
        proximal = any(prox is not None for prox in proxes)
        due = not channel._idle and (number + 1) % self._local_steps == 0
        if due and self._overlap:
            arriving = channel._in_flight()
            for lane in channel._lanes:
                if arriving:
                    self._catch_up(channel._receive(lane), alphas, lane.columns)
                if not proximal:
                    channel._send(lane, layout.pieces(lane.columns))
        elif due:
            # A penalty's step: what a steady gradient moves, over what c makes of a steady d.
            steps = [
                self._local_steps * pace.stride / (1 + self._rho * alpha**2 / (1 - alpha))
                for pace, alpha in zip(paces, alphas, strict=True)
            ]
            self._mix_now(alphas, steps)
        if proximal:
            layout.write(apply_prox(layout.read(), layout, proxes, [p.stride for p in paces]))
            for lane in channel._lanes if due and self._overlap else ():
                channel._send(lane, layout.pieces(lane.columns))

    def _mix_now(self, alphas: Sequence[float], steps: Sequence[float]) -> None:
        layout, channel = self._space.layout, self._space.channel
        channel._drop_round()
        if self._plan.single_round:
            for lane in channel._lanes:
                self._coast(alphas, lane.columns)
                channel._send(lane, layout.pieces(lane.columns))
            for lane in channel._lanes:
                self._pull(channel._receive(lane), alphas, lane.columns)
        else:
            columns = slice(0, layout.width)
            if self._plan.penalised:
                self._follow_rates(steps)
            self._coast(alphas, columns)
            y = layout.read()
            self._pull(self._plan(y, layout.per_column(steps), channel) - y, alphas, columns)

    def _follow_rates(self, steps: Sequence[float]) -> None:
        """Shrink `c` as the rate falls. A penalty falls with it, and could not damp a stale `c`."""
        scalars = self._space.scalars
        for run in self._space.layout.runs():
            before, now = scalars.get(f"step {run.group}", 0.0), steps[run.group]
            if 0 <= now < before:
                self._space.vector("c")[:, run.columns].mul_(now / before)
        scalars.update({f"step {group}": step for group, step in enumerate(steps)})

    def _catch_up(self, d: Tensor, alphas: Sequence[float], columns: slice) -> None:
        """With overlap: `c = αc + ρd;  y = y + d + αc`, itself a Nesterov step along `d`."""
        for run in self._space.layout.runs(columns):
            alpha, ds = alphas[run.group], run.views("d", d, columns.start)
            cs = run.views("c", self._space.vector("c")) if alpha else []
            nesterov(run.pieces, ds, cs, lr=-1.0, beta=alpha, intake=self._rho)

    def _coast(self, alphas: Sequence[float], columns: slice) -> None:
        """Without overlap, before the exchange: `c = αc;  y = y + αc`."""
        for run in self._space.layout.runs(columns):
            if alpha := alphas[run.group]:
                c = self._space.vector("c")
                c[:, run.columns].mul_(alpha)
                torch._foreach_add_(run.pieces, run.views("c", c), alpha=alpha)

    def _pull(self, d: Tensor, alphas: Sequence[float], columns: slice) -> None:
        """Without overlap, after the exchange: `y = y + d;  c = c + ρd`."""
        for run in self._space.layout.runs(columns):
            ds = run.views("d", d, columns.start)
            torch._foreach_add_(run.pieces, ds)
            if alphas[run.group]:
                torch._foreach_add_(run.views("c", self._space.vector("c")), ds, alpha=self._rho)

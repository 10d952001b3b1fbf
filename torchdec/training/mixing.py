"""Mixing with neighbours after a local step with momentum."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchdec import _checks
from torchdec.consensus import Plan, gossip_rounds
from torchdec.core import Workspace, apply_prox
from torchdec.exchange import channel_for
from torchdec.prox import Prox
from torchdec.training.nesterov import nesterov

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
    The order of the lines matters, and a larger `ρ` resonates on one-peer graphs. So does `c`
    on a hook that overshoots, and a user's hook gets it only while it acts as gossip does.

    One plain round goes a bucket at a time: each is updated as it arrives and packed while it is in
    cache, and nothing is allocated. The next round is posted only once this one has arrived. Any
    sooner, it would take the link from this round, and leave it idle during forward and backward.
    """

    # Of a user's consensus hook: the rounds in which it acts as gossip does, or zero.
    _hook_rounds: int | None = None

    def __init__(self, plan: Plan, overlap: bool, local_steps: int) -> None:
        self._plan, self._local_steps = plan, _checks.whole("local_steps", local_steps)
        # A reply that is several steps old would push the nodes apart.
        self._overlap = bool(overlap) and plan.single_round and local_steps == 1

    def start(self, space: Workspace) -> None:
        self._space = space
        if self._plan.users_consensus and not space.exchange.idle:
            rounds = gossip_rounds(self._plan.hook, space.comm.topology, space.layout.like)
            self._hook_rounds = min(space.comm.agree({}, rounds, int))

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
        exchange = self._space.exchange
        period = exchange.topology.period
        rho = min(1 / 2, 1.2 / period) if self._overlap else min(3 / 4, 1.3 / period)
        return 0.75 * exchange.fidelity * rho if exchange.sparse else rho

    def step(self, number: int, paces: Sequence[Pace]) -> None:
        """Follow the local step of that number, counted from 0. A prox has the last word."""
        layout, exchange = self._space.layout, self._space.exchange
        slowest = _SPARSE_FADING if exchange.sparse else 1.0
        if self._hook_rounds == 0 or "no momentum" in self._space.memory:
            slowest = 0.0
        alphas = [min(pace.beta**_FADING_POWER, slowest) for pace in paces]
        proxes = [pace.prox for pace in paces]
        proximal = any(prox is not None for prox in proxes)
        due = not exchange.idle and (number + 1) % self._local_steps == 0
        strides = [pace.stride for pace in paces]
        prox = partial(apply_prox, layout=layout, proxes=proxes, steps=strides)
        if due and proximal and exchange.comm.constraint.rows:
            # The penalty and the prox take one step together, which a momentum would pull apart.
            step = self._local_steps * layout.per_column(strides)
            layout.write(self._plan.then(prox, layout.read(), step, channel_for(exchange)))
            return
        if due and self._overlap:
            arriving = exchange.in_flight
            for bucket in exchange.buckets:
                if arriving:
                    self._catch_up(exchange.receive(bucket), alphas, bucket.columns)
                if not proximal:
                    exchange.pack(bucket, layout.pieces(bucket.columns))
        elif due:
            # A penalty's step: what a steady gradient moves, over what c makes of a steady d.
            steps = [
                self._local_steps * pace.stride / (1 + self._rho * alpha**2 / (1 - alpha))
                for pace, alpha in zip(paces, alphas, strict=True)
            ]
            self._mix_now(alphas, steps)
        if proximal:
            layout.write(prox(layout.read()))
            for bucket in exchange.buckets if due and self._overlap else ():
                exchange.pack(bucket, layout.pieces(bucket.columns))
        if due and self._overlap:
            exchange.post()

    def _mix_now(self, alphas: Sequence[float], steps: Sequence[float]) -> None:
        layout, exchange = self._space.layout, self._space.exchange
        exchange.drop_round()
        if self._plan.single_round:
            for bucket in exchange.buckets:
                self._coast(alphas, bucket.columns)
                exchange.send(bucket, layout.pieces(bucket.columns))
            for bucket in exchange.buckets:
                self._pull(exchange.receive(bucket), alphas, bucket.columns)
        else:
            columns = slice(0, layout.width)
            if self._plan.penalised:
                self._follow_rates(steps)
            self._coast(alphas, columns)
            y, before = layout.read(), exchange.round
            mixed = self._plan(y, layout.per_column(steps), channel_for(exchange))
            self._pull(mixed - y, alphas, columns)
            if self._hook_rounds not in (None, exchange.round - before):
                self._space.memory["no momentum"] = True

    def _follow_rates(self, steps: Sequence[float]) -> None:
        """Shrink `c` as the rate falls. A penalty falls with it, and could not damp a stale `c`."""
        memory = self._space.memory
        for run in self._space.layout.runs():
            before, now = memory.get(f"step {run.group}", 0.0), steps[run.group]
            if 0 <= now < before:
                self._space.vector("c")[:, run.columns].mul_(now / before)
        memory.update({f"step {group}": step for group, step in enumerate(steps)})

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

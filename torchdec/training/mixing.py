"""Mixing with neighbours after a local step with momentum."""

from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from torchdec.consensus import Plan, gossip_rounds
from torchdec.core import Run, Workspace
from torchdec.exchange import Result, channel_for, reducer_of
from torchdec.training.nesterov import nesterov
from torchdec.training.pace import Pace

# c fades as β to this power. Outlasting SGD's momentum lets it cancel more of the steady pull of
# a node's own data, and leaves the range of stable rates as it is.
_FADING_POWER = 0.4
# A sparse compressor's noise builds up in c, so c must then fade at least this fast.
_SPARSE_FADING = 0.96


class Mixing:
    """Draws the parameters `y` towards the neighbours', by `d = (W − I)y`.

    Mixing has a momentum `c` of its own, which takes in `ρd` and fades by `α` at each exchange.
    Without it the optimizer's momentum would pull the nodes apart. It stays out of the
    optimizer's buffer, where it would have to be divided by a learning rate that may be zero.
    The order of the lines matters, and a larger `ρ` resonates on one-peer graphs. So does `c`
    on a hook that overshoots, and a user's hook gets it only while it acts as gossip does. A
    directed graph's complex eigenvalues would resonate too, so there it has none.

    | | before the round | after it |
    | --- | --- | --- |
    | with overlap | | `c = αc + ρd;  y = y + d + αc`, itself a Nesterov step along `d` |
    | without | `c = αc;  y = y + αc` | `y = y + d;  c = c + ρd` |
    """

    def __init__(self, space: Workspace, plan: Plan, overlap: bool, local_steps: int) -> None:
        self._space, self._plan, self._overlap, self._local_steps = (
            space,
            plan,
            overlap,
            local_steps,
        )
        self._channel = channel_for(space.reducer)
        # Of a user's consensus hook: the rounds in which it acts as gossip does, or zero.
        self._hook_rounds: int | None = None
        if plan.users_consensus:
            rounds = gossip_rounds(plan.hook, space.comm.topology, space.layout.like)
            self._hook_rounds = min(space.comm.agree({}, rounds, int))

    def prepare(self, paces: Sequence[Pace]) -> None:
        reducer = reducer_of(self._channel)
        slowest, period = _SPARSE_FADING if reducer.sparse else 1.0, reducer.topology.period
        if (
            self._hook_rounds == 0
            or "no momentum" in self._space.memory
            or reducer.topology.directed
        ):
            slowest = 0.0
        rho = min(1 / 2, 1.2 / period) if self._overlap else min(3 / 4, 1.3 / period)
        self._rho = 0.75 * reducer.fidelity * rho if reducer.sparse else rho
        self._alphas = [min(pace.beta**_FADING_POWER, slowest) for pace in paces]
        # A penalty's step: what a steady gradient moves, over what c makes of a steady d.
        self._steps = [
            self._local_steps * pace.stride / (1 + self._rho * alpha**2 / (1 - alpha))
            for pace, alpha in zip(paces, self._alphas, strict=True)
        ]

    def outgoing(self, columns: slice) -> list[Tensor]:
        if self._plan.penalised:
            self._follow_rates()
        for run, cs in () if self._overlap else self._momenta(columns):
            if alpha := self._alphas[run.group]:
                torch._foreach_mul_(cs, alpha)
                torch._foreach_add_(run.pieces, cs, alpha=alpha)
        return self._space.layout.pieces(columns)

    def apply(self, result: Result) -> None:
        for columns, d in self._space.layout.fetch(result.change, result.columns):
            for run, cs in self._momenta(columns):
                split = run.split if self._space.offloaded else partial(run.views, "d")
                alpha, ds = self._alphas[run.group], split(d, columns.start)
                if self._overlap:
                    nesterov(run.pieces, ds, cs, lr=-1.0, beta=alpha, intake=self._rho)
                else:
                    torch._foreach_add_(run.pieces, ds)
                    if alpha:
                        torch._foreach_add_(cs, ds, alpha=self._rho)

    def _momenta(self, columns: slice) -> Iterator[tuple[Run, list[Tensor]]]:
        """Each run of some columns, with the views of `c` that match its pieces, if it has any."""
        space = self._space
        for part in space.layout.buckets(columns) if space.offloaded else [columns]:
            for run in space.layout.runs(part):
                if not self._alphas[run.group]:
                    yield run, []
                elif not space.offloaded:
                    yield run, run.views("c", space.vector("c"))
                else:
                    with space.fetched("c", run.columns) as c:
                        yield run, run.split(c, run.columns.start)

    def run_hook(self, y: Tensor) -> Tensor:
        before = self._channel.round
        step = self._space.layout.per_column(self._steps)
        mixed = self._plan(y, step.to(y) if isinstance(step, Tensor) else step, self._channel)
        if self._hook_rounds not in (None, self._channel.round - before):
            self._space.memory["no momentum"] = True
        return mixed

    def _follow_rates(self) -> None:
        """Shrink `c` as the rate falls. A penalty falls with it, and could not damp a stale `c`."""
        memory = self._space.memory
        for run in self._space.layout.runs():
            before, now = memory.get(f"step {run.group}", 0.0), self._steps[run.group]
            if 0 <= now < before:
                self._space.vector("c")[:, run.columns].mul_(now / before)
        memory.update({f"step {group}": step for group, step in enumerate(self._steps)})

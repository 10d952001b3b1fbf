"""One momentum for all nodes, fed by the mean of their updates."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import torch
from torch import Tensor

from torchdec import _checks
from torchdec.compression import measure_distortion
from torchdec.core import Groups, Workspace
from torchdec.exchange import MeanReducer, Result, is_dense
from torchdec.training.families import Family, without_momentum
from torchdec.training.gauge import Gauge
from torchdec.training.outer import follow_anchor
from torchdec.training.pace import Pace

# The most that the momentum adds to a direct step of 1, if the mean is one step late.
_MOST_RATIO = 8.0
MEMORY = "shared momentum"


@dataclass(frozen=True)
class SharedMomentum:
    """Takes the momentum out of the local steps, and gives all nodes one, fed by the exact mean.

    A momentum of its own carries each node far along its own noise. Here a node takes only a short
    step by itself, and the rest of the way goes along the mean. With `R` the way that is left:

        every step:           x = x + (own step) + (1 − β)R;   R = βR
        when a mean arrives:  x = x + Δ̄ − Δ + r(1 − f)Δ̄;       R = R + rfΔ̄

    `Δ` sums a node's own steps of a round, and `Δ̄` is the nodes' mean of that. `f` is what `β`
    would have left of `Δ̄` by now, had it entered step by step. `β` and the ratio `r` follow from
    how late the mean comes, and the own steps' length from how much less noisy it is.

    It serves Adam, AdamW, SGD and Muon, with the learning rate and the schedule that suit DDP.
    `traffic=` chooses it by itself.

    Args:
        momentum: `β`, if the mean is prompt. By default the optimizer's.
        inner_scale: A factor on the length of all steps.

    Examples:
        >>> import torchdec
        >>> adamw = torch.optim.AdamW(torch.nn.Linear(2, 1).parameters())
        >>> optimizer = torchdec.Decentralized(
        ...     adamw, consensus=torchdec.TreeAverage(), local_steps=4, outer=SharedMomentum()
        ... )
    """

    momentum: float | None = None
    inner_scale: float = field(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        _checks.positive("SharedMomentum's inner_scale", self.inner_scale)
        if _checks.non_negative("SharedMomentum's momentum", self.momentum or 0) >= 1:
            raise ValueError(f"SharedMomentum's momentum must be below 1, but is {self.momentum}.")


class MomentumStep:
    """The rule of `SharedMomentum`. The anchor, which is the reducer's reference, moves with `R`.

    `R` is in the parameters' units, so the anchors stay equal whatever a rank's rates are.
    """

    def __init__(
        self, space: Workspace, gauge: Gauge, outer: SharedMomentum, period: int, delay: int | None
    ) -> None:
        self._space, self._gauge = space, gauge
        self._codecs = cast(MeanReducer, space.reducer).codecs
        self._at_once, wire = delay == 0, space.reducer.wire
        momentum = space.memory["momentum"] if outer.momentum is None else outer.momentum
        late = period / len(space.reducer.fragments) if delay is None else delay
        # Error feedback holds an update back for so many rounds, unless the messages are prompt.
        held = 0.0
        if not is_dense(wire.compressor):
            length, like = self._codecs[0].length, wire.like.new_empty(1, 0, device="cpu")
            held = 1 / measure_distortion(wire.compressor, length, like).fidelity - 1
        # A loop with a lag is stable if its momentum builds up more slowly than that.
        lag = (period - 1) / 2 + late + period * held
        ratio = min(momentum / (1 - momentum), _MOST_RATIO / max(lag, 1e-9) ** (1 / 3))
        self._beta = beta = max(momentum, 1 - 1 / max(1, ratio * lag))
        self._left = beta ** (late + 1) * (1 - beta**period) / (1 - beta) / period
        self._ratios = {family: ratio * family.value.shared for family in Family}
        # On non-IID data SGD's late means are far off, since nothing bounds a node's own pull.
        self._ratios[Family.SGD] /= max(1, lag / 2)
        # Muon's own momentum carries it too far in a long round.
        self._scales = dict.fromkeys(Family, outer.inner_scale)
        self._scales[Family.MUON] /= max(1, lag / 6) ** 0.5

    @property
    def outdated(self) -> bool:
        return self._codecs is not cast(MeanReducer, self._space.reducer).codecs

    def settings(self, groups: Groups) -> list[dict[str, Any]]:
        """What each group steps with."""
        gains = self._gauge.gains()
        return [
            without_momentum(
                group, family, self._scales[family] * gains[family], self._ratios[family]
            )
            for group, family in zip(groups, self._gauge.families(), strict=True)
        ]

    def prepare(self, paces: Sequence[Pace]) -> None:
        space = self._space
        if (way := space.reducer.memory.get(MEMORY)) is not None:
            space.layout.add(way, alpha=1 - self._beta)
            space.reducer.references[0].add_(way, alpha=1 - self._beta)
            way.mul_(self._beta)

    def outgoing(self, columns: slice) -> list[Tensor]:
        return self._space.layout.pieces(columns)

    def apply(self, result: Result) -> None:
        (columns, mean, _), reducer = result, self._space.reducer
        if MEMORY not in reducer.memory:
            reducer.memory[MEMORY] = torch.zeros_like(reducer.references[0])
        self._gauge.take(columns, mean)
        way, anchor = reducer.memory[MEMORY][:, columns], reducer.references[0][:, columns]
        for family, part in self._gauge.parts(columns):
            way[:, part].add_(mean[:, part], alpha=self._ratios[family] * self._left)
            mean[:, part].mul_(1 + self._ratios[family] * (1 - self._left))
        anchor.add_(mean)
        follow_anchor(self._space, result, self._at_once, self._gauge.edits)

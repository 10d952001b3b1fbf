"""The outer step, which follows a stretch of local steps."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchdec import _checks
from torchdec.consensus import Plan
from torchdec.core import Workspace
from torchdec.exchange import Result, channel_for, download
from torchdec.training.edits import KEEPS_EDITING, Edits
from torchdec.training.pace import Pace

# Edits before so many outer steps in a row get a warning.
_OFTEN = 3


@dataclass(frozen=True)
class Outer:
    """A Nesterov step along the update `Δ` that the local steps have made since the last exchange:

        b = momentum · b + Δ;   x = x + lr · (Δ + momentum · b)

    With `consensus=TreeAverage()`, `Δ` is the mean of the nodes' updates, and this is DiLoCo. With
    gossip, each node takes the step on its own update and then mixes, and the outer momentum takes
    the place of mixing's own.

    Args:
        lr: With 1 and no momentum, there is no outer step.
        momentum: From 0 to below 1.
        inner_scale: A factor on the learning rate of the local steps. Momentum lengthens the steps,
            and this lets a rate and a schedule that were tuned without it stay as they are.

    Examples:
        >>> import torchdec
        >>> adamw = torch.optim.AdamW(torch.nn.Linear(2, 1).parameters())
        >>> diloco = torchdec.Decentralized(
        ...     adamw, consensus=torchdec.TreeAverage(), local_steps=30, outer=Outer(0.7, 0.9)
        ... )

    Reference:
        Douillard et al.: DiLoCo: Distributed Low-Communication Training of Language Models.
    """

    lr: float = 0.7
    momentum: float = 0.9
    inner_scale: float = field(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        _checks.positive("Outer's lr", self.lr)
        _checks.positive("Outer's inner_scale", self.inner_scale)
        if _checks.non_negative("Outer's momentum", self.momentum) >= 1:
            raise ValueError(f"Outer's momentum must be below 1, but is {self.momentum}.")

    @property
    def moves(self) -> bool:
        """Whether it does more than take the update as it is."""
        return (self.lr, self.momentum) != (1, 0)


class SharedOuterStep:
    """All nodes hold the same anchor, and move it by the exact mean of their updates.

    The anchor is the reducer's reference. `at_once` says that no step comes between a round's ends.
    """

    def __init__(self, space: Workspace, outer: Outer, at_once: bool, edits: Edits) -> None:
        self._space, self._outer, self._at_once, self._edits = space, outer, at_once, edits

    def prepare(self, paces: Sequence[Pace]) -> None: ...

    def outgoing(self, columns: slice) -> list[Tensor]:
        return self._space.layout.pieces(columns)

    def apply(self, result: Result) -> None:
        columns, reducer = result.columns, self._space.reducer
        move = _outer_step(
            self._outer, reducer.references[0], result.value, reducer.memory, columns
        )
        follow_anchor(self._space, result._replace(value=move), self._at_once, self._edits)


def follow_anchor(space: Workspace, move: Result, at_once: bool, edits: Edits) -> None:
    """Put the anchor's move in the place of the local nodes' own updates.

    Edited weights stay as they are, until all nodes start from their mean.
    """
    (columns, value, own), layout = move, space.layout
    assert own is not None
    if at_once:
        # The same in exact arithmetic, and it leaves the nodes equal to the bit.
        x = space.reducer.references[0][:, columns].expand_as(own)
        layout.write(space.read(columns).where(edits.seen, x) if edits.possible else x, columns)
    else:
        change = torch.sub(value, own, out=own)
        layout.add(change.mul_(~edits.seen) if edits.possible else change, columns)


class OwnOuterStep:
    """Each node has an anchor of its own. It takes the outer step from there, and then mixes.

    After an edit of the weights, each fragment's anchor and momentum begin anew at its next turn.
    """

    def __init__(self, space: Workspace, plan: Plan, outer: Outer, edits: Edits) -> None:
        self._space, self._plan, self._outer, self._edits = space, plan, outer, edits
        self._anchored, self._skipped = outer.moves, 0
        self._was_edited: Callable[[], object] = bool

    def prepare(self, paces: Sequence[Pace]) -> None:
        space, width = self._space, self._space.layout.width
        if self._anchored:
            if (known := min(space.memory.get("anchored", 0), space.stepped)) < width:
                space.vector("anchor")[:, known:] = space.read(slice(known, width))
            space.memory["anchored"] = width

    def outgoing(self, columns: slice) -> list[Tensor]:
        layout, memory = self._space.layout, self._space.memory
        if self._anchored:
            self._follow_edits(columns)
            update = self._space.read(columns).sub_(memory["anchor"][:, columns])
            move = _outer_step(self._outer, memory["anchor"], update.clone(), memory, columns)
            layout.add(move.sub_(update), columns)
        return layout.pieces(columns)

    def apply(self, result: Result) -> None:
        self._space.layout.add(result.change, result.columns)
        if self._anchored:
            self._space.memory["anchor"][:, result.columns].add_(result.change)

    def _follow_edits(self, columns: slice) -> None:
        space, edits, turns = self._space, self._edits, len(self._space.reducer.fragments)
        left = space.memory.get("turns after an edit", edits.seen.int() * 0)
        left = torch.where(edits.seen, turns, left)
        space.memory["turns after an edit"], edited = (left - 1).clamp_(min=0), left > 0
        edits.seen.zero_()
        if not edited.is_cpu or edited:
            anchor = space.memory["anchor"][:, columns]
            torch.where(edited, space.read(columns), anchor, out=anchor)
            if "outer momentum" in space.memory:
                space.memory["outer momentum"][:, columns].mul_(~edited)
        self._skipped = self._skipped + 1 if self._was_edited() else 0
        self._was_edited = download(edited)
        if self._skipped == _OFTEN * turns:
            warnings.warn(
                f"{KEEPS_EDITING.format('the outer step')} So that step is skipped. To keep "
                "weights in bounds, use prox= or a parametrization.",
                stacklevel=1,
            )

    def run_hook(self, y: Tensor) -> Tensor:
        return self._plan(y, 1.0, channel_for(self._space.reducer))


def _outer_step(
    outer: Outer, anchor: Tensor, update: Tensor, memory: dict[str, Tensor], columns: slice
) -> Tensor:
    """Move some columns of the anchor, and return the move. `update` is overwritten."""
    if outer.momentum:
        if "outer momentum" not in memory:
            memory["outer momentum"] = torch.zeros_like(anchor)
        buffer = memory["outer momentum"][:, columns]
        torch.add(update, buffer, alpha=outer.momentum, out=buffer)
        update.add_(buffer, alpha=outer.momentum)
    if outer.lr != 1:
        update.mul_(outer.lr)
    anchor[:, columns].add_(update)
    return update

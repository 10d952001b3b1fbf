"""The exact mean of updates that no node sees by themselves."""

from typing import Any

import torch

from torchdec.exchange.bucket import join
from torchdec.exchange.exact import ExactMean
from torchdec.exchange.reducer import Result, Sink, Source
from torchdec.exchange.wire import Wire
from torchdec.network import Pending


class MaskedMean(ExactMean):
    """A round is one masked sum, which is over when `start` returns, whoever is lost meanwhile.

    Its wire masks all other means too.

    Attributes:
        stepped: Whether this node has taken a step in this round, and so counts as a contributor.
    """

    stepped = False

    def __init__(self, wire: Wire, width: int) -> None:
        super().__init__(wire, width)
        wire.masked = True
        self._reopen({"width": width})

    def start(self, fragment: int, source: Source, sink: Sink) -> None:
        columns, wire = self.fragments[fragment], self.wire
        update = join(source(columns), wire.like.new_empty(len(wire.like), self.width))
        update.sub_(self.references[0])
        wire.check_now(update)
        notes = update[:, :0] if self.rider is None else self.rider.board(columns, update.clone())
        means = [x.clone() for x in (update, notes) if x.numel()]
        if self.stepped and not update.any():  # The sum knows those without a step by their zeros.
            means[0][:, 0] = torch.finfo(update.dtype).tiny
        wire.average(means)
        self.stepped = False
        self.comm.stats.rounds += self.comm.graphs.tree_rounds
        result = Result(columns, means[0][:1], update)
        if wire.observer is not None:
            wire.observer(columns, result.change)
        # To leave an edit out now, and average it later, would show that node's weights. So after
        # one, which the last note tells of, all keep theirs until they start from their mean.
        if self.rider is None or not means[1][0, -1]:
            sink(result)
        if self.rider is not None:
            self.rider.alight(means[1][:1], notes)

    def finish(self, fragment: int, sink: Sink) -> None: ...

    def mend(self) -> None:
        self._reconcile([])

    def describe(self) -> str:
        return f"round {self.turns} of a masked mean of {self.round_bytes} bytes"

    def _open(self, state: dict[str, Any]) -> None:
        self._take_reference(state)
        self.round_bytes = self.references[0].nbytes

    def _save_rounds(self) -> dict[str, Any]:
        return {"references": self.references}

    def _abandon(self) -> list[Pending]:
        return []

"""Exchanges after stretches of local steps, for which the model's fragments take turns."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchdec.consensus import Plan
from torchdec.core import Workspace
from torchdec.exchange import TreeExchange, channel_for
from torchdec.training.outer import Outer, outer_step


class OuterLoop(ABC):
    """Every fragment has one turn in `local_steps` steps.

    A single fragment's exchange begins and ends in the same step. Of several, each travels during
    the local steps until the next one's turn, so that the link is always busy with one. What the
    node has learnt meanwhile is kept.
    """

    def __init__(self, space: Workspace, local_steps: int, outer: Outer | None) -> None:
        self._space, self._exchange = space, space.exchange
        self._local_steps, self._outer = local_steps, outer or Outer(1.0, 0.0)

    def step(self, number: int) -> None:
        """Follow the local step of that number, counted from 0."""
        count, steps = len(self._exchange.fragments), self._local_steps
        turns = (number + 1) * count // steps
        if turns > number * count // steps:
            if self._exchange.in_flight:
                self._finish()
            self._begin()
            if count == 1:
                self._finish()
        first, next_first = (-(-turn * steps // count) for turn in (turns, turns + 1))
        self._advance((number + 2 - first) / (next_first - first))

    @abstractmethod
    def prepare(self) -> None:
        """Look at the parameters before a local step."""

    @abstractmethod
    def _begin(self) -> None: ...

    @abstractmethod
    def _advance(self, share: float) -> None:
        """That share of the exchange in flight should have been sent by the next step."""

    @abstractmethod
    def _finish(self) -> None: ...


class MeanLoop(OuterLoop):
    """All nodes hold the same anchor, and move it by the exact mean of their updates."""

    _exchange: TreeExchange

    def prepare(self) -> None:
        """The handshake sets the anchor, as the exchange's reference."""

    def _columns(self) -> slice:
        return self._exchange.fragments[self._exchange.round % len(self._exchange.fragments)]

    def _begin(self) -> None:
        columns, anchor = self._columns(), self._exchange.references[0]
        self._exchange.begin(self._space.layout.read(columns).sub_(anchor[:, columns]))

    def _advance(self, share: float) -> None:
        self._exchange.advance(share)

    def _finish(self) -> None:
        columns, exchange = self._columns(), self._exchange
        if (result := exchange.finish()) is None:
            return
        (update, mean), anchor = result, exchange.references[0]
        move = outer_step(self._outer, anchor, mean, exchange.memory, columns)
        if len(exchange.fragments) > 1:
            self._space.layout.add(torch.sub(move, update, out=update), columns)
        else:
            # The same in exact arithmetic, and it leaves the nodes equal to the bit.
            self._space.layout.write(anchor.expand_as(update))


class GossipLoop(OuterLoop):
    """Each node has an anchor of its own. It takes the outer step from there, and then mixes."""

    def __init__(self, space: Workspace, local_steps: int, outer: Outer | None, plan: Plan) -> None:
        super().__init__(space, local_steps, outer)
        self._plan, self._anchored = plan, (self._outer.lr, self._outer.momentum) != (1, 0)

    def prepare(self) -> None:
        layout, memory = self._space.layout, self._space.memory
        if self._anchored:
            if (known := memory.get("anchored", 0)) < layout.width:
                self._space.vector("anchor")[:, known:] = layout.read(slice(known, layout.width))
            memory["anchored"] = layout.width

    def _begin(self) -> None:
        layout, exchange, memory = self._space.layout, self._exchange, self._space.memory
        memory["turns"] = (turns := memory.get("turns", 0)) + 1
        columns = exchange.fragments[turns % len(exchange.fragments)]
        if self._anchored:
            anchor = memory["anchor"]
            update = layout.read(columns).sub_(anchor[:, columns])
            move = outer_step(self._outer, anchor, update.clone(), memory, columns)
            self._space.layout.add(move.sub_(update), columns)
        if exchange.idle:
            return
        if self._plan.single_round:
            for bucket in exchange.buckets_of(columns):
                exchange.send(bucket, layout.pieces(bucket.columns))
        else:
            y = layout.read()
            self._mix(self._plan(y.clone(), 1.0, channel_for(exchange)) - y, columns)

    def _advance(self, share: float) -> None:
        """Gossip has a single hop."""

    def _finish(self) -> None:
        for bucket in self._exchange.buckets:
            if bucket.in_flight:
                self._mix(self._exchange.receive(bucket), bucket.columns)

    def _mix(self, change: Tensor, columns: slice) -> None:
        self._space.layout.add(change, columns)
        if self._anchored:
            self._space.memory["anchor"][:, columns].add_(change)

"""One fragment's compressed partial sums, on their way to the mean."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchdec.exchange.chunk_codec import ChunkCodec
from torchdec.exchange.finite import Evidence, extremes, zero_unless_finite
from torchdec.exchange.wire import Wire
from torchdec.network import Routes, Side, TreeRound


class MeanRound:
    """The cargo of a `TreeRound`, whose hops may run in the background.

    Until it is finished, it changes nothing but its own copies. So a checkpoint holds the round as
    it began, however far it has come, and a resumed job takes it again from there.

    Attributes:
        saved: That beginning. In format 2 it may be a later hop, with its `sent` messages.
    """

    def __init__(
        self,
        wire: Wire,
        routes: Routes,
        codec: ChunkCodec,
        errors: Tensor,
        saved: dict[str, Any],
        round_bytes: int,
        bucket_size: int,
    ) -> None:
        """`errors` has the partial sums, and in the end gets what the messages have left out."""
        self._wire, self._routes, self._codec, self._errors = wire, routes, codec, errors
        self.saved, self._round_bytes = saved, round_bytes
        self._rows_at_once = max(1, bucket_size // errors.shape[1])
        self._findings: list[tuple[Evidence, list[int]]] = []
        self._hops: TreeRound | None = None

    def advance(self, share: float) -> None:
        self._hops = self._hops or self._launch()
        self._wire.comm.pipeline.advance(self._hops, share)

    def wait(self) -> None:
        """Let the hops end, if they have begun. The other nodes need this one's."""
        if self._hops is not None:
            self._wire.comm.pipeline.finish(self._hops)
            self._hops = None  # It would keep the tensors alive, until the collector comes by.

    def finish(self) -> Tensor:
        self.advance(0)
        self.wait()
        if not self._routes.hops:
            mean = self._sums.view(1, -1)
            self._errors.zero_()
            return mean
        self._errors.copy_(self._sums)
        for finding in self._findings:
            self._wire.suspect(*finding)
        return self._mean.view(1, -1)

    def take(self, side: Side, hop: int) -> Tensor:
        self._wire.seed(self.saved["number"] * len(self._routes.hops) + hop)
        boxes = [self.totals[:0]]
        for part in self._parts(side):
            x = self._sums.index_select(0, side.rows[part])
            generators = [self._wire.generators[node] for node in side.senders[part]]
            boxes.append(self._codec.take(x, generators))
            self._sums.index_copy_(0, side.rows[part], x)
        return torch.cat(boxes)

    def add(self, box: Tensor, side: Side) -> None:
        for part in self._parts(side):
            self._sums.index_add_(0, side.rows[part], self._checked(box[part], side.senders[part]))

    def vet(self, box: Tensor, side: Side) -> Tensor:
        """That would take a decoding, so it waits until the round's end."""
        return box

    def unload(self) -> None:
        self._mean = self._checked(self.totals, self._routes.parents)

    @cached_property
    def _sums(self) -> Tensor:
        return self._errors.clone()

    def _launch(self) -> TreeRound:
        wire, routes, saved = self._wire, self._routes, self.saved
        shape = routes.chunks, self._codec.message_bytes
        self.totals: Tensor = self._errors.new_zeros(shape, dtype=torch.uint8)
        if "totals" in saved:
            self.totals.copy_(saved["totals"])
        post, first_hop = partial(wire.comm.post_hop, wire.number), max(0, saved.get("hops", 0) - 1)
        hops = TreeRound(routes, self, post, first_hop, saved.get("sent"))
        hops.header = wire.open_round(saved["number"], self._round_bytes, routes.peers)
        wire.comm.pipeline.launch(hops)
        return hops

    def _parts(self, side: Side) -> Iterator[slice]:
        step = self._rows_at_once
        return (slice(start, start + step) for start in range(0, len(side.senders), step))

    def _checked(self, box: Tensor, senders: list[int]) -> Tensor:
        """The values of messages, with zeros for any that are malformed."""
        values = self._codec.decode(box)
        if self._wire.comm.simulated:
            return values
        self._findings.append((evidence := extremes(values), senders))
        return zero_unless_finite(values, evidence)

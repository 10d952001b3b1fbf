"""One fragment's compressed partial sums, on their way to the mean."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchdec.exchange.chunk_codec import ChunkCodec
from torchdec.exchange.finite import Evidence, examine, zero_unless_finite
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
        """`errors` has what earlier messages have left out, with a row for each local chunk."""
        self._wire, self._routes, self._codec, self._errors = wire, routes, codec, errors
        self.saved, self._round_bytes = saved, round_bytes
        self._rows_at_once = max(1, bucket_size // errors.shape[1])
        self._findings: list[tuple[Evidence, list[int]]] = []
        self._hops: TreeRound | None = None
        self.totals = errors.new_zeros(routes.chunks, codec.message_bytes, dtype=torch.uint8)

    def advance(self, share: float) -> None:
        if not self._wire.comm.site.follows:
            self._hops = self._hops or self._launch()
            self._wire.comm.pipeline.advance(self._hops, share)

    def wait(self) -> None:
        """Let the hops end, if they have begun. The other nodes need this one's."""
        if self._hops is not None:
            self._wire.comm.pipeline.finish(self._hops)
            self._hops = None  # It would keep the tensors alive, until the collector comes by.

    def finish(self, sink: Callable[[slice, Tensor], None]) -> Tensor:
        """After the hops, give `sink` the mean part by part. Returns what has been left out."""
        if not self._routes.hops:
            sink(slice(0, self._sums.numel()), self._sums.view(1, -1))
            return self._sums.zero_()
        length = self._errors.shape[1]
        for part in self._parts(self._routes.chunks):
            mean = self._checked(self.totals[part], self._routes.parents[part]).view(1, -1)
            sink(slice(part.start * length, part.start * length + mean.shape[1]), mean)
        for finding in self._findings:
            self._wire.suspect(*finding)
        return self._errors if self._wire.comm.site.follows else self._sums

    def take(self, side: Side, hop: int) -> Tensor:
        self._wire.seed(self.saved["number"] * len(self._routes.hops) + hop)
        boxes = [self.totals[:0]]
        for part in self._parts(len(side.senders)):
            generators = [self._wire.generators[node] for node in side.senders[part]]
            if (row := self._only_row(side, part)) is not None:
                boxes.append(self._codec.take(row, generators))
                continue
            x = self._sums.index_select(0, side.rows[part])
            boxes.append(self._codec.take(x, generators))
            self._sums.index_copy_(0, side.rows[part], x)
        return torch.cat(boxes)

    def add(self, box: Tensor, side: Side) -> None:
        for part in self._parts(len(side.senders)):
            self._sums.index_add_(0, side.rows[part], self._checked(box[part], side.senders[part]))

    def vet(self, box: Tensor, side: Side) -> Tensor:
        """That would take a decoding, so it waits until the round's end."""
        return box

    @cached_property
    def _sums(self) -> Tensor:
        """In format 2, the errors hold the update already."""
        if not self.saved.get("fresh"):
            return self._errors.clone()
        update, sums = self.saved["update"], torch.empty_like(self._errors)
        old, new = (x.view(len(update), -1) for x in (self._errors, sums))
        width, shares = update.shape[1], self._routes.shares
        if len(set(shares)) == 1:
            torch.add(old[:, :width], update, alpha=shares[0], out=new[:, :width])
        else:
            torch.addcmul(
                old[:, :width], update, update.new_tensor(shares)[:, None], out=new[:, :width]
            )
        new[:, width:] = old[:, width:]
        return sums

    def _only_row(self, side: Side, part: slice) -> Tensor | None:
        """A process's long chunks come one at a time, and need no copy."""
        alone = self._rows_at_once == 1 and not self._wire.comm.simulated
        return self._sums[side.chunk_list[part.start]][None] if alone else None

    def _launch(self) -> TreeRound:
        wire, routes, saved = self._wire, self._routes, self.saved
        if "totals" in saved:
            self.totals.copy_(saved["totals"])
        post, first_hop = partial(wire.comm.post_hop, wire.number), max(0, saved.get("hops", 0) - 1)
        hops = TreeRound(routes, self, post, first_hop, saved.get("sent"))
        hops.header = wire.open_round(saved["number"], self._round_bytes, routes.peers)
        wire.comm.pipeline.launch(hops)
        return hops

    def _parts(self, rows: int) -> Iterator[slice]:
        step = self._rows_at_once
        return (slice(start, start + step) for start in range(0, rows, step))

    def _checked(self, box: Tensor, senders: list[int]) -> Tensor:
        """The values of messages, with zeros for any that are malformed."""
        values = self._codec.decode(box)
        if self._wire.comm.simulated:
            return values
        self._findings.append((evidence := examine(values), senders))
        return zero_unless_finite(values, evidence)

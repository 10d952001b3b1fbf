"""One fragment's compressed partial sums, on their way to the mean."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchdec.compression import Rows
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

    def finish(self, sink: Callable[[int, Tensor], None]) -> tuple[Tensor, Tensor]:
        """After the hops, give `sink` the mean part by part, each with its first column.

        Returns what has been left out, and the mean of the notes.
        """
        codec, routes, totals = self._codec, self._routes, self.totals
        if not routes.hops:
            sums, dtype = self._sums, self._wire.like.dtype
            small, notes = codec.split_tails(sums[:, codec.length :].to(dtype, copy=True))
            for part in self._parts(routes.chunks):
                first = part.start
                sink(first * codec.length, codec.columns(sums[part].to(dtype), first, small))
            return sums.zero_(), notes
        small, notes = codec.tails(totals)
        for part in self._parts(routes.chunks):
            rows = self._checked(totals[part], part, routes.parents[part])
            sink(part.start * codec.length, codec.columns(rows, part.start, small))
        for finding in self._findings:
            self._wire.suspect(*finding)
        return self._errors if self._wire.comm.site.follows else self._sums, notes

    def release(self) -> None:
        """The thread that has moved the hops may hold on to the round for a while."""
        self.saved, self._errors = {}, self._errors.new_empty(0)

    def take(self, side: Side, hop: int) -> Tensor:
        self._wire.seed(self.saved["number"] * len(self._routes.hops) + hop, side.senders)
        boxes = [self.totals[:0]]
        for part in self._parts(len(side.senders)):
            generators = [self._wire.generators[node] for node in side.senders[part]]
            if (row := self._only_row(side, part)) is not None:
                boxes.append(self._codec.take(row, side.chunks[part], generators))
                continue
            x = self._sums.index_select(0, side.rows[part])
            boxes.append(self._codec.take(x, side.chunks[part], generators))
            self._sums.index_copy_(0, side.rows[part], x)
        return torch.cat(boxes)

    def add(self, box: Tensor, side: Side) -> None:
        for part in self._parts(len(side.senders)):
            rows = self._checked(box[part], side.chunks[part], side.senders[part])
            self._sums.index_add_(0, side.rows[part], rows.to(self._sums.dtype))

    def vet(self, box: Tensor, side: Side) -> Tensor:
        """That would take a decoding, so it waits until the round's end."""
        return box

    @cached_property
    def _sums(self) -> Tensor:
        """In format 2, the errors hold the update already."""
        if not self.saved.get("fresh"):
            return self._errors.clone(memory_format=torch.contiguous_format)
        update = self.saved["update"]
        notes = self.saved.get("notes", update[:, :0])
        return self._codec.fill(self._errors, update, notes, self._routes.shares)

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

    def _checked(self, box: Tensor, chunks: Rows, senders: list[int]) -> Tensor:
        """The values of messages, with zeros for any that are malformed."""
        values = self._codec.decode(box, chunks)
        if self._wire.comm.simulated:
            return values
        self._findings.append((evidence := examine(values, self._wire.bounded), senders))
        return zero_unless_finite(values, evidence)

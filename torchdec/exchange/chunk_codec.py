"""Compressing a fragment's chunks into rows of bytes, so that error feedback is stable."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchdec.compression import (
    PRECISE,
    Blocks,
    Compressor,
    Int8,
    LowBit,
    Quantizer,
    Rows,
    bits,
    codec_of,
    indices,
    measure_distortion,
    tensors_in,
)
from torchdec.exchange.wire import Coding

# Error feedback diverges unless the error is smaller than the chunk. A compressor whose relative
# squared error on normal entries is above this one gets the best scale for each message.
_CONTRACTING = 0.45
_SCALE_BYTES = 4
# A prompt message undoes this power of its shrinking: more if errors fade, which damps the noise.
_STRETCH = {True: 0.7, False: 0.35}
# The share that is kept of a fading error.
_KEPT = 0.8


def is_dense(compressor: Compressor | None) -> bool:
    """Whether it can be prompt."""
    return type(compressor) in (LowBit, Int8)


class ChunkCodec:
    """A row has a chunk's `length` numbers, and then a tail that travels precisely.

    The tails share the fragment's small tensors and the notes evenly, wherever those lie.

    Attributes:
        message_bytes: The size of one chunk's message.
        width: That of a row.
        kept: The share of an error that joins the next update.
        dtype: That of errors and updates. Where much is lost anyway, 16 bits save memory.
    """

    def __init__(
        self,
        compressor: Compressor,
        columns: slice,
        chunks: int,
        length: int,
        like: Tensor,
        ends: Sequence[int],
        coding: Coding,
    ) -> None:
        """`ends` are those of the vector's tensors, and `columns` the fragment's."""
        self._codec, self._like = codec_of(compressor), like
        self._chunks, self.length = chunks, length
        prompt = coding.prompt and is_dense(compressor)
        self.kept, self.dtype = (_KEPT, PRECISE) if prompt and coding.fading else (1.0, like.dtype)
        self._quantizer, self._small, self._rescale = None, list[int](), False
        if type(compressor) is LowBit:
            cuts, self._small = tensors_in(columns, ends, compressor.small)
            by_chunk: list[list[int]] = [[] for _ in range(chunks)]
            for cut in cuts:
                by_chunk[cut // length].append(cut % length)
            stretch = _STRETCH[coding.fading] * prompt
            blocks = Blocks(length, compressor.block, by_chunk)
            self._quantizer = Quantizer(
                compressor.bits, blocks, coding.keeps_zeros and bool(ends), stretch
            )
            self._bytes = self._quantizer.message_bytes
        else:
            self._sample, error, _ = measure_distortion(compressor, length, like)
            self._bytes, self._rescale = self._sample.nbytes, error > _CONTRACTING
        self.notes, self._numbers = coding.notes, len(self._small) + coding.notes
        self.width = length + -(-self._numbers // chunks)
        self._head = self._bytes + _SCALE_BYTES * self._rescale
        self.message_bytes = self._head + PRECISE.itemsize * (self.width - length)

    def fill(self, errors: Tensor, update: Tensor, notes: Tensor, shares: list[float]) -> Tensor:
        """New rows, with what is kept of the errors, and each node's share of its update."""
        if len(set(shares)) > 1:  # Only in the simulator.
            nodes = zip(
                errors.chunk(len(update)), update.split(1), notes.split(1), shares, strict=True
            )
            return torch.cat([self.fill(e, u, n, [share]) for e, u, n, share in nodes])
        k, share, (whole, rest) = len(update), shares[0], divmod(update.shape[1], self.length)
        rows = (errors * self.kept).contiguous().view(k, self._chunks, -1)
        body = update[:, : whole * self.length].unflatten(1, (whole, self.length))
        rows[:, :whole, : self.length].add_(body, alpha=share)
        if rest:
            rows[:, whole, :rest].add_(update[:, -rest:], alpha=share)
        if self._numbers:
            (small, holes, tails), flat = self._places, rows.view(k, -1)
            precise = torch.cat([update.index_select(1, small), notes], dim=1).mul_(share)
            flat.index_fill_(1, holes, 0).index_fill_(1, tails[len(small) :], 0)
            # A CPU's index_add_ would copy all of 16-bit rows to 32 bits.
            flat.index_copy_(1, tails, flat.index_select(1, tails).add_(precise.to(flat.dtype)))
        return rows.view_as(errors)

    def owed(self, errors: Tensor, width: int) -> Tensor:
        """Undo `fill`: each local node's errors, in the fragment's `width` columns."""
        nodes = errors.unflatten(0, (-1, self._chunks))
        owed = nodes[:, :, : self.length].clone(memory_format=torch.contiguous_format).flatten(1)
        if self._small:
            small = nodes[:, :, self.length :].flatten(1)[:, : len(self._small)]
            owed.index_copy_(1, self._places[0], small)
        return owed[:, :width]

    def take(self, x: Tensor, chunks: Rows, generators: list[torch.Generator]) -> Tensor:
        """The messages for the rows of `x`, which keeps what they leave out."""
        body, tail = x[:, : self.length], x[:, self.length :]
        if self._quantizer is not None:
            box = self._quantizer.take(body, chunks)
        else:
            box = self._encode(body.to(self._like.dtype).contiguous(), generators)
            body.sub_(self._decode_body(box, chunks, self._like.new_empty(body.shape)))
        if not self._numbers:
            return box
        tail.sub_(sent := tail.to(PRECISE, copy=True))
        return torch.cat([box, bits.to_bytes(sent)], dim=1)

    def decode(self, box: Tensor, chunks: Rows) -> Tensor:
        """The messages' rows, as a new tensor. That of a malformed one is not finite."""
        rows = self._like.new_empty(len(box), self.width)
        self._decode_body(box[:, : self._head], chunks, rows[:, : self.length])
        if self._numbers:
            rows[:, self.length :] = bits.from_bytes(box[:, self._head :], PRECISE)
        return rows

    def tails(self, totals: Tensor) -> tuple[Tensor, Tensor]:
        """From all chunks' messages: the small tensors and the notes, each as one row."""
        if not self._numbers:
            return self._like[:1], self._like[:1]
        tails = bits.from_bytes(totals[:, self._head :], PRECISE).to(self._like.dtype)
        return self.split_tails(tails.nan_to_num_(0, 0, 0))

    def split_tails(self, tails: Tensor) -> tuple[Tensor, Tensor]:
        tails = tails.reshape(1, -1)
        return tails[:, : len(self._small)], tails[:, len(self._small) : self._numbers]

    def columns(self, rows: Tensor, first_chunk: int, small: Tensor) -> Tensor:
        """Some chunks' rows as one row of the fragment, with its small tensors back in place."""
        values, start = rows[:, : self.length].reshape(1, -1), first_chunk * self.length
        part = slice(*(bisect_left(self._small, end) for end in (start, start + values.shape[1])))
        if part.stop > part.start:
            values.index_copy_(1, self._places[0][part] - start, small[:, part])
        return values

    @cached_property
    def _places(self) -> tuple[Tensor, Tensor, Tensor]:
        """The small tensors' columns. Among a node's rows: where those are, and the tails."""
        small = indices(self._small, self._like.device)
        numbers, tail = torch.arange(self._numbers, device=small.device), self.width - self.length
        holes = small + small // self.length * tail
        return small, holes, numbers + (numbers // tail + 1) * self.length

    def _encode(self, x: Tensor, generators: list[torch.Generator]) -> Tensor:
        box = bits.to_bytes(self._codec.encode(x, generators))
        if not self._rescale:
            return box
        q = self._values(box, torch.empty_like(x))
        scale = ((q * x).sum(1, True) / q.square().sum(1, True)).nan_to_num_(0, 0, 0)
        return torch.cat([box, bits.to_bytes(scale.float())], dim=1)

    def _decode_body(self, box: Tensor, chunks: Rows, out: Tensor) -> Tensor:
        if self._quantizer is not None:
            return self._quantizer.decode_into(box, out, None, chunks)
        self._values(box[:, : self._bytes], out)
        return (
            out.mul_(bits.from_bytes(box[:, self._bytes :], torch.float32))
            if self._rescale
            else out
        )

    def _values(self, box: Tensor, out: Tensor) -> Tensor:
        dtype = self._sample.dtype
        message = box if dtype == torch.uint8 else bits.from_bytes(box, dtype)
        message = message.reshape(len(box), *self._sample.shape[1:])
        if self._codec.entries is None:
            return self._codec.decode_into(message, out, None)
        places, values = self._codec.entries(message, self.length, out.dtype)
        inside = places.clamp(0, self.length - 1)
        return out.zero_().scatter_add_(1, inside, values.masked_fill(inside != places, math.nan))

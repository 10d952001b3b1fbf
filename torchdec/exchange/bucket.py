"""A slice of the vector that travels as one message, as a bucket of DDP does."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchdec.compression import Codec
from torchdec.exchange.finite import examine, zero_unless_finite
from torchdec.exchange.wire import Wire
from torchdec.network import Pending, Swap
from torchdec.topology import DirectedGraph, Graph

# The most numbers in a bucket. On a CPU 2 MB of them stay in cache. On a GPU every operation costs
# the host its launch, and 25 MB is DDP's choice too.
BUCKET_SIZE, GPU_BUCKET_SIZE = 1 << 19, 25 << 18


def bucket_size(device: torch.device) -> int:
    return BUCKET_SIZE if device.type == "cpu" else GPU_BUCKET_SIZE


def cut(width: int, size: int, sparse: bool) -> list[slice]:
    """Columns `0 … width` in buckets of nearly equal length, aligned for vector instructions.

    Sparse messages are small and take many short operations to make, so their buckets are longer.
    A checkpoint holds `size` and the messages in flight, so this rule must not change.
    """
    limit = 2 * size if sparse else size
    count = -(-width // limit)
    alignment = max(1, limit // 256)
    length = -(-width // (count * alignment)) * alignment
    return [slice(start, min(start + length, width)) for start in range(0, width, length)]


def cut_fragments(width: int, count: int) -> list[slice]:
    """Columns `0 … width` in parts whose lengths differ by one at most."""
    if count > width:
        raise ValueError(f"fragments={count} is more than the {width} numbers that are trained.")
    return [slice(i * width // count, (i + 1) * width // count) for i in range(count)]


class Bucket(ABC):
    """Alternates between sending and receiving, independently of the other buckets.

    Attributes:
        columns: The part of the vector that it carries.
        round: The number of rounds that it has received.
        outbox: The messages last sent, as rows of bytes. They stay put while parameters change.
        unsent: Whether the outbox holds a round that has yet to be posted.
        pending: What has to end before the current round's messages may be read.
    """

    def __init__(
        self,
        wire: Wire,
        columns: slice,
        codec: Codec,
        sample: Tensor,
        references: list[Tensor],
        rescale: bool,
    ) -> None:
        """`sample` is the codec's message for one row. The rest is for a lossy compressor."""
        self.columns, self.round, self.unsent = columns, 0, False
        self.pending: list[Pending] = []
        self._wire, self._comm, self._codec = wire, wire.comm, codec
        self._references, self._rescale = references, rescale
        self._rows, self._dtype, self._shape = len(wire.like), sample.dtype, sample.shape[1:]
        rows, size = self._outbox_shape(sample.nbytes)
        self.outbox = wire.like.new_empty(rows, size, dtype=torch.uint8)
        self._inbox = self.outbox.new_empty(0, size)
        self._pairs: list[tuple[Tensor, Tensor]] = []
        self._lossless = self._codec.cast and self._dtype == wire.like.dtype

    @property
    def in_flight(self) -> bool:
        return self.unsent or bool(self.pending)

    @property
    def message_bytes(self) -> int:
        return self.outbox.shape[1]

    def space(self, name: str, rows: int | None = None) -> Tensor:
        """Scratch as wide as the bucket, by default with a row for each local node."""
        width = self.columns.stop - self.columns.start
        return self._wire.scratch(name, self._rows if rows is None else rows, width)

    def result(self) -> Tensor:
        """Room for `unpack`'s result, which lasts until the next `pack` of any bucket."""
        return self.space("result")

    def swaps(self, graph: Graph) -> list[Swap]:
        """What goes to each peer, and where its message lands."""
        if len(self._inbox) < len(peers := self._comm.peers(graph)):
            self._make_inbox(len(peers))
        swaps = [Swap(peer, *pair) for peer, pair in zip(peers, self._pairs, strict=False)]
        if self._comm.rank is None or not isinstance(graph, DirectedGraph):
            return swaps
        told, heard = graph.listeners(self._comm.rank), {peer: box for peer, _, box in swaps}
        message, nothing = self.outbox[0], self.outbox[0, :0]
        return [
            Swap(peer, message if peer in told else nothing, heard.get(peer, nothing))
            for peer in sorted({*told, *heard})
        ]

    def sent(self) -> Tensor:
        """The values of the messages last sent, as a new tensor."""
        return self._decode(self.outbox, self.space("own", len(self.outbox))).clone()

    @abstractmethod
    def pack(self, graph: Graph, pieces: list[Tensor]) -> None:
        """Fill the outbox from the local nodes' values, which are `pieces` side by side."""

    @abstractmethod
    def unpack(self, graph: Graph, gain: float, out: Tensor) -> None:
        """Write `gain · (W − I)x` to `out`, leaving out messages that are not finite."""

    @abstractmethod
    def _decode(self, box: Tensor, out: Tensor) -> Tensor:
        """Write the values of the messages in a box to `out`."""

    def _outbox_shape(self, compressed_bytes: int) -> tuple[int, int]:
        return self._rows, compressed_bytes

    def _make_inbox(self, rows: int) -> None:
        self._inbox = self.outbox.new_empty(rows, self.message_bytes)
        self._pairs = [
            (self.outbox[i % len(self.outbox)], row) for i, row in enumerate(self._inbox)
        ]

    def _decode_theirs(self, first: int, peers: Sequence[int], out: Tensor) -> Tensor:
        """Decode some rows of the inbox. A decoder's own error is the sender's fault."""
        try:
            return self._decode(self._inbox[first : first + len(peers)], out)
        except (RuntimeError, ValueError, IndexError) as error:
            if len(peers) == 1:
                self._comm.blame(peers[0], str(error))
                return out.fill_(math.nan)
        for i, peer in enumerate(peers):
            self._decode_theirs(first + i, [peer], out[i : i + 1])
        return out

    def _compress(self, x: Tensor, nodes: Sequence[int]) -> Tensor:
        message = self._codec.encode(x, [self._wire.generators[node] for node in nodes])
        if (message.dtype, message.shape) != (self._dtype, (len(x), *self._shape)):
            raise ValueError(
                f"the compressor gave a {message.dtype} message of shape {list(message.shape)}, "
                f"where a {self._dtype} one of shape {[len(x), *self._shape]} was due. Receivers "
                "need the length beforehand, so it must not depend on the values."
            )
        return message


class PlainBucket(Bucket):
    """Sends the values themselves, the same message to every neighbour.

    Only a nearly lossless compressor may be used so: its error does not shrink as nodes agree.
    """

    def result(self) -> Tensor:
        # Subtracting in the inbox saves a pass over other memory.
        return self._landed if self._lossless and self._pairs else super().result()

    def _make_inbox(self, rows: int) -> None:
        super()._make_inbox(rows)
        self._landed = self._typed(self._inbox[:1])

    @cached_property
    def _message(self) -> Tensor:
        return self._typed(self.outbox)

    def pack(self, graph: Graph, pieces: list[Tensor]) -> None:
        message = self._message
        x = join(pieces, message if self._codec.cast else self.space("own"))
        self._wire.check(x, self._comm.nodes)
        if not self._codec.cast:
            # A NaN might come out of the compressor as any number.
            self._wire.checks.read()
            message.copy_(self._compress(x, self._comm.nodes))

    def unpack(self, graph: Graph, gain: float, out: Tensor) -> None:
        own = self._message if self._lossless else self._decode(self.outbox, self.space("own"))
        pulls = self._wire.pulls
        if self._comm.rank is None and pulls:
            mean = (own * self._wire.column(pulls)).mean(dim=0, keepdim=True)
            zero_unless_finite(torch.sub(mean, own, out=out).mul_(gain), examine(out))
        elif self._comm.rank is None:
            zero_unless_finite(graph.difference(own, out, gain), examine(out))
        elif not self._comm.peers(graph):
            out.zero_()
        for i, (peer, weight) in enumerate(self._comm.peers(graph).items()):
            weight *= pulls[peer] if pulls else 1
            if self._lossless:
                theirs = self._typed(self._inbox[i : i + 1]) if i else self._landed
            else:
                theirs = self._decode_theirs(i, [peer], self.space("theirs"))
            evidence = self._wire.check(theirs, [peer])
            flow = zero_unless_finite(torch.sub(theirs, own, out=theirs if i else out), evidence)
            if i:
                out.add_(flow, alpha=gain * weight)
            else:
                out.mul_(gain * weight)

    def _decode(self, box: Tensor, out: Tensor) -> Tensor:
        return self._codec.decode_into(self._typed(box), out, None)

    def _typed(self, box: Tensor) -> Tensor:
        return box.view(self._dtype).view(len(box), *self._shape)


def join(pieces: list[Tensor], out: Tensor) -> Tensor:
    torch._foreach_copy_(out.split_with_sizes([piece.shape[1] for piece in pieces], 1), pieces)
    return out

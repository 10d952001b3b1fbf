"""A slice of the vector that travels as one message, as a bucket of DDP does."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NoReturn, TypeAlias

import torch
from torch import Tensor

from torchdec.compression import Codec
from torchdec.exchange.finite import Checks, Evidence, extremes, zero_unless_finite
from torchdec.network import Links, Pending, Swap
from torchdec.topology import Graph
from torchdec.transport import NOT_FINITE

# The most numbers in a bucket. On a CPU 2 MB of them stay in cache. On a GPU every operation costs
# the host its launch, and 25 MB is DDP's choice too.
BUCKET_SIZE, GPU_BUCKET_SIZE = 1 << 19, 25 << 18

# Each local node's generator.
Draws: TypeAlias = dict[int, torch.Generator]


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


@dataclass
class Shared:
    """What the buckets of an exchange have in common, and scratch memory that they use in turn.

    Attributes:
        blame_own: Raises the error for a local node that has NaN.
        blame_peer: Deals with a peer whose message has that flaw.
    """

    like: Tensor
    links: Links
    codec: Codec
    references: list[Tensor]
    rescale: bool
    checks: Checks
    blame_own: Callable[[int], NoReturn]
    blame_peer: Callable[[int, str], None]
    _flat: dict[str, Tensor] = field(default_factory=dict)
    _views: dict[tuple[str, int, int], Tensor] = field(default_factory=dict)

    def scratch(self, name: str, rows: int, width: int) -> Tensor:
        if (name, rows, width) not in self._views:
            if name not in self._flat or len(self._flat[name]) < rows * width:
                self._flat[name] = self.like.new_empty(rows * width)
                self._views = {key: view for key, view in self._views.items() if key[0] != name}
            self._views[name, rows, width] = self._flat[name][: rows * width].view(rows, width)
        return self._views[name, rows, width]


class Bucket(ABC):
    """Alternates between sending and receiving, independently of the exchange's other buckets.

    Attributes:
        columns: The part of the vector that it carries.
        round: The number of rounds that it has received.
        outbox: The messages last sent, as rows of bytes. They stay put while parameters change.
        unsent: Whether the outbox holds a round that has yet to be posted.
        pending: What has to end before the current round's messages may be read.
    """

    def __init__(self, shared: Shared, columns: slice, sample: Tensor, round: int) -> None:
        """`sample` is the compressor's message for one row."""
        self.columns, self.round, self.unsent = columns, round, False
        self.pending: list[Pending] = []
        self._shared, self._links, self._codec = shared, shared.links, shared.codec
        self._rows, self._dtype, self._shape = len(shared.like), sample.dtype, sample.shape[1:]
        rows, size = self._outbox_shape(sample.nbytes)
        self.outbox = shared.like.new_zeros(rows, size, dtype=torch.uint8)
        self._inbox = self.outbox.new_empty(0, size)
        self._pairs: list[tuple[Tensor, Tensor]] = []

    @property
    def in_flight(self) -> bool:
        return self.unsent or bool(self.pending)

    @property
    def message_bytes(self) -> int:
        return self.outbox.shape[1]

    def space(self, name: str, rows: int | None = None) -> Tensor:
        """Scratch as wide as the bucket, by default with a row for each local node."""
        width = self.columns.stop - self.columns.start
        return self._shared.scratch(name, self._rows if rows is None else rows, width)

    def result(self) -> Tensor:
        """Room for `unpack`'s result, which lasts until the next `pack` of any bucket."""
        return self.space("result")

    def swaps(self, peers: list[int]) -> list[Swap]:
        """What goes to each peer, and where its message lands."""
        if len(self._inbox) < len(peers):
            self._make_inbox(len(peers))
        return [Swap(peer, *pair) for peer, pair in zip(peers, self._pairs, strict=False)]

    def sent(self) -> Tensor:
        """The values of the messages last sent, as a new tensor."""
        return self._decode(self.outbox, self.space("own", len(self.outbox))).clone()

    @abstractmethod
    def pack(self, graph: Graph, pieces: list[Tensor], generators: Draws) -> None:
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

    def _check_own(self, x: Tensor, nodes: Sequence[int]) -> Evidence:
        shared = self._shared
        return shared.checks.add(extremes(x), lambda row: shared.blame_own(nodes[row]))

    def _check_theirs(self, x: Tensor, peers: Sequence[int]) -> Evidence:
        shared = self._shared
        return shared.checks.add(extremes(x), lambda row: shared.blame_peer(peers[row], NOT_FINITE))

    def _decode_theirs(self, first: int, peers: Sequence[int], out: Tensor) -> Tensor:
        """Decode some rows of the inbox. A decoder's own error is the sender's fault."""
        try:
            return self._decode(self._inbox[first : first + len(peers)], out)
        except (RuntimeError, ValueError, IndexError) as error:
            if len(peers) == 1:
                self._shared.blame_peer(peers[0], str(error))
                return out.fill_(math.nan)
        for i, peer in enumerate(peers):
            self._decode_theirs(first + i, [peer], out[i : i + 1])
        return out

    def _compress(self, x: Tensor, generators: list[torch.Generator]) -> Tensor:
        message = self._codec.encode(x, generators)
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

    @property
    def _lossless(self) -> bool:
        return self._codec.cast and self._dtype == self._shared.like.dtype

    def pack(self, graph: Graph, pieces: list[Tensor], generators: Draws) -> None:
        message = self._typed(self.outbox)
        x = join(pieces, message if self._codec.cast else self.space("own"))
        self._check_own(x, list(generators))
        if not self._codec.cast:
            # A NaN might come out of the compressor as any number.
            self._shared.checks.read()
            message.copy_(self._compress(x, list(generators.values())))

    def unpack(self, graph: Graph, gain: float, out: Tensor) -> None:
        own = (
            self._typed(self.outbox)
            if self._lossless
            else self._decode(self.outbox, self.space("own"))
        )
        if self._links.rank is None:
            zero_unless_finite(graph.difference(own, out, gain), extremes(out))
        elif not self._links.peers(graph):
            out.zero_()
        for i, (peer, weight) in enumerate(self._links.peers(graph).items()):
            if self._lossless:
                theirs = self._typed(self._inbox[i : i + 1])
            else:
                theirs = self._decode_theirs(i, [peer], self.space("theirs"))
            evidence = self._check_theirs(theirs, [peer])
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
    torch._foreach_copy_(out.split([piece.shape[1] for piece in pieces], dim=1), pieces)
    return out

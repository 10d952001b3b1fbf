"""One chunk of a channel's vector, and how it becomes messages and then `(W − I)x`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import torch
from torch import Tensor

from torchdec.compression import Cast, bits
from torchdec.compression.protocol import Buffered
from torchdec.network.links import Links, Pending, Swap
from torchdec.topology import Graph

# About 1 MB of float32: smaller chunks cost more in overhead than they gain in overlap.
CHUNK = 1 << 18


def cut(width: int) -> list[slice]:
    """Columns `0 … width` in chunks of nearly equal length, aligned for vector instructions."""
    count = -(-width // CHUNK)
    alignment = max(1, CHUNK // 256)
    length = -(-width // (count * alignment)) * alignment
    return [slice(start, min(start + length, width)) for start in range(0, width, length)]


class Scratch:
    """Memory that a channel's lanes use in turn."""

    def __init__(self, like: Tensor) -> None:
        self.like = like
        self._flat: dict[str, Tensor] = {}

    def get(self, name: str, rows: int, width: int) -> Tensor:
        if name not in self._flat or len(self._flat[name]) < rows * width:
            self._flat[name] = self.like.new_empty(rows * width)
        return self._flat[name][: rows * width].view(rows, width)


class Lane(ABC):
    """Alternates between sending and receiving, independently of the channel's other lanes.

    Attributes:
        columns: The part of the vector that it carries.
        round: The number of rounds that it has received.
        outbox: The messages last sent, as rows of bytes. They stay put while parameters change.
        pending: What has to end before the current round's messages may be read.
    """

    def __init__(
        self, columns: slice, links: Links, compressor: Buffered, sample: Tensor, scratch: Scratch
    ) -> None:
        """`sample` is the compressor's message for one row."""
        self.columns = columns
        self.round = 0
        self.pending: list[Pending] = []
        self._links, self._compressor, self._scratch = links, compressor, scratch
        self._rows = len(scratch.like)
        self._dtype, self._shape = sample.dtype, sample.shape[1:]
        rows, size = self._outbox_shape(sample.nbytes)
        self.outbox = scratch.like.new_zeros(rows, size, dtype=torch.uint8)
        self._inbox = self.outbox.new_empty(0, size)

    @property
    def message_bytes(self) -> int:
        return self.outbox.shape[1]

    def space(self, name: str, rows: int | None = None) -> Tensor:
        """Scratch as wide as the lane, by default with a row for each local node."""
        width = self.columns.stop - self.columns.start
        return self._scratch.get(name, self._rows if rows is None else rows, width)

    def swaps(self, peers: list[int]) -> list[Swap]:
        """What goes to each peer, and where its message lands."""
        if len(self._inbox) < len(peers):
            self._inbox = self.outbox.new_empty(len(peers), self.message_bytes)
        return [Swap(peer, self._message_for(i), self._inbox[i]) for i, peer in enumerate(peers)]

    @abstractmethod
    def pack(
        self, graph: Graph, pieces: list[Tensor], generators: Mapping[int, torch.Generator]
    ) -> None:
        """Fill the outbox from the local nodes' values, which are `pieces` side by side."""

    @abstractmethod
    def unpack(self, graph: Graph, gain: float, out: Tensor) -> None:
        """Write `gain · (W − I)x` to `out`, from the messages sent and received."""

    @abstractmethod
    def _outbox_shape(self, compressed_bytes: int) -> tuple[int, int]: ...

    @abstractmethod
    def _message_for(self, peer_index: int) -> Tensor: ...

    def _compress(self, x: Tensor, generators: list[torch.Generator]) -> Tensor:
        message = self._compressor.encode(x, generators)
        if (message.dtype, message.shape) != (self._dtype, (len(x), *self._shape)):
            raise ValueError(
                f"the compressor gave a {message.dtype} message of shape {list(message.shape)}, "
                f"where a {self._dtype} one of shape {[len(x), *self._shape]} was due. Receivers "
                "need the length beforehand, so it must not depend on the values."
            )
        return message


class DirectLane(Lane):
    """Sends the values themselves, the same message to every neighbour.

    Only a nearly lossless compressor may be used so: its error does not shrink as nodes agree.
    """

    def pack(
        self, graph: Graph, pieces: list[Tensor], generators: Mapping[int, torch.Generator]
    ) -> None:
        message = self._typed(self.outbox)
        if type(self._compressor) is Cast:
            _join(pieces, message)
        else:
            x = _join(pieces, self.space("own"))
            message.copy_(self._compress(x, list(generators.values())))

    def unpack(self, graph: Graph, gain: float, out: Tensor) -> None:
        decode, spare = self._compressor._decode_into, self.space("theirs")
        own = decode(self._typed(self.outbox), self.space("own"))
        rows = range(len(self._links.peers(graph)))
        theirs = (decode(self._typed(self._inbox[i : i + 1]), spare) for i in rows)
        self._links.difference(graph, gain, own, theirs, out, spare)

    def _outbox_shape(self, compressed_bytes: int) -> tuple[int, int]:
        return self._rows, compressed_bytes

    def _message_for(self, peer_index: int) -> Tensor:
        return self.outbox[0]

    def _typed(self, box: Tensor) -> Tensor:
        return box.view(self._dtype).view(len(box), *self._shape)


class RelativeLane(Lane):
    """Sends each neighbour the compressed distance from a reference that the two share.

    Over the edge `(i, j)` with the reference `r`, node `i` sends `Q = compress(V)` for
    `V = x_i − r`, and the scale `a = ⟨Q, V⟩ / ‖Q‖²`. With `q = aQ`, both ends then take

        x_j − x_i ≈ q_j − q_i;   r = r + (q_i + q_j) / 2

    The scale is the best one, so `q` never overshoots, whatever the compressor's variance. As the
    nodes agree, `V` and with it the error go to zero. Unlike mixing on estimates of the nodes'
    values, which lag behind, this is stable with a full step on any graph.

    `references[phase]` has a row for each arc of the cycle's graph number `phase`.
    """

    def __init__(
        self,
        columns: slice,
        links: Links,
        compressor: Buffered,
        sample: Tensor,
        scratch: Scratch,
        references: list[Tensor],
    ) -> None:
        self._references = [reference[:, columns] for reference in references]
        super().__init__(columns, links, compressor, sample, scratch)

    def pack(
        self, graph: Graph, pieces: list[Tensor], generators: Mapping[int, torch.Generator]
    ) -> None:
        arcs, reference = self._links.arcs(graph), self._reference()
        if count := len(reference):
            x = _join(pieces, self.space("result"))
            rows = x if self._rows == 1 else x[arcs.rows.to(x.device)]
            v = torch.sub(rows, reference, out=self.space("own", count))
            unit = _normalise(v) if self._dtype == torch.float16 else 1.0
            message = self._compress(v, [generators[node] for node in arcs.tails])
            q = self._compressor._decode_into(message, self.space("theirs", count))
            scale = ((_dot(q, v) / _dot(q, q)).nan_to_num_(0, 0, 0) * unit).float()
            torch.cat([bits.to_bytes(message), bits.to_bytes(scale)], 1, out=self.outbox[:count])

    def unpack(self, graph: Graph, gain: float, out: Tensor) -> None:
        arcs, reference = self._links.arcs(graph), self._reference()
        if not (count := len(reference)):
            out.zero_()
            return
        sent = self.outbox[:count]
        own = self._expand(sent, "own")
        if arcs.reverse is None:
            theirs = self._expand(self._inbox[:count], "theirs")
        else:
            reverse = arcs.reverse.to(own.device)
            theirs = torch.index_select(own, 0, reverse, out=self.space("theirs", count))
        # A sum of two is the same in either order, so both ends keep the same reference.
        reference.add_(torch.add(own, theirs, out=self.space("sum", count)), alpha=0.5)
        weights = (gain * arcs.weights).to(out)
        if count == 1:
            torch.sub(theirs, own, out=out).mul_(weights)
        else:
            flows = theirs.sub_(own).to(out.dtype).mul_(weights)
            out.zero_().index_add_(0, arcs.rows.to(out.device), flows)

    def _outbox_shape(self, compressed_bytes: int) -> tuple[int, int]:
        return max(map(len, self._references)), compressed_bytes + 4

    def _message_for(self, peer_index: int) -> Tensor:
        return self.outbox[peer_index]

    def _reference(self) -> Tensor:
        return self._references[self.round % len(self._references)]

    def _expand(self, box: Tensor, name: str) -> Tensor:
        message = bits.from_bytes(box[:, :-4], self._dtype).view(len(box), *self._shape)
        out = self.space(name, len(box))
        scale = bits.from_bytes(box[:, -4:], torch.float32).to(out.dtype)
        return self._compressor._decode_scaled(message, scale, out)


def _join(pieces: list[Tensor], out: Tensor) -> Tensor:
    torch._foreach_copy_(out.split([piece.shape[1] for piece in pieces], dim=1), pieces)
    return out


def _normalise(v: Tensor) -> Tensor:
    """Bring each row into float16's narrow range, and return what it was divided by."""
    unit = v.abs().amax(dim=1, keepdim=True).clamp_(min=torch.finfo(v.dtype).tiny)
    v.div_(unit)
    return unit


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """Each row's inner product, as a column."""
    return torch.dot(a[0], b[0]).view(1, 1) if len(a) == 1 else (a * b).sum(1, keepdim=True)

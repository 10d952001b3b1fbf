"""Delta compression: a lossy compressor sends changes, and never the parameters themselves."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from torchdec.compression import bits, out_of_range
from torchdec.exchange.bucket import Bucket, join
from torchdec.exchange.finite import extremes, zero_unless_finite
from torchdec.network import Arcs
from torchdec.topology import Graph

_SCALE_BYTES = 4


class DeltaBucket(Bucket):
    """Sends each neighbour the compressed distance from a reference that the two share.

    Over the edge `(i, j)` with the reference `r`, node `i` sends `Q = compress(V)` for
    `V = x_i − r`, and the scale `a = ⟨Q, V⟩ / ‖Q‖²`. With `q = aQ`, both ends then take

        x_j − x_i ≈ q_j − q_i;   r = r + (q_i + q_j) / 2

    The scale is the best one, so `q` never overshoots, whatever the compressor's variance. As the
    nodes agree, `V` and with it the error go to zero. Unlike mixing on estimates of the nodes'
    values, which lag behind, this is stable with a full step on any graph.

    `references[phase]` has a row for each arc of the cycle's graph number `phase`. Without
    `rescale`, for a compressor that is nearly exact, `a = 1`.
    """

    def pack(self, graph: Graph, pieces: list[Tensor]) -> None:
        arcs, reference = self._comm.arcs(graph, device=self.outbox.device), self._reference()
        if not (count := len(reference)):
            self.outbox.zero_()
            return
        v = self.space("own", count)
        if self._rows == 1:
            for row in range(count):
                join(pieces, v[row : row + 1])
        else:
            torch.index_select(join(pieces, self.space("result")), 0, arcs.rows, out=v)
        zero_unless_finite(v, self._wire.check(v.sub_(reference), arcs.tails))
        scale = _normalise(v) if self._dtype == torch.float16 else v.new_ones(count, 1)
        message = self._compress(v, arcs.tails)
        if self._rescale:
            along, squared = self._products(message, v)
            scale *= (along / squared).nan_to_num_(0, 0, 0)
        if count < len(self.outbox):
            self.outbox[count:].zero_()
        torch.cat(
            [bits.to_bytes(message), bits.to_bytes(scale.float())], 1, out=self.outbox[:count]
        )

    def unpack(self, graph: Graph, gain: float, out: Tensor) -> None:
        arcs = self._comm.arcs(graph, device=out.device)
        if arcs.tails:
            weights, pulls = (gain * arcs.weights).to(out), self._wire.pulls
            if pulls:
                weights = weights * self._wire.column([pulls[head] for head in arcs.heads])
            self._combine(arcs, weights, out)
        else:
            out.zero_()

    @abstractmethod
    def _products(self, message: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """The columns `⟨Q, V⟩` and `‖Q‖²`."""

    @abstractmethod
    def _combine(self, arcs: Arcs, weights: Tensor, out: Tensor) -> None:
        """Move the references, the same to the bit at both ends, and sum the flows into `out`."""

    def _decode(self, box: Tensor, out: Tensor) -> Tensor:
        message, scale = self._open(box)
        return self._codec.decode_into(message, out, scale)

    def _outbox_shape(self, compressed_bytes: int) -> tuple[int, int]:
        return max(map(len, self._references)), compressed_bytes + _SCALE_BYTES

    def _reference(self) -> Tensor:
        return self._references[self.round % len(self._references)][:, self.columns]

    def _open(self, box: Tensor) -> tuple[Tensor, Tensor]:
        """The compressor's messages in a box, and their scales."""
        message = box[:, :-_SCALE_BYTES]
        if self._dtype != torch.uint8:
            message = bits.from_bytes(message, self._dtype)
        scale = bits.from_bytes(box[:, -_SCALE_BYTES:], torch.float32)
        return message.view(len(box), *self._shape), scale.to(self._wire.like.dtype)


class DenseDeltaBucket(DeltaBucket):
    """Decodes whole vectors."""

    def _products(self, message: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        q = self._codec.decode_into(message, self.space("theirs", len(v)), None)
        return _dot(q, v), _dot(q, q)

    def _combine(self, arcs: Arcs, weights: Tensor, out: Tensor) -> None:
        count = len(weights)
        own = self._decode(self.outbox[:count], self.space("own", count))
        theirs = self.space("theirs", count)
        if arcs.reverse is None:
            self._decode_theirs(0, arcs.heads, theirs)
            zero_unless_finite(theirs, self._wire.check(theirs, arcs.heads))
        else:
            torch.index_select(own, 0, arcs.reverse, out=theirs)
        if count == 1:
            torch.sub(theirs, own, out=out).mul_(weights)
        else:
            flows = torch.sub(theirs, own, out=self.space("flows", count)).to(out.dtype)
            out.zero_().index_add_(0, arcs.rows, flows.mul_(weights))
        self._reference().add_(own.add_(theirs), alpha=0.5)


class SparseDeltaBucket(DeltaBucket):
    """Touches only the entries that the messages name."""

    # The outbox's entries until its round ends, so that they are unpacked once.
    _sent: tuple[Tensor, Tensor] | None = None

    def _products(self, message: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        indices, values = self._entries(message)
        self._sent = indices, values
        along = _dot(values, v.gather(1, indices))
        if not self._codec.repeats:
            return along, _dot(values, values)
        # V is spent, so its memory can add up the values at each index.
        totals = v.scatter_(1, indices, 0.0).scatter_add_(1, indices, values).gather(1, indices)
        return along, _dot(values, totals)

    def _combine(self, arcs: Arcs, weights: Tensor, out: Tensor) -> None:
        reference, count = self._reference(), len(weights)
        message, scale = self._open(self.outbox[:count])
        mine, own = self._sent or self._entries(message)
        own, self._sent = own * scale, None
        if arcs.reverse is None:
            message, scale = self._open(self._inbox[:count])
            others, theirs = self._entries(message)
            others, theirs = self._checked(others, theirs * scale, arcs.heads)
        else:
            others, theirs = mine[arcs.reverse], own[arcs.reverse]

        lower = arcs.lower
        for first in (lower, ~lower):
            values = torch.where(first, own, theirs).mul_(0.5)
            reference.scatter_add_(1, torch.where(first, mine, others), values)
        total = out if out.is_contiguous() else out.new_empty(out.shape)
        starts = arcs.rows[:, None] * out.shape[1]
        total.zero_()
        for indices, flows in ((others, theirs * weights), (mine, own * -weights)):
            total.view(-1).scatter_add_(0, (indices + starts).view(-1), flows.view(-1))
        out.copy_(total)

    def _checked(self, indices: Tensor, values: Tensor, peers: list[int]) -> tuple[Tensor, Tensor]:
        """The entries of the peers' messages, made harmless if they are malformed."""
        n, ends = self._reference().shape[1], torch.cat(extremes(indices), 1)

        def blame(row: int) -> None:
            low, high = ends[row].tolist()
            self._comm.blame(peers[row], out_of_range(low if low < 0 else high, n))

        # On a GPU, using a bad index would be fatal.
        inside = (ends == ends.clamp(0, n - 1)).all(dim=1, keepdim=True)
        in_range = self._wire.checks.add((torch.where(inside, 0.0, math.nan),), blame)
        evidence = in_range + self._wire.check(values, peers)
        return indices.clamp_(0, n - 1), zero_unless_finite(values, evidence)

    def _entries(self, message: Tensor) -> tuple[Tensor, Tensor]:
        assert self._codec.entries is not None
        return self._codec.entries(message, self._reference().shape[1], self._wire.like.dtype)


def _normalise(v: Tensor) -> Tensor:
    """Bring each row into float16's narrow range, and return what it was divided by."""
    unit = v.abs().amax(dim=1, keepdim=True).clamp_(min=torch.finfo(v.dtype).tiny)
    v.div_(unit)
    return unit


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """Each row's inner product, as a column."""
    return torch.dot(a[0], b[0]).view(1, 1) if len(a) == 1 else (a * b).sum(1, keepdim=True)

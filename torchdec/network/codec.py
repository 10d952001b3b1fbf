"""How a channel's values become messages, and the messages become values again."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchdec.compression import Cast, bits
from torchdec.compression.protocol import Buffered, Generators

Pieces: TypeAlias = list[Tensor]
Values: TypeAlias = tuple[Tensor, Iterable[Tensor]]

# A compressor whose relative squared error is below this can take parameters directly.
_NEARLY_LOSSLESS = 1e-5
# Mixing on estimates diverges at a step of about 3 times the compressor's fidelity.
_STEP_PER_FIDELITY = 1.4


class Trial(NamedTuple):
    """What a compressor does to standard normal vectors.

    Attributes:
        message: The message for one row.
        lossy: Whether parameters must go through estimates, as `Tracking` describes.
        step: The share of a mixing step that the estimates can follow.
    """

    message: Tensor
    lossy: bool
    step: float


def try_out(compressor: Buffered, width: int, like: Tensor) -> Trial:
    """Measure the error, and the fidelity: the squared cosine between input and output."""
    generator = torch.Generator(like.device).manual_seed(0)
    # A short vector can come through unharmed by luck, so try several.
    repeats = min(max(4096 // width, 1), 64)
    error = fidelity = 0.0
    for _ in range(repeats):
        x = torch.randn(1, width, generator=generator, dtype=like.dtype, device=like.device)
        message = compressor.encode(x.clone(), generator)
        if not isinstance(message, Tensor) or message.shape[:1] != (1,):
            raise ValueError("a compressor's encode() must return one tensor, with a row per node.")
        q = compressor.decode(message, x)
        if not isinstance(q, Tensor) or (q.shape, q.dtype) != (x.shape, x.dtype):
            raise ValueError("a compressor's decode() must return the shape and dtype of `like`.")
        error += float((q - x).square().sum() / x.square().sum()) / repeats
        fidelity += float(torch.cosine_similarity(q, x)) ** 2 / repeats
    if not fidelity > 0:
        raise ValueError("the compressor's decode() gives zeros or NaN for a random vector.")
    # Two digits, so that hosts whose sums round differently agree.
    step = min(1.0, float(f"{_STEP_PER_FIDELITY * fidelity:.2g}"))
    return Trial(message, error > _NEARLY_LOSSLESS, step)


class Codec(ABC):
    """The messages of one lane. A box is a uint8 tensor with a message in each row.

    `scratch` is three tensors shaped like the lane's values, which other lanes use in between.
    """

    def __init__(self, compressor: Buffered, sample: Tensor, scratch: list[Tensor]) -> None:
        """`sample` is the compressor's message for one row."""
        self.message_bytes = sample.nbytes
        self.scratch = scratch
        self._compressor = compressor
        self._dtype, self._shape = sample.dtype, sample.shape[1:]

    @abstractmethod
    def encode(self, pieces: Pieces, generator: Generators, round: int, outbox: Tensor) -> None:
        """Fill the outbox from the local nodes' values, which are `pieces` side by side."""

    @abstractmethod
    def decode(self, round: int, outbox: Tensor, inboxes: Iterable[Tensor]) -> Values:
        """The local nodes' values and the peers', which may take turns in `scratch[1]`."""

    def _compress(self, x: Tensor, generator: Generators) -> Tensor:
        message = self._compressor.encode(x, generator)
        if (message.dtype, message.shape) != (self._dtype, (len(x), *self._shape)):
            raise ValueError(
                f"the compressor gave a {message.dtype} message of shape {list(message.shape)}, "
                f"where a {self._dtype} one of shape {[len(x), *self._shape]} was due. Receivers "
                "need the length beforehand, so it must not depend on the values."
            )
        return message

    def _typed(self, box: Tensor) -> Tensor:
        return box.view(self._dtype).view(len(box), *self._shape)


class Direct(Codec):
    """Compresses the values themselves."""

    def encode(self, pieces: Pieces, generator: Generators, round: int, outbox: Tensor) -> None:
        if type(self._compressor) is Cast:
            _join(pieces, self._typed(outbox))
        else:
            x = _join(pieces, self.scratch[0])
            self._typed(outbox).copy_(self._compress(x, generator))

    def decode(self, round: int, outbox: Tensor, inboxes: Iterable[Tensor]) -> Values:
        decode = self._compressor._decode_into
        theirs = (decode(self._typed(inbox), self.scratch[1]) for inbox in inboxes)
        return decode(self._typed(outbox), self.scratch[0]), theirs


class Tracking(Codec):
    """Compresses the change from an estimate `x̂` that the neighbours know.

    With `V = x − x̂` and `Q` its compression, a message is `Q` and `a = ⟨Q, V⟩ / ‖Q‖²`. Sender and
    receivers all add `aQ` to their copy of `x̂`. That scale is the best one, so the estimate never
    gets worse, whatever the compressor's variance.

    `estimates[phase]` has a row for each local node, then one for each peer of the cycle's graph
    number `phase`: a peer hears only the messages of the rounds in which it is a neighbour.
    """

    def __init__(
        self, compressor: Buffered, sample: Tensor, scratch: list[Tensor], estimates: list[Tensor]
    ) -> None:
        super().__init__(compressor, sample, scratch)
        self._estimates = estimates
        self._rows = len(scratch[0])
        self.message_bytes += 4

    def encode(self, pieces: Pieces, generator: Generators, round: int, outbox: Tensor) -> None:
        own = self._estimates[round % len(self._estimates)][: self._rows]
        v = _join(pieces, self.scratch[0]).sub_(own)
        message = self._compress(v, generator)
        q = self._compressor._decode_into(message, self.scratch[1])
        scale = (_dot(q, v) / _dot(q, q)).nan_to_num_(0, 0, 0)
        torch.cat([bits.to_bytes(message), bits.to_bytes(scale.float())], dim=1, out=outbox)
        self._apply(outbox, own)

    def decode(self, round: int, outbox: Tensor, inboxes: Iterable[Tensor]) -> Values:
        estimates = self._estimates[round % len(self._estimates)]
        theirs = [estimates[row : row + 1] for row in range(self._rows, len(estimates))]
        for inbox, estimate in zip(inboxes, theirs, strict=True):
            self._apply(inbox, estimate)
        return estimates[: self._rows], theirs

    def _apply(self, box: Tensor, estimate: Tensor) -> None:
        """Both ends come through here, so that their estimates are the same to the bit."""
        message = bits.from_bytes(box[:, :-4], self._dtype).view(len(box), *self._shape)
        scale = bits.from_bytes(box[:, -4:], torch.float32).to(estimate.dtype)
        self._compressor._add_decoded(message, scale, estimate)


def _join(pieces: Pieces, out: Tensor) -> Tensor:
    torch._foreach_copy_(out.split([piece.shape[1] for piece in pieces], dim=1), pieces)
    return out


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """Each row's inner product, as a column."""
    return torch.stack(list(map(torch.dot, a, b)))[:, None]

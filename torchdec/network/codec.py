"""How a channel's values become messages, and the messages become values again."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchdec.compression import bits
from torchdec.compression.protocol import Buffered, Generators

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


class Direct:
    """Compresses the values themselves."""

    def __init__(self, compressor: Buffered, sample: Tensor, scratch: list[Tensor]) -> None:
        """`sample` is a message for one row, and `scratch` is two tensors shaped like values."""
        self._compressor = compressor
        self._scratch = scratch
        self._sample = torch.empty_like(sample, device="meta")
        self.message_bytes = sample.nbytes

    def encode(self, x: Tensor, generator: Generators, round: int, outbox: Tensor) -> None:
        x = x if x.dtype == self._scratch[0].dtype else self._scratch[0].copy_(x)
        self._compressor._encode_into(x, generator, self._typed(outbox))

    def decode(
        self, round: int, outbox: Tensor, inboxes: dict[int, Tensor]
    ) -> tuple[Tensor, Iterator[Tensor]]:
        """The local nodes' values, and each peer's in a tensor that may be overwritten."""
        decode = self._compressor._decode_into
        theirs = (decode(self._typed(inbox), self._scratch[1]) for inbox in inboxes.values())
        return decode(self._typed(outbox), self._scratch[0]), theirs

    def _typed(self, box: Tensor) -> Tensor:
        return box.view(self._sample.dtype).view(len(box), *self._sample.shape[1:])


class Tracking(Direct):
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
        self._message = sample.new_empty(self._rows, *sample.shape[1:])
        self.message_bytes += 4

    def encode(self, x: Tensor, generator: Generators, round: int, outbox: Tensor) -> None:
        own = self._estimates[round % len(self._estimates)][: self._rows]
        v = torch.sub(x, own, out=self._scratch[0])
        self._compressor._encode_into(v, generator, self._message)
        q = self._compressor._decode_into(self._message, self._scratch[1])
        scale = (torch.linalg.vecdot(q, v) / torch.linalg.vecdot(q, q)).nan_to_num_(0, 0, 0)
        parts = [bits.to_bytes(self._message), bits.to_bytes(scale.float()[:, None])]
        torch.cat(parts, dim=1, out=outbox)
        self._apply(outbox, own)

    def decode(
        self, round: int, outbox: Tensor, inboxes: dict[int, Tensor]
    ) -> tuple[Tensor, Iterator[Tensor]]:
        estimates = self._estimates[round % len(self._estimates)]
        theirs = [estimates[row : row + 1] for row in range(self._rows, len(estimates))]
        for inbox, estimate in zip(inboxes.values(), theirs, strict=True):
            self._apply(inbox, estimate)
        return estimates[: self._rows], map(self._scratch[1].copy_, theirs)

    def _apply(self, box: Tensor, estimate: Tensor) -> None:
        """Both ends come through here, so that their estimates are the same to the bit."""
        message = bits.from_bytes(box[:, :-4], self._sample.dtype)
        scale = bits.from_bytes(box[:, -4:], torch.float32).to(estimate.dtype)
        self._compressor._add_decoded(self._typed(message), scale, estimate)

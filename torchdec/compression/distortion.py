"""Measuring a compressor, so that its user does not have to tune for it."""

from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdec._devices import widest
from torchdec.compression.codec import codec_of, is_built_in
from torchdec.compression.protocol import Compressor


class Distortion(NamedTuple):
    """What a compressor does to standard normal vectors.

    Attributes:
        message: Has the shape and the dtype of the message for one row.
        error: The mean of `‖Q − x‖² / ‖x‖²`.
        fidelity: The mean squared cosine between `Q` and `x`, which is the share of `x` that gets
            through at the best scale. It has two digits, so that all hosts find the same.
    """

    message: Tensor
    error: float
    fidelity: float


def measure_distortion(compressor: Compressor, width: int, like: Tensor) -> Distortion:
    """Ours are immutable, so each is measured once."""
    measure: Any = _measure if is_built_in(compressor) else _measure.__wrapped__
    return measure(compressor, width, like.dtype, like.device)


@lru_cache(256)
def _measure(
    compressor: Compressor, width: int, dtype: torch.dtype, device: torch.device
) -> Distortion:
    codec, generator = codec_of(compressor), torch.Generator(device).manual_seed(0)
    xs, messages = [], []
    # A short vector can come through unharmed by luck, so try several.
    for _ in range(min(max(4096 // width, 1), 64)):
        xs.append(torch.randn(1, width, generator=generator, dtype=dtype, device=device))
        messages.append(codec.encode(xs[-1].clone(), generator))
    x, message = torch.cat(xs), messages[0]
    q = codec.decode(torch.cat(messages), x)
    error = float(((q - x).square().sum(dim=1) / x.square().sum(dim=1)).to(widest(x.device)).mean())
    fidelity = float(torch.cosine_similarity(q, x).to(widest(x.device)).square().mean())
    if not fidelity > 0:
        raise ValueError("the compressor's decode() gives zeros or NaN for a random vector.")
    sample = torch.empty(message.shape, dtype=message.dtype, device="meta")
    return Distortion(sample, error, float(f"{fidelity:.2g}"))

"""Measuring a compressor, so that its user does not have to tune for it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdec.compression.codec import Codec


class Distortion(NamedTuple):
    """What a compressor does to standard normal vectors.

    Attributes:
        message: The message for one row.
        error: The mean of `‖Q − x‖² / ‖x‖²`.
        fidelity: The mean squared cosine between `Q` and `x`, which is the share of `x` that gets
            through at the best scale. It has two digits, so that all hosts find the same.
    """

    message: Tensor
    error: float
    fidelity: float


def measure_distortion(codec: Codec, width: int, like: Tensor) -> Distortion:
    generator = torch.Generator(like.device).manual_seed(0)
    # A short vector can come through unharmed by luck, so try several.
    repeats = min(max(4096 // width, 1), 64)
    error = fidelity = 0.0
    for _ in range(repeats):
        x = torch.randn(1, width, generator=generator, dtype=like.dtype, device=like.device)
        message = codec.encode(x.clone(), generator)
        q = codec.decode(message, x)
        error += float((q - x).square().sum() / x.square().sum()) / repeats
        fidelity += float(torch.cosine_similarity(q, x)) ** 2 / repeats
    if not fidelity > 0:
        raise ValueError("the compressor's decode() gives zeros or NaN for a random vector.")
    return Distortion(message, error, float(f"{fidelity:.2g}"))

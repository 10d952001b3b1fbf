"""Applying each parameter group's proximal term."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdec.consensus import checked_result
from torchdec.core.layout import Layout
from torchdec.prox import Prox


def apply_prox(
    x: Tensor,
    layout: Layout,
    proxes: Sequence[Prox | None],
    steps: Sequence[float],
    scale: float = 1.0,
) -> Tensor:
    """Replace each group's columns of `x` by their prox, in place."""
    for index, (prox, step) in enumerate(zip(proxes, steps, strict=True)):
        if prox is None:
            continue
        parts = [x[:, run.columns] for run in layout.runs() if run.group == index]
        if parts:
            joined = torch.cat(parts, dim=1)
            result = checked_result(prox, prox(joined, scale * step), joined)
            torch.split_with_sizes_copy(result, [p.shape[1] for p in parts], dim=1, out=parts)
    return x

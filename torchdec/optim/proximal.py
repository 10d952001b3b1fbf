"""Applying each parameter group's proximal term."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdec.consensus.plan import checked_result
from torchdec.optim.layout import Layout


def apply_prox(
    x: Tensor, layout: Layout, groups: Sequence[dict[str, Any]], steps: Sequence[float]
) -> Tensor:
    """Replace each group's columns of `x` by their prox, in place."""
    for index, (group, step) in enumerate(zip(groups, steps, strict=True)):
        if group["prox"] is None:
            continue
        parts = [x[:, run.columns] for run in layout.runs() if run.group == index]
        if parts:
            joined = torch.cat(parts, dim=1)
            result = checked_result(group["prox"], group["prox"](joined, step), joined)
            torch.split_with_sizes_copy(result, [p.shape[1] for p in parts], dim=1, out=parts)
    return x

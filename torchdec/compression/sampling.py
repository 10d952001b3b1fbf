"""Drawing indices with probabilities proportional to size.

It inverts a cumulative sum at sorted points. `torch.multinomial` stops at 2²⁴ entries.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

# A cumulative sum is serial and slow. So a row is folded into this many layers, whose sum is
# vectorised, and a draw finds first its column and then its layer.
_LAYERS = 8
# Columns and draws go this many at a time, which keeps temporaries in cache.
_SLAB = 1 << 15


def sorted_uniform(draws: Tensor) -> Tensor:
    """`M` sorted uniform points from `M + 1` unsorted ones, by their exponential spacings."""
    arrivals = draws.neg_().log1p_().cumsum_(dim=-1)
    return arrivals[..., :-1] / arrivals[..., -1:]


def sample(x: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """Draw from the positive and the negative part of each row of `x`.

    `points` is `[k, 2, M]`, or `[k, 1, M]` for the positive part alone. Returns each part's
    1-norm, and the indices at which its running share reaches the points.
    """
    (k, n), signs = x.shape, points.shape[1]
    width = -(-n // _LAYERS)
    full = (n - 1) // width
    body = x[:, : full * width].reshape(k, full, width)
    last = F.pad(x[:, full * width :], (0, (full + 1) * width - n))[:, None]

    # edges[..., c] is the mass before column c, in float64 so that a long row loses no small one.
    edges = x.new_empty(k, signs, width + 1, dtype=torch.float64)
    edges[..., 0] = 0
    for start in range(0, width, _SLAB):
        slab = torch.cat([part[..., start : start + _SLAB] for part in (body, last)], dim=1)
        totals = edges[..., start + 1 : start + 1 + _SLAB]
        totals[:, 0] = slab.clamp(min=0).sum(dim=1)
        if signs == 2:
            totals[:, 1] = slab.clamp_(max=0).sum(dim=1).neg_()
    norms = edges.cumsum_(dim=2)[..., -1:]
    positions = (_interpolate if x.is_cpu else _bisect)(edges, points * norms)
    parts = [_choose_layers(body, last, part) for part in positions.split(_SLAB, dim=2)]
    return norms[..., 0], torch.cat(parts, dim=2).clamp_(max=n - 1)


def _choose_layers(body: Tensor, last: Tensor, positions: Tensor) -> Tensor:
    """The indices of draws whose columns are known, and their places within those."""
    (k, full, width), signs = body.shape, positions.shape[1]
    # Only a part without mass, or with a NaN, has no position. Its norm then says so.
    columns = positions.nan_to_num_(0).long().clamp_(0, width - 1)
    shares = positions.sub_(columns).to(body.dtype)

    picks = columns.reshape(k, 1, -1)
    drawn = torch.cat(
        [part.gather(2, picks.expand(k, part.shape[1], -1)) for part in (body, last)], 1
    )
    drawn = drawn.view(k, full + 1, signs, -1)
    drawn[:, :, 1:].neg_()
    running = drawn.clamp_(min=0).cumsum_(dim=1)
    layers = running[:, :-1].lt_(shares.mul_(running[:, -1])[:, None]).sum(dim=1)
    return columns.add_(layers.long(), alpha=width)


def _bisect(edges: Tensor, targets: Tensor) -> Tensor:
    """Where the targets lie among the edges: 2.5 is halfway from edge 2 to edge 3."""
    below = torch.searchsorted(edges, targets).sub_(1).clamp_(0, edges.shape[-1] - 2)
    before = edges.gather(2, below)
    return below + (targets - before) / (edges.gather(2, below + 1) - before)


def _interpolate(edges: Tensor, targets: Tensor) -> Tensor:
    """As `_bisect`, but faster on a CPU: numpy starts each search where the last one ended."""
    scale = np.arange(edges.shape[-1], dtype=np.float64)
    rows = zip(targets.flatten(0, 1).numpy(), edges.flatten(0, 1).numpy(), strict=True)
    return torch.from_numpy(np.stack([np.interp(*row, scale) for row in rows])).view_as(targets)

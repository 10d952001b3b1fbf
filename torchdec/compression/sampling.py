"""Drawing indices with probabilities proportional to size.

It inverts a cumulative sum at sorted points. `torch.multinomial` stops at 2²⁴ entries.
"""

from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchdec._devices import widest

# A cumulative sum is serial and slow. So a row is folded into this many layers, whose sum is
# vectorised, and a draw finds first its column and then its layer.
_LAYERS = 8
# On a CPU, columns and draws go this many at a time, which keeps temporaries in cache.
_SLAB = 1 << 14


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
    last = F.pad(x[:, full * width :], (0, (full + 1) * width - n))
    step = _SLAB if x.is_cpu else n + points.shape[2]

    # edges[..., c] is the mass before column c, in float64 so that a long row loses no small one.
    edges = x.new_empty(k, signs, width + 1, dtype=widest(x.device))
    edges[..., 0].zero_()
    for start in range(0, width, step):
        slab, top = body[..., start : start + step], last[:, start : start + step]
        totals = edges[..., start + 1 : start + 1 + step]
        totals[:, 0] = slab.clamp(min=0).sum(dim=1).add_(top.clamp(min=0))
        if signs == 2:
            totals[:, 1] = slab.clamp(max=0).sum(dim=1).add_(top.clamp(max=0)).neg_()
    norms = edges.cumsum_(dim=2)[..., -1:]
    positions = (_interpolate if x.is_cpu else _bisect)(edges, points * norms)
    parts = [_choose_layers(body, last, part) for part in positions.split(step, dim=2)]
    return norms[..., 0], torch.cat(parts, dim=2).clamp_(max=n - 1)


def _choose_layers(body: Tensor, last: Tensor, positions: Tensor) -> Tensor:
    """The indices of draws whose columns are known, and their places within those."""
    (k, full, width), signs = body.shape, positions.shape[1]
    # Only a part without mass, or with a NaN, has no position. Its norm then says so.
    columns = positions.nan_to_num_(0).long().clamp_(0, width - 1)
    shares = positions.sub_(columns).to(body.dtype)

    picks = columns.reshape(k, 1, -1)
    gathered = [body.gather(2, picks.expand(k, full, -1)), last[:, None].gather(2, picks)]
    drawn = torch.cat(gathered, dim=1).view(k, full + 1, signs, -1)
    drawn[:, :, 1:].neg_()
    running = drawn.clamp_(min=0).unbind(1)
    for before, layer in pairwise(running):
        layer.add_(before)
    layers = drawn[:, :-1].lt_(shares.mul_(running[-1])[:, None]).sum(dim=1)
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

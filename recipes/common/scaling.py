"""Scaling features by statistics of all sites' training examples.

Both functions give the scaled training and test features, the mean and the scale.
"""

import numpy as np
import torch
from scipy.sparse import csr_matrix
from torch import Tensor

from common.sites import Sites


def standardise(train: np.ndarray, test: np.ndarray, sites: Sites) -> tuple[Tensor, ...]:
    """A missing number counts as the mean. An image's pixels share one mean and one scale."""
    x, test_x = (torch.from_numpy(part).flatten(1) for part in (train, test))
    x, test_x = (t if t.is_floating_point() else t.float() for t in (x, test_x))

    def total(values: Tensor) -> Tensor:
        sums = sum(rows.double().nansum(dim=0) for rows in values.split(4096))
        return sites.sum(sums.sum() if train.ndim > 2 else sums)

    known = total(~x.isnan())
    mean = (total(x) / known.clamp(min=1)).to(x.dtype)
    x, test_x = ((t - mean).nan_to_num_() for t in (x, test_x))
    count = sites.sum(torch.tensor(x.numel() if train.ndim > 2 else len(x)))
    scale = (total(x.square()) / count).sqrt().to(x.dtype)
    scale = torch.where(scale > 1e-12 * mean.abs(), scale, 1)
    return *(t.div_(scale).float().contiguous() for t in (x, test_x)), mean, scale


def by_magnitude(train: csr_matrix, test: csr_matrix, sites: Sites) -> tuple:
    """Centring would fill the zeros, and a unit variance would blow up the rare features."""
    own = torch.from_numpy(abs(train).max(axis=0).toarray().ravel())
    scale = own
    for site in () if sites.all_local else range(sites.size):
        scale = scale.maximum(sites.sum(own * (site in sites.local)))
    scale = torch.where(scale > 10 * np.finfo(float).eps, scale, 1)
    scaled = (part.multiply(1 / scale.numpy()).tocsr().astype(np.float32) for part in (train, test))
    return *scaled, torch.zeros_like(scale), scale

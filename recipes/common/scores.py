"""A model's loss, accuracy and AUC over all sites' examples, from sums alone."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from common import models
from common.data import Data
from common.sites import Sites

# Histograms are refined until the AUC is certain to within this.
AUC_ERROR = 2e-4
_BITS = 4


def losses(logits: Tensor, y: Tensor) -> Tensor:
    """Each example's cross-entropy. A single logit stands for two classes."""
    if logits.shape[-1] == 1:
        return F.binary_cross_entropy_with_logits(logits[..., 0], y.to(logits), reduction="none")
    return F.cross_entropy(logits.flatten(0, -2), y.flatten(), reduction="none").view(y.shape)


def pooled(model: nn.Module, data: Data, with_auc: bool = False) -> dict[str, Any]:
    """The figures of the training examples, and of the test examples if there are any."""
    scores = {}
    for part, x, y in (("train", data.x, data.y), ("test", data.test_x, data.test_y)):
        figures = _figures(models.log_probabilities(model, x), y, data.sites, with_auc)
        scores |= {f"{part}_{name}": value for name, value in figures.items()}
    return scores


def by_site(model: nn.Module, data: Data) -> list[dict[str, Any]]:
    """The figures of each site's training examples."""
    logs, shards = models.log_probabilities(model, data.x), data.rows_by_site()
    own = [
        {"site": site, "examples": len(rows)} | _figures(logs[rows], data.y[rows], Sites(), True)
        for site, rows in enumerate(shards)
        if site in data.sites.local
    ]
    return data.sites.gather(own)


def auc(logs: Tensor, y: Tensor, sites: Sites) -> float | None:
    """From log-probabilities: the mean over the classes that occur, each against the rest."""
    classes = [1] if logs.shape[1] == 2 else range(logs.shape[1])
    areas = [_area(logs[:, each].abs(), y == each, sites) for each in classes]
    areas = [area for area in areas if area is not None]
    return sum(areas) / len(areas) if areas else None


def _figures(logs: Tensor, y: Tensor, sites: Sites, with_auc: bool) -> dict[str, Any]:
    own = [len(y), -logs.gather(1, y[:, None]).sum(), (logs.argmax(dim=1) == y).sum()]
    count, loss, right = sites.sum(torch.tensor(own, dtype=torch.float64)).tolist()
    if not count:
        return {}
    figures = {"loss": loss / count, "accuracy": right / count}
    return figures | {"auc": auc(logs, y, sites)} if with_auc else figures


def _area(surprise: Tensor, member: Tensor, sites: Sites) -> float | None:
    """The share of the pairs of a member and another example in which the member surprises less.

    A summed histogram orders all pairs but those within one bin. Each bin that has such pairs is
    then divided, until too few are left to matter. They count half, as ties do.
    """
    # The bits of floats that are not negative have the floats' order.
    keys = surprise.float().view(torch.int32).long()
    bins, count, won, pairs = torch.zeros_like(keys), 1, 0, None
    for shift in range(32 - _BITS, -1, -_BITS):
        bins = (bins << _BITS) + (keys >> shift) % 2**_BITS
        histogram = torch.bincount(2 * bins + member, minlength=2 * count << _BITS)
        others, members = sites.sum(histogram).view(count, -1, 2).unbind(dim=2)
        if not (pairs := pairs or int(others.sum() * members.sum())):
            return None
        won += int((others * (members.cumsum(dim=1) - members)).sum())
        tied = (others * members).flatten()
        if int(tied.sum()) <= (0 if sites.all_local else 2 * AUC_ERROR * pairs):
            break
        mixed = tied > 0
        stay, count = mixed[bins], int(mixed.sum())
        keys, member, bins = keys[stay], member[stay], mixed.cumsum(dim=0)[bins[stay]] - 1
    return (won + int(tied.sum()) / 2) / pairs

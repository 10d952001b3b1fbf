"""A linear model on features that stay in SciPy's sparse matrices."""

from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_matrix, hstack
from scipy.sparse.linalg import svds
from torch import Tensor, nn


class _Product(torch.autograd.Function):
    """`x @ weight.T`. torch's own sparse product would sort `x` anew for every gradient."""

    @staticmethod
    def forward(ctx: Any, x: csr_matrix, weight: Tensor) -> Tensor:
        ctx.x = x
        return torch.from_numpy(x @ weight.numpy(force=True).T).to(weight)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, torch.from_numpy(ctx.x.T @ grad.numpy(force=True)).to(grad).T


def linear(model: nn.Module, rows: list[csr_matrix]) -> Tensor:
    """The logits `[local nodes, rows, outputs]` of an `nn.Linear`, replicated or not."""
    weights = model.weight.view(len(rows), *model.weight.shape[-2:])
    products = [_Product.apply(x, weight) for x, weight in zip(rows, weights, strict=True)]
    return torch.stack(products) + model.bias.view(len(rows), 1, -1)


def largest_eigenvalue(x: csr_matrix) -> float:
    """Of `xᵀx`, once `x` has a column of ones for the bias."""
    x = hstack([x, np.ones((x.shape[0], 1))], format="csr", dtype=np.float64)
    if x.shape[0] == 1:
        return float(x.power(2).sum())
    # With a fixed start, all ranks get the same value.
    start = np.random.default_rng(0).random(min(x.shape))
    return float(svds(x, k=1, v0=start, return_singular_vectors=False)[0] ** 2)


def sample(x: csr_matrix, y: Tensor) -> tuple[Tensor, Tensor]:
    """As many random examples as fit in 40 MB when dense."""
    picks = np.random.default_rng(0).permutation(len(y))[: max(2, 10**7 // x.shape[1])]
    return torch.from_numpy(x[picks].toarray()), y[picks]

"""The language benchmark's peers, as transcriptions of their papers.

Parameters have a leading axis for the nodes. Each peer's `traffic` is what all nodes would send,
as a share of all-reduce's bytes, with scales, indices and torchdec's headers.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import scipy.fft
import torch
from torch import Tensor

HEADER_BITS, SCALE_BITS, TILE = 96, 16, 64
# The four levels with the least error on normal entries, from Max's table I.
LEVELS = torch.tensor([-1.510, -0.4528, 0.4528, 1.510])


def mean_over_nodes(x: Tensor) -> Tensor:
    return x.mean(dim=0, keepdim=True)


def reduced(bits: float, params: list[Tensor]) -> float:
    """The traffic of a message that is summed on its way: each node sends about two."""
    return (bits + len(params[0]) * HEADER_BITS / 2) / (32 * sum(p[0].numel() for p in params))


def gathered(bits: float, params: list[Tensor]) -> float:
    """That of a sparse message, which each node sends to all others."""
    return len(params[0]) * (bits + HEADER_BITS) / (64 * sum(p[0].numel() for p in params))


def tiles(x: Tensor) -> Tensor:
    """A view of a contiguous `[nodes, …]` as `[nodes, down, across, height, width]`."""
    x = x.view(len(x), -1, x.shape[-1])
    height, width = (max(s for s in range(1, TILE + 1) if n % s == 0) for n in x.shape[1:])
    return x.unflatten(2, (-1, width)).unflatten(1, (-1, height)).transpose(2, 3)


def kept(size: int, density: float) -> int:
    return min(size, max(1, round(density * size)))


def largest(x: Tensor, density: float) -> Tensor:
    """Some tiles, with zeros for all but the largest entries of each."""
    flat = x.flatten(3)
    indices = flat.abs().topk(kept(flat.shape[3], density), sorted=False).indices
    return torch.zeros_like(flat).scatter_(3, indices, flat.gather(3, indices)).view(x.shape)


def density_for(traffic: float, value_bits: int, params: list[Tensor]) -> tuple[float, float]:
    """The most that fits, and its traffic. Indices get the fewest bits that any code could take."""

    def cost(density: float) -> float:
        bits = 0.0
        for _, down, across, height, width in (tiles(p).shape for p in params):
            k = kept(height * width, density)
            bits += down * across * (math.log2(math.comb(height * width, k)) + k * value_bits)
        return gathered(bits + SCALE_BITS * len(params), params)

    ladder = [0.98**power for power in range(450)]
    density = next((each for each in ladder if cost(each) <= traffic), ladder[-1])
    return density, cost(density)


def two_bits(x: Tensor) -> Tensor:
    """The nearest of four levels, at each node's own scale."""
    unit = x.flatten(1).square().mean(1).sqrt().view(-1, *[1] * (x.dim() - 1)) + 1e-30
    return unit * LEVELS[torch.bucketize(x / unit, (LEVELS[1:] + LEVELS[:-1]) / 2)]


def two_bits_of_sparse(x: Tensor) -> Tensor:
    """A sign, and the mean size of the entries on its side of their mean size."""
    size, sent = x.flatten(1).abs(), x.flatten(1) != 0
    large = size > size.sum(1, True) / sent.sum(1, True)
    halves = (
        half * (size * half).sum(1, True) / half.sum(1, True) for half in (large, sent ^ large)
    )
    return x.sign() * sum(half.nan_to_num() for half in halves).view(x.shape)


def mean_over_senders(x: Tensor) -> Tensor:
    return x.sum(0, True) / (x != 0).sum(0, True).clamp(min=1)


class DiLoCo:
    """Douillard et al. With the outer rate 1 and no momentum, it is local SGD."""

    def __init__(
        self,
        params: list[Tensor],
        mean: Callable[[Tensor], Tensor] = mean_over_nodes,
        every: int = 1,
        outer_lr: float = 1.0,
        momentum: float = 0.0,
    ) -> None:
        """`params` have a leading axis for the local nodes, and `mean` is over all nodes."""
        self._params, self._every, self._mean, self._steps = params, every, mean, 0
        self._anchors = [param.detach().clone() for param in params]
        self._outer = torch.optim.SGD(self._anchors, outer_lr, momentum, nesterov=momentum > 0)
        self.traffic = reduced(32 * sum(p[0].numel() for p in params), params) / every

    @torch.no_grad()
    def __call__(self, *_: Any) -> None:
        self._steps += 1
        if self._steps % self._every:
            return
        means = self._means(torch._foreach_sub(self._anchors, self._params))
        for anchor, mean in zip(self._anchors, means, strict=True):
            anchor.grad = mean.expand_as(anchor).contiguous()
        self._outer.step()
        torch._foreach_copy_(self._params, self._anchors)

    def _means(self, differences: list[Tensor]) -> Iterable[Tensor]:
        joined = torch.cat([d.flatten(1) for d in differences], dim=1)
        means = self._mean(joined).split([d[0].numel() for d in differences], 1)
        return (mean.unflatten(1, d.shape[1:]) for mean, d in zip(means, differences, strict=True))


class MuLoCo(DiLoCo):
    """Thérien et al.: DiLoCo around Muon, in two bits on the way to the sum and back."""

    def __init__(self, params: list[Tensor], traffic: float, **outer: float) -> None:
        share = reduced(sum(2 * p[0].numel() + SCALE_BITS for p in params), params)
        super().__init__(params, every=math.ceil(share / traffic), **outer)
        self.traffic, self._errors = share / self._every, list(map(torch.zeros_like, params))

    def _means(self, differences: list[Tensor]) -> Iterable[Tensor]:
        for error, difference in zip(self._errors, differences, strict=True):
            error.sub_(sent := two_bits(error.mul_(0.9).add_(difference)))
            yield two_bits(mean_over_nodes(sent))


class SparseLoCo(DiLoCo):
    """Sarfi et al.: the largest entries of a fading error, in two bits, and no outer momentum.

    The paper divides each entry by the number of nodes, and its authors' code `by_senders`.
    """

    def __init__(
        self,
        params: list[Tensor],
        traffic: float,
        every: int,
        outer_lr: float,
        fading: float,
        by_senders: bool,
    ) -> None:
        super().__init__(
            params, mean_over_senders if by_senders else mean_over_nodes, every, outer_lr
        )
        self._density, share = density_for(traffic * every, 2, params)
        self.traffic, self._fading = share / every, fading
        self._errors = list(map(torch.zeros_like, params))

    def _means(self, differences: list[Tensor]) -> Iterable[Tensor]:
        for error, difference in zip(self._errors, differences, strict=True):
            error.mul_(self._fading).add_(difference)
            sent = torch.empty_like(error)
            tiles(sent).copy_(two_bits_of_sparse(largest(tiles(error), self._density)))
            error.sub_(sent)
            yield self._mean(sent)


@cache
def _dct(size: int) -> Tensor:
    return torch.from_numpy(scipy.fft.dct(torch.eye(size).numpy(), axis=0, norm="ortho"))


class DeMo:
    """Peng, Quesnelle and Kingma: the sign of the momenta's strongest frequencies, sent in 16 bits.

    It replaces the gradients of plain SGD. The share `removed` of a message leaves the momentum.
    """

    def __init__(self, params: list[Tensor], traffic: float, fading: float, removed: float) -> None:
        self._density, self.traffic = density_for(traffic, 16, params)
        self._momenta = {param: torch.zeros_like(param) for param in params}
        self._fading, self._removed = fading, removed

    @torch.no_grad()
    def __call__(self, *_: Any) -> None:
        for param, momentum in self._momenta.items():
            own = tiles(momentum.mul_(self._fading).add_(param.grad))
            left, right = map(_dct, own.shape[3:])
            sent = largest(left @ own @ right.T, self._density)
            own.sub_(left.T @ sent @ right, alpha=self._removed)
            param.grad = torch.empty_like(param)
            tiles(param.grad).copy_((left.T @ mean_over_senders(sent) @ right).sign())


class PowerSGD:
    """Vogels, Karimireddy and Jaggi, with error feedback and a warm start, as DDP's hook has it."""

    def __init__(self, params: list[Tensor], rank: int) -> None:
        self._params = params
        self._errors = {p: torch.zeros_like(p) for p in params if p.dim() == 3}
        self._right = {p: torch.randn(p.shape[2], rank) for p in self._errors}
        sent = (rank * sum(p.shape[1:]) if p.dim() == 3 else p[0].numel() for p in params)
        self.traffic = reduced(32 * sum(sent), params)

    @torch.no_grad()
    def __call__(self, *_: Any) -> None:
        for param in self._params:
            if param not in self._errors:
                param.grad.copy_(mean_over_nodes(param.grad))
                continue
            matrices = self._errors[param].add_(param.grad)
            mean = matrices.mean(dim=0)
            left = torch.linalg.qr(mean @ self._right[param]).Q
            self._right[param] = mean.T @ left
            matrices.sub_(param.grad.copy_(left @ self._right[param].T))


class Muon(torch.optim.Optimizer):
    """`torch.optim.Muon` with its defaults, for matrices that may have an axis of nodes."""

    def __init__(self, params: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(params, {"lr": lr, "momentum": 0.95, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            lr, beta = group["lr"], group["momentum"]
            for param in group["params"]:
                buffer = self.state[param].setdefault("momentum_buffer", torch.zeros_like(param))
                direction = param.grad.lerp(buffer.lerp_(param.grad, 1 - beta), beta)
                rows, columns = param.shape[-2:]
                param.mul_(1 - lr * group["weight_decay"])
                param.sub_(_orthogonal(direction), alpha=lr * max(1, rows / columns) ** 0.5)


def _orthogonal(x: Tensor) -> Tensor:
    """Five steps of Jordan's Newton–Schulz iteration."""
    if x.shape[-2] > x.shape[-1]:
        return _orthogonal(x.mT).mT
    x = x / x.norm(dim=(-2, -1), keepdim=True).clamp(min=1e-7)
    for _ in range(5):
        gram = x @ x.mT
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
    return x

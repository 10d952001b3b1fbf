"""The nodes' measures, as oracles of the barycenter's dual problem.

Both kinds have `like`, shaped like the result; each measure's total `mass`; and the entropy's
weight `reg`, which `blurred()` raises to a thousandth of the cost's range. `reply` is the
conjugate's gradient, a point of the simplex for each node: exact, or from a batch.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchdec.convex.wasserstein.kernel import Kernel


class Histograms:
    """Masses on the barycenter's own bins, which may form a grid."""

    def __init__(self, histograms: Any, cost: Any, reg: float) -> None:
        given = torch.as_tensor(histograms).detach()
        given = given if given.is_floating_point() else given.double()
        if given.dim() < 2 or not given.numel():
            raise ValueError(
                f"histograms must be [local nodes, bins] or [local nodes, height, width], and not "
                f"empty, but have the shape {list(given.shape)}."
            )
        rows = given.flatten(1).double()
        for flaw, found in (
            ("is not finite", ~rows.isfinite().all(dim=1)),
            ("has a negative bin", (rows < 0).any(dim=1)),
            ("is empty: all of its bins are zero", rows.sum(dim=1) == 0),
        ):
            if found.any():
                raise ValueError(f"histogram {int(found.int().argmax())} {flaw}.")
        self._costs = [c.to(rows) for c in _axis_costs(cost, given.shape[1:])]
        self._kernel = Kernel(self._costs, reg)
        self._masses, self.reg = rows / rows.sum(dim=1, keepdim=True), reg
        self.like, self.mass = given, rows.sum(dim=1).tolist()

    def blurred(self) -> "Histograms":
        spread = sum(float(cost.max() - cost.min()) for cost in self._costs)
        return Histograms(self.like, self._costs, max(self.reg, spread / 1000))

    def reply(
        self, potentials: Tensor, batch: int | None, draws: Sequence[torch.Generator]
    ) -> Tensor:
        if batch is None:
            return self._kernel.reply(potentials, self._masses)
        points = [torch.rand(batch, generator=draw, dtype=torch.float64) for draw in draws]
        edges = self._masses.cumsum(dim=1)
        bins = torch.searchsorted(edges, torch.stack(points).to(edges) * edges[:, -1:], right=True)
        if len(self._kernel.shape) == 1 and batch < len(edges[0]):
            return _mean_softmax(potentials, self._kernel.rows(bins), self.reg)
        shares = edges.new_full(bins.shape, 1 / batch)
        return self._kernel.reply(potentials, torch.zeros_like(edges).scatter_add_(1, bins, shares))


class Samplers:
    """Measures of mass 1 that can only be sampled."""

    def __init__(self, samplers: Sequence[Callable[..., Tensor]], cost: Any, reg: float) -> None:
        if not callable(cost):
            raise ValueError(
                "with samplers, cost must be a function from a batch of points to their "
                "[batch, bins] costs."
            )
        self._samplers, self._cost, self.reg = samplers, cost, reg
        costs = self._costs(64, [torch.Generator().manual_seed(0) for _ in samplers])
        self.like, self.mass = costs[:, 0], [1.0] * len(samplers)
        self._spread = float(costs.max() - costs.min())

    def blurred(self) -> "Samplers":
        return Samplers(self._samplers, self._cost, max(self.reg, self._spread / 1000))

    def reply(
        self, potentials: Tensor, batch: int | None, draws: Sequence[torch.Generator]
    ) -> Tensor:
        if batch is None:
            raise ValueError("a measure that can only be sampled needs batch=, such as 10.")
        return _mean_softmax(potentials, self._costs(batch, draws), self.reg)

    def _costs(self, batch: int, draws: Sequence[torch.Generator]) -> Tensor:
        pairs = zip(self._samplers, draws, strict=True)
        costs = torch.stack(
            [torch.as_tensor(self._cost(sampler(batch, draw))) for sampler, draw in pairs]
        )
        if costs.dim() != 3 or costs.shape[1] != batch or not costs.isfinite().all():
            raise ValueError(
                f"for {batch} points, cost must give a finite [{batch}, bins] tensor, but gave one "
                f"of shape {list(costs.shape[1:])}."
            )
        return costs.detach() if costs.is_floating_point() else costs.double()


Measures: TypeAlias = Histograms | Samplers


def _mean_softmax(potentials: Tensor, costs: Tensor, reg: float) -> Tensor:
    return ((potentials[:, None] - costs) / reg).softmax(dim=2).mean(dim=1)


def _axis_costs(cost: Any, shape: torch.Size) -> list[Tensor]:
    if cost is None:
        axes = [torch.arange(n, dtype=torch.float64) / max(max(shape) - 1, 1) for n in shape]
        return [(axis[:, None] - axis) ** 2 for axis in axes]
    if callable(cost):
        raise ValueError("a cost that is a function goes with samplers. Give histograms a matrix.")
    by_axis = isinstance(cost, list | tuple) and all(getattr(c, "ndim", 0) == 2 for c in cost)
    costs = [torch.as_tensor(c).detach() for c in (cost if by_axis else [cost])]
    wanted = [[n, n] for n in (shape if len(costs) > 1 else [shape.numel()])]
    if (shapes := [list(c.shape) for c in costs]) != wanted:
        raise ValueError(
            f"the cost has the shape {', '.join(map(str, shapes))}, but histograms of shape "
            f"{list(shape)} need {', '.join(map(str, wanted))}."
        )
    if not all(c.isfinite().all() for c in costs):
        raise ValueError("the cost must be finite. For a forbidden move, use a large number.")
    return costs

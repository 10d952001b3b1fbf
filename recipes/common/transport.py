"""Running `barycenter` beside a centralized solution."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torchdec
from common.plots import Curve


def centralized(histograms: Tensor, blur: Callable[[Tensor], Tensor], steps: int) -> Tensor:
    """The barycenter by iterated Bregman projections. `blur` multiplies by `exp(−cost/reg)`."""
    scaling = torch.ones_like(histograms)
    for _ in range(steps):
        arrivals = blur(histograms / blur(scaling))
        result = (scaling * arrivals).log().mean(dim=0).exp()
        scaling = result / arrivals
    return result


def traced(
    histograms: Tensor,
    cost: Tensor | None,
    reg: float,
    truth: Tensor,
    topology: str,
    **options: Any,
) -> tuple[Tensor, Curve]:
    """The simulated nodes' barycenters, and the worst one's L1 error along the way."""
    network = torchdec.simulate(topology, len(histograms))
    curve = Curve(network)

    def measure(step: int, barycenters: Tensor) -> None:
        if step % 10 == 0 or step == options["steps"]:
            curve.add((barycenters - truth).abs().flatten(1).sum(dim=1).max())

    # The curve shows how far the nodes are from agreeing, so no warning is needed.
    options |= {"network": network, "callback": measure, "tolerance": 2}
    return torchdec.barycenter(histograms.float(), cost, reg, **options), curve

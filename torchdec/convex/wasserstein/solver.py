"""The barycenter's arguments, checks and progress."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchdec import _checks
from torchdec.compression import Compressor
from torchdec.convex.wasserstein.measures import Histograms, Measures, Samplers
from torchdec.convex.wasserstein.runs import Runs
from torchdec.network import Communicator, Network, NetworkLike, communicator_of, connect, simulate


def barycenter(
    histograms: Any,
    cost: Any,
    reg: float,
    *,
    network: NetworkLike = "ring",
    steps: int = 5000,
    batch: int | None = None,
    compressor: Compressor | None = None,
    tolerance: float = 0.1,
    callback: Callable[[int, Tensor], object] | None = None,
    progress: bool | None = None,
) -> Tensor:
    """The histogram that is closest to all nodes' measures, in regularised transport cost.

    It minimises `Σ_i W(q_i, p)`, where `W(q, p) = min ⟨C, π⟩ + reg · ⟨π, ln π⟩` over the plans `π`
    that move `q` to `p`. Each step is one round, and sends

        x(λ) = Σ_j q_j · softmax((λ − C_j) / reg)

    With the exact sum the method is `PDSTM`. With a batch or a compressor it is
    `QuantizedPrimalDual`. Either is restarted twice, with constants from a few replies.

    Args:
        histograms: `[k, n]`, a row for each local node, or `[k, height, width]` for images; all of
            one mass. Or a list of `k` samplers: `sampler(batch, generator)` returns that many
            points.
        cost: `[n, n]`, from an input's bins to the barycenter's. For a grid, a list with such a
            matrix for each axis, to be added up; or `None` for the squared distance, with the
            longest side as 1. Neither builds the full matrix. For samplers, a function from points
            to their `[batch, n]` costs.
        reg: The entropy's weight, in the cost's unit. Less gives a sharper result and needs more
            steps.
        network: A `Network`, or a fixed topology. Several rows are then simulated nodes.
        steps: The number of steps.
        batch: Estimate the sum from this many samples of the measure.
        compressor: An unbiased one. `PPS(samples, simplex=True)` sends indices alone.
        tolerance: Warn if a node ends further than this from the nodes' mean, in L1 and by share of
            the mass.
        callback: `callback(step, barycenters)` is called after every step.
        progress: Whether node 0 shows a progress bar. By default, once a second has passed.

    Returns:
        Each local node's barycenter, shaped like `histograms`, or `[k, n]` for samplers.

    Examples:
        >>> ends = torch.tensor([[1.0, 0, 0, 0, 0], [0, 0, 0, 0, 1.0]])
        >>> barycenter(ends, None, reg=0.02, steps=300, progress=False).round(decimals=1)
        tensor([[0.0000, 0.0000, 0.9000, 0.0000, 0.0000],
                [0.0000, 0.0000, 0.9000, 0.0000, 0.0000]])

    Reference:
        Pasechnyuk, Dvurechensky, Uribe, Gasnikov: Decentralised Convex Optimisation with
        Probability-Proportional-to-Size Quantization, section 6.
    """
    reg, steps = _checks.positive("reg", reg), _checks.whole("steps", steps)
    batch = None if batch is None else _checks.whole("batch", batch)
    tolerance = _checks.positive("tolerance", tolerance)
    measures = _measures(histograms, cost, reg)
    network = _network(network, measures.like)
    comm = communicator_of(network)
    mass = _common_mass(measures, comm, {"reg": str(reg), "steps": str(steps), "batch": str(batch)})

    estimates = Runs(measures, network, batch, compressor).estimates(steps)
    hidden = progress is False or 0 not in network.nodes
    bar = tqdm(estimates, "barycenter", steps, False, disable=hidden, delay=0 if progress else 1)
    for step, estimate in enumerate(bar, start=1):
        result = (mass * estimate).to(measures.like).view(measures.like.shape)
        if callback is not None:
            callback(step, result)
    _check_agreement(estimate, comm, tolerance)
    return result


def _measures(histograms: Any, cost: Any, reg: float) -> Measures:
    listed = [histograms] if callable(histograms) else histograms
    if isinstance(listed, list | tuple) and listed:
        if all(map(callable, listed)):
            return Samplers(listed, cost, reg)
        rows = [torch.as_tensor(row) for row in listed]
        if len({row.shape for row in rows}) > 1:
            raise ValueError("the histograms differ in shape. Give them all the same bins.")
        listed = torch.stack(rows)
    return Histograms(listed, cost, reg)


def _network(network: NetworkLike, like: Tensor) -> Network:
    if not isinstance(network, Network):
        rows = len(like)
        return simulate(network, rows) if rows > 1 else connect(network, device=like.device)
    if len(like) != len(network.nodes):
        raise ValueError(
            f"there are {len(like)} histograms for {len(network.nodes)} local nodes. Give one each."
        )
    return network


def _common_mass(measures: Measures, comm: Communicator, setup: dict[str, str]) -> float:
    setup |= {"their bins": str(list(measures.like.shape[1:]))}
    masses = [mass for part in comm.agree(setup, measures.mass, list[float]) for mass in part]
    low, high = min(masses), max(masses)
    if high - low > max(1e-4, 4 * torch.finfo(measures.like.dtype).eps) * high:
        raise ValueError(
            f"the histograms differ in mass: node {masses.index(low)} has {low:g}, and node "
            f"{masses.index(high)} has {high:g}. Divide each by its sum."
        )
    return sum(masses) / len(masses)


def _check_agreement(estimate: Tensor, comm: Communicator, tolerance: float) -> None:
    comm.collectives.average([mean := estimate.to(torch.float32, copy=True)])
    distances = comm.gather(float((estimate - mean).abs().sum(dim=1).max()), float)
    if (distance := max(distances.values())) > tolerance:
        warnings.warn(
            f"the nodes have not agreed: one is {distance:.2g} from their mean barycenter, in L1. "
            "Take more steps, a larger reg, or larger batches.",
            RuntimeWarning,
            stacklevel=3,
        )

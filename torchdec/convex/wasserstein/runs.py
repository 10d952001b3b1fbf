"""Choosing and running the dual methods for a barycenter."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchdec import _seeds
from torchdec.compression import Compressor, codec_of
from torchdec.convex.dual.base import DualOptimizer, multipliers_of
from torchdec.convex.dual.quantized import QuantizedPrimalDual
from torchdec.convex.dual.stm import PDSTM
from torchdec.convex.planned import Bound, State
from torchdec.convex.wasserstein.measures import Measures, Samplers
from torchdec.core import workspace_of
from torchdec.network import Network, communicator_of

# A method's answer is a mean over its whole run, and leans towards its start. So it runs thrice,
# each time from the last one's multipliers. These are the runs' shares of the steps.
_SHARES = (0.2, 0.2, 0.6)
# How far each noisy run is set to travel, relative to the multipliers' estimated norm. Tuned on
# Gaussians and on images.
_DISTANCES = (10.0, 2.0, 0.5)


class _Tuned(QuantizedPrimalDual):
    """Its `gradient_bound` is one of those distances, and is not the user's to raise."""

    def _check_bound(self, bound: Bound) -> None:
        pass


class Runs:
    """The dual problem, and the multipliers that the runs so far have reached."""

    def __init__(
        self, measures: Measures, network: Network, batch: int | None, compressor: Compressor | None
    ) -> None:
        self._measures, self._network, self._comm = measures, network, communicator_of(network)
        self._batch, self._compressor = batch, compressor
        self._exact = batch is None and compressor is None
        self._base = torch.zeros_like(measures.like.flatten(1), dtype=torch.float64)
        self._wire = torch.promote_types(measures.like.dtype, torch.float32)
        self._draws = self._generators("batch")
        self._norm = 0.0 if self._exact else self._estimate_norm()

    def estimates(self, steps: int) -> Iterator[Tensor]:
        """The local nodes' barycenters after each step."""
        lengths = [round(share * steps) for share in _SHARES[:-1]]
        earlier = None
        for length, distance in zip([*lengths, steps - sum(lengths)], _DISTANCES, strict=True):
            multipliers = torch.zeros_like(self._base, dtype=self._wire, requires_grad=True)
            optimizer = self._optimizer(multipliers, distance * self._norm)
            state = State(workspace_of(optimizer))
            for step in range(1, length + 1):
                # The reply is so sensitive to λ/reg that it needs the method's float64 point.
                multipliers.grad = self._reply(self._base + state.point).to(multipliers)
                optimizer.step()
                # A young run's mean is still noisy.
                trust = min(1.0, 3 * step / length)
                yield state.primal if earlier is None else torch.lerp(earlier, state.primal, trust)
            self._base = self._base + multipliers_of(optimizer)
            earlier = state.primal if length else earlier

    def _reply(self, potentials: Tensor) -> Tensor:
        return self._measures.reply(potentials, self._batch, self._draws)

    def _optimizer(self, multipliers: Tensor, bound: float) -> DualOptimizer:
        network = self._network
        replies = torch.stack([self._reply(self._base) for _ in range(1 if self._exact else 16)])
        peak = max(self._comm.gather(float(replies.mean(dim=0).max()), float).values())
        # The dual's curvature is at most 1/2, and at most the reply's largest bin, over reg.
        mu = self._measures.reg / min(0.5, 3 * peak)
        if self._exact:
            return PDSTM([multipliers], mu, network=network)
        if self._compressor is not None:
            codec, draws = codec_of(self._compressor), self._generators("trial", replies.device)
            replies = torch.stack([codec.decode(codec.encode(x, draws), x) for x in replies])
        sigma = math.sqrt(self._comm.mean(float(replies.var(dim=0).sum())))
        return _Tuned(
            [multipliers],
            mu,
            sigma=sigma,
            gradient_bound=bound,
            network=network,
            compressor=self._compressor,
        )

    def _estimate_norm(self) -> float:
        """The multipliers' norm, judged by those that move each measure to the nodes' mixture.

        The cost's range would be no guide: it is the same for near images and for far ones.
        """
        measures, potentials = self._measures.blurred(), self._base
        batch = 256 if isinstance(measures, Samplers) else None

        def reply() -> Tensor:
            return measures.reply(potentials, batch, self._generators("pilot")).clamp(min=1e-300)

        self._comm.collectives.average([mixture := reply().to(self._wire)])
        mixture = mixture.double().clamp(min=1e-300)
        for _ in range(50):  # Sinkhorn's iteration
            potentials = potentials + measures.reg * (mixture / reply()).log()
        centred = potentials - (mixture * potentials).sum(dim=1, keepdim=True)
        variance = self._comm.mean(float((mixture * centred**2).sum()))
        return max(math.sqrt(variance), measures.reg) / float(f"{mixture[0].norm():.3g}")

    def _generators(self, role: str, device: torch.device | str = "cpu") -> list[torch.Generator]:
        seeds = (_seeds.derive(self._comm.seed, role, node) for node in self._network.nodes)
        return [torch.Generator(device).manual_seed(seed) for seed in seeds]

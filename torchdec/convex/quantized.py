"""The fast gradient method that averages out the noise of quantized gradients."""

import math
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor

from torchdec import _checks
from torchdec.batching import BatchSchedule, relative_noise
from torchdec.compression import PPS, Cast, Compressor, TopK
from torchdec.convex.planned import Bound, BudgetWithBits, PlannedOptimizer, State
from torchdec.core import Constant, GrowthWatch, Params, constants, raise_L
from torchdec.exchange import GossipReducer, QuantizedReducer, Reducer, open_gossip
from torchdec.network import Communicator, NetworkLike
from torchdec.transport import HEADER_BYTES


@dataclass
class Quantization:
    """A compressor, and how its samples and the oracle's batches grow."""

    compressor: Compressor | None
    schedule: BatchSchedule | None
    _plain_bytes = math.inf

    def __post_init__(self) -> None:
        if isinstance(self.compressor, TopK):
            raise ValueError(
                "TopK is biased, and this method only averages out noise. Use PPS, RandK, "
                "Dithering, Int8 or Cast."
            )
        if not isinstance(self.schedule, BatchSchedule | None):
            raise ValueError(f"schedule must be a BatchSchedule, but is {self.schedule!r:.80}.")
        if self.schedule is not None and self.schedule.samples is not None:
            if not isinstance(self.compressor, PPS | None):
                raise ValueError(f"the schedule sets PPS's samples, but got {self.compressor}.")
            self.compressor = self.compressor or PPS(self.schedule.samples[0])

    def budget(self, reducer: Reducer) -> BudgetWithBits | None:
        """It also measures PPS's messages, which `prepare` relies on."""
        if isinstance(self.compressor, PPS):
            self._measure(cast(QuantizedReducer, reducer))
        if (schedule := self.schedule) is None:
            return None
        budget = BudgetWithBits(len(schedule), sum(schedule), len(schedule))
        payload = len(schedule) * min(reducer.round_bytes, self._plain_bytes)
        if schedule.samples is not None:
            payload = sum(min(self._bytes(M), self._plain_bytes) for M in schedule.samples)
        messages = int(reducer.comm.messages(reducer.comm.graphs[0]).sum())
        budget.bits = 8 * messages * int(payload + len(schedule) * HEADER_BYTES)
        return budget

    def prepare(self, reducer: Reducer, step: int) -> QuantizedReducer:
        """Set the exchange up for that step: with PPS, unless the plain vector is as short."""
        quantized, compressor = cast(QuantizedReducer, reducer), self.compressor
        if isinstance(compressor, PPS):
            length = self._given_bytes
            if self.schedule is not None and (samples := self.schedule.samples) is not None:
                compressor = self._drawing(count := samples[min(step, len(samples) - 1)])
                length = self._bytes(count)
            plain = Cast(reducer.wire.like.dtype)
            quantized.use(compressor if length < self._plain_bytes else plain)
        return quantized

    def shrinkage(self, step: int) -> float:
        """A step's noise, relative to the first step's."""
        schedule = self.schedule
        # A compressor that stays as it is may be the source of all the noise.
        if not schedule or (schedule.samples is None and self.compressor is not None):
            return 1.0
        return relative_noise(schedule, min(step, len(schedule) - 1))

    def describe(self) -> Any:
        return self.schedule and (self.schedule, sum(self.schedule.samples or ()))

    def _drawing(self, samples: int) -> PPS:
        return replace(cast(PPS, self.compressor), samples=samples, fraction=None)

    def _measure(self, reducer: QuantizedReducer) -> None:
        self._given_bytes, self._lengths = reducer.round_bytes, []
        if reducer.comm.size > 1:  # A node alone sends nothing either way.
            self._plain_bytes = reducer.width * reducer.wire.like.itemsize
        for count in range(1, 10) if self.schedule and self.schedule.samples else ():
            reducer.use(self._drawing(count))
            self._lengths.append(reducer.round_bytes)
        reducer.use(cast(PPS, self.compressor))

    def _bytes(self, samples: int) -> int:
        """Eight more samples always add the same whole bytes, so nine messages tell all lengths."""
        eights, rest = divmod(samples - 1, 8)
        return self._lengths[rest] + eights * (self._lengths[8] - self._lengths[0])


def fast_gradient_step(
    s: State, memory: dict[str, float], g: Tensor, t: int, L: float, noise: float
) -> Tensor:
    """Take the gradient of step `t` into the answer `s.x`, and return the next point.

    `noise` is `σ/R`. The method starts from `s.start`.
    """
    alpha = (t + 1) / math.sqrt(8)
    beta = max(memory.get("beta", 0), L + noise * (t + 2) ** 1.5 / (2**0.25 * math.sqrt(3)))
    before, memory["beta"] = memory.get("beta", beta), beta

    s.total = s.total + alpha * g
    s.x = torch.lerp(s.x, s.start - s.total / before, 2 / (t + 2))
    return torch.lerp(s.x, s.start - s.total / beta, 2 / (t + 3))


class QuantizedPrimal(PlannedOptimizer):
    """An accelerated method for smooth convex losses, whose gradients travel quantized.

    Every node compresses its gradient at `y`, and all step along the mean `G`. With
    `α_t = (t + 1)/√8`, `τ_t = 2/(t + 3)` and `β_t = L + (σ/R)(t + 2)^{3/2} / (2^{1/4}√3)`:

        z = x₀ − Σ α_i G_i / β_t;   y = τz + (1 − τ)x;   x = τ(z − α_{t+1} G/β_t) + (1 − τ)x

    The parameters hold `y`, and `solution()` shows `x`. After `T` steps its error is about
    `LR²/T² + σR/√T`, or `LR²/T²` alone if the samples grow with `t`.

    Args:
        params: A module or parameters.
        L: The smoothness of this node's loss. The largest holds for all.
        sigma: Bounds the standard deviation of `G` in the first step, from the batch and the
            compressor together.
        radius: `R`, a bound on the distance from the start to the solution. Too small a one
            shortens the steps, and a warning says if the answer gets twice as far.
        network: One node, or the complete graph. For others, use `QuantizedPrimalDual`.
        compressor: An unbiased one, such as `PPS`. The plain vector goes in the place of a message
            of PPS that would be no shorter.
        schedule: From `BatchSchedule.pasechnyuk`. It sets PPS's samples in each step, and the
            run's length; `schedule[optimizer.steps]` is the next batch. Further steps keep its last
            samples, and expect its last batch.

    Attributes:
        budget: With a schedule, its `steps`, `gradients`, `rounds` and `bits`.
        done: Whether the schedule's steps have been taken.

    Examples:
        >>> x = torch.zeros(5, requires_grad=True)
        >>> optimizer = QuantizedPrimal([x], L=1.0, sigma=1.0, radius=3.0, compressor=PPS(2))
        >>> for _ in range(300):
        ...     optimizer.zero_grad()
        ...     ((x - 1).square().sum() / 2).backward()
        ...     optimizer.step()
        >>> with optimizer.solution():
        ...     print(bool((x - 1).abs().max() < 0.05))
        True

    Reference:
        Pasechnyuk, Dvurechensky, Uribe, Gasnikov: Decentralised Convex Optimisation with
        Probability-Proportional-to-Size Quantization, Algorithm 1.
    """

    _FEATURES = "a method for fixed graphs", "a method for agreement alone"
    _OPEN_ENDED = True

    def __init__(
        self,
        params: Params,
        L: Constant,
        *,
        sigma: float,
        radius: float,
        network: NetworkLike = "complete",
        compressor: Compressor | None = None,
        schedule: BatchSchedule | None = None,
    ) -> None:
        self._noise = _checks.non_negative("sigma", sigma) / _checks.positive("radius", radius)
        self._wire = wire = Quantization(compressor, schedule)
        given = {"L": constants.positive("L", L, network)}
        settings = {"sigma": sigma, "radius": radius, "schedule": wire.describe()}
        super().__init__(params, network, given, settings, wire.compressor)
        self.schedule, self.budget = schedule, wire.budget(self._space.reducer)
        self._bound = Bound("radius", radius, 2 * radius) if sigma else None
        self._growth = GrowthWatch(self._space, max(self._constants["L"]), raise_L)

    def update(self, x: Tensor, grad: Tensor) -> Tensor:
        t, L = self.steps, max(self._constants["L"])
        mean = self._wire.prepare(self._space.reducer, t).mean(grad)
        noise = self._noise * self._wire.shrinkage(t)
        return fast_gradient_step(self._state, self.memory, mean, t, L, noise)

    def _answer(self) -> Tensor:
        like = self._space.layout.like
        return self._state.x.to(like, copy=True) if self.steps else super()._answer()

    def _bounded(self, s: State) -> tuple[str, Tensor]:
        return "the answer's distance from the start", s.x - s.start

    def _open(self, channel: str, comm: Communicator, like: Tensor) -> GossipReducer:
        if not (comm.topology.chi < 1 + 1e-6 and abs(comm.topology.lambda_max - 1) < 1e-6):
            raise ValueError(
                "QuantizedPrimal needs the mean of all nodes' gradients in each step. Use the "
                "complete graph with equal weights, or QuantizedPrimalDual."
            )
        return open_gossip(comm, like, self._compressor, quantized=True)

"""Batch sizes that make a stochastic gradient good enough, and a sampler that follows them."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import overload

import torch
from torch.utils.data import Sampler

from torchdec import _checks, _seeds
from torchdec.coefficients import Coefficients

# A batch is a list of Python integers, and this many take gigabytes.
_MAX_BATCH = 10**8


class BatchSchedule(Sequence[int]):
    """The batch size of each step: your own, or a paper's formula through a class method.

    In the formulas, `sigma²` bounds `E‖∇f(x, ξ) − ∇f(x)‖²` for one example, and `eps` is the
    wanted error in the loss. They are pessimistic, so each also takes:

    - `scale`, which multiplies the sizes;
    - `nodes`, which divides them, since the nodes' noise averages out;
    - `cap`, the largest size.

    Attributes:
        samples: For `pasechnyuk`, the `M` of PPS at each step. Otherwise `None`.

    Examples:
        >>> list(BatchSchedule.bstm(L=1.0, mu=0.0, sigma=1.0, eps=0.5, steps=4, beta=0.05))
        [9, 15, 20, 25]
    """

    def __init__(self, sizes: Iterable[int]) -> None:
        self._sizes = tuple(_checks.whole("a batch size", size) for size in sizes)
        self.samples: tuple[int, ...] | None = None
        # With samples: the variances of one example and of one sample.
        self._variances = (1.0, 0.0)

    @classmethod
    def bstm(
        cls,
        *,
        L: float,
        mu: float = 0.0,
        sigma: float,
        eps: float,
        steps: int,
        beta: float = 0.05,
        scale: float = 1.0,
        nodes: int = 1,
        cap: int | None = None,
    ) -> "BatchSchedule":
        """`⌈σ² γ_k ln(steps/β) / ε⌉`, where `γ_k` is STM's step and `β` the chance of failing.

        Equation (10) of Dvinskikh and Gasnikov: Decentralized and Parallel Primal and Dual
        Accelerated Methods for Stochastic Convex Programming Problems.
        """
        k = Coefficients.first(*_checks.curvature(L, mu))
        steps = _checks.whole("steps", steps)
        factor = _noise(sigma, eps) * math.log(steps / _checks.proper_fraction("beta", beta))
        sizes = []
        for _ in range(steps):
            sizes.append(factor * k.gamma)
            k = k.next()
        return cls(round_up(sizes, scale, nodes, cap))

    @classmethod
    def rogozin(
        cls,
        *,
        L: float,
        mu: float,
        sigma: float,
        eps: float,
        steps: int,
        scale: float = 1.0,
        nodes: int = 1,
        cap: int | None = None,
    ) -> "BatchSchedule":
        """The constant `⌈2σ² / (ε √(Lμ))⌉`, for an error of `eps` on average. It needs `mu > 0`.

        Theorem 15 of Rogozin: Decentralized Optimization over Time-Varying Networks.
        """
        L, mu = _checks.curvature(L, _checks.positive("mu", mu))
        size = 2 * _noise(sigma, eps) / math.sqrt(L * mu)
        return cls(round_up([size] * _checks.whole("steps", steps), scale, nodes, cap))

    @classmethod
    def pasechnyuk(
        cls,
        *,
        sigma: float,
        dimension: int,
        l1_bound: float,
        steps: int | None = None,
        radius: float | None = None,
        batch: int | None = None,
        samples: int | None = None,
        eps: float | None = None,
        L: float | None = None,
        beta: float = 0.05,
        scale: float = 1.0,
        nodes: int = 1,
        cap: int | None = None,
    ) -> "BatchSchedule":
        """Batches `r_k`, and in `.samples` PPS's `M_k`, whose two kinds of noise are in balance.

        They are tied by `M = 2(1 − 1/n)B² r / (eσ²)`, where `n = dimension` and `B = l1_bound`
        bounds a gradient's 1-norm. Give one of:

        - `batch`, a constant `r`;
        - `samples`, a constant `M`;
        - `eps` with `L`, for the growing `r_k = 612 (1 + ln(5/β))² σ² α_k / (εL)`, where
          `α_k = (k + 1) / √8`.

        In the place of `steps`, give `eps`, `L` and `radius`, the distance `R` to the solution.
        The length is then the paper's: `√(3LR²/ε)` for growing batches, and for constant ones the
        larger of `√(12LR²/ε)` and `1200√2 (1 + ln(5/β))² σ²R² / (rε²)`. Here and in `r_k`, the
        paper has further terms, with a constant that it leaves open.

        Theorems 3 and 4 of Pasechnyuk, Dvurechensky, Uribe, Gasnikov: Decentralised Convex
        Optimisation with Probability-Proportional-to-Size Quantization. `scale` and `nodes` apply
        to both, also to a given `batch` or `samples`; `cap` limits `r` alone, and the length is
        then that for constant batches of this size.
        """
        if (steps is None) == (radius is None) or (steps is None and eps is None):
            raise ValueError("give either steps=, or radius= together with eps= and L=.")
        choices = 3 - [batch, samples, eps if radius is None else None].count(None)
        if choices > 1 or (radius is None and not choices) or (eps is None) != (L is None):
            raise ValueError("give exactly one of batch=, samples=, and eps= together with L=.")
        confidence = 1 + math.log(5 / _checks.proper_fraction("beta", beta))
        variance = _checks.non_negative("sigma", sigma) ** 2
        spread = 1 - 1 / _checks.whole("dimension", dimension, minimum=2)
        quantization = 2 * spread * _checks.positive("l1_bound", l1_bound) ** 2 / math.e
        # Both r and M are their own noise times a common precision.
        constant = None
        if batch is not None:
            constant = _checks.whole("batch", batch) / _checks.positive("sigma", sigma) ** 2
        elif samples is not None:
            constant = _checks.whole("samples", samples) / quantization
        if steps is None:
            highest = math.inf
            if cap is not None and variance:
                shared = _checks.whole("cap", cap) * _checks.whole("nodes", nodes)
                highest = shared / (_checks.positive("scale", scale) * variance)
            steps = _pasechnyuk_steps(eps, L, radius, confidence, constant, highest)
        steps = _checks.whole("steps", steps)
        if constant is not None:
            precisions = [constant] * steps
        else:
            unit = _growth(_checks.positive("eps", eps), _checks.positive("L", L), confidence)
            precisions = [unit * (k + 1) for k in range(steps)]
        schedule = cls(round_up([variance * p for p in precisions], scale, nodes, cap))
        schedule.samples = round_up([quantization * p for p in precisions], scale, nodes, None)
        schedule._variances = variance, quantization
        return schedule

    def __len__(self) -> int:
        return len(self._sizes)

    @overload
    def __getitem__(self, step: int) -> int: ...
    @overload
    def __getitem__(self, step: slice) -> Sequence[int]: ...
    def __getitem__(self, step: int | slice) -> int | Sequence[int]:
        return self._sizes[step]

    def __repr__(self) -> str:
        return f"BatchSchedule({len(self)} steps, {sum(self)} examples)"


def relative_noise(schedule: BatchSchedule, step: int) -> float:
    """The deviation of a step's gradient, from its batch and its samples, over the first's."""
    example, sample = schedule._variances  # noqa: SLF001
    samples = schedule.samples or schedule
    now, first = (example / schedule[t] + sample / samples[t] for t in (step, 0))
    return math.sqrt(now / first)


def check_length(steps: int) -> int:
    """Refuse a plan whose list of batches alone would take minutes to make."""
    if steps > 10**7:
        raise ValueError(f"these constants need {steps:.2g} steps. Raise eps.")
    return steps


def _pasechnyuk_steps(
    eps: float | None,
    L: float | None,
    radius: float | None,
    confidence: float,
    precision: float | None,
    highest: float,
) -> int:
    """The `T` of Theorems 3 and 4, for a constant `precision = r/σ²` or else a growing one.

    One that reaches the `highest` that a cap allows counts as constant.
    """
    eps, radius = _checks.positive("eps", eps), _checks.positive("radius", radius)
    L = _checks.positive("L", L)
    steps = radius * math.sqrt(3 * L / eps)
    if precision is not None or steps * _growth(eps, L, confidence) > highest:
        precision = min(precision or highest, highest)
        steps = max(2 * steps, 1200 * math.sqrt(2) * (confidence * radius / eps) ** 2 / precision)
    return check_length(math.ceil(steps))


def _growth(eps: float, L: float, confidence: float) -> float:
    """What `r/σ²` gains in each step of Theorem 4."""
    return 612 * confidence**2 / (eps * L * math.sqrt(8))


def _noise(sigma: float, eps: float) -> float:
    return _checks.non_negative("sigma", sigma) ** 2 / _checks.positive("eps", eps)


def round_up(sizes: list[float], scale: float, nodes: int, cap: int | None) -> tuple[int, ...]:
    # Shaving the last digits keeps 10.000000000000002 from becoming 11.
    factor = _checks.positive("scale", scale) / _checks.whole("nodes", nodes) * (1 - 1e-14)
    largest = math.inf if cap is None else _checks.whole("cap", cap)
    return tuple(max(1, math.ceil(min(size * factor, largest))) for size in sizes)


class ScheduledSampler(Sampler[list[int]]):
    """A `DataLoader`'s `batch_sampler` that gives one batch for each step of a schedule.

    Indices are drawn independently and with replacement, as the formulas assume, so a batch may
    be larger than the data. Batch `k` depends on the seed and on `k` alone: workers and
    prefetching change nothing, and a second pass repeats the first.

    Args:
        size: The number of examples on this node.
        schedule: A `BatchSchedule`, or any sequence of sizes.
        seed: By default drawn from torch's generator, and different on each rank.

    Examples:
        >>> from torch.utils.data import DataLoader
        >>> sampler = ScheduledSampler(3, BatchSchedule([1, 2, 5]))
        >>> [len(batch) for batch in DataLoader(torch.arange(3), batch_sampler=sampler)]
        [1, 2, 5]
    """

    def __init__(self, size: int, schedule: Sequence[int], *, seed: int | None = None) -> None:
        self._size = _checks.whole("size", size)
        self._schedule = BatchSchedule(schedule)
        if max(self._schedule, default=0) > _MAX_BATCH:
            raise ValueError(
                f"the schedule asks for a batch of {max(self._schedule):.3g} examples, and the "
                f"limit is {_MAX_BATCH:.0e}. Give it a cap, a smaller scale or a larger eps."
            )
        if seed is None:
            site = [os.environ["TORCHDEC_NODE"]] if "TORCHDEC_NODE" in os.environ else []
            seed = _seeds.derive(int(torch.randint(2**62, ())), os.environ.get("RANK"), *site)
        self._seed = _checks.whole("seed", seed, minimum=0)
        self._start = 0

    def __len__(self) -> int:
        return len(self._schedule) - self._start

    def __iter__(self) -> Iterator[list[int]]:
        for k in range(self._start, len(self._schedule)):
            generator = torch.Generator().manual_seed(_seeds.derive(self._seed, k))
            shape = (self._schedule[k],)
            yield torch.randint(self._size, shape, generator=generator, device="cpu").tolist()

    def state_dict(self, consumed: int) -> dict[str, int]:
        """What a resumed run needs, after `consumed` batches in all, such as `optimizer.steps`.

        The sampler cannot count them itself, because a `DataLoader` reads ahead.
        """
        return {"seed": self._seed, "consumed": self._check_position(consumed)}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        """Make every pass start at the first batch that was not consumed."""
        self._start = self._check_position(state_dict["consumed"])
        self._seed = state_dict.get("seed", self._seed)

    def _check_position(self, consumed: int) -> int:
        if _checks.whole("consumed", consumed, minimum=0) > len(self._schedule):
            raise ValueError(f"{consumed} batches consumed, of only {len(self._schedule)}.")
        return int(consumed)

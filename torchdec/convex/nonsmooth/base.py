"""The non-smooth problem: its constants, its subgradients and its feasible set."""

import math
import statistics
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchdec import _checks
from torchdec.consensus import check_prox, checked_result, describe_hook
from torchdec.convex.nonsmooth.search import POINTS, Search
from torchdec.convex.oracle import Oracle
from torchdec.convex.planned import Budget, PlannedOptimizer, State
from torchdec.core import Constant, Params, constants
from torchdec.network import NetworkLike
from torchdec.prox import Ball, Prox

Subgradient: TypeAlias = Callable[[Tensor], Tensor]
_MOVING = "was still on its way to the edge of"
# In radii: how far a search goes, and the least distance that counts as a move.
_REACH, _LEAST_MOVE = 100, 0.02
# At a steady pace, the run's second half covers half of the way or more. Of a mean over a path that
# has come to rest in the first half, it covers at most this share.
_LATE_SHARE = 1 / 3


class NonsmoothOptimizer(PlannedOptimizer):
    """A step is one exchange and many subgradients. Between steps the parameters hold the answer.

    A method implements `_advance`, and sets `budget`.
    """

    budget: Budget
    # An answer is a mean over its path, so a ball may hold it back from this share of its radius.
    _EDGE = 0.8

    def __init__(
        self,
        params: Params,
        network: NetworkLike,
        prox: Prox | None,
        lipschitz: Constant,
        radius: float,
        eps: float,
        mu: Constant,
        sigma: Constant,
        *,
        more: dict[str, list[float]] | None = None,
        **settings: Any,
    ) -> None:
        self._radius, self._eps = _checks.positive("radius", radius), _checks.positive("eps", eps)
        self._prox, self._ball = check_prox(prox), Ball(radius)
        given = {
            "lipschitz": constants.positive("lipschitz", lipschitz, network),
            "sigma": constants.non_negative("sigma", sigma, network),
            "mu": constants.non_negative("mu", mu, network),
        }
        settings |= {"radius": self._radius, "eps": self._eps, "prox": describe_hook(prox)}
        super().__init__(params, network, given | (more or {}), settings)
        # Each node's mean squared subgradient, and their root mean square.
        pairs = zip(self._constants["lipschitz"], self._constants["sigma"], strict=True)
        self._squares = [bound**2 + noise**2 for bound, noise in pairs]
        self._M, self._mu = math.sqrt(statistics.fmean(self._squares)), min(self._constants["mu"])
        # A subgradient beyond this is no accident of rounding or of noise.
        limits = 1.5 * torch.tensor(given["lipschitz"]) + 5 * torch.tensor(given["sigma"])
        self._limits: Tensor | None = limits.to(self._space.layout.like.device)

    def _advance(self, s: State, subgradient: Subgradient) -> Tensor:
        """Take step number `self.steps`, and return the answer so far, which was `s.point`."""
        raise NotImplementedError

    def _take_step(self, closure: Callable[[], Any] | None) -> Any:
        oracle, s = Oracle(self, closure), self._state
        with self._stepping():
            self._check_point()
            if not self.steps:
                s.point = self._project(s.start, 0.0)
            subgradient = partial(self._subgradient, oracle)
            answer = self._advance(s, subgradient)
            if self.steps == (self.budget.steps - 1) // 2:
                s.halfway = s.point
            where = self.steps + 1 == self.budget.steps and self._suspicion(answer)
            short = where and self._stops_short(answer, subgradient, where == _MOVING)
            self._show(answer)
        # A wrong Lipschitz bound also spoils the answer, and has had its own warning.
        if short and self._limits is not None:
            warnings.warn(
                f"the answer {where} the ball of radius={self._radius:g} around the start, "
                f"and further out the loss is lower by more than eps={self._eps:g}. Raise radius."
                + " If the ball is meant as a constraint, pass it as prox."
                * (self._prox is None),
                RuntimeWarning,
                stacklevel=1,
            )
        return oracle.loss

    def _suspicion(self, answer: Tensor) -> str | None:
        """Words for why the radius may have held the answer back. A search costs subgradients."""
        s, R = self._state, self._radius
        distance = float((way := answer - s.start)[0].norm())
        if distance > R * (self._EDGE if self._prox is None else 1.001):
            return "lies on the edge of" if self._prox is None else "lies outside"
        late = self._comm.mean(float(((answer - s.halfway) * way).sum()))
        return _MOVING if distance > _LEAST_MOVE * R and late > _LATE_SHARE * distance**2 else None

    def _stops_short(self, answer: Tensor, subgradient: Subgradient, inside: bool) -> bool:
        """Whether a point beyond the radius is provably better than the answer, by over `eps`.

        `inside` the ball it must be twice that, which no run with a true radius misses by.
        """
        start, R, gradients = self._state.start, self._radius, self.budget.gradients
        # Noisy subgradients are averaged, for at most twice the run's work.
        sigma = math.hypot(*self._constants["sigma"]) / self._comm.size
        most = min(self._comm.gather(gradients, int).values())
        samples = max(1, min(math.ceil((6 * sigma * R / self._eps) ** 2), most))
        points = POINTS if samples == 1 else min(POINTS, 2 * most // samples)

        def mean_subgradient(x: Tensor) -> Tensor:
            total = sum((subgradient(x) for _ in range(samples)), torch.zeros_like(x))
            # The loss need not be finite outside the ball. The search then ends.
            self._comm.collectives.average([total], finite=0)
            return total / samples

        prox: Prox = (lambda x, _: x) if self._prox is None else self._project
        noise = 3 * sigma / math.sqrt(samples)
        search = Search(mean_subgradient, noise, prox, self._comm, self._M)
        better = search.better_point(answer, (1 + inside) * self._eps, _REACH * R, points)
        return better is not None and bool((better - start)[0].norm() > R)

    def _subgradient(self, oracle: Oracle, x: Tensor) -> Tensor:
        oracle.evaluate({self._space.layout: x})
        return self._space.layout.gradient().double()

    def _project(self, x: Tensor, step: float) -> Tensor:
        if self._prox is None:
            return self._state.start + self._ball(x - self._state.start, step)
        x = x.to(self._space.layout.like)
        return checked_result(self._prox, self._prox(x, step), x).double()

    def _watch(self, g: Tensor) -> Tensor:
        """Warn, once, if a subgradient shows that the Lipschitz bound is wrong."""
        if self._limits is not None and (over := g.norm(dim=1) > self._limits).any():
            row, self._limits = int(over.int().argmax()), None
            node = self.network.nodes[row]
            warnings.warn(
                f"rank {node} has a subgradient of norm {g[row].norm():.3g}, far above "
                f"lipschitz={self._constants['lipschitz'][node]:g}, so the answer may miss eps. "
                "Raise lipschitz, or give noisy subgradients their sigma.",
                RuntimeWarning,
                stacklevel=1,
            )
        return g

    def _restarts(self) -> list[tuple[float, float]]:
        """The radius and the accuracy of each run.

        With strong convexity, an accuracy of `μR²/4` divides the radius by `√2`.
        """
        radius, runs = self._radius, []
        while (accuracy := self._mu * radius**2 / 4) > self._eps:
            runs.append((radius, accuracy))
            radius /= math.sqrt(2)
        return [*runs, (radius, self._eps)]


def locate(step: int, lengths: Sequence[int]) -> tuple[int, int]:
    """The run that a step belongs to, and its number there, from 0."""
    run = 0
    while step >= lengths[run]:
        run, step = run + 1, step - lengths[run]
    return run, step

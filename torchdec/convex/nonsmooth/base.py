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
from torchdec.convex.oracle import Oracle
from torchdec.convex.planned import Budget, PlannedOptimizer, State
from torchdec.core import Constant, Params, constants
from torchdec.network import NetworkLike
from torchdec.prox import Ball, Prox

Subgradient: TypeAlias = Callable[[Tensor], Tensor]


class NonsmoothOptimizer(PlannedOptimizer):
    """A step is one exchange and many subgradients. Between steps the parameters hold the answer.

    A method implements `_advance`, and sets `budget`.
    """

    budget: Budget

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
            self._show(self._advance(s, partial(self._subgradient, oracle)))
        return oracle.loss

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

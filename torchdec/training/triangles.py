"""The similar triangles method with known constants."""

import logging
import statistics
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdec.coefficients import Coefficients
from torchdec.consensus import CONTRACTION, Plan, bias_of
from torchdec.core import GrowthWatch, Workspace, apply_prox, raise_L
from torchdec.exchange import Channel
from torchdec.training import resonance

_log = logging.getLogger("torchdec")


class Triangles:
    """Its steps, on the nodes' largest `L` and smallest `mu`, or on their means."""

    def __init__(
        self,
        space: Workspace,
        plan: Plan,
        channel: Channel,
        constants: Mapping[str, list[float]],
        means: bool,
    ) -> None:
        self._space, self._plan, self._channel = space, plan, channel
        Ls, mus, self._repeats = constants["L"], constants["mu"], 1
        L, mu = (statistics.mean(Ls), statistics.mean(mus)) if means else (max(Ls), min(mus))
        if max(Ls) > L:
            # A stiff node's step amplifies disagreement by its own L over the mean.
            self._repeats = plan.repeats_for(CONTRACTION * L / max(Ls), space.exchange)
        space.memory = Coefficients.first(L, mu)._asdict()
        self._growth = GrowthWatch(space.comm, [max(L, Ls[n]) for n in space.comm.nodes], raise_L)

    def step(self, groups: Sequence[dict[str, Any]]) -> None:
        space, k = self._space, Coefficients.load(self._space.memory)
        u, x, y = points(space)
        g = space.layout.gradient([group["weight_decay"] for group in groups])
        self._growth.look(y, g)
        proxes, bias = [group["prox"] for group in groups], bias_of(self._channel)
        proximal = any(each is not None for each in proxes)
        prox = partial(
            apply_prox, layout=space.layout, proxes=proxes, steps=[k.gamma] * len(groups)
        )

        v = u + k.gamma * k.mu * (y - u) - k.gamma * g
        self._plan.repeats = self._repeats * resonance.extra_mixing(space)
        u = self._plan.then(prox if proximal else None, v, k.gamma, self._channel)
        x = torch.lerp(x, u, k.tau)
        k = k.next()
        if self._plan.may_resonate(space.comm.topology) and resonance.resonates(
            space, bias_of(self._channel) - bias, g.abs() + k.L * y.abs()
        ):
            _log.info("Exact's residual grows, so it restarts and mixes more from now on.")
            u, k = x.clone(), Coefficients.first(k.L, k.mu)
        y = torch.lerp(x, u, k.tau)

        space.memory.update(k._asdict(), u=u, x=x, y=y)
        space.layout.write(y)


def points(space: Workspace) -> tuple[Tensor, Tensor, Tensor]:
    """`u`, `x` and `y`. All three restart where the parameters are new, or set by the user."""
    y = space.layout.read()
    kept = y == space.vector("y")
    return torch.where(kept, space.vector("u"), y), torch.where(kept, space.vector("x"), y), y

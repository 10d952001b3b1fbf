"""The similar triangles method with known constants."""

import logging
import math
import statistics
from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from torchdec.coefficients import Coefficients
from torchdec.consensus import CONTRACTION, Plan, bias_of
from torchdec.core import Groups, GrowthWatch, Workspace, apply_prox, raise_L
from torchdec.exchange import channel_for, reducer_of
from torchdec.registry import AVERAGED, Entry, Kinds
from torchdec.training import resonance
from torchdec.training.options import Options

_log = logging.getLogger("torchdec")
# Rounding hides any closer agreement.
_CLOSEST = 1e-12


class Triangles:
    """The form with `L`: on the nodes' largest `L` and smallest `mu`, or on their `means`."""

    weighted = False

    def __init__(self, options: Options, means: bool) -> None:
        self.plan = Plan(
            options.consensus, options.penalty, options.compressor, known_constants=True
        )
        self.memory: dict[str, Kinds] = {"*": AVERAGED}
        self._means = means

    def settings(self, groups: Groups) -> dict[str, str]:
        return {"mean_constants": str(self._means)}

    def start(
        self, space: Workspace, groups: Groups, constants: Mapping[str, list[float]]
    ) -> dict[str, Entry]:
        self._space, self._channel = space, channel_for(space.reducer)
        Ls, mus = constants["L"], constants["mu"]
        L, mu = (statistics.mean(Ls), statistics.mean(mus)) if self._means else (max(Ls), min(mus))
        self._stiffest, self._known_repeats = max(Ls), dict[int, int]()
        self._repeats(Coefficients.first(L, mu))  # A hook that cannot do it is refused at once.
        space.memory = Coefficients.first(L, mu)._asdict()
        self._growth = GrowthWatch(space, [max(L, Ls[n]) for n in space.comm.nodes], raise_L)
        return {}

    def answer(self) -> list[Tensor]:
        return self._space.layout.by_slot(_points(self._space)[1])

    def step(self, optimizer: torch.optim.Optimizer) -> None:
        space, k, groups = (
            self._space,
            Coefficients.load(self._space.memory),
            optimizer.param_groups,
        )
        u, x, y = _points(space)
        g = space.layout.gradient([group["weight_decay"] for group in groups])
        self._growth.look(y, g)
        proxes, bias = [group["prox"] for group in groups], bias_of(self._channel)
        proximal = any(each is not None for each in proxes)
        prox = partial(
            apply_prox, layout=space.layout, proxes=proxes, steps=[k.gamma] * len(groups)
        )

        v = u + k.gamma * k.mu * (y - u) - k.gamma * g
        self.plan.repeats = self._repeats(k) * resonance.extra_mixing(space)
        u = self.plan.then(prox if proximal else None, v, k.gamma, self._channel)
        x = torch.lerp(x, u, k.tau)
        k = k.next()
        if self.plan.may_resonate(space.comm.topology) and resonance.resonates(
            space, bias_of(self._channel) - bias, g.abs() + k.L * y.abs()
        ):
            _log.info("Exact's residual grows, so it restarts and mixes more from now on.")
            u, k = x.clone(), Coefficients.first(k.L, k.mu)
        y = torch.lerp(x, u, k.tau)

        space.memory.update(k._asdict(), u=u, x=x, y=y)
        space.layout.write(y)

    def _repeats(self, k: Coefficients) -> int:
        """The calls of the hook that make a step on the mean constants sound.

        By Rogozin's Lemma 9, a disagreement costs its square times `Lmax²/μ`, and a step causes one
        of `γ Lmax` times the error. So it must shrink by `(μ/Lmax)²`. For `μ` this takes `1/(Lγ²)`,
        which falls from `L` to `μ` as the steps grow, and serves for `μ = 0` too.
        """
        if self._stiffest <= k.L:
            return 1
        contraction = max(CONTRACTION / (k.L * k.gamma**2 * self._stiffest) ** 2, _CLOSEST)
        power = max(1, math.ceil(math.log(contraction, CONTRACTION)))
        if power not in (known := self._known_repeats):
            known[power] = self.plan.repeats_for(CONTRACTION**power, reducer_of(self._channel))
        return known[power]


def _points(space: Workspace) -> tuple[Tensor, Tensor, Tensor]:
    """`u`, `x` and `y`. All three restart where the parameters are new, or set by the user."""
    y = space.layout.read()
    kept = y == space.vector("y")
    return torch.where(kept, space.vector("u"), y), torch.where(kept, space.vector("x"), y), y

"""The optimizers whose momentum can be shared, and how each steps without its own."""

import inspect
import math
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor

from torchdec import _streaming
from torchdec.core import Groups, local, sharded_like

# Where SGD's direct step would be more than so many times the user's, and so less stable, a
# momentum of the node's own spreads it.
_LONGEST = 1.5


class Habits(NamedTuple):
    """How a family's steps go with a shared momentum. The numbers are fitted to the benchmarks.

    Attributes:
        kept: A node keeps its momentum `β` to this power.
        shared: The share that it gets of the shared momentum.
        gain: Its steps are so many times the ratio of a node's update to the mean.
        most: But at most so many times `√m`, which is that ratio for pure noise.
    """

    kept: float
    shared: float
    gain: float
    most: float


class Family(Enum):
    ADAM = Habits(math.inf, 1.0, 1.45, 1.0)
    # Orthogonalizing one noisy gradient loses its signal, so Muon needs a momentum of its own.
    MUON = Habits(3.0, 0.35, 1.7, 1.5)
    # The mean of SGD's steps is as long as DDP's step already.
    SGD = Habits(math.inf, 0.5, 0.0, 0.0)


class Steps(NamedTuple):
    """What is known of the local steps.

    Attributes:
        families: Each group's, or `None` if its optimizer is not one that we know.
        momentum: The largest of the groups that are not Muon's.
        adaptive: Whether any group has Adam's `betas`.
        proximal: Whether any has a prox.
    """

    families: list[Family | None]
    momentum: float
    adaptive: bool
    proximal: bool

    @classmethod
    def of(cls, groups: Groups, families: list[Family | None], proximal: bool) -> "Steps":
        pairs = zip(groups, families, strict=True)
        betas = (momentum_of(group) for group, family in pairs if family is not Family.MUON)
        return cls(
            families, max(betas, default=0.9), any("betas" in group for group in groups), proximal
        )

    @property
    def shareable(self) -> bool:
        return all(self.families) and self.momentum > 0 and not self.proximal

    @property
    def normalized(self) -> bool:
        """Whether some steps have a length of their own, whatever the gradient's."""
        return Family.ADAM in self.families or Family.MUON in self.families


def momentum_of(group: dict[str, Any]) -> float:
    return float((group["betas"][0] if "betas" in group else group.get("momentum")) or 0)


def family_of(optimizer: torch.optim.Optimizer) -> Family | None:
    """A subclass with a `step` of its own may do anything. Muon is older than torch's class."""
    kind = type(optimizer)
    for family, known in ((Family.ADAM, torch.optim.Adam), (Family.SGD, torch.optim.SGD)):
        if inspect.unwrap(kind.step) is inspect.unwrap(known.step):
            return family
    named = any("Muon" in base.__name__ for base in kind.__mro__)
    return Family.MUON if named and all("momentum" in g for g in optimizer.param_groups) else None


def without_momentum(
    group: dict[str, Any], family: Family, gain: float, ratio: float
) -> dict[str, Any]:
    """The settings for a step that is `gain` times the user's, once `ratio` times it are added.

    A decoupled weight decay keeps the user's strength.
    """
    lr, beta = gain / (1 + ratio) * group["lr"], momentum_of(group)
    kept, decay = beta**family.value.kept, group.get("weight_decay", 0)
    if family is Family.SGD:
        intake = 1 - group.get("dampening", 0) if beta else 1
        kept = max(0.0, 1 - _LONGEST * (1 - beta) * (1 + ratio))
        return {"lr": lr * intake * (1 - kept) / (1 - beta), "momentum": kept, "dampening": 0}
    if family is Family.MUON:
        return {"lr": lr, "momentum": kept, "weight_decay": decay / gain}
    first, second = group["betas"]
    decoupled = group.get("decoupled_weight_decay", True)
    return {"lr": lr, "betas": (0 * first, second), "weight_decay": decay / gain**decoupled}


@contextmanager
def overridden(groups: Groups, settings: list[dict[str, Any]]) -> Iterator[None]:
    before = [
        {key: g[key] for key in new if key in g} for g, new in zip(groups, settings, strict=True)
    ]
    for group, new, old in zip(groups, settings, before, strict=True):
        group.update({key: new[key] for key in old})
    try:
        yield
    finally:
        for group, old in zip(groups, before, strict=True):
            group.update(old)


@contextmanager
def first_moments(optimizer: torch.optim.Optimizer, shared: bool) -> Iterator[None]:
    """A context for Adam's step. With a `shared` momentum, its own takes no memory.

    The first moment is then the gradient itself during the step, and one zero in between.
    """
    before = {}
    for group in optimizer.param_groups:
        coupled = group["weight_decay"] and not group.get("decoupled_weight_decay")
        for param in (param for param in group["params"] if param.grad is not None):
            state, grad = optimizer.state.get(param) or {}, param.grad
            before[param] = moment = state.get("exp_avg")
            plain = not (coupled or group["maximize"]) and grad.dtype == param.dtype
            if moment is None:
                continue
            if shared and plain and local(grad).stride() == local(param).stride():
                state["exp_avg"] = grad
            elif _is_one_zero(moment):
                state["exp_avg"] = torch.zeros_like(param)
    try:
        yield
    finally:
        for param, moment in before.items() if shared else ():
            if state := optimizer.state.get(param):
                state["exp_avg"] = moment if _is_one_zero(moment) else _one_zero(param)


def _one_zero(param: Tensor) -> Tensor:
    return sharded_like(param, _streaming.zeros_like(local(param)))


def _is_one_zero(moment: Any) -> TypeGuard[Tensor]:
    return isinstance(moment, Tensor) and _streaming.one_value(local(moment))

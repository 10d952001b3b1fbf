"""The optimizer that `Decentralized` wraps: which can be, and what is watched in its steps."""

import inspect
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from torchdec.core import Layout, Method, Slot, Workspace, called_from
from torchdec.exchange import bucket_size
from torchdec.training.families import Family, family_of, first_moments
from torchdec.transport import collectives_so_far

# By a key of their groups, optimizers whose nodes would part.
_UNSOUND = {
    "train_mode": "keeps a second copy of the weights, which no exchange reaches",
    **dict.fromkeys(("d0", "growth_rate"), "finds its own learning rate, and each node another"),
}
_COMMUNICATES = (
    "{} communicates by itself, and relies on DDP's ranks all having the same gradient. Wrap one "
    "for a single device, such as torch.optim.AdamW or torch.optim.Muon."
)
_TURNS = 16
# The optimizers that a wrapper is stepping now. One may have had several wrappers.
_stepping: "weakref.WeakSet[torch.optim.Optimizer]" = weakref.WeakSet()


class Inner:
    """Attributes: `family`, if a shared momentum knows it; `private`, if it is Opacus's."""

    def __init__(self, optimizer: Any) -> None:
        _check_wrappable(optimizer)
        self.optimizer, self.name = optimizer, type(optimizer).__name__
        self.family = family_of(optimizer)
        self.private = any(kind.__module__.startswith("opacus") for kind in type(optimizer).__mro__)
        # torch's own steps are known to use the gradients as they are, and nothing else.
        self._plain = inspect.unwrap(type(optimizer).step).__module__.startswith("torch.optim")
        self._takes_closure = _takes(optimizer.step, "closure")
        self._sets_to_none = _takes(optimizer.zero_grad, "set_to_none")
        self._watches_group = self._watches_gradients = False

    def join(self, space: Workspace, tracking: bool) -> None:
        """Follow the handshake."""
        if space.comm.size == 1:
            return
        for key, flaw in _UNSOUND.items():
            if any(key in group for group in self.optimizer.param_groups):
                raise ValueError(f"{self.name} {flaw}. Wrap one such as AdamW, with a scheduler.")
        self._watches_group = not (self._plain or space.shard.name or space.comm.site.ranks)
        self._watches_gradients = tracking
        if hasattr(self.optimizer, "_optimizer_step_post_hooks"):
            hook = self.optimizer.register_step_post_hook(_warn_unless_wrapped)
            weakref.finalize(self, hook.remove)

    def zero_grad(self, set_to_none: bool) -> None:
        self.optimizer.zero_grad(**{"set_to_none": set_to_none} if self._sets_to_none else {})

    def step(self, shared: bool, closure: Callable[[], Any] | None) -> None:
        """`shared` says whether the momentum is."""
        optimizer, adam = self.optimizer, self.family is Family.ADAM
        passed = closure is not None and self._takes_closure and not self._plain
        with self._watching(), first_moments(optimizer, shared) if adam else nullcontext():
            optimizer.step(closure=closure) if passed else optimizer.step()

    def turns(self, narrow: list[Slot], layout: Layout) -> Iterator[list[Slot]]:
        """The 16-bit parameters to step, in one turn or in several. The rest go with the first.

        Their gradients in float32 take a model's size. torch's Adam and SGD treat each parameter
        by itself, so they can be given a few gradients at a time.
        """
        optimizer, size = (
            self.optimizer,
            max(layout.width // _TURNS, bucket_size(layout.like.device)),
        )
        own = {param for group in optimizer.param_groups for param in group["params"]}
        narrow = [slot for slot in narrow if slot.param in own]
        turns = [list(each) for _, each in groupby(narrow, lambda s: s.columns.start // size)]
        divisible = self.family in (Family.ADAM, Family.SGD) and len(turns) > 1
        if (
            not divisible
            or optimizer._optimizer_step_pre_hooks
            or len(optimizer._optimizer_step_post_hooks) > 1
        ):
            yield narrow
            return
        grads = {param: param.grad for param in own}
        rest = own.difference(slot.param for slot in narrow)
        try:
            for turn in turns:
                stepped, rest = rest.union(slot.param for slot in turn), set()
                for param, grad in grads.items():
                    param.grad = grad if param in stepped else None
                yield turn
        finally:
            for param, grad in grads.items():
                param.grad = grad

    @contextmanager
    def _watching(self) -> Iterator[None]:
        groups = self.optimizer.param_groups if self._watches_gradients else ()
        grads = [(param, param.grad) for group in groups for param in group["params"]]
        collectives = self._watches_group and collectives_so_far()
        _stepping.add(self.optimizer)
        try:
            yield
        finally:
            _stepping.discard(self.optimizer)
        if self._watches_group and collectives != collectives_so_far():
            raise ValueError(_COMMUNICATES.format(self.name))
        if any(
            grad is not None and param.grad is not None and param.grad is not grad
            for param, grad in grads
        ):
            raise ValueError(
                f"{self.name} replaces the gradients in its step, as for differential privacy, and "
                "tracking=True would send the raw ones. None has left. Leave tracking out."
            )


def repeated(
    closure: Callable[[], Any], loss: Any, params: list[Tensor], altered: bool
) -> Callable[[], Any]:
    """For a step that comes after the first call of `closure`, whose `loss` may still hold.

    It does until the step moves the parameters, or clears their gradients.

    `altered` says that the gradients of a later call would lack what has been done to these.
    """

    def marks() -> list[tuple[int, bool]]:
        return [(param._version, param.grad is None) for param in params]

    before: list[tuple[int, bool]] | None = marks()

    def again() -> Any:
        nonlocal before
        unchanged, before = before == marks(), None
        if unchanged:
            return loss
        if altered:
            raise ValueError(
                "the optimizer takes a second gradient in its step, which would miss tracking, "
                "max_grad_norm, the mean over a host, or the float32 copies of 16-bit parameters. "
                "Leave that out, or take both gradients in your loop."
            )
        with torch.enable_grad():
            return closure()

    return again


def _takes(method: Callable[..., Any], name: str) -> bool:
    parameters = inspect.signature(method).parameters.values()
    return any(each.name == name or each.kind is each.VAR_KEYWORD for each in parameters)


def _warn_unless_wrapped(optimizer: torch.optim.Optimizer, *_: Any) -> None:
    if optimizer not in _stepping and not called_from("torch.distributed.checkpoint"):
        warnings.warn(
            f"the wrapped {type(optimizer).__name__} was stepped by itself, which exchanges "
            "nothing. Call step() on the Decentralized optimizer, and on that alone.",
            stacklevel=3,
        )


def _check_wrappable(optimizer: Any) -> None:
    if isinstance(optimizer, Method):
        raise ValueError(f"{type(optimizer).__name__} is decentralized already. Use it as it is.")
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise ValueError(
            "Decentralized takes an optimizer, such as torch.optim.AdamW(model.parameters()), "
            f"but got {optimizer!r:.80}."
        )
    if any(
        kind.__module__.startswith("torch.distributed.optim") for kind in type(optimizer).__mro__
    ):
        raise ValueError(_COMMUNICATES.format(type(optimizer).__name__))
    try:
        inspect.signature(type(optimizer).step).bind(optimizer)
    except TypeError:
        raise ValueError(
            f"{type(optimizer).__name__}.step() needs a closure, to search along this node's own "
            "loss, which mixing would undo. Use an optimizer with a plain step(), such as AdamW."
        ) from None

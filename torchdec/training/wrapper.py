"""Mixing around the local step of any torch optimizer."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor, nn

from torchdec import _checks, combinations
from torchdec.compression import Compressor
from torchdec.consensus import Consensus, Penalty, check_prox
from torchdec.core import (
    Constant,
    Groups,
    Layout,
    Slot,
    Traits,
    copy_all,
    gradients,
    is_sharded,
)
from torchdec.network import ANY_GRAPH, NetworkLike
from torchdec.prox import Prox
from torchdec.training.base import DropIn
from torchdec.training.families import Family, momentum_of
from torchdec.training.inner import Inner, repeated
from torchdec.training.local_steps import LocalSteps
from torchdec.training.options import Options
from torchdec.training.outer import Outer
from torchdec.training.outer_optimizer import MakeOptimizer
from torchdec.training.pace import Pace
from torchdec.training.several import Several
from torchdec.training.shared_momentum import SharedMomentum


def _shared(name: str) -> Any:
    """An attribute that is the wrapped optimizer's, also after that has replaced it."""
    return property(
        lambda self: getattr(self.optimizer, name),
        lambda self, value: setattr(self.optimizer, name, value),
    )


class Decentralized(DropIn):
    """Makes a torch optimizer decentralized: its own step on this node's data, then mixing.

    The mixing is that of `DecentralizedSTM` with `lr`, where `β` is the group's `momentum`, or the
    first of its `betas`. Only parameters travel; moments and other state stay on their node. A
    scheduler may be given either optimizer. Step, scale, save and load this one.

    bf16 and fp16 parameters are stepped through float32 copies, so their state is float32 too.

    Args:
        optimizer: Any optimizer whose `step()` needs no closure. Or a list of them, such as Muon
            and AdamW, which then share one exchange and one checkpoint.
        network: A `Network`, or a topology to `connect` with. If you give none, `traffic` chooses
            the graph with the fewest hops.
        consensus: By default `Gossip()`.
        penalty: A price on disagreement, in place of consensus.
        compressor: Makes the messages smaller.
        prox: A non-smooth term or constraint, on each group's parameters as one vector.
        overlap: Hide the exchange behind forward and backward, as for `DecentralizedSTM`.
        local_steps: Exchange only in every `local_steps`-th step. With `None`, only when you call
            `exchange()`.
        model: The module, so that its buffers and all its frozen parameters are shared, and its
            buffers averaged.
        traffic: The most that the job may send, as a share of all-reduce's bytes, such as `1/100`;
            or `"auto"`, for the most that the compute hides. It takes exact means, and logs its
            choice of `compressor`, `local_steps`, `outer` and `fragments`. It keeps those you give.
        outer: What follows the local steps: an `Outer` step, a `SharedMomentum`, or any torch
            optimizer, as `lambda params: torch.optim.Adam(params, 0.01)`.
        fragments: Above 1, with local steps: so many parts of the model take turns, and each
            travels during the next steps.
        delay: The steps by which an exact mean comes late, at most `local_steps`. By default 0,
            which waits for it; or with fragments, until the next one's turn. `traffic` takes 1
            under Adam and Muon.
        tracking: Cancel the steady pull of this node's own data, by correcting its gradients.
        max_grad_norm: Clip the gradient after that correction. With `tracking`, all nodes then
            clip about the same gradient, as under DDP.
        asynchronous: Never wait for a neighbour in `step()`. Each edge mixes as often as its ends
            and its link allow. Faster ranks' data then weigh more.
        weight: This node's in every mean, such as its number of examples; a list in the simulator.
            By default a site counts in proportion to its ranks. 0 gives a node without data.
        private: The names of `model`'s parameters and buffers that never leave this node, with `*`
            as a wildcard. They are trained and checkpointed, and may differ in shape.
        offload: Keep the library's own vectors, and the weights that `averaged()` sets aside, on
            the host. The CPU then does their arithmetic.

    Attributes:
        optimizer: The wrapped optimizer. The two have the same `param_groups` and `state`. Of a
            list, it shows those of all side by side.

    Examples:
        >>> model = nn.Linear(2, 1)
        >>> optimizer = Decentralized(torch.optim.AdamW(model.parameters()), model=model)
        >>> model(torch.ones(2)).sum().backward()
        >>> optimizer.step()
    """

    param_groups = _shared("param_groups")
    state = _shared("state")
    defaults = _shared("defaults")

    def __init__(
        self,
        optimizer: torch.optim.Optimizer | Sequence[torch.optim.Optimizer],
        *,
        network: NetworkLike = ANY_GRAPH,
        consensus: Consensus | None = None,
        penalty: Penalty | None = None,
        compressor: Compressor | None = None,
        prox: Prox | None = None,
        overlap: bool = True,
        local_steps: int | None = 1,
        model: nn.Module | None = None,
        traffic: float | str | None = None,
        outer: Outer | SharedMomentum | MakeOptimizer | None = None,
        fragments: int = 1,
        tracking: bool = False,
        max_grad_norm: float | None = None,
        asynchronous: bool = False,
        delay: int | None = None,
        weight: Constant | None = None,
        private: Sequence[str] | None = None,
        offload: bool = False,
    ) -> None:
        several = isinstance(optimizer, list | tuple) and len(optimizer) > 0
        given: list[Any] = list(cast(Any, optimizer)) if several else [optimizer]
        inner = list(map(Inner, given))
        self._prox, options = check_prox(prox), Options.among(locals())
        self.optimizer: Any = given[0] if len(given) == 1 else Several(given)
        self._inner = {each.optimizer: each for each in inner}
        self._closure: tuple[Callable[[], Any], Any] | None = None
        name = f"Decentralized({', '.join(each.name for each in inner)})"
        features = combinations.present({"Opacus": any(each.private for each in inner)})
        traits = Traits(name, model, features=features, inner=self.optimizer)
        form = LocalSteps(
            options, Decentralized._local_step, partial(_paces, prox=prox), self._families
        )
        super().__init__(self.param_groups, network, options, form, traits)
        for each in inner:
            each.join(self._space, bool(tracking))

    def zero_grad(self, set_to_none: bool = True) -> None:
        """That of the wrapped optimizer."""
        for inner in self._inner.values():
            inner.zero_grad(set_to_none)

    def state_dict(self) -> dict[str, Any]:
        """A copy of the local nodes' state, on the CPU. It does not communicate."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        return self._through(self._optimizer_state_dict_post_hooks, super().state_dict())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a `state_dict()`, exactly if it is this rank's. It does not communicate."""
        hooks = self._optimizer_load_state_dict_pre_hooks
        super().load_state_dict(self._through(hooks, copy.copy(state_dict)))
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Callable[..., None]:
            """Frameworks call `train` and `eval` on an optimizer that has them."""
            owners = self._inner if name in ("train", "eval") else ()
            if not (methods := [getattr(each, name) for each in owners if hasattr(each, name)]):
                raise AttributeError(f"'Decentralized' object has no attribute {name!r}")

            def on_all(*args: Any, **kwargs: Any) -> None:
                for method in methods:
                    method(*args, **kwargs)

            return on_all

    def __repr__(self) -> str:
        return f"Decentralized({self.optimizer!r})"

    def _make_groups(self, params: Any) -> None:
        # torch's constructor starts from empty groups and state, which must not be the user's.
        wrapped, self.optimizer = self.optimizer, SimpleNamespace()
        super()._make_groups([{"params": group["params"]} for group in params])
        self.optimizer = wrapped

    def _before_loading(self, state: Any) -> None:
        if len(self._inner) > 1 and isinstance(state, dict):
            self.optimizer.arrange(state.get("owners", ()))

    def _families(self) -> list[Family | None]:
        owners = (
            self.optimizer.owners
            if len(self._inner) > 1
            else [self.optimizer] * len(self.param_groups)
        )
        return [self._inner[owner].family for owner in owners]

    def _through(self, hooks: Mapping[int, Any], state: dict[str, Any]) -> dict[str, Any]:
        for hook in hooks.values():
            state = state if (new := hook(self, state)) is None else new
        return state

    def _take_step(self, closure: Callable[[], Any] | None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        self._closure = closure and (closure, loss)
        try:
            super()._take_step(None)
        finally:
            self._closure = None
        return loss

    def _local_step(self, layout: Layout, shared: bool, altered: bool) -> None:
        copied = [slot for slot in layout.slots if slot.copied]
        narrow = [slot for slot in copied if _narrow(slot.param)]
        strided = [slot for slot in copied if not _narrow(slot.param)]
        copy_all([slot.data for slot in strided], [slot.work for slot in strided])
        params = [slot.param for slot in layout.slots]
        for inner in self._inner.values():
            again = self._closure and repeated(*self._closure, params, altered or bool(narrow))
            for turn in inner.turns(narrow, layout):
                with _in_full_precision(turn, self.state):
                    inner.step(shared, again)
        copy_all([slot.work for slot in strided], [slot.data for slot in strided])

    def _proxes(self) -> list[Prox | None]:
        return [self._prox]

    def _unfit_for_shards(self) -> frozenset[str]:
        narrow = any(
            _narrow(p) and is_sharded(p) and p.requires_grad for p in self._parameters().all
        )
        return super()._unfit_for_shards() | combinations.present(
            {"Decentralized on 16 bits": narrow}
        )


def _paces(groups: Groups, prox: Prox | None) -> list[Pace]:
    paces = []
    for group in groups:
        lr = _checks.finite("lr", group.get("lr") or 0.0)
        beta = momentum_of(group)
        if "betas" in group:
            # Adam and its kin average their gradients, where momentum adds them up.
            paces.append(Pace(beta, lr, prox))
        else:
            intake = 1 - group.get("dampening", 0) if beta else 1
            paces.append(Pace.of_momentum(beta, lr * intake, prox))
    return paces


def _narrow(param: Tensor) -> bool:
    return param.dtype in (torch.bfloat16, torch.float16)


@contextmanager
def _in_full_precision(slots: list[Slot], state: dict[Tensor, Any]) -> Iterator[None]:
    """A context in which some parameters are their working copies, with gradients to match."""
    own = [(slot.param, slot.param.data, slot.param.grad) for slot in slots]
    # Fused kernels pair the entries up in the order of their memory.
    dense = gradients([s for s in slots if s.param.grad is None or not s.param.grad.is_sparse])
    for slot, (param, data, grad) in zip(slots, own, strict=True):
        param.grad = None
        param.data = slot.work
        if grad is not None:
            param.grad = grad.to(slot.work) if grad.is_sparse else dense[slot]
        for key, value in state.get(param, {}).items():
            if isinstance(value, Tensor) and value.dtype == data.dtype:
                state[param][key] = value.to(slot.work).contiguous()
    try:
        yield
    finally:
        for param, data, grad in own:
            param.grad = None
            param.data = data
            param.grad = grad

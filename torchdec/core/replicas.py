"""Ranks that hold one model together, and so must step on the same gradient."""

from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchdec.core.layout import Layout
from torchdec.core.traits import Groups
from torchdec.core.watch import WrapperWatch
from torchdec.core.workspace import Workspace


def unwrapped(model: nn.Module) -> nn.Module:
    """A site with DDP around its model must use the same names as one without."""
    inner = getattr(model, "_orig_mod", model)
    return inner.module if isinstance(inner, DistributedDataParallel) else model


@contextmanager
def sites_gradients(space: Workspace, wrappers: WrapperWatch, groups: Groups) -> Iterator[None]:
    """A context with the mean gradient of the site's ranks."""
    site = space.comm.site
    with ExitStack() as stack:
        for layout in (space.layout, space.personal) * (site.size > 1 and not space.shard.name):
            mean = averaged_gradients(layout, groups, site.average, wrappers.under_ddp)
            stack.enter_context(mean)
        yield


@contextmanager
def averaged_gradients(
    layout: Layout,
    groups: Groups,
    mean: Callable[[Tensor], None],
    averaged: Collection[Tensor] = (),
) -> Iterator[bool]:
    """A context with the gradients' `mean`, unless DDP has `averaged` them all.

    As under DDP, a missing one counts as zero, unless all ranks lack it. A rank that has none at
    all steps at the others' rates, since its schedule may have ended. It gives whether any has any.
    """
    slots, own = layout.slots, [slot.param.grad for slot in layout.slots]
    if all(slot.param in averaged for slot in slots):
        yield True
        return
    count, rates = (
        len(slots),
        [(group, group["lr"]) for group in groups if group.get("lr") is not None],
    )
    has, sparse = [g is not None for g in own], [g is not None and g.is_sparse for g in own]
    facts = [*has, *sparse, any(has), *(float(lr) * any(has) for _, lr in rates)]
    row = torch.tensor([facts], dtype=layout.like.dtype, device="cpu")
    row = row.to(layout.like.device, non_blocking=True).expand(len(layout.like), -1)
    mean(both := torch.cat([layout.gradient(), row], dim=1))
    facts = facts if all(has) else both[0, layout.width :].tolist()
    grads, (stepping, *sums) = layout.shaped(both), facts[2 * count :]
    del both
    try:
        for index, (slot, grad) in enumerate(zip(slots, grads, strict=True)):
            grad = grad.to_sparse(1) if facts[count + index] else grad
            slot.param.grad = grad if facts[index] else None
        for (group, _), total in zip(rates, sums, strict=True):
            if stepping and not any(has):
                group["lr"] = total / stepping
        yield bool(stepping)
    finally:
        for slot, before in zip(slots, own, strict=True):
            slot.param.grad = before
        for group, lr in rates:
            group["lr"] = lr

"""The local step of STM with a learning rate, which is SGD with Nesterov momentum."""

import torch
from torch import Tensor

from torchdec.core import Layout, gradients


def local_step(optimizer: torch.optim.Optimizer, layout: Layout, *_: bool) -> None:
    """Step the parameters that have a gradient, with torch's own fused kernel."""
    groups, state = optimizer.param_groups, optimizer.state
    batches: list[tuple[list[Tensor], list[Tensor], list[Tensor]]] = [([], [], []) for _ in groups]
    for slot, grad in gradients(layout.slots).items():
        params, grads, buffers = batches[slot.group]
        params.append(slot.work)
        grads.append(grad)
        if groups[slot.group]["momentum"]:
            if "momentum_buffer" not in state[slot.param]:
                state[slot.param]["momentum_buffer"] = torch.zeros_like(slot.work)
            buffers.append(state[slot.param]["momentum_buffer"])
    for group, batch in zip(groups, batches, strict=True):
        nesterov(*batch, float(group["lr"]), group["momentum"], decay=group["weight_decay"])


def nesterov(
    ys: list[Tensor],
    gs: list[Tensor],
    buffers: list[Tensor],
    lr: float,
    beta: float,
    *,
    intake: float = 1.0,
    decay: float = 0.0,
) -> None:
    """`g += decay · y;  b = βb + intake · g;  y −= lr · (g + βb)`, in one pass where possible.

    With `β = 0` there are no `buffers`.
    """
    if not ys:
        return
    if all(t.is_contiguous() and (t.is_cpu or t.is_cuda) for t in (*ys, *gs, *buffers)):
        # The kernel behind SGD(fused=True). Its wrapper costs as much as a bucket's arithmetic.
        torch._fused_sgd_(
            ys,
            gs,
            buffers,
            lr=lr,
            momentum=beta,
            dampening=1 - intake,
            weight_decay=decay,
            nesterov=beta > 0,
            maximize=False,
            is_first_step=False,
        )
        return
    if decay:
        gs = list(torch._foreach_add(gs, ys, alpha=decay))
    torch._foreach_add_(ys, gs, alpha=-lr)
    if beta:
        torch._foreach_mul_(buffers, beta)
        torch._foreach_add_(buffers, gs, alpha=intake)
        torch._foreach_add_(ys, buffers, alpha=-lr * beta)

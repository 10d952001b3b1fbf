"""The local step of STM with a learning rate, which is SGD with Nesterov momentum."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.sgd import sgd

from torchdec.optim.layout import Layout


def local_step(
    layout: Layout, groups: Sequence[dict[str, Any]], state: dict[Tensor, dict[str, Tensor]]
) -> None:
    """Step the parameters that have a gradient, with torch's own fused kernel."""
    batches: list[tuple[list[Tensor], list[Tensor], list[Tensor | None]]]
    batches = [([], [], []) for _ in groups]
    for slot in layout.slots:
        if (grad := slot.gradient()) is None:
            continue
        params, grads, buffers = batches[slot.group]
        params.append(slot.work)
        grads.append(grad)
        if groups[slot.group]["momentum"] and "momentum_buffer" not in state[slot.param]:
            state[slot.param]["momentum_buffer"] = torch.zeros_like(slot.work)
        buffers.append(state[slot.param].get("momentum_buffer"))
    for group, batch in zip(groups, batches, strict=True):
        sgd(
            *batch,
            fused=layout.like.device.type in ("cpu", "cuda"),
            lr=float(group["lr"]),
            momentum=group["momentum"],
            weight_decay=group["weight_decay"],
            nesterov=group["momentum"] > 0,
            dampening=0.0,
            maximize=False,
        )

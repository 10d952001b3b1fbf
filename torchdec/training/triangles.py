"""The similar triangles method with known constants."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdec.coefficients import Coefficients
from torchdec.consensus import Plan
from torchdec.core import Workspace, apply_prox
from torchdec.exchange import Channel


def step(space: Workspace, groups: Sequence[dict[str, Any]], mix: Plan, channel: Channel) -> None:
    k = Coefficients.load(space.memory)
    u, x, y = points(space)
    g = space.layout.gradient([group["weight_decay"] for group in groups])
    proxes = [group["prox"] for group in groups]

    v = u + k.gamma * k.mu * (y - u) - k.gamma * g
    u = apply_prox(mix(v, k.gamma, channel), space.layout, proxes, [k.gamma] * len(groups))
    x = torch.lerp(x, u, k.tau)
    k = k.next()
    y = torch.lerp(x, u, k.tau)

    space.memory.update(k._asdict(), u=u, x=x, y=y)
    space.layout.write(y)


def points(space: Workspace) -> tuple[Tensor, Tensor, Tensor]:
    """`u`, `x` and `y`. All three restart where the parameters are new, or set by the user."""
    y = space.layout.read()
    kept = y == space.vector("y")
    return torch.where(kept, space.vector("u"), y), torch.where(kept, space.vector("x"), y), y

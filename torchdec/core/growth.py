"""Telling when a method diverges because the constants that it was given are wrong."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchdec._devices import widest
from torchdec.core.workspace import Workspace
from torchdec.exchange import Download, download

# The steps must double so many times, and grow so much in all: along a curvature above the bound,
# or for any other reason.
_STEEP, _ANY = (3, 1e3), (12, 1e8)
# What rounding and compression may add to a measured curvature.
_SLACK = 1.05
# In the method's memory: the longest first gradient of any node, over that node's bound.
_SCALE = "first step"


class GrowthWatch:
    """Raises if a node's steps keep doubling; soon, if they find a curvature above its bound.

    The curvature is the gradient's change over the step's length. Mini-batch noise inflates that
    only while the steps are as small as the noise, and so never through such a growth.

    In a correct run, a far node's steps grow from nothing as news arrives, at any pace. But they
    stay near the longest first step of any node, so only growth beyond that counts.
    """

    def __init__(
        self, space: Workspace, bound: float | list[float], advice: Callable[[float, float], str]
    ) -> None:
        """Local nodes may each have a bound. `advice` gets it, and the curvature that was found."""
        self._space, comm = space, space.comm
        bounds = bound if isinstance(bound, list) else [bound] * len(comm.nodes)
        self._comm, self._bounds, self._advice = comm, bounds, advice
        self._last: tuple[Tensor, Tensor] | None = None
        self._unread: Download | None = None
        # By node: each step that doubled the one before it here, and the last run of steep ones.
        self._all: list[list[float]] = [[] for _ in bounds]
        self._steep: list[list[float]] = [[] for _ in bounds]

    def look(self, point: Tensor, gradient: Tensor) -> None:
        """Both are `[k, n]` tensors that no one will change. A device is read one step late."""
        self._read()
        if _SCALE not in (memory := self._space.memory):
            sizes = torch.linalg.vector_norm(gradient, dim=1).nan_to_num_(0, 0).tolist()
            own = max(size / bound for size, bound in zip(sizes, self._bounds, strict=True))
            if scale := max(self._comm.gather(own, float).values()):
                memory[_SCALE] = scale
        if self._last is not None and self._last[0].shape == point.shape:
            changes = point - self._last[0], gradient - self._last[1]
            norms = [torch.linalg.vector_norm(c, dim=1, dtype=widest(c.device)) for c in changes]
            self._unread = download(torch.stack(norms, dim=1))
        self._last = point, gradient
        if point.is_cpu:
            self._read()

    def _read(self) -> None:
        if self._unread is None:
            return
        norms, self._unread = self._unread(), None
        scale = self._space.memory.get(_SCALE, math.inf)
        for row, (length, change) in enumerate(norms.tolist()):
            if length > 2 * max([scale / 2, *self._all[row][-1:]]) and math.isfinite(change):
                self._count(row, length, change / length)

    def _count(self, row: int, length: float, curvature: float) -> None:
        bound = self._bounds[row]
        self._all[row].append(length)
        self._steep[row] = [*self._steep[row], length] if curvature > _SLACK * bound else []
        if _is_geometric(self._steep[row], *_STEEP):
            cure = self._advice(bound, curvature)
        elif _is_geometric(self._all[row], *_ANY):
            cure = (
                "Its own constants seem right, so another node's are not, the loss is not convex, "
                "or the consensus hook mixes too little for these steps."
            )
        else:
            return
        raise self._comm.abort(
            f"the run diverges: node {self._comm.nodes[row]}'s steps have grown geometrically to "
            f"{length:.2g}. {cure}"
        )


def _is_geometric(run: list[float], doublings: int, growth: float) -> bool:
    """The first and the last may be single jumps, as from an outlier."""
    return len(run) > doublings + 1 and run[-2] > growth * run[1]


def raise_L(bound: float, curvature: float) -> str:
    return (
        f"Its loss has a curvature of about {curvature:.3g} along them, but L is {bound:g}. Give L "
        "at least that value, or see estimate_L."
    )

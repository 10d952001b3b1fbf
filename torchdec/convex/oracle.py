"""A user's closure, as a function from a point to a gradient."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdec.core import Layout


class Oracle:
    """Evaluates the closure wherever a method asks, within one step.

    Attributes:
        loss: What the closure returned first.
    """

    def __init__(self, optimizer: torch.optim.Optimizer, closure: Callable[[], Any] | None) -> None:
        if not callable(closure):
            raise ValueError(
                f"{type(optimizer).__name__} takes several gradients in a step, so it needs "
                "step(closure): a function that computes the loss and calls backward() on it."
            )
        self.loss: Any = None
        self._closure = closure
        self._params = [param for group in optimizer.param_groups for param in group["params"]]

    def evaluate(self, points: dict[Layout, Tensor]) -> None:
        """Leave in the parameters the gradients at these points."""
        for layout, point in points.items():
            layout.write(point)
            layout.push()
        for param in self._params:
            param.grad = None
        with torch.enable_grad():
            loss = self._closure()
        if all(param.grad is None for param in self._params):
            raise RuntimeError("the closure gave no parameter a gradient. It must call backward().")
        self.loss = loss if self.loss is None else self.loss

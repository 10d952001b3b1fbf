"""Any torch optimizer as the outer step, as in FedAdam."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, cast

import torch
from torch import Tensor

from torchdec.core import Workspace
from torchdec.exchange import ExactMean, Result
from torchdec.training.edits import Edits
from torchdec.training.outer import follow_anchor
from torchdec.training.pace import Pace

MakeOptimizer: TypeAlias = Callable[[list[Tensor]], torch.optim.Optimizer]


class OuterOptimizer:
    """The user's function. Its `repr` is the same on ranks whose functions make the same."""

    def __init__(self, make: MakeOptimizer) -> None:
        made = make([torch.zeros(2, 2, device="cpu", requires_grad=True)])
        if not isinstance(made, torch.optim.Optimizer):
            raise ValueError(f"outer must return a torch optimizer, but has returned {made!r:.80}.")
        plain = int, float, str, tuple
        settings = (f"{k}={v!r}" for k, v in made.defaults.items() if v and isinstance(v, plain))
        self.make, self._name = make, f"{type(made).__name__}({', '.join(settings)})"

    def __repr__(self) -> str:
        return self._name


class OptimizerStep:
    """All nodes step the same anchor, with minus the mean update as its gradient.

    The optimizer's parameters are views of the anchor, in the shapes of the model's. The reducer
    keeps its state, since that is shared as the anchor is.
    """

    def __init__(
        self, space: Workspace, outer: OuterOptimizer, at_once: bool, edits: Edits
    ) -> None:
        self._space, self._outer, self._at_once, self._edits = space, outer, at_once, edits
        self._reducer, self._cuts = cast(ExactMean, space.reducer), list[tuple[slice, Any]]()
        self._arrived: list[Result] = []

    def prepare(self, paces: Sequence[Pace]) -> None: ...

    def outgoing(self, columns: slice) -> list[Tensor]:
        return self._space.layout.pieces(columns)

    def apply(self, result: Result) -> None:
        """A fragment's mean comes part by part, and the optimizer needs whole tensors."""
        self._arrived.append(result)
        if all(result.columns.stop != fragment.stop for fragment in self._reducer.fragments):
            return
        parts, self._arrived = self._arrived, []
        columns, anchor = slice(parts[0].columns.start, result.columns.stop), self._anchor
        gradient = torch.cat([part.value for part in parts], dim=1).neg_()
        before = anchor[:, columns].clone()
        self._step(columns, gradient)
        own = torch.cat([cast(Tensor, part.own) for part in parts], dim=1)
        move = torch.sub(anchor[:, columns], before, out=before)
        follow_anchor(self._space, Result(columns, move, own), self._at_once, self._edits)

    @property
    def _anchor(self) -> Tensor:
        return self._reducer.references[0]

    def _step(self, fragment: slice, gradient: Tensor) -> None:
        if self._cuts != (cuts := list(self._cut())):
            self._params = [self._anchor[0, columns].view(shape) for columns, shape in cuts]
            self._cuts, self._optimizer = cuts, self._outer.make(self._params)
        for number, (param, (columns, shape)) in enumerate(zip(self._params, cuts, strict=True)):
            param.data = self._anchor[0, columns].view(shape)
            self._optimizer.state[param] = state = self._reducer.outer_state.setdefault(number, {})
            if fragment.start <= columns.start < fragment.stop:
                start, stop = columns.start - fragment.start, columns.stop - fragment.start
                param.grad = gradient[0, start:stop].view(shape)
            # A checkpoint has put it on the model's device.
            on_device = any(map(self._optimizer.defaults.get, ("fused", "capturable")))
            if isinstance(state.get("step"), Tensor) and not on_device:
                state["step"] = state["step"].cpu()
        self._optimizer.step()
        self._optimizer.zero_grad()

    def _cut(self) -> Iterator[tuple[slice, Any]]:
        """Each parameter's columns and shape. A tensor that lies in two fragments is cut in two."""
        for slot in self._space.layout.slots:
            shape = slot.data.shape[self._space.comm.simulated :]
            for fragment in self._reducer.fragments:
                start = max(slot.columns.start, fragment.start)
                if start < (stop := min(slot.columns.stop, fragment.stop)):
                    yield slice(start, stop), shape if stop - start == shape.numel() else -1

"""The mean of the nodes' answers, and of those buffers for which a mean makes sense."""

import warnings
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import Tensor, nn

from torchdec import _checks
from torchdec.core.layout import real
from torchdec.core.loan import Loan
from torchdec.core.model_tensors import assign, has_rows
from torchdec.core.start import all_equal
from torchdec.core.untrained import is_statistic
from torchdec.core.workspace import Workspace
from torchdec.exchange import find_nan
from torchdec.network import Communicator


def check_patterns(patterns: Any, model: nn.Module | None) -> list[str] | None:
    if patterns is None:
        return None
    frozen = (
        () if model is None else (p for p in model.named_parameters() if not p[1].requires_grad)
    )
    names = [] if model is None else [name for name, _ in (*model.named_buffers(), *frozen)]
    return _checks.patterns("buffers", patterns, names, "buffers of the optimizer's model")


class Averager:
    """A frozen parameter that the loop writes, such as an EMA's, counts as a buffer."""

    def __init__(self, space: Workspace) -> None:
        self._space, self._comm, self._warned = space, space.comm, False

    def has_any(self, patterns: list[str] | None) -> bool:
        return bool(self._buffers(patterns) or self._written(patterns))

    def choose(self, patterns: list[str] | None) -> dict[str, Tensor]:
        """What to average beside the answer. Every rank calls it, and gets the same names."""
        buffers, comm = self._buffers(patterns), self._comm
        if comm.size == 1:
            return buffers
        shapes = {f"their buffer {n}": f"{b.dtype} {list(b.shape)}" for n, b in buffers.items()}
        try:
            told = comm.agree(shapes, list(self._written(patterns)), list[str])
        except ValueError as error:
            raise RuntimeError(
                f"{error} A buffer must have the same size everywhere, unless "
                "averaged(buffers=[...]) leaves it out."
            ) from None
        frozen = self._space.frozen()
        for name in sorted(frozen.keys() & set().union(*told) - self._space.untrained.differing):
            if not all_equal(real(frozen[name].detach()).reshape(len(comm.nodes), -1), comm):
                self._space.untrained.differing.add(name)
        names = sorted(self._space.untrained.differing.intersection(frozen, set().union(*told)))
        return buffers | {name: real(frozen[name].detach()) for name in names}

    def __call__(self, loan: Loan | None, buffers: dict[str, Tensor], warn: bool) -> None:
        """Replace the loan's values and the buffers by their means over all nodes."""
        comm, wire = self._comm, self._space.reducer.wire
        answers = [] if loan is None else loan.matrices
        if comm.size > 1:
            _check_finite(answers, buffers, comm)
        buffers = {name: buffer for name, buffer in buffers.items() if buffer.numel()}
        rows = [b.reshape(len(comm.nodes), -1).to(wire.like.device) for b in buffers.values()]
        # Under masks a tensor has one scale, so one buffer's large numbers would wipe out others'.
        groups = [[row] for row in rows] if wire.masked else [rows] * bool(rows)
        packed = [torch.cat(group, dim=1) for group in groups]

        def refill() -> None:
            for group, each in zip(groups, packed, strict=True):
                torch.cat(group, dim=1, out=each)
            if loan is not None:
                loan.fill()

        # A buffer may hold infinity, as a mask does.
        wire.average([*answers, *packed], len(answers), refill)
        pairs = zip(groups, packed, strict=True)
        means = [m for group, x in pairs for m in x.split([row.shape[1] for row in group], dim=1)]
        blended = []
        for (name, buffer), row in zip(buffers.items(), means, strict=True):
            mean = row.reshape(buffer.shape).to(buffer)
            if warn and not is_statistic(name) and not torch.allclose(mean, buffer):
                blended.append(name)
            assign(buffer, mean)
        if blended and not self._warned:
            self._warned = True
            warnings.warn(
                f"averaged() has blended buffers that differ between the nodes: {blended!s:.300}. "
                "That ruins a codebook or a mask. List those that may be averaged, as in "
                "averaged(buffers=[]). Normalization statistics always are.",
                stacklevel=1,
            )

    def _buffers(self, patterns: list[str] | None) -> dict[str, Tensor]:
        model = self._space.model
        named = dict(() if model is None else model.named_buffers())
        private, found = set(self._space.hidden.tensors), self._matching(named, patterns)
        return {name: real(buffer) for name, buffer in found.items() if buffer not in private}

    def _written(self, patterns: list[str] | None) -> dict[str, Tensor]:
        frozen = self._matching(self._space.frozen(), patterns)
        return {name: p for name, p in frozen.items() if self._space.untrained.is_written(p)}

    def _matching(self, named: dict[str, Tensor], patterns: list[str] | None) -> dict[str, Tensor]:
        patterns = ["*"] if patterns is None else patterns
        return {
            name: tensor
            for name, tensor in named.items()
            if has_rows(tensor, self._comm) and real(tensor).is_floating_point()
            if is_statistic(name) or any(fnmatchcase(name, pattern) for pattern in patterns)
        }


def _check_finite(answers: list[Tensor], buffers: dict[str, Tensor], comm: Communicator) -> None:
    """Keep one node's NaN out of the mean. An infinity in a buffer may be a mask's."""
    for error in filter(None, (find_nan(answer, comm.nodes) for answer in answers)):
        raise comm.abort(error)
    for name, buffer in buffers.items():
        if (found := buffer.isnan()).any():
            node = comm.nodes[int(found.reshape(len(comm.nodes), -1).any(1).int().argmax())]
            raise comm.abort(
                f"rank {node} has NaN in its buffer {name}, as after an overflow in forward(). "
                "Reset that buffer, or go back to a checkpoint."
            )

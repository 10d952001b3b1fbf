"""The mean of the nodes' answers, and of those buffers for which a mean makes sense."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import Tensor, nn

from torchdec.core.layout import Slot, real
from torchdec.core.model_tensors import assign, has_rows
from torchdec.exchange import find_nan
from torchdec.network import Communicator, Weights, is_finite


def is_statistic(name: str) -> bool:
    """Whether a buffer is a normalization layer's."""
    return name.rpartition(".")[2] in ("running_mean", "running_var")


def check_patterns(patterns: Any, model: nn.Module | None) -> list[str] | None:
    if patterns is None:
        return None
    if isinstance(patterns, str) or not isinstance(patterns, Sequence):
        raise ValueError(f'buffers must be a list of names, as ["ema.*"], but is {patterns!r}.')
    names = [] if model is None else [name for name, _ in model.named_buffers()]
    for pattern in patterns:
        if pattern != "*" and not any(fnmatchcase(name, pattern) for name in names):
            raise ValueError(
                f"{pattern!r} matches none of the buffers of the optimizer's model: {names!s:.300}."
            )
    return list(patterns)


class Averager:
    def __init__(self, model: nn.Module | None, comm: Communicator) -> None:
        self._model, self._comm, self._warned = model, comm, False

    def __call__(
        self,
        answer: Tensor,
        slots: list[Slot],
        patterns: list[str] | None,
        compare: bool,
        weights: Weights,
    ) -> None:
        """Replace the `[k, n]` answer and the chosen buffers by their means over all nodes."""
        comm, buffers = self._comm, self.choose(patterns)
        if comm.size > 1:
            _check_finite(answer, buffers, comm)
        masks = comm.size > 1 and compare and _compare(buffers, comm)
        buffers = {name: buffer for name, buffer in buffers.items() if buffer.numel()}
        rows = [b.reshape(len(answer), -1).to(answer.device) for b in buffers.values()]
        packed = [torch.cat(rows, dim=1)] if rows else []
        with _in_their_own_width(answer, slots) as parts:
            comm.average([*parts, *packed], len(parts) if masks else None, weights)
        means = packed[0].split([row.shape[1] for row in rows], dim=1) if rows else ()
        blended = []
        for (name, buffer), row in zip(buffers.items(), means, strict=True):
            mean = row.reshape(buffer.shape).to(buffer)
            if patterns is None and not is_statistic(name) and not torch.allclose(mean, buffer):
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

    def choose(self, patterns: list[str] | None) -> dict[str, Tensor]:
        patterns = ["*"] if patterns is None else patterns
        return {
            name: real(buffer)
            for name, buffer in ([] if self._model is None else self._model.named_buffers())
            if has_rows(buffer, self._comm) and real(buffer).is_floating_point()
            if is_statistic(name) or any(fnmatchcase(name, pattern) for pattern in patterns)
        }


@contextmanager
def _in_their_own_width(answer: Tensor, slots: list[Slot]) -> Iterator[list[Tensor]]:
    """The answer's columns by dtype, so that parameters of 16 bits travel in 16 bits."""
    groups: dict[torch.dtype, list[slice]] = defaultdict(list)
    for slot in slots:
        groups[slot.data.dtype if slot.data.itemsize == 2 else answer.dtype].append(slot.columns)
    if groups.keys() <= {answer.dtype}:
        yield [answer]
        return
    pieces = {dtype: [answer[:, columns] for columns in own] for dtype, own in groups.items()}
    yield (parts := [torch.cat(own, dim=1).to(dtype) for dtype, own in pieces.items()])
    for part, own in zip(parts, pieces.values(), strict=True):
        torch._foreach_copy_(own, part.split([piece.shape[1] for piece in own], dim=1))


def _check_finite(answer: Tensor, buffers: dict[str, Tensor], comm: Communicator) -> None:
    """Keep one node's NaN out of the mean. An infinity in a buffer may be a mask's."""
    if error := find_nan(answer, comm.nodes):
        raise comm.abort(error)
    for name, buffer in buffers.items():
        if (found := buffer.isnan()).any():
            node = comm.nodes[int(found.reshape(len(comm.nodes), -1).any(1).int().argmax())]
            raise comm.abort(
                f"rank {node} has NaN in its buffer {name}, as after an overflow in forward(). "
                "Reset that buffer, or go back to a checkpoint."
            )


def _compare(buffers: dict[str, Tensor], comm: Communicator) -> bool:
    """Raise if the ranks' buffers differ in shape. Returns whether any has an infinity."""
    shapes = {f"their buffer {n}": f"{b.dtype} {list(b.shape)}" for n, b in buffers.items()}
    try:
        return not all(comm.agree(shapes, all(map(is_finite, buffers.values())), bool))
    except ValueError as error:
        raise RuntimeError(
            f"{error} A buffer must have the same size everywhere, unless averaged(buffers=[...]) "
            "leaves it out."
        ) from None

"""The trained parameters, seen as one `[k, n]` matrix with a row per local node."""

from collections.abc import Sequence

import torch
from torch import Tensor


def real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


class Slot:
    """One parameter's place in the matrix.

    Attributes:
        index: Its position among all of the optimizer's parameters.
        group: The index of its parameter group.
        work: What methods update: the parameter's own memory if that is contiguous and of the
            matrix's dtype and device, else a copy that is. For a bf16 parameter, the copy
            keeps the small updates that bf16 would lose.
    """

    def __init__(self, param: Tensor, index: int, group: int, start: int, like: Tensor) -> None:
        self.param, self.index, self.group = param, index, group
        self._like = like
        self._bind()
        self.columns = slice(start, start + self.work.numel() // len(like))

    @property
    def copied(self) -> bool:
        return self.work is not self.data

    def pull(self) -> bool:
        """Take over what the user has changed. Returns whether `work` is a new tensor."""
        if self._identity() != self._bound:
            if real(self.param).shape != self.work.shape:
                raise ValueError(
                    f"parameter {self.index} changed its shape from {list(self.work.shape)} to "
                    f"{list(self.param.shape)}. Make a new optimizer."
                )
            self._bind()
            return True
        if self.copied:
            current = self.data.to(self.work.device)
            unchanged = self.work.to(current.dtype) == current
            torch.where(unchanged, self.work, current.to(self.work.dtype), out=self.work)
        return False

    def gradient(self) -> Tensor | None:
        """The gradient, dense and laid out like `work`."""
        grad = self.param.grad
        return None if grad is None else real(grad.to_dense()).to(self.work).contiguous()

    def _identity(self) -> tuple[object, ...]:
        return self.param.data_ptr(), self.param.dtype, self.param.shape, self.param.stride()

    def _bind(self) -> None:
        self._bound = self._identity()
        self.data = real(self.param.detach())
        self.work = self.data.to(self._like).contiguous()


class Layout:
    """Reads and writes columns of the matrix. The parameters keep their own memory and strides.

    A step runs between `pull()` and `push()`. Slots are only ever appended, so a column keeps
    its meaning.
    """

    def __init__(self, like: Tensor) -> None:
        """`like` is `[k, 0]`, with the matrix's dtype and device."""
        self.like = like
        self.slots: list[Slot] = []
        self._pieces: dict[tuple[int, int], list[Tensor]] = {}
        self._per_column: dict[str, tuple[list[float], Tensor]] = {}

    @property
    def width(self) -> int:
        return self.slots[-1].columns.stop if self.slots else 0

    def append(self, param: Tensor, index: int, group: int) -> None:
        self.slots.append(Slot(param, index, group, self.width, self.like))
        self._per_column.clear()

    def empty(self, width: int | None = None) -> Tensor:
        return self.like.new_empty(len(self.like), self.width if width is None else width)

    def pull(self) -> None:
        for slot in self.slots:
            if slot.pull():
                self._pieces.clear()

    def push(self) -> None:
        for slot in self.slots:
            if slot.copied:
                slot.data.copy_(slot.work)

    def read(self, columns: slice | None = None, out: Tensor | None = None) -> Tensor:
        return torch.cat(self._pieces_of(columns), dim=1, out=out)

    def write(self, x: Tensor, columns: slice | None = None) -> None:
        pieces = self._pieces_of(columns)
        torch.split_with_sizes_copy(x, [piece.shape[1] for piece in pieces], dim=1, out=pieces)

    def show(self, x: Tensor) -> None:
        """Put `x` into the parameters, and leave their working copies alone."""
        for slot in self.slots:
            slot.data.copy_(x[:, slot.columns].reshape(slot.data.shape))

    def gradient(self, weight_decays: Sequence[float]) -> Tensor:
        """The gradients plus each group's weight decay. Both are zero where there is none."""
        g = self.empty().zero_()
        for slot in self.slots:
            if (grad := slot.gradient()) is not None:
                if weight_decays[slot.group]:
                    grad = grad.add(slot.work, alpha=weight_decays[slot.group])
                g[:, slot.columns] = self._rows(slot, grad)
        return g

    def per_column(self, name: str, values: list[float]) -> Tensor:
        """A `[1, n]` row that gives each column its group's value of the setting `name`."""
        if name not in self._per_column or self._per_column[name][0] != values:
            if len(set(values)) == 1:
                row = self.like.new_full((1, 1), values[0]).expand(1, self.width)
            else:
                row = self.like.new_empty(1, self.width)
                for slot in self.slots:
                    row[:, slot.columns] = values[slot.group]
            self._per_column[name] = values, row
        return self._per_column[name][1]

    def _rows(self, slot: Slot, tensor: Tensor) -> Tensor:
        return tensor.view(len(self.like), slot.columns.stop - slot.columns.start)

    def _pieces_of(self, columns: slice | None) -> list[Tensor]:
        start, stop = (0, self.width) if columns is None else (columns.start, columns.stop)
        if (start, stop) not in self._pieces:
            self._pieces[start, stop] = [
                self._rows(slot, slot.work)[:, max(start - first, 0) : stop - first]
                for slot in self.slots
                if (first := slot.columns.start) < stop and slot.columns.stop > start
            ]
        return self._pieces[start, stop]

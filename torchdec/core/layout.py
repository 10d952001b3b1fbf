"""The trained parameters, seen as one `[k, n]` matrix with a row per local node."""

from collections.abc import Collection, Iterator, Sequence
from itertools import groupby

import torch
from torch import Tensor

from torchdec import _streaming
from torchdec.core.sharding import local
from torchdec.exchange import bucket_size, uploads


def real(tensor: Tensor) -> Tensor:
    """The real numbers that this rank holds of a tensor."""
    tensor = local(tensor)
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

    def rebind(self) -> bool:
        """Follow a parameter whose memory was replaced. Returns whether it was."""
        if self._identity() == self._bound:
            return False
        if real(self.param).shape != self.work.shape:
            raise ValueError(
                f"parameter {self.index} changed its shape from {list(self.work.shape)} to "
                f"{list(self.param.shape)}. Make a new optimizer."
            )
        if real(self.param).dtype == torch.float64 not in (self._like.dtype, self.data.dtype):
            raise ValueError(
                f"parameter {self.index} has become {self.param.dtype}, but the optimizer was made "
                "for float32, and would step in that. Convert the model before making it."
            )
        self._bind()
        return True

    def _identity(self) -> tuple[object, ...]:
        param = local(self.param)
        return param.data_ptr(), param.dtype, param.shape, param.stride()

    def _bind(self) -> None:
        self._bound = self._identity()
        self.data = real(local(self.param).detach())
        self.work = self.data.to(self._like).contiguous()


class Run:
    """Neighbouring columns of one group, and the `[k, …]` views of parameters that they are."""

    def __init__(self, group: int, columns: slice, pieces: list[Tensor]) -> None:
        self.group, self.columns, self.pieces = group, columns, pieces
        self._views: dict[str, tuple[Tensor, list[Tensor]]] = {}

    def split(self, x: Tensor, offset: int = 0) -> list[Tensor]:
        """The views of `x` that match the pieces, if `x` starts at the column `offset`."""
        part = x[:, self.columns.start - offset : self.columns.stop - offset]
        return list(part.split_with_sizes([piece.shape[1] for piece in self.pieces], dim=1))

    def views(self, role: str, x: Tensor, offset: int = 0) -> list[Tensor]:
        """As `split`, remembered for as long as the same `x` comes back in this role."""
        if role not in self._views or self._views[role][0] is not x:
            self._views[role] = x, self.split(x, offset)
        return self._views[role][1]


class Layout:
    """Reads and writes columns of the matrix. The parameters keep their own memory and strides.

    A step runs between `pull()` and `push()`. A column keeps its meaning until slots are removed.
    """

    def __init__(self, like: Tensor) -> None:
        """`like` is `[k, 0]`, with the matrix's dtype and device."""
        self.like = like
        # Whether a parameter has got other memory since this was last cleared.
        self.rebound = False
        self.slots: list[Slot] = []
        self._runs: dict[tuple[int, int], list[Run]] = {}

    @property
    def width(self) -> int:
        return self.slots[-1].columns.stop if self.slots else 0

    def append(self, param: Tensor, index: int, group: int) -> None:
        self.slots.append(Slot(param, index, group, self.width, self.like))

    def remove(self, indices: Collection[int]) -> None:
        slots, self.slots, self._runs = self.slots, [], {}
        for slot in slots:
            if slot.index not in indices:
                slot.columns = slice(
                    self.width, self.width + slot.columns.stop - slot.columns.start
                )
                self.slots.append(slot)

    def forget_views(self) -> None:
        """They would keep vectors alive that have been replaced."""
        self._runs.clear()

    def empty(self, width: int | None = None) -> Tensor:
        return self.like.new_empty(len(self.like), self.width if width is None else width)

    def pull(self) -> None:
        """Take over what the user has changed."""
        if sum(slot.rebind() for slot in self.slots):
            self.forget_views()
            self.rebound = True
        limit = bucket_size(self.like.device)
        copied = (slot for slot in self.slots if slot.copied)
        for _, slots in groupby(copied, lambda s: (s.data.dtype, s.columns.stop // limit)):
            _take_changes(list(slots))

    def push(self) -> None:
        copied = [slot for slot in self.slots if slot.copied]
        copy_all([slot.data for slot in copied], [slot.work for slot in copied])

    def copies(self) -> dict[int, Tensor]:
        """The working copies that hold more than their parameters."""
        return {s.index: s.work for s in self.slots if s.data.dtype != s.work.dtype}

    def load_copies(self, copies: dict[int, Tensor] | None) -> None:
        for slot in self.slots:
            if (
                slot.copied
                and copies
                and slot.index in copies
                and slot.work is not copies[slot.index]
            ):
                slot.work.copy_(copies[slot.index])

    def runs(self, columns: slice | None = None) -> list[Run]:
        """Some columns, by default all, cut where the group changes."""
        start, stop = (0, self.width) if columns is None else (columns.start, columns.stop)
        if (start, stop) not in self._runs:
            self._runs[start, stop] = list(self._cut(start, stop))
        return self._runs[start, stop]

    def buckets(self, columns: slice | None = None) -> list[slice]:
        """Some columns, by default all, in parts of which a copy takes little memory."""
        start, stop = (0, self.width) if columns is None else (columns.start, columns.stop)
        size = bucket_size(self.like.device)
        return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]

    def pieces(self, columns: slice | None = None) -> list[Tensor]:
        return [piece for run in self.runs(columns) for piece in run.pieces]

    def read(self, columns: slice | None = None, device: torch.device | None = None) -> Tensor:
        pieces = self.pieces(columns)
        if device in (None, self.like.device):
            return torch.cat(pieces, dim=1)
        widths = [piece.shape[1] for piece in pieces]
        x = self.like.new_empty(len(self.like), sum(widths), device=device)
        copy_all(x.split_with_sizes(widths, dim=1), pieces)
        return x

    def write(self, x: Tensor, columns: slice | None = None) -> None:
        for run in self.runs(columns):
            torch._foreach_copy_(run.pieces, run.split(x, columns.start if columns else 0))

    def add(self, change: Tensor, columns: slice | None = None, alpha: float = 1) -> None:
        for part, x in self.fetch(change, columns):
            for run in self.runs(part):
                torch._foreach_add_(run.pieces, run.split(x, part.start), alpha=alpha)

    def fetch(self, x: Tensor, columns: slice | None = None) -> Iterator[tuple[slice, Tensor]]:
        """The columns that `x` holds, with their values on this device: whole, or by the bucket."""
        columns = columns or slice(0, self.width)
        if x.device == self.like.device:
            yield columns, x
            return
        parts = self.buckets(columns)
        values = x.split([part.stop - part.start for part in parts], dim=1)
        yield from zip(parts, uploads(values, self.like.device), strict=True)

    def by_slot(self, x: Tensor) -> list[Tensor]:
        return [x[:, slot.columns].reshape(slot.data.shape) for slot in self.slots]

    def equals(self, x: Tensor, columns: slice) -> bool:
        """Whether some columns hold just that. It waits for the device."""
        parts = (
            (p, x[:, p.start - columns.start : p.stop - columns.start])
            for p in self.buckets(columns)
        )
        return all(bool((self.read(part, x.device) == own).all()) for part, own in parts)

    def shaped(self, x: Tensor) -> list[Tensor]:
        """Copies of the parts of `x`, each with its parameter's shape, dtype and device."""
        parts = [torch.empty_like(slot.param, requires_grad=False) for slot in self.slots]
        for slot, part in zip(self.slots, parts, strict=True):
            real(part).copy_(x[:, slot.columns].reshape(slot.data.shape))
        return parts

    def required_gradient(self) -> Tensor:
        if all(slot.param.grad is None for slot in self.slots):
            raise RuntimeError("no parameter has a gradient. Call backward() on the loss first.")
        return self.gradient()

    def gradient(self, weight_decays: Sequence[float] = ()) -> Tensor:
        """The gradients plus each group's weight decay. Both are zero where there is none."""
        g, found = self.empty().zero_(), gradients(self.slots)
        for group, members in groupby(found, lambda slot: slot.group):
            slots = list(members)
            parts = [g[:, slot.columns] for slot in slots]
            copy_all(parts, [self._rows(slot, found[slot]) for slot in slots])
            if weight_decays and weight_decays[group]:
                values = [self._rows(slot, slot.work) for slot in slots]
                torch._foreach_add_(parts, values, alpha=weight_decays[group])
        return g

    def per_column(self, values: Sequence[float]) -> float | Tensor:
        """The groups' common value, or else a `[1, n]` row with each column's group's."""
        if len(set(values)) == 1:
            return values[0]
        row = self.like.new_empty(1, self.width)
        for run in self.runs():
            row[:, run.columns] = values[run.group]
        return row

    def _rows(self, slot: Slot, tensor: Tensor) -> Tensor:
        return tensor.view(len(self.like), slot.columns.stop - slot.columns.start)

    def _cut(self, start: int, stop: int) -> Iterator[Run]:
        touched = [s for s in self.slots if s.columns.start < stop and s.columns.stop > start]
        for group, members in groupby(touched, key=lambda slot: slot.group):
            slots = list(members)
            columns = slice(max(slots[0].columns.start, start), min(slots[-1].columns.stop, stop))
            pieces = [
                self._rows(s, s.work)[:, max(start - s.columns.start, 0) : stop - s.columns.start]
                for s in slots
            ]
            yield Run(group, columns, pieces)


def copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """One operation on a GPU, however many tensors there are."""
    if targets:
        torch._foreach_copy_(list(targets), list(sources))


def gradients(slots: Sequence[Slot]) -> dict[Slot, Tensor]:
    """The gradients that there are, dense and laid out like the slots' `work`."""
    found = {s: real(local(grad).to_dense()) for s in slots if (grad := s.param.grad) is not None}
    converted = {
        slot: torch.empty_like(slot.work)
        for slot, grad in found.items()
        if slot.copied or grad.dtype != slot.work.dtype or not grad.is_contiguous()
    }
    copy_all(list(converted.values()), [found[slot] for slot in converted])
    return found | converted


def _take_changes(slots: list[Slot]) -> None:
    """Overwrite the entries of working copies that no longer round to their parameter's."""
    if slots[0].work.is_cpu and slots[0].work.numel() > bucket_size(slots[0].work.device):
        for work, data in _streaming.parts(slots[0].work, slots[0].data):
            torch.where(work.to(data.dtype) == data, work, data, out=work)
        slots = slots[1:]
    if not (works := [slot.work for slot in slots]):
        return
    kept = torch.cat([work.view(-1) for work in works])
    current = torch.empty_like(kept)
    parts = current.split([work.numel() for work in works])
    parts = tuple(part.view_as(work) for part, work in zip(parts, works, strict=True))
    copy_all(parts, [slot.data for slot in slots])
    torch.where(kept.to(slots[0].data.dtype) == current, kept, current, out=current)
    copy_all(works, parts)

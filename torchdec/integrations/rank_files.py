"""Each rank's own state, in a folder that belongs to one of a framework's checkpoints."""

import re
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import fsspec
import torch.distributed as dist

from torchdec import checkpoints
from torchdec.core import FORMAT, check_format

_NAME = re.compile(r"(\d+)-rank(\d+)-of-(\d+)\.(pt|begun)")


def gather(value: Any) -> list[Any]:
    """Each rank's value. Frameworks meet over the default group at a checkpoint anyway."""
    if not dist.is_initialized():
        return [value]
    values = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def roll_call(name: str) -> Callable[[], list[int]]:
    """Note that this rank is at a call, without waiting. Returns what lists those that are not."""
    if not dist.is_initialized():
        return list
    c10d, size = dist.distributed_c10d, dist.get_world_size()
    store = dist.PrefixStore(
        f"torchdec {name}", c10d._get_process_group_store(c10d._get_default_group())
    )
    calls = store.add(str(dist.get_rank()), 1)
    return lambda: [rank for rank in range(size) if store.add(str(rank), 0) < calls]


class _File(NamedTuple):
    """`save` tells the saves to one path apart. The kind `begun` is an empty marker."""

    rank: int
    size: int
    save: int
    kind: str


class RankFiles:
    """Every rank makes the same calls; the disk need not be shared.

    Saving to the same path again writes new files, and deletes the old ones only after that. So
    whenever the job is killed, all ranks have one save in common.
    """

    def __init__(
        self,
        folder: str,
        write: Callable[[str, Any], None] = lambda path, x: checkpoints.write(Path(path), x),
        read: Callable[[str], Any] = lambda path: checkpoints.read(Path(path)),
    ) -> None:
        self._folder, self._write, self._read = folder, write, read
        self._disk = fsspec.core.url_to_fs(folder)[0]
        together = dist.is_initialized()
        self._rank, self._size = (dist.get_rank(), dist.get_world_size()) if together else (0, 1)
        self.save = 0

    def begin(self) -> bool:
        """Start a save. Returns whether this is the first rank on its disk."""
        later = max((file.save + 1 for file in self._files()), default=0)
        self.save = max(gather(max(later, time.time_ns() // 1000)))
        self._disk.makedirs(self._folder, exist_ok=True)
        self._disk.touch(self._own(self.save, "begun"))
        gather(None)
        return all(file.rank >= self._rank for file in self._files() if file.save == self.save)

    def write(self, state: dict[str, Any]) -> None:
        """It returns once all ranks have written."""
        self._write(self._own(self.save, "pt"), state | {"format": FORMAT})
        gather(None)

    def end(self) -> None:
        """Wait for all ranks, and delete this one's earlier saves."""
        gather(None)
        for file in self._files():
            current = (file.save, file.kind) == (self.save, "pt")
            if file.rank % self._size == self._rank and not current:
                self._disk.rm(self._path(file))
        if not self._files():
            with suppress(OSError):
                self._disk.rmdir(self._folder)

    def is_whole(self) -> bool:
        """Whether the job that saved here, of whatever size, got to the end of a save."""
        seen = gather(self._files())
        if self._common(seen):
            return True
        return all(f.size != self._size and f.kind == "pt" for files in seen for f in files)

    def read(self, save: int | None = None) -> dict[str, Any] | None:
        """This rank's state, by default the newest; or `None`, if another kind of job has saved."""
        seen = gather(self._files())
        ours = [file for files in seen for file in files if file.size == self._size]
        if not ours:
            warnings.warn(
                f"{self._folder} has no states of {self._size} ranks, so the resume is not exact: "
                "all ranks start from the checkpoint's model, and mixing starts anew.",
                stacklevel=1,
            )
            return None
        common = [number for number in self._common(seen) if save in (None, number)]
        state = self._read(self._own(max(common), "pt")) if common else None
        if missing := [rank for rank, found in enumerate(gather(state is not None)) if not found]:
            raise RuntimeError(
                f"the ranks {missing} cannot read their states of one save in {self._folder}. "
                "Give each rank the disk that it saved on, or resume from an earlier checkpoint. "
                "To start from the mean model alone, delete that folder."
            )
        assert state is not None
        check_format(state["format"])
        if save is None and max(file.save for file in ours) > max(common):
            warnings.warn(
                f"a later save to {self._folder} was cut off. The ranks' states are from the one "
                "before, but the framework's own files may be newer.",
                stacklevel=1,
            )
        return state

    def _common(self, seen: list[list[_File]]) -> set[int]:
        saves = (
            {file.save for file in files if file == (rank, self._size, file.save, "pt")}
            for rank, files in enumerate(seen)
        )
        return set.intersection(*saves)

    def _files(self) -> list[_File]:
        self._disk.invalidate_cache()
        try:
            paths = self._disk.ls(self._folder, detail=False)
        except FileNotFoundError:
            return []
        matches = (_NAME.fullmatch(path.rpartition("/")[2]) for path in paths)
        return [_File(int(m[2]), int(m[3]), int(m[1]), m[4]) for m in matches if m]

    def _own(self, save: int, kind: str) -> str:
        return self._path(_File(self._rank, self._size, save, kind))

    def _path(self, file: _File) -> str:
        return f"{self._folder}/{file.save}-rank{file.rank}-of-{file.size}.{file.kind}"

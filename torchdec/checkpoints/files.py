"""Checkpoint files, which appear whole or not at all."""

import logging
import os
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch.utils._pytree import tree_leaves

from torchdec import _streaming

_log = logging.getLogger("torchdec")
_NAME = re.compile(r"step(\d+)-rank(\d+)-of-(\d+)\.pt")


class File(NamedTuple):
    """`size` is the job's number of nodes."""

    step: int
    size: int
    rank: int

    @property
    def name(self) -> str:
        return f"step{self.step}-rank{self.rank}-of-{self.size}.pt"


def files_in(folder: Path) -> list[File]:
    matches = (_NAME.fullmatch(path.name) for path in folder.glob("*.pt"))
    return sorted(File(int(m[1]), int(m[3]), int(m[2])) for m in matches if m)


def write(path: Path, state: dict[str, Any]) -> None:
    """A rank's file, which must load under `weights_only=True`."""
    # One name for all steps, so that crashes leave no pile behind.
    partial = path.with_name(f"{path.stem.partition('-')[2]}.partial")
    write_whole(path, state, partial, _check_plain)


def write_whole(
    path: Path, state: Any, partial: Path, check: Callable[[Path], object] = bool
) -> None:
    """Save a tensor at a time to `partial`, which gets its name once it has passed the `check`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with partial.open("wb") as file:
        torch.save(state, file)
        file.flush()
        os.fsync(file.fileno())
    check(partial)
    partial.replace(path)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        os.fsync(folder)
        os.close(folder)


def _check_plain(path: Path) -> None:
    if unsafe := torch.serialization.get_unsafe_globals_in_checkpoint(path):
        raise ValueError(
            f"a part's state holds {unsafe[0]}, which torch.load(weights_only=True) would refuse. "
            "Keep to tensors and plain Python values, or see torch.serialization.add_safe_globals."
        )


def load_lazily(path: Path, weights_only: bool | None = True) -> Any:
    """Its tensors take memory only once they are read, so `pour` them."""
    # Elsewhere, a file that is mapped cannot be renamed or deleted.
    if os.name != "posix":
        return torch.load(path, map_location="cpu", weights_only=weights_only)
    state = torch.load(path, map_location="cpu", weights_only=weights_only, mmap=True)
    for tensor in (leaf for leaf in tree_leaves(state) if isinstance(leaf, torch.Tensor)):
        _streaming.mapped(tensor)
    return state


def read(path: Path) -> dict[str, Any] | None:
    """The file's content, unless it is damaged. torch itself does not look at the checksums."""
    try:
        with zipfile.ZipFile(path) as archive:
            if broken := archive.testzip():
                raise zipfile.BadZipFile(f"{broken} has a wrong checksum")
        return load_lazily(path)
    except MemoryError:
        raise
    except Exception as error:  # A damaged header may lead zipfile into any decoder.
        _log.warning("%s cannot be read: %s", path, error)
        return None


def is_one_save(folder: Path, step: int, saves: dict[int, str | None]) -> bool:
    """Whether the ranks' files were saved together. `None` is one that was saved apart.

    A save's name begins with its job's. A job may be killed while it saves a step a second time.
    """
    names = {rank: save for rank, save in saves.items() if save is not None}
    jobs = {save.partition(" ")[0]: rank for rank, save in sorted(names.items(), reverse=True)}
    if len(jobs) > 1:
        first, second, *_ = sorted(jobs.values())
        raise ValueError(
            f"the files of ranks {first} and {second} for step {step} in {folder} are from "
            "different runs, which would never agree. No file has been touched. Keep the files of "
            "one run, and give each run its own folder."
        )
    return len(set(names.values())) <= 1

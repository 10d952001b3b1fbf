"""The checkpoints of Accelerate and of Transformers, which are folders."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from accelerate import Accelerator, PartialState

from torchdec.integrations.job import Job, replaced
from torchdec.integrations.rank_files import RankFiles, gather

PathLike = str | os.PathLike[str]


def _rank_files(folder: PathLike) -> RankFiles:
    return RankFiles(os.path.abspath(os.path.join(folder, "torchdec")))


def numbered(parent: PathLike, prefix: str) -> dict[int, Path]:
    """This disk's checkpoints, from the oldest."""
    matches = {re.fullmatch(rf"{prefix}(\d+)", path.name): path for path in Path(parent).glob("*")}
    return dict(sorted((int(match[1]), path) for match, path in matches.items() if match))


def newest_whole(parent: PathLike, prefix: str) -> Path:
    """The newest checkpoint that all ranks have finished saving."""
    for number in sorted(set.intersection(*gather(set(numbered(parent, prefix)))), reverse=True):
        if _rank_files(folder := Path(parent, f"{prefix}{number}")).is_whole():
            return folder
    raise ValueError(
        f"there is no checkpoint in {parent} that all ranks have finished saving. Give each rank "
        "the disk that it saved on, or start without resuming."
    )


class StateFolders:
    """The framework's files hold the mean, on each disk. Each rank adds a file of its own."""

    def __init__(self, accelerator: Accelerator, job: Job) -> None:
        self._accelerator, self._job = accelerator, job
        # Whether this rank was the first on its disk in the last save.
        self.keeps_disk = False

    @contextmanager
    def saving(self, folder: PathLike, settings: Any, resumable: bool = True) -> Iterator[None]:
        """A context for the framework's own saving, whose `settings` have `save_on_each_node`.

        It ends once all ranks have finished, so that older checkpoints may go.
        """
        files = _rank_files(folder)
        with self._job.averaged():
            self.keeps_disk = files.begin()
            with (
                replaced(settings, save_on_each_node=True),
                replaced(PartialState(), local_process_index=0 if self.keeps_disk else 1),
            ):
                yield
            if resumable:
                parts = [part.state_dict() for part in self._parts()]
                files.write(self._job.own_state() | {"parts": parts})
        files.end()

    def read(self, folder: PathLike) -> dict[str, Any] | None:
        return _rank_files(folder).read()

    def load(self, state: dict[str, Any] | None) -> None:
        """After the framework has loaded its own files."""
        if state is not None:
            self._job.load_own_state(state)
            for part, saved in zip(self._parts(), state["parts"], strict=False):
                part.load_state_dict(saved)

    def _parts(self) -> list[Any]:
        """What the framework saves once, though each rank has its own."""
        loaders = self._accelerator._dataloaders
        stateful = [each for each in loaders if getattr(each, "use_stateful_dataloader", False)]
        return [part for part in (self._accelerator.scaler, *stateful) if part is not None]

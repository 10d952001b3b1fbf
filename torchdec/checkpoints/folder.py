"""A rank's own files of a job."""

import errno
import logging
import os
import sys
import warnings
import weakref
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from torchdec.checkpoints.files import File, files_in, read
from torchdec.checkpoints.parts import Parts
from torchdec.core import Workspace
from torchdec.network import Handover

_log = logging.getLogger("torchdec")


class Folder:
    """It also hands the parts to a rank that joins, and takes them.

    Attributes:
        whole: The newest steps known to be on every rank, lost ones included. Ranks may differ by
            one in what they know, so two always leave one in common.
        runs: The names that the job has had since it began at step 0. Parts that began apart bring
            one each. That of format 2 is empty.
    """

    def __init__(self, path: Path, parts: Parts, space: Workspace) -> None:
        self.path, self.whole, self._parts, self._space = path, list[int](), parts, space
        self._ours, self.runs = (space.comm.size, space.comm.nodes[0]), list[str]()
        self._locks, self._saves = ExitStack(), False
        weakref.finalize(self, self._locks.close)

    def file(self, step: int) -> Path:
        return self.path / File(step, *self._ours).name

    def steps(self) -> list[int]:
        return [file.step for file in files_in(self.path) if file[1:] == self._ours]

    def newest(self) -> dict[str, Any] | None:
        """The content of this rank's newest file that can be read."""
        return next(filter(None, (read(self.file(step)) for step in reversed(self.steps()))), None)

    def claim(self, saving: bool = False) -> None:
        """Raise if another job has locked this rank's files. Reading one may unlock it.

        Once this job has saved, it keeps them locked for as long as it lives.
        """
        self._locks.close()
        self._saves |= saving
        for file in (file for file in files_in(self.path) if file.rank == self._ours[1]):
            if not _lock(self.path / file.name, self._locks, self._saves):
                raise self._space.comm.abort(
                    f"another job that is still running saves in {self.path}, and has locked "
                    f"{file.name}. End that job, or give each its own folder."
                )
        if not self._saves:
            self._locks.close()

    def set_aside(self, after: int) -> None:
        """Keep steps that the job will take anew from being matched with the new ones."""
        for step in (step for step in self.steps() if step > after):
            unused = self.file(step).replace(self.file(step).with_suffix(".unused"))
            _log.warning("not every rank can read step %d. Its file is now %s.", step, unused)

    def warn_of_fresh_private(self) -> None:
        if self._space.hidden:
            warnings.warn(
                f"rank {self._ours[1]} has no file of its own in {self.path}, so its private "
                "tensors start anew.",
                stacklevel=1,
            )

    def end_rounds(self) -> None: ...

    def give(self) -> dict[str, Any]:
        return {"parts": self._parts.for_a_neighbour(), "whole": self.whole, "runs": self.runs}

    def take(self, handover: Handover) -> None:
        if (state := handover.state) is None:
            return
        self.claim()
        if self._space.comm.joining and (saved := self.newest()) is not None:
            self._check_run(saved, state["runs"])
            self._parts.load_private(saved)
        elif self._space.comm.joining:
            self.warn_of_fresh_private()
        self._parts.load_some(state["parts"])
        self.whole = sorted({*self.whole, *state["whole"]})
        self.runs = sorted({*self.runs, *state["runs"]})
        self.set_aside(after=self._space.clock)
        self.claim()

    def _check_run(self, saved: dict[str, Any], runs: list[str]) -> None:
        if set(saved.get("runs", [""])).isdisjoint(runs):
            raise self._space.comm.abort(
                f"rank {self._ours[1]} has the steps {self.steps()} of another run in {self.path}. "
                "The running job has begun without them, as when the first ranks to start have "
                "empty disks. No file has been touched. To go on from them, end the job and start "
                "the ranks that have them first. To join it, give this rank an empty folder."
            )


def _lock(path: Path, locks: ExitStack, exclusive: bool) -> bool:
    """Whether no other process has it. Where there are no locks, none has."""
    if sys.platform == "win32":
        return True
    import fcntl

    with suppress(OSError):
        locks.callback(os.close, descriptor := os.open(path, os.O_RDWR))
        try:
            fcntl.lockf(descriptor, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True

"""A rank's own files of a job."""

import logging
from pathlib import Path
from typing import Any

from torchdec.checkpoints.files import File, files_in
from torchdec.checkpoints.parts import Parts
from torchdec.core import Workspace
from torchdec.network import Handover

_log = logging.getLogger("torchdec")


class Folder:
    """It also hands the parts to a rank that joins, and takes them.

    Attributes:
        whole: The newest steps known to be on every rank, lost ones included. Ranks may differ by
            one in what they know, so two always leave one in common.
    """

    def __init__(self, path: Path, parts: Parts, space: Workspace) -> None:
        self.path, self.whole, self._parts, self._space = path, list[int](), parts, space
        self._ours = space.comm.size, space.comm.nodes[0]

    def file(self, step: int) -> Path:
        return self.path / File(step, *self._ours).name

    def steps(self) -> list[int]:
        return [file.step for file in files_in(self.path) if file[1:] == self._ours]

    def set_aside(self, after: int) -> None:
        """Keep steps that the job will take anew from being matched with the new ones."""
        for step in (step for step in self.steps() if step > after):
            unused = self.file(step).replace(self.file(step).with_suffix(".unused"))
            _log.warning("not every rank can read step %d. Its file is now %s.", step, unused)

    def end_rounds(self) -> None: ...

    def give(self) -> dict[str, Any]:
        return {"parts": self._parts.for_a_neighbour(), "whole": self.whole}

    def take(self, handover: Handover) -> None:
        if handover.state is not None:
            self._parts.load_some(handover.state["parts"])
            self.whole = sorted({*self.whole, *handover.state["whole"]})
            self.set_aside(after=self._space.clock)

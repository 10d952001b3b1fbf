"""The mean of the files of a job that had another number of nodes."""

import base64
import logging
import warnings
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchdec import _streaming
from torchdec.checkpoints.files import File, is_one_save, read
from torchdec.checkpoints.parts import Parts
from torchdec.network import Communicator, decode, encode
from torchdec.registry import means
from torchdec.transport import Purpose, from_buffer

_log = logging.getLogger("torchdec")


class Mean:
    """Each old file is read by one rank that sees it. Sums travel along the edges.

    What has no mean, such as a scheduler's state, is taken from the lowest old rank.
    """

    def __init__(self, folder: Path, parts: Parts, comm: Communicator) -> None:
        self._folder, self._parts, self._comm = folder, parts, comm
        self._terms: defaultdict[str, list[Tensor]] = defaultdict(list)
        # By old rank: its states, with tensors that have a mean left empty.
        self._outlines: dict[int, str] = {}
        self._saves: list[tuple[int, str | None]] = []

    def load(self, step: int, size: int, seen: dict[int, list[File]]) -> bool:
        """Every rank calls it with the files that each sees. Returns whether any could be read."""
        readers = defaultdict(list)
        for rank, files in seen.items():
            for file in files:
                if (file.step, file.size) == (step, size):
                    readers[file].append(rank)
        if not (found := self._read_all(readers)):
            return False
        saves = self._gather(self._saves, list[tuple[int, str | None]]).values()
        if not is_one_save(self._folder, step, dict(pair for each in saves for pair in each)):
            return False
        (outline,) = filter(None, self._gather(self._outlines.get(found[0]), str | None).values())
        states = self._decode(outline)
        counted = self._gather(
            {path: len(own) for path, own in self._terms.items()}, dict[str, int]
        )
        counts = sum(map(Counter, counted.values()), Counter[str]())
        for path, holder, key in means(states, self._parts.registry.kinds):
            if holder[key].is_meta:
                holder[key] = self._mean(holder[key], self._terms[path], len(seen) / counts[path])
        self._parts.load_some(states)
        message = "resumed step %d on %d ranks, from the mean of %d files of a job of %d."
        _log.warning(message, step, len(seen), len(found), size)
        if missing := sorted(set(range(size)).difference(found)):
            warnings.warn(
                f"no rank can read the files of the old ranks {missing} at step {step} in "
                f"{self._folder}, so the mean is without them. Copy them there to include them.",
                stacklevel=3,
            )
        return True

    def _mean(self, like: Tensor, terms: list[Tensor], factor: float) -> Tensor:
        """The mean over the ranks of the sums of their `terms`, times a factor."""
        result = torch.empty_like(like, device="cpu")
        wide = torch.promote_types(like.dtype, torch.float64)
        for out, *own in _streaming.parts(result, *terms):
            total = torch.zeros(out.shape, dtype=wide, device="cpu")
            for term in own:
                total.add_(term)
            flat = (torch.view_as_real(total) if total.is_complex() else total).view(1, -1)
            self._comm.collectives.average([flat], finite=0)
            out.copy_(total.mul_(factor))
        for term in terms:
            _streaming.release(term, term)
        return _streaming.spare(result)

    def _gather(self, value: Any, shape: Any) -> dict[int, Any]:
        return self._comm.gather(value, shape, Purpose.SAVE)

    def _read_all(self, readers: dict[File, list[int]]) -> list[int]:
        """The old ranks whose files were read. If one copy is damaged, the next is tried."""
        found: set[int] = set()
        while readers := {
            f: ranks for f, ranks in readers.items() if ranks and f.rank not in found
        }:
            error = None
            for file, ranks in readers.items():
                if ranks.pop(file.rank % len(ranks)) == self._comm.nodes[0]:
                    try:
                        self._add(file)
                    except ValueError as refusal:
                        error = str(refusal)
            answers = self._gather([list(self._outlines), error], tuple[list[int], str | None])
            for theirs, error_there in answers.values():
                if error_there is not None:
                    raise ValueError(error_there)
                found.update(theirs)
        return sorted(found)

    def _add(self, file: File) -> None:
        if (saved := read(self._folder / file.name)) is None:
            return
        states = self._parts.for_any_rank(saved)
        self._saves.append((file.rank, saved.get("save", "")))
        for path, holder, key in means(states, self._parts.registry.kinds):
            if not _streaming.one_value(holder[key]) or holder[key].any():
                self._terms[path].append(holder[key])
                holder[key] = torch.empty_like(holder[key], device="meta")
        self._outlines[file.rank] = base64.b64encode(encode(states).numpy().data).decode()

    def _decode(self, outline: str) -> Any:
        try:
            return decode(from_buffer(base64.b64decode(outline)), not self._comm.site.ranks)
        except ValueError as error:
            raise ValueError(f"the state of the job that saved in {self._folder} {error}") from None

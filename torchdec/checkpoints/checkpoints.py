"""Agreeing on the steps that all ranks have saved."""

import logging
import os
import secrets
import signal
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchdec import _checks
from torchdec.checkpoints.files import File, files_in, is_one_save, read, write
from torchdec.checkpoints.folder import Folder
from torchdec.checkpoints.parts import Parts
from torchdec.checkpoints.resize import Mean
from torchdec.core import FROM_THE_MEAN, Method, workspace_of
from torchdec.transport import Purpose

_log = logging.getLogger("torchdec")


class Checkpoints:
    """The saved steps of a job. Every rank makes the same calls; the disk need not be shared.

    A file appears whole or not at all, and an old one is deleted only once every rank has newer
    ones. So whenever the job is killed, there is a step that all ranks can go back to. The global
    random generators of torch, numpy and Python are saved too, and that of the network's GPU.

    Args:
        folder: Where this rank keeps its files. Each shard of a sharded model has a folder in it,
            and so has each rank of a site but the first.
        optimizer: The decentralized optimizer. Files are named by its steps, with those in which
            this rank only waited for the others.
        keep: How many steps to keep. At least two, so that a damaged file is not the end.
        **parts: The model, and whatever else has `state_dict` and `load_state_dict`, such as a
            scheduler, a `GradScaler` or a `StatefulDataLoader`; also a `torch.Generator`. The
            optimizer's parameters are saved in any case.

    Examples:
        >>> import tempfile, torch, torchdec
        >>> model = torch.nn.Linear(2, 1)
        >>> optimizer = torchdec.DecentralizedSTM(model, lr=0.1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     checkpoints = Checkpoints(folder, optimizer, model=model)
        ...     for step in range(checkpoints.restore(), 3):
        ...         optimizer.step()
        ...         checkpoints.save()
        ...     checkpoints.restore()
        3
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        optimizer: Method,
        *,
        keep: int = 2,
        **parts: Any,
    ) -> None:
        if not isinstance(optimizer, Method):
            raise ValueError(
                f"Checkpoints takes a torchdec optimizer, but got a {type(optimizer).__name__}. "
                "If you use Decentralized, pass the wrapper."
            )
        space, self._parts = workspace_of(optimizer), Parts(optimizer, parts)
        self._root, self._member = Path(folder), space.member
        self._keep = _checks.whole("keep", keep, minimum=2)
        self._optimizer, self._network, self._space = optimizer, optimizer.network, space
        replica = f"replica{space.comm.site.rank}" * space.comm.site.follows
        self._files = Folder(Path(folder, space.shard.name or replica), self._parts, space)
        self._name = _new_name()
        self._watching, self._origin = False, next(space.member.origins)
        space.member.offer(Purpose.SAVE, self._save, self._origin)
        space.member.enrol(self._files, self._origin)

    def save(self) -> None:
        """Write this rank's state, wait for the others to have done so, and delete old steps.

        Until all ranks have arrived, this one joins the exchanges of those that still train.
        """
        self._meet_and_save(0)

    def save_if_preempted(self, signals: Sequence[int] = (signal.SIGTERM,)) -> None:
        """Call this at the end of every step. If any rank was signalled, all save and exit.

        They save a step or two later, and exit with the status 128 + the signal's number. The first
        call replaces the handlers of `signals`. Until one comes, a call sends nothing.
        """
        member = self._member
        if not self._watching:
            for number in signals:
                signal.signal(number, lambda received, _: member.signal(received))
            self._watching = True
        if member.stop:
            self._meet_and_save(member.stop)

    def _meet_and_save(self, stop: int) -> None:
        self._save(
            self._member.barrier(Purpose.SAVE, self._origin, [stop, f"{self._name} {_new_name()}"])
        )

    def _save(self, calls: list[Any]) -> None:
        """Each caller has brought the number of a signal, and a name for this save."""
        stops, names = zip(*calls, strict=True)
        with self._member.occupied():
            self._write_and_rotate(self._space.clock, min(names))
        if stop := max(stops):
            _log.warning("saved step %d after signal %d, and exits.", self._space.clock, stop)
            raise SystemExit(128 + stop)

    def _write_and_rotate(self, step: int, name: str) -> None:
        comm = self._space.comm
        self._files.claim(saving=True)
        if later := [other for other in self._files.steps() if other > step]:
            raise ValueError(
                f"{self._files.path} has step {later[-1]} of another run, and this one is at step "
                f"{step}. Call restore() before training, or use another folder."
            )
        self._space.check_finite()
        self._files.runs = self._files.runs or [name]
        # Parts that are apart may save the same step, each by itself.
        whole = comm.intact and not comm.joining
        whose = {"runs": self._files.runs, "save": name if whole else None}
        write(self._files.file(step), self._parts.state() | whose)
        self._files.claim()
        self._space.comm.site.gather(None)
        answers = self._gather(self._files.steps(), list[int])
        if len(answers) == self._network.size:
            self._files.whole = _common(answers)[-2:]
        # A step that was saved while a rank was away is not common, and goes in its turn too.
        if len(common := _common(answers)) >= self._keep:
            for old in self._files.steps():
                if old < common[-self._keep] and old not in self._files.whole:
                    self._files.file(old).unlink()

    def restore(self) -> int:
        """Load the newest step that every rank has, and return this rank's `steps`; or 0, if new.

        If a job of another size has saved a newer one, all ranks start from the mean of its files.
        A rank that has come to a running job gets the parts from a neighbour, and reads no file.
        """
        # Making a scheduler has changed the optimizer's rates, so it catches up again.
        if self._member.catch_up(0, self._origin):
            return self._optimizer.steps
        self._files.claim()
        self._check_shards()
        size, listed = self._network.size, self._gather(files_in(self._files.path), list[File])
        seen = {rank: [File(*file) for file in files] for rank, files in listed.items()}
        answers = self._gather(self._files.steps(), list[int])
        others = {(f.step, f.size) for files in seen.values() for f in files if f.size != size}
        candidates = [*others, *((step, size) for step in _common(answers))]
        shards = self._space.shard.gather((candidates, len(set().union(*answers.values()))))
        usable = set(candidates).intersection(*(theirs for theirs, _ in shards))
        for step, nodes in sorted(usable, key=lambda c: (c[0], c[1] == size), reverse=True):
            further = sum(own > step for own in set().union(*answers.values())) > 1
            if nodes != size and any(self._space.shard.gather(further)):
                break  # This job has got further since, so its files have been lost.
            if self._load_own(step) if nodes == size else self._load_mean(step, nodes, seen):
                self._files.set_aside(after=step)
                self._files.claim()
                return self._optimizer.steps
        # A crash in the first save leaves one step on some ranks. Anything else is a loss.
        if usable or any(steps > 1 for _, steps in shards):
            has = "; ".join(f"rank {rank} has {steps}" for rank, steps in answers.items())
            raise RuntimeError(
                f"there is no step in {self._files.path} that every rank can read: {has}. Give "
                "each rank the disk that it saved on, or use another folder to start afresh."
            )
        self._files.set_aside(after=-1)
        self._files.runs = [min(self._gather(_new_name(), str).values())]
        return 0

    def _check_shards(self) -> None:
        counts = {path.name.rpartition("-")[2] for path in self._root.glob("shard*-of-*")}
        counts |= {"1"} if files_in(self._root) else set()
        own = (self._space.shard.name or "1").rpartition("-")[2]
        if counts and own not in counts:
            raise ValueError(
                f"{self._root} has a model in {min(counts)} shards, but this one is in {own}. "
                f"{FROM_THE_MEAN}"
            )

    def _in_all_shards(self, success: bool) -> bool:
        return all(self._space.shard.gather(success))

    def _load_own(self, step: int) -> bool:
        site, own = self._space.comm.site, self._files.steps()
        # A rank that was killed while saving has the step before. One that has neither is new.
        recent = site.share("restoring", lambda: [each for each in own if each <= step][-2:])
        new = site.follows and set(own).isdisjoint(recent)
        saved = None if new else read(self._files.file(step))
        has, lacks = zip(*site.gather([new or saved is not None, new]), strict=True)
        told = self._gather([all(has), saved and saved.get("save", "")], tuple[bool, str | None])
        if not self._in_all_shards(all(readable for readable, _ in told.values())):
            return False
        saves = {rank: save for rank, (_, save) in told.items()}
        if not self._in_all_shards(is_one_save(self._files.path, step, saves)):
            return False
        self._files.runs = site.share("restoring", lambda: (saved or {}).get("runs", [""]))
        leaders = site.copy(lambda: self._parts.for_a_replica(saved or {})) if any(lacks) else {}
        if saved is None:
            self._parts.load_some(leaders)
        else:
            self._parts.load(saved)
        self._files.whole = [step]
        return True

    def _load_mean(self, step: int, nodes: int, seen: dict[int, list[File]]) -> bool:
        if self._space.comm.simulated:
            raise ValueError(
                f"{self._files.path} has checkpoints of {nodes} nodes, but this simulation has "
                f"{self._network.size}. {FROM_THE_MEAN}"
            )
        if self._space.reducer.wire.masked:
            raise ValueError(
                f"{self._files.path} has checkpoints of {nodes} nodes, and taking their mean would "
                f"bypass the masks. {FROM_THE_MEAN}"
            )
        mean = Mean(self._files.path, self._parts, self._space.comm)
        self._files.runs = [min(self._gather(_new_name(), str).values())]
        if not self._in_all_shards(mean.load(step, nodes, seen)):
            return False
        # On a disk of its own, a node finds its file whatever number it had.
        files = [file for file in files_in(self._files.path) if file[:2] == (step, nodes)]
        own = [file for file in files if len(files) == 1 or file.rank == self._network.nodes[0]]
        if self._space.hidden and own and (saved := read(self._files.path / own[0].name)):
            self._parts.load_private(saved)
        else:
            self._files.warn_of_fresh_private()
        return True

    def _gather(self, value: Any, shape: Any) -> dict[int, Any]:
        return self._space.comm.gather(value, shape, Purpose.SAVE)


def _new_name() -> str:
    return secrets.token_hex(8)


def _common(answers: dict[int, list[int]]) -> list[int]:
    return sorted(set.intersection(*map(set, answers.values())))

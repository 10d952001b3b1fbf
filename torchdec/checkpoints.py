"""Saving and restoring a whole job, each rank on its own disk."""

import logging
import os
import pickle
import random
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchdec import _checks
from torchdec.batching import ScheduledSampler
from torchdec.core import FORMAT, FROM_THE_MEAN, Method, check_format, workspace_of
from torchdec.transport import Purpose

_log = logging.getLogger("torchdec")
_NAME = re.compile(r"step(\d+)-rank(\d+)-of-(\d+)\.pt")


class Checkpoints:
    """The saved steps of a job. Every rank makes the same calls; the disk need not be shared.

    A file appears whole or not at all, and an old one is deleted only once every rank has newer
    ones. So whenever the job is killed, there is a step that all ranks can go back to. The global
    random generators of torch, numpy and Python are saved too, and that of the network's GPU.

    Args:
        folder: Where this rank keeps its files.
        optimizer: The decentralized optimizer. Its `steps` name the files.
        keep: How many steps to keep. At least two, so that a damaged file is not the end.
        **parts: The model, and whatever else has `state_dict` and `load_state_dict`, such as a
            scheduler, a `GradScaler` or a `ScheduledSampler`; also a `torch.Generator`. The
            optimizer's parameters are saved in any case.

    Example:
        >>> import tempfile, torchdec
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
        space = workspace_of(optimizer)
        if space.model is not None and space.model not in parts.values():
            parts = {"its model" if "model" in parts else "model": space.model} | parts
        modules = [part for part in parts.values() if isinstance(part, torch.nn.Module)]
        held = {param for module in modules for param in module.parameters()}
        params = dict.fromkeys(p for group in optimizer.param_groups for p in group["params"])
        if loose := [param for param in params if param not in held]:
            parts["its other parameters"] = _Tensors(loose)
        for name, part in parts.items():
            if not (hasattr(part, "load_state_dict") or isinstance(part, torch.Generator)):
                raise ValueError(f"{name} has no state_dict() and load_state_dict() to save it by.")
        self._folder, self._keep = Path(folder), _checks.whole("keep", keep, minimum=2)
        self._optimizer, self._network, self._space = optimizer, optimizer.network, space
        # The optimizer comes first: if it refuses a checkpoint, nothing else has changed.
        self._parts = {"optimizer": optimizer} | parts
        # The newest steps known to be on every rank, lost ones included. Ranks may differ by one
        # in what they know, so two always leave one in common.
        self._whole: list[int] = []

    def save(self) -> None:
        """Write this rank's state, wait for the others to have done so, and delete old steps."""
        step = self._optimizer.steps
        if later := [other for other in self._steps() if other > step]:
            raise ValueError(
                f"{self._folder} has step {later[-1]} of another run, and this one is at step "
                f"{step}. Call restore() before training, or use another folder."
            )
        self._space.check_finite()
        parts = {name: self._state(part) for name, part in self._parts.items()}
        random_state = _random_state(self._network.device)
        _write(self._path(step), {"format": FORMAT, "parts": parts, "random": random_state})
        answers = self._gather(self._steps())
        if len(answers) == self._network.size:
            self._whole = _common(answers)[-2:]
        for old in _common(answers)[: -self._keep]:
            if old not in self._whole:
                self._path(old).unlink()

    def restore(self) -> int:
        """Load the newest step that every rank has, and return it; or 0, if the job is new."""
        self._check_size()
        answers = self._gather(self._steps())
        for step in reversed(_common(answers)):
            saved = _read(self._path(step))
            if all(self._gather(saved is not None).values()) and saved is not None:
                self._load(saved)
                self._whole = [step]
                self._set_aside(after=step)
                return step
        # A crash in the first save leaves one step on some ranks. Anything else is a loss.
        if _common(answers) or len(set().union(*answers.values())) > 1:
            has = "; ".join(f"rank {rank} has {steps}" for rank, steps in answers.items())
            raise RuntimeError(
                f"there is no step in {self._folder} that every rank can read: {has}. Give each "
                "rank the disk that it saved on, or use another folder to start afresh."
            )
        self._set_aside(after=-1)
        return 0

    def _gather(self, value: Any) -> dict[int, Any]:
        return self._space.comm.links.gather(value, Purpose.SAVE)

    def _path(self, step: int) -> Path:
        return self._folder / f"step{step}-rank{self._network.nodes[0]}-of-{self._network.size}.pt"

    def _files(self) -> list[list[int]]:
        """The step, the rank and the job's size of each checkpoint in the folder."""
        matches = (_NAME.fullmatch(path.name) for path in self._folder.glob("*.pt"))
        return [list(map(int, match.groups())) for match in matches if match]

    def _steps(self) -> list[int]:
        ours = [self._network.nodes[0], self._network.size]
        return sorted(step for step, *owner in self._files() if owner == ours)

    def _check_size(self) -> None:
        seen = self._gather(sorted({size for _, _, size in self._files()}))
        if others := set().union(*seen.values()) - {self._network.size}:
            raise ValueError(
                f"{self._folder} has checkpoints of {min(others)} nodes, but this job has "
                f"{self._network.size}. {FROM_THE_MEAN}"
            )

    def _set_aside(self, after: int) -> None:
        """Keep steps that the job will take anew from being matched with the new ones."""
        for step in self._steps():
            if step > after:
                path = self._path(step)
                unused = path.replace(path.with_suffix(".unused"))
                _log.warning("not every rank can read step %d. Its file is now %s.", step, unused)

    def _state(self, part: Any) -> Any:
        if isinstance(part, ScheduledSampler):
            return part.state_dict(self._optimizer.steps)
        return part.get_state() if isinstance(part, torch.Generator) else part.state_dict()

    def _load(self, saved: dict[str, Any]) -> None:
        check_format(saved["format"])
        if saved["parts"].keys() != self._parts.keys():
            raise ValueError(
                f"the checkpoint has the parts {list(saved['parts'])}, but this job has "
                f"{list(self._parts)}. Pass Checkpoints the same parts as when it saved."
            )
        for name, part in self._parts.items():
            load = part.set_state if isinstance(part, torch.Generator) else part.load_state_dict
            load(saved["parts"][name])
        _set_random_state(saved["random"], self._network.device)


class _Tensors:
    def __init__(self, tensors: list[torch.Tensor]) -> None:
        self._tensors = tensors

    def state_dict(self) -> list[torch.Tensor]:
        return [tensor.detach() for tensor in self._tensors]

    def load_state_dict(self, saved: list[torch.Tensor]) -> None:
        for tensor, values in zip(self._tensors, saved, strict=True):
            tensor.detach().copy_(values)


def _common(answers: dict[int, list[int]]) -> list[int]:
    return sorted(set.intersection(*map(set, answers.values())))


def _write(path: Path, state: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    # One name for all steps, so that crashes leave no pile behind.
    partial = path.with_name(f"{path.stem.partition('-')[2]}.partial")
    with partial.open("wb") as file:
        torch.save(state, file)
        file.flush()
        os.fsync(file.fileno())
    if unsafe := torch.serialization.get_unsafe_globals_in_checkpoint(partial):
        raise ValueError(
            f"a part's state holds {unsafe[0]}, which torch.load(weights_only=True) would refuse. "
            "Keep to tensors and plain Python values, or see torch.serialization.add_safe_globals."
        )
    partial.replace(path)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        os.fsync(folder)
        os.close(folder)


def _read(path: Path) -> dict[str, Any] | None:
    """The file's content, unless it is damaged. torch itself does not look at the checksums."""
    try:
        with zipfile.ZipFile(path) as archive:
            if broken := archive.testzip():
                raise zipfile.BadZipFile(f"{broken} has a wrong checksum")
        return torch.load(path, map_location="cpu", weights_only=True)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, pickle.UnpicklingError) as error:
        _log.warning("%s cannot be read: %s", path, error)
        return None


def _random_state(device: torch.device) -> dict[str, Any]:
    legacy: Any = np.random.get_state()
    return {
        "torch": torch.get_rng_state(),
        "cuda": torch.cuda.get_rng_state(device) if device.type == "cuda" else None,
        "numpy": [legacy[0], legacy[1].tolist(), *legacy[2:]],
        "python": random.getstate(),
    }


def _set_random_state(state: dict[str, Any], device: torch.device) -> None:
    torch.set_rng_state(state["torch"])
    if state["cuda"] is not None and device.type == "cuda":
        torch.cuda.set_rng_state(state["cuda"], device)
    np.random.set_state(tuple(state["numpy"]))
    random.setstate(state["python"])

"""What a checkpoint holds: its parts' states, and those of the global random generators."""

import random
from typing import Any

import numpy as np
import torch
from torch import nn

from torchdec.batching import ScheduledSampler
from torchdec.core import (
    FORMAT,
    Method,
    check_format,
    is_sharded,
    is_statistic,
    local,
    portable,
    sharded_like,
    workspace_of,
)

_LOOSE = "its other parameters"


class Parts:
    def __init__(self, optimizer: Method, parts: dict[str, Any]) -> None:
        model = workspace_of(optimizer).model
        if model is not None and model not in parts.values():
            parts = {"its model" if "model" in parts else "model": model} | parts
        modules = [part for part in parts.values() if isinstance(part, nn.Module)]
        held = {param for module in modules for param in module.parameters()}
        params = dict.fromkeys(p for group in optimizer.param_groups for p in group["params"])
        if loose := [param for param in params if param not in held]:
            parts[_LOOSE] = _Tensors(loose)
        for name, part in parts.items():
            if not (hasattr(part, "load_state_dict") or isinstance(part, torch.Generator)):
                raise ValueError(f"{name} has no state_dict() and load_state_dict() to save it by.")
        # The optimizer comes first: if it refuses a checkpoint, nothing else has changed.
        self._optimizer = optimizer
        self._parts: dict[str, Any] = {"optimizer": optimizer} | parts

    def state(self) -> dict[str, Any]:
        parts = {name: self._state(part) for name, part in self._parts.items()}
        draws = random_state(self._optimizer.network.device)
        return {"format": FORMAT, "parts": parts, "random": draws}

    def check(self, saved: dict[str, Any]) -> None:
        check_format(saved["format"])
        if saved["parts"].keys() != self._parts.keys():
            raise ValueError(
                f"the checkpoint has the parts {list(saved['parts'])}, but this job has "
                f"{list(self._parts)}. Pass Checkpoints the same parts as when it saved."
            )

    def load(self, saved: dict[str, Any]) -> None:
        self.check(saved)
        self.load_some(saved["parts"])
        set_random_state(saved["random"], self._optimizer.network.device)

    def load_some(self, states: dict[str, Any]) -> None:
        for name, part in self._parts.items():
            if name in states:
                state: Any = _sharded(part, states[name]) if _has_shards(part) else states[name]
                load = part.set_state if isinstance(part, torch.Generator) else part.load_state_dict
                load(state)
                if isinstance(part, torch.utils.data.DataLoader):
                    _resume_without_drawing(part)

    def for_any_rank(self, saved: dict[str, Any]) -> dict[str, Any]:
        """The states without those that choose a rank's data, which would be the same on all."""
        self.check(saved)
        states = {n: s for n, s in saved["parts"].items() if not _draws_data(self._parts[n])}
        return states | {"optimizer": portable(states["optimizer"])}

    def for_a_neighbour(self) -> dict[str, Any]:
        """The states that a rank which comes back needs, beside what its optimizer gets."""
        optimizer, states = self._optimizer, {}
        params = {param for group in optimizer.param_groups for param in group["params"]}
        for name, part in self._parts.items():
            own = _draws_data(part) or isinstance(part, torch.amp.GradScaler | _Tensors)
            if own or part is optimizer or part is workspace_of(optimizer).model:
                continue
            states[name] = self._state(part)
            if isinstance(part, nn.Module):
                named = part.named_parameters(remove_duplicate=False)
                sent = {key for key, param in named if param in params}
                states[name] = {k: value for k, value in states[name].items() if k not in sent}
        return states

    def load_from_a_neighbour(self, states: dict[str, Any]) -> None:
        modules = {name: p for name, p in self._parts.items() if isinstance(p, nn.Module)}
        whole = {
            name: modules[name].state_dict() | states[name] for name in modules.keys() & states
        }
        self.load_some(states | whole)

    def has_a_mean(self, name: str, key: Any) -> bool:
        """Whether the float tensors under a key of a part's state may be averaged."""
        if isinstance(part := self._parts[name], nn.Module):
            buffers = dict(part.named_buffers(remove_duplicate=False))
            return key not in buffers or is_statistic(key)
        return name in ("optimizer", _LOOSE)

    def _state(self, part: Any) -> Any:
        if isinstance(part, ScheduledSampler):
            return part.state_dict(self._optimizer.steps)
        if _has_shards(part):
            return {key: local(value) for key, value in part.state_dict().items()}
        return part.get_state() if isinstance(part, torch.Generator) else part.state_dict()


def _has_shards(part: Any) -> bool:
    return isinstance(part, nn.Module) and any(map(is_sharded, part.state_dict().values()))


def _sharded(module: nn.Module, saved: dict[str, Any]) -> dict[str, Any]:
    current = module.state_dict()
    return {key: sharded_like(current.get(key), value) for key, value in saved.items()}


def _resume_without_drawing(loader: Any) -> None:
    """A loader draws a seed when it resumes its epoch, which the run that saved it did not.

    It cannot be started here, since its sampler may still await `set_epoch`.
    """

    def once() -> Any:
        del loader._get_iterator
        with torch.random.fork_rng(devices=[]):
            return loader._get_iterator()

    loader._get_iterator = once


def _draws_data(part: Any) -> bool:
    data = torch.utils.data
    kinds = torch.Generator, data.DataLoader, data.Sampler, data.Dataset
    return isinstance(part, kinds) and not isinstance(part, ScheduledSampler)


class _Tensors:
    def __init__(self, tensors: list[torch.Tensor]) -> None:
        self._tensors = tensors

    def state_dict(self) -> list[torch.Tensor]:
        return [local(tensor).detach() for tensor in self._tensors]

    def load_state_dict(self, saved: list[torch.Tensor]) -> None:
        for tensor, values in zip(self._tensors, saved, strict=True):
            local(tensor).detach().copy_(values)


def random_state(device: torch.device) -> dict[str, Any]:
    legacy: Any = np.random.get_state()
    return {
        "torch": torch.get_rng_state(),
        "cuda": torch.cuda.get_rng_state(device) if device.type == "cuda" else None,
        "numpy": [legacy[0], legacy[1].tolist(), *legacy[2:]],
        "python": random.getstate(),
    }


def set_random_state(state: dict[str, Any], device: torch.device) -> None:
    torch.set_rng_state(state["torch"])
    if state["cuda"] is not None and device.type == "cuda":
        torch.cuda.set_rng_state(state["cuda"], device)
    np.random.set_state(tuple(state["numpy"]))
    random.setstate(state["python"])

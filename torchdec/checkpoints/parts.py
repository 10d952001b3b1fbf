"""What a checkpoint holds: its parts' states, and those of the global random generators."""

import random
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.amp import GradScaler
from torch.optim.lr_scheduler import LRScheduler

from torchdec import _streaming
from torchdec.batching import ScheduledSampler
from torchdec.core import (
    FORMAT,
    Method,
    check_format,
    is_sharded,
    is_statistic,
    local,
    saver_of,
    sharded_like,
    unwrapped,
    workspace_of,
)
from torchdec.registry import (
    AVERAGED,
    COMMON,
    PERSONAL,
    Change,
    Entry,
    Kind,
    Kinds,
    Merge,
    Registry,
    Scope,
    select,
)

_LOOSE = "its other parameters"


class Parts:
    def __init__(self, optimizer: Method, parts: dict[str, Any]) -> None:
        model = workspace_of(optimizer).model
        if workspace_of(optimizer).comm.site.ranks:
            parts = {k: unwrapped(v) if isinstance(v, nn.Module) else v for k, v in parts.items()}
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
        self._optimizer, self._parts = optimizer, parts
        saver = Entry(saver_of(optimizer).kinds, optimizer.state_dict, optimizer.load_state_dict)
        self.registry = Registry(optimizer=saver)
        for name, part in parts.items():
            state = partial(_state, part, optimizer)
            self.registry[name] = Entry(_kinds(part), state, partial(_load, part))

    def state(self) -> dict[str, Any]:
        """With the very tensors, and without those that follow from others."""
        space, draws = workspace_of(self._optimizer), random_state(self._optimizer.network.device)
        space.layout.pull()
        with saver_of(self._optimizer).lending():
            states = self.registry.save()
        rounded = {slot.param for slot in space.layout.slots if slot.index in space.layout.copies()}
        for name, part in self._parts.items():
            if rounded and isinstance(part, nn.Module):
                named = part.state_dict(keep_vars=True).items()
                states[name].update({k: None for k, v in named if _is_among(v, rounded)})
        own, mirrors = states["optimizer"]["torchdec"], space.mirrors()
        mirrored = bool(mirrors) and all(space.layout.equals(x, c) for c, x in mirrors)
        copies = {x.untyped_storage() for _, x in mirrors if mirrored}

        def unless_known(x: torch.Tensor, _: Any) -> torch.Tensor:
            zeros = x.numel() > 1024 and not any(part.any() for (part,) in _streaming.parts(x))
            return _streaming.zeros_like(x) if x.untyped_storage() in copies or zeros else x

        own["channels"] = _streaming.walk(own["channels"], unless_known)
        own["derived"] = ["parameters"] * bool(rounded) + ["mirrors"] * mirrored
        return {"format": FORMAT, "parts": states, "random": draws}

    def check(self, saved: dict[str, Any]) -> None:
        check_format(saved["format"])
        if saved["parts"].keys() != self.registry.keys():
            raise ValueError(
                f"the checkpoint has the parts {list(saved['parts'])}, but this job has "
                f"{list(self.registry)}. Pass Checkpoints the same parts as when it saved."
            )

    def load(self, saved: dict[str, Any]) -> None:
        self.check(saved)
        self.load_some(saved["parts"])
        set_random_state(_streaming.pour(saved["random"]), self._optimizer.network.device)

    def load_some(self, states: dict[str, Any]) -> None:
        for name in (name for name in self.registry if name in states):
            self.registry[name].load(states[name])
        space = workspace_of(self._optimizer)
        derived = states.get("optimizer", {}).get("torchdec", {}).get("derived", ())
        if "parameters" in derived:
            space.layout.push()
        if "mirrors" in derived:
            space.layout.pull()
            for columns, x in space.mirrors():
                for part in space.layout.buckets(columns):
                    start, stop = part.start - columns.start, part.stop - columns.start
                    x[:, start:stop] = space.layout.read(part)[: len(x)]

    def for_any_rank(self, saved: dict[str, Any]) -> dict[str, Any]:
        self.check(saved)
        states, saver = dict(saved["parts"]), saver_of(self._optimizer)
        states["optimizer"] = saver.portable(states["optimizer"], withheld=self._private_params())
        shared = set(workspace_of(self._optimizer).untrained.shared)
        for name, part in self._guarded().items():
            if isinstance(part, nn.Module):
                named = part.state_dict(keep_vars=True).items()
                states[name] = states[name] | {
                    k: None for k, v in named if not _is_among(v, shared)
                }
            else:
                del states[name]
        return select(states, self.registry.kinds, [Change.OWNER])

    def load_private(self, saved: dict[str, Any]) -> None:
        """What no other node may give this one, from its own checkpoint."""
        self.check(saved)
        shared = set(workspace_of(self._optimizer).untrained.shared)
        for name, part in self._guarded().items():
            state = saved["parts"][name]
            if isinstance(part, nn.Module):
                named = part.state_dict(keep_vars=True).items()
                state = state | {key: None for key, value in named if _is_among(value, shared)}
            _load(part, state)
        moments = saved["parts"]["optimizer"]["state"]
        for index, param in self._private_params().items():
            if index in moments:
                self._optimizer.state[param] = {
                    key: value.to(param.device) if _has_entries(value) else value
                    for key, value in _streaming.pour(moments[index]).items()
                }

    def for_a_replica(self, saved: dict[str, Any]) -> dict[str, Any]:
        """What a new rank of this site needs: all but what chooses a rank's data."""
        return select(saved["parts"], self.registry.kinds | {"optimizer": COMMON}, [Change.OWNER])

    def for_a_neighbour(self) -> dict[str, Any]:
        """The states that a rank which joins needs, beside what its optimizer gets."""
        model, states = workspace_of(self._optimizer).model, {}
        sent = {param for group in self._optimizer.param_groups for param in group["params"]}
        for name, part in self._parts.items():
            if name in self._guarded():
                continue
            if part is not model and name != _LOOSE:
                states[name] = self.registry[name].save()
            if part is not model and isinstance(part, nn.Module):
                named = part.named_parameters(remove_duplicate=False)
                states[name] |= {key: None for key, param in named if param in sent}
        return select(states, self.registry.kinds, [Change.GIFT])

    def _private_params(self) -> dict[int, torch.Tensor]:
        return {s.index: s.param for s in workspace_of(self._optimizer).personal.slots}

    def _guarded(self) -> dict[str, Any]:
        """Where a node has secrets, any part may hold a copy of them, as an EMA does."""
        space, harmless = workspace_of(self._optimizer), (LRScheduler, GradScaler, ScheduledSampler)
        if not (space.hidden or space.reducer.wire.masked):
            return {}
        return {
            name: part
            for name, part in self._parts.items()
            if name != _LOOSE and not isinstance(part, harmless) and _kinds(part) != PERSONAL
        }


def _has_entries(value: Any) -> bool:
    return isinstance(value, torch.Tensor) and value.dim() > 0


def _is_among(value: Any, tensors: set[torch.Tensor]) -> bool:
    return isinstance(value, torch.Tensor) and value in tensors


def _kinds(part: Any) -> Kinds:
    """What chooses a rank's data must not be the same on all."""
    data = torch.utils.data
    if isinstance(part, nn.Module):
        buffers = (name for name, _ in part.named_buffers(remove_duplicate=False))
        return {"*": AVERAGED} | {name: COMMON for name in buffers if not is_statistic(name)}
    if isinstance(part, torch.Generator | data.DataLoader | data.Sampler | data.Dataset):
        return {"*": COMMON, "seed": PERSONAL} if isinstance(part, ScheduledSampler) else PERSONAL
    if isinstance(part, GradScaler):
        return Kind(Scope.NODE, Merge.LEADER)
    return AVERAGED if isinstance(part, _Tensors) else COMMON


def _state(part: Any, optimizer: Method) -> Any:
    if isinstance(part, ScheduledSampler):
        return part.state_dict(optimizer.steps)
    if _has_shards(part):
        return {key: local(value) for key, value in part.state_dict().items()}
    return part.get_state() if isinstance(part, torch.Generator) else part.state_dict()


def _load(part: Any, state: Any) -> None:
    if isinstance(part, nn.Module):
        # A module keeps what the optimizer has been given, and so has not come with it.
        current = part.state_dict()
        state = _streaming.pour(state, {key: local(value) for key, value in current.items()})
        for key, value in state.items():
            state[key] = current[key] if value is None else sharded_like(current.get(key), value)
    elif not isinstance(part, _Tensors):
        state = _streaming.pour(state)
    (part.set_state if isinstance(part, torch.Generator) else part.load_state_dict)(state)
    if isinstance(part, torch.utils.data.DataLoader):
        _resume_without_drawing(part)


def _has_shards(part: Any) -> bool:
    return isinstance(part, nn.Module) and any(map(is_sharded, part.state_dict().values()))


def _resume_without_drawing(loader: Any) -> None:
    """A loader draws a seed when it resumes its epoch, which the run that saved it did not.

    It cannot be started here, since its sampler may still await `set_epoch`.
    """

    def once() -> Any:
        del loader._get_iterator
        with torch.random.fork_rng(devices=[]):
            return loader._get_iterator()

    loader._get_iterator = once


class _Tensors:
    def __init__(self, tensors: list[torch.Tensor]) -> None:
        self._tensors = tensors

    def state_dict(self) -> list[torch.Tensor]:
        return [local(tensor).detach() for tensor in self._tensors]

    def load_state_dict(self, saved: list[torch.Tensor]) -> None:
        for tensor, values in zip(self._tensors, saved, strict=True):
            if (poured := _streaming.pour(values, own := local(tensor).detach())) is not own:
                own.copy_(poured)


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

"""The form of an optimizer's state for `torch.distributed.checkpoint`.

That library keeps one copy of whatever has the same key on several ranks, and loads only the keys
that a new optimizer already has. So each rank's state, with its own weights, is one opaque value
under a key of its own. It stands in a parameter group, where `get_state_dict` keeps unknown keys.
"""

import os
from typing import Any

import torch.distributed as dist
from torch import nn
from torch.utils.hooks import RemovableHandle

from torchdec.core.callers import called_from
from torchdec.core.start import digest
from torchdec.core.workspace import Workspace


def is_calling() -> bool:
    return called_from("torch.distributed.checkpoint")


def _key() -> str:
    if dist.is_initialized():
        return f"torchdec state of rank {dist.get_rank()} of {dist.get_world_size()}"
    return f"torchdec state of rank {os.getenv('RANK', 0)} of {os.getenv('WORLD_SIZE', 1)}"


def pack(state: dict[str, Any], space: Workspace) -> dict[str, Any]:
    groups: list[Any] = [{"params": list(group["params"])} for group in state["param_groups"]]
    groups[0][_key()] = (state, space.copy_weights())  # A tuple is not taken apart.
    # `set_state_dict` wants an entry for each parameter.
    entries: dict[int, Any] = {index: {} for group in groups for index in group["params"]}
    return {"state": entries, "param_groups": groups}


def unpack(state: Any) -> tuple[Any, dict[str, Any] | None]:
    """The optimizer's own `state_dict`, and the weights if it was packed."""
    groups = state.get("param_groups") if isinstance(state, dict) else None
    return groups[0][_key()] if groups and _key() in groups[0] else (state, None)


class LoadedWeights:
    """Keeps a rank's own weights from being replaced by the checkpoint's entry for the model."""

    def __init__(self, space: Workspace, weights: dict[str, Any]) -> None:
        space.load_weights(weights)
        self._space, self._weights = space, weights
        self._digest = self._current()
        self._hook: RemovableHandle | None = None
        if space.model is not None:
            self._hook = space.model.register_load_state_dict_post_hook(_AfterLoad(self))

    def after_load(self) -> None:
        if is_calling():
            self._space.load_weights(self._weights)
        self._digest = self._current()

    def release(self) -> None:
        if self._hook is not None:
            self._hook.remove()

    def check(self) -> None:
        """Before the first step."""
        self.release()
        if self._hook is None and self._current() != self._digest:
            raise ValueError(
                "the weights have changed since torch.distributed.checkpoint loaded this rank's "
                "own with the optimizer. Its entry for the model is a patchwork of the ranks'. "
                "Pass the optimizer model=, or load the optimizer last."
            )

    def _current(self) -> str:
        return digest(slot.param for slot in self._space.layout.slots)


class _AfterLoad:
    """A hook that copies of the model do without."""

    def __init__(self, weights: LoadedWeights | None) -> None:
        self._weights = weights

    def __call__(self, *_: nn.Module) -> None:
        if self._weights is not None:
            self._weights.after_load()

    def __reduce__(self) -> tuple[Any, ...]:
        return _AfterLoad, (None,)

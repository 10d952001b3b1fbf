"""The formats of a saved optimizer, and what it must share with the one that loads it."""

import warnings
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchdec.core.sharding import is_sharded, local, sharded_like

FORMAT = 2
_SIZE = "number of nodes"

FROM_THE_MEAN = (
    "To go on in another set-up, save the model inside `with optimizer.averaged():`, load that "
    "on every rank, and make a new optimizer."
)


def check_format(version: int) -> None:
    if version > FORMAT:
        raise ValueError(
            f"the checkpoint has format {version}, and this torchdec reads up to {FORMAT}. "
            "Upgrade torchdec."
        )


def own_part(state_dict: Any) -> dict[str, Any]:
    """torchdec's part of a `state_dict`, in today's format."""
    saved = state_dict.get("torchdec") if isinstance(state_dict, dict) else None
    if not isinstance(saved, dict):
        raise ValueError(
            "this is not the state_dict() of a torchdec optimizer. To go on from another "
            "optimizer's run, load the model's weights alone."
        )
    check_format(saved["format"])
    return _from_format_1(saved) if saved["format"] == 1 else saved


def check_fit(
    saved: dict[str, Any], nodes: list[int], identity: dict[str, Any], adopts: bool
) -> bool:
    """Return whether a state is these nodes' own. A method that `adopts` takes other ranks' too."""
    own = saved["nodes"] == nodes and saved["identity"][_SIZE] == identity[_SIZE]
    adopts = adopts and len(saved["nodes"]) == len(nodes) == 1
    excused = (_SIZE, "graph") if adopts and (saved["adopted"] or not own) else ()
    for key, value in saved["identity"].items():
        if key not in excused and value != identity.get(key):
            theirs, ours = _first_difference(value, identity.get(key))
            raise ValueError(
                f"the checkpoint differs in its {key}: it has {theirs}, but this optimizer has "
                f"{ours}. {FROM_THE_MEAN}"
            )
    if not (own or adopts):
        raise ValueError(
            f"the checkpoint belongs to {_name(saved['nodes'])}, but this is {_name(nodes)}. Each "
            f"node has its own state, so each rank must save and load its own. {FROM_THE_MEAN}"
        )
    return own and not saved["adopted"]


def portable(state_dict: Any) -> dict[str, Any]:
    """A `state_dict` without what belongs to its node's edges, for any rank to adopt."""
    saved = own_part(state_dict)
    channels = {
        name: {key: channel[key] for key in ("width", "bucket size", "memory")}
        for name, channel in saved["channels"].items()
    }
    return state_dict | {"torchdec": saved | {"channels": channels, "adopted": True}}


def keep_local_parts(state: dict[str, Any], params: Sequence[Tensor]) -> list[list[Any]]:
    """Replace torch's per-parameter `DTensor`s by this rank's parts, and return where they are."""
    places = [
        [index, key]
        for index, values in state["state"].items()
        for key, value in values.items()
        if is_sharded(value) and value.shape == params[index].shape
    ]
    for index, key in places:
        state["state"][index] = state["state"][index] | {key: local(state["state"][index][key])}
    return places


def shard_again(state: dict[str, Any], params: Sequence[Tensor], places: list[list[Any]]) -> None:
    for index, key in places:
        if key in (values := state["state"].get(index, ())):
            values[key] = sharded_like(params[index], values[key])


def count_entries(state: dict[str, Any], saved: dict[str, Any]) -> int:
    return len(state["state"]) + len(saved["memory"])


def warn_of_missing_entries(state: dict[str, Any], saved: dict[str, Any]) -> None:
    if count_entries(state, saved) < saved["entries"]:
        warnings.warn(
            "this state_dict has lost entries since it was saved, so the resume is not exact. "
            "torch.distributed.checkpoint fills only those that a new optimizer has: give it the "
            "optimizer itself, and not the result of its state_dict().",
            stacklevel=1,
        )


def warn_of_inexact_resume() -> None:
    warnings.warn(
        "a rank has loaded another's state, so the resume is not exact: the moments are kept, and "
        "mixing starts anew. For an exact one, let each rank save and load its own, as "
        "torchdec.Checkpoints does.",
        stacklevel=1,
    )


def _from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    return saved | {
        "format": FORMAT,
        "identity": saved["identity"] | {"outer loop": None, "shard": None},
        "memory": saved["vectors"] | saved["scalars"],
        "channels": {"x": saved["channel"] | {"bucket size": 1 << 19}},
        "clock": saved["steps"],
        "weights": None,
        "frozen": {"counts": {}, "retired": []},
        "adopted": False,
        "sharded": [],
        "entries": 0,
    }


def _name(nodes: list[int]) -> str:
    return f"rank {nodes[0]}" if len(nodes) == 1 else f"a simulation of {len(nodes)} nodes"


def _first_difference(theirs: Any, ours: Any) -> tuple[Any, Any]:
    if not isinstance(ours, list):
        return theirs, ours
    pairs = zip([*theirs, "no more"], [*ours, "no more"], strict=False)
    return next((a, b) for a, b in pairs if a != b)

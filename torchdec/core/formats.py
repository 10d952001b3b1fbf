"""The formats of a saved optimizer, and what it must share with the one that loads it."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchdec.core.sharding import is_sharded, local, sharded_like
from torchdec.network import Communicator
from torchdec.registry import Change
from torchdec.topology import Topology, graphs_of

FORMAT = 3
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
    for migrate in (_from_format_1, _from_format_2)[saved["format"] - 1 :]:
        saved = migrate(saved)
    return saved


def changes_since(
    saved: dict[str, Any], comm: Communicator, identity: dict[str, Any], planned: bool
) -> tuple[set[Change], list[str]]:
    """What has changed since a state was saved, and words for the options that have.

    A `planned` method takes only its own state, and a simulation only that of the same nodes.
    """
    changes, theirs, news = {Change[name] for name in saved["changes"]}, saved["identity"], []
    nodes = comm.nodes
    foreign = saved["nodes"] != nodes or theirs[_SIZE] != identity[_SIZE]
    adopts = not planned and len(saved["nodes"]) == len(nodes) == 1
    excused = {_SIZE, "graph"} if adopts and (changes or foreign) else set()
    # An exact mean keeps its trees on any graph that has their edges.
    if edges := saved["channels"].get("x", {}).get("edges"):
        fits = set(graphs_of(comm.topology).union.pairs).issuperset(map(tuple, edges))
        excused |= {"graph"} if fits else set()
    traffic = any(str(each["outer loop"]).startswith("traffic") for each in (theirs, identity))
    for key, change in (("compressor", Change.MESSAGES), ("outer loop", Change.OWNER)):
        if theirs[key] != identity[key] and not planned and (traffic or key == "compressor"):
            excused, changes = excused | {key, "graph"}, changes | {change}
            news.append(f"the checkpoint's {key} is {theirs[key]}, and this job's {identity[key]}.")
    for key, value in theirs.items():
        if key not in excused and value != identity.get(key):
            had, has = _first_difference(value, identity.get(key))
            raise ValueError(
                f"the checkpoint differs in its {key}: it has {had}, but this optimizer has "
                f"{has}. {FROM_THE_MEAN}"
            )
    if foreign and not adopts:
        raise ValueError(
            f"the checkpoint belongs to {_name(saved['nodes'])}, but this is {_name(nodes)}. Each "
            f"node has its own state, so each rank must save and load its own. {FROM_THE_MEAN}"
        )
    return changes | ({Change.OWNER} if foreign and Change.JOIN not in changes else set()), news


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


@contextmanager
def without_casts(params: Sequence[Tensor]) -> Iterator[None]:
    """torch would copy all state of a 16-bit parameter to that dtype, so it gets to see float32."""
    narrow = [(p, p.data) for p in params if p.is_floating_point() and p.itemsize == 2]
    narrow = [(param, data) for param, data in narrow if not is_sharded(param)]
    for param, data in narrow:
        param.data = data.new_zeros((), dtype=torch.float32).expand(data.shape)
    try:
        yield
    finally:
        for param, data in narrow:
            param.data = data


def undo_casts(state: Any, params: Sequence[Tensor], saved: dict[int, dict[str, Any]]) -> None:
    """torch's loading casts each parameter's state to its dtype."""
    for index, values in saved.items():
        loaded = state[params[index]]
        for key, value in values.items():
            if isinstance(value, Tensor) and value.dtype != loaded[key].dtype:
                loaded[key] = value.to(loaded[key].device)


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
        "identity": saved["identity"] | {"shard": None},
        "memory": saved["vectors"] | saved["scalars"],
        "channels": {"x": saved["channel"] | {"bucket size": 1 << 19}},
        "clock": saved["steps"],
        "weights": None,
        "frozen": {"counts": {}, "retired": []},
        "adopted": False,
        "sharded": [],
        "entries": 0,
    }


def _from_format_2(saved: dict[str, Any]) -> dict[str, Any]:
    """The turns and the choice have left the memory, and a mean's rounds have their own entry."""
    memory, channels = dict(saved["memory"]), {}
    ours = saved["identity"].get("outer loop") is not None
    turns, choice = (memory.pop("turns", 0), memory.pop("choice", None)) if ours else (0, None)
    for name, channel in saved["channels"].items():
        channels[name] = channel | {"turns": turns, "ends": []}
        if tensors := channels[name].pop("tensors", None):
            number, errors = channel["round"], tensors["errors"]
            flying = tensors | {"number": number, "hops": channel["hops"]}
            rounds = {number % len(errors): flying} if "update" in tensors else {}
            channels[name] |= {"errors": errors, "rounds": rounds, "turns": number + len(rounds)}
            # Only the graph's digest was saved. It is that of the default, or must be the job's.
            default = graphs_of(Topology("one-peer", saved["identity"][_SIZE]))
            if default.description == saved["identity"]["graph"]:
                channels[name]["edges"] = default.union.pairs
    torn = any(channel.get("torn") and channel["references"] for channel in channels.values())
    return saved | {
        "format": FORMAT,
        "identity": {"outer loop": None} | saved["identity"],
        "memory": memory,
        "choice": choice,
        "channels": channels,
        "changes": ["OWNER"] * saved["adopted"] + ["SPLIT"] * torn,
        "entries": saved["entries"] - len(saved["memory"]) + len(memory),
    }


def _name(nodes: list[int]) -> str:
    return f"rank {nodes[0]}" if len(nodes) == 1 else f"a simulation of {len(nodes)} nodes"


def _first_difference(theirs: Any, ours: Any) -> tuple[Any, Any]:
    if not isinstance(ours, list):
        return theirs, ours
    pairs = zip([*theirs, "no more"], [*ours, "no more"], strict=False)
    return next((a, b) for a, b in pairs if a != b)

"""The formats of a saved optimizer, and what it must share with the one that loads it."""

from typing import Any

FORMAT = 2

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


def check_fit(state_dict: Any, nodes: list[int], identity: dict[str, Any]) -> dict[str, Any]:
    """Return torchdec's part of a `state_dict`, if it belongs to this optimizer on these nodes."""
    saved = state_dict.get("torchdec") if isinstance(state_dict, dict) else None
    if not isinstance(saved, dict):
        raise ValueError(
            "this is not the state_dict() of a torchdec optimizer. To go on from another "
            "optimizer's run, load the model's weights alone."
        )
    check_format(saved["format"])
    # Format 1 has no outer loop.
    recorded = saved["identity"] | {"outer loop": saved["identity"].get("outer loop")}
    for key, value in recorded.items():
        if value != identity.get(key):
            theirs, ours = _first_difference(value, identity.get(key))
            raise ValueError(
                f"the checkpoint differs in its {key}: it has {theirs}, but this optimizer has "
                f"{ours}. {FROM_THE_MEAN}"
            )
    if saved["nodes"] != nodes:
        raise ValueError(
            f"the checkpoint belongs to {_name(saved['nodes'])}, but this is {_name(nodes)}. Each "
            f"node has its own state, so each rank must save and load its own. {FROM_THE_MEAN}"
        )
    return _from_format_1(saved) if saved["format"] == 1 else saved


def _from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    memory = saved["vectors"] | saved["scalars"]
    channel = saved["channel"] | {"bucket size": 1 << 19}
    return saved | {"memory": memory, "channels": {"x": channel}}


def _name(nodes: list[int]) -> str:
    return f"rank {nodes[0]}" if len(nodes) == 1 else f"a simulation of {len(nodes)} nodes"


def _first_difference(theirs: Any, ours: Any) -> tuple[Any, Any]:
    if not isinstance(ours, list):
        return theirs, ours
    pairs = zip([*theirs, "no more"], [*ours, "no more"], strict=False)
    return next((a, b) for a, b in pairs if a != b)

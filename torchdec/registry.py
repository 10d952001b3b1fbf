"""Every piece of state says whose it is, and how it merges. All that moves state goes by that."""

import copy
from collections.abc import Callable, Collection, Iterator, Mapping
from enum import Enum
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

# Whose a value is: the same on all nodes, one node's, or valid only with its neighbours' copies.
Scope = Enum("Scope", "SHARED NODE EDGE")
# What a node starts from if it has only other nodes' values: their mean, the lowest's, or nothing.
# After RESET the other nodes' values are of no use either, and after OWN they still are.
Merge = Enum("Merge", "MEAN LEADER RESET OWN")


class Kind(NamedTuple):
    scope: Scope
    merge: Merge


# That of a whole value; or for a dict, that of each key, with "*" for the rest.
Kinds: TypeAlias = "Kind | Mapping[str, Kinds]"
COMMON = Kind(Scope.SHARED, Merge.LEADER)
AVERAGED = Kind(Scope.NODE, Merge.MEAN)
PERSONAL = Kind(Scope.NODE, Merge.RESET)
KEPT = Kind(Scope.NODE, Merge.OWN)
PAIRED = Kind(Scope.EDGE, Merge.RESET)


class Change(str, Enum):
    """What has happened between the saving of a state and its use."""

    MESSAGES = "the ends of the edges send otherwise, or at their own pace"
    SPLIT = "edges were lost, so parts of the job may have trained apart"
    JOIN = "ranks have reconfigured"
    GIFT = "a neighbour has given it to a rank that joins"
    MASKS = "it has been given to a rank that may see only what all nodes have in common"
    OWNER = "it is another node's, or another job's"

    def spares(self, kind: Kind) -> bool:
        rules = {
            Change.MESSAGES: kind.merge is not Merge.OWN,
            Change.SPLIT: kind != (Scope.SHARED, Merge.MEAN),
            Change.JOIN: kind.scope is Scope.SHARED or kind.merge in (Merge.MEAN, Merge.OWN),
            Change.GIFT: kind.scope is Scope.SHARED or kind.merge is Merge.MEAN,
            Change.MASKS: kind.scope is Scope.SHARED,
            Change.OWNER: kind.merge in (Merge.MEAN, Merge.LEADER),
        }
        return kind.scope is not Scope.EDGE and rules[self]


class Entry(NamedTuple):
    """`save` need not copy. `load` begins anew what is missing, and gets `None` if all is."""

    kinds: Kinds
    save: Callable[[], Any]
    load: Callable[[Any], object]


class Registry(dict[str, Entry]):
    """Entries by name, in the order in which they are loaded."""

    @property
    def kinds(self) -> dict[str, Kinds]:
        return {"*": COMMON} | {name: entry.kinds for name, entry in self.items()}

    def save(self) -> dict[str, Any]:
        return {name: entry.save() for name, entry in self.items()}

    def load(self, state: dict[str, Any]) -> None:
        for name, entry in self.items():
            entry.load(state.get(name))

    def renew(self, changes: Collection[Change]) -> None:
        """Begin anew whatever does not outlast these."""
        self.load(select(self.save(), self.kinds, changes))


def select(state: dict[str, Any], kinds: Mapping[str, Kinds], changes: Collection[Change]) -> Any:
    """The part of a state that outlasts some changes."""
    kept = copy.copy(state)  # A module's has attributes.
    for key, value in state.items():
        if not isinstance(kind := kinds.get(key, kinds["*"]), Kind):
            kept[key] = select(value, kind, changes)
        elif not all(change.spares(kind) for change in changes):
            del kept[key]
    return kept


def means(state: Any, kinds: Kinds, path: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Each float tensor that merges by its mean: a name for it, its container and its key there."""
    keys: list[Any] = list(state if isinstance(state, dict) else range(len(state)))
    for key in keys:
        value, kind = state[key], kinds if isinstance(kinds, Kind) else kinds.get(key, kinds["*"])
        if isinstance(value, dict | list):
            yield from means(value, kind, f"{path}/{key}")
        elif isinstance(kind, Kind) and kind.merge is Merge.MEAN and _has_a_mean(value):
            yield f"{path}/{key}{list(value.shape)}", state, key


def _has_a_mean(value: Any) -> bool:
    dense = isinstance(value, Tensor) and value.layout == torch.strided and value.numel() > 0
    return dense and (value.is_floating_point() or value.is_complex())

"""An optimizer's `state_dict`: torch's own part, the registry's, and what says whose they are."""

import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchdec import _streaming
from torchdec.core import formats
from torchdec.core.distributed_checkpoint import LoadedWeights
from torchdec.core.first_step import FirstStep
from torchdec.core.parameters import Parameters
from torchdec.core.sharding import local
from torchdec.core.start import digest
from torchdec.core.traits import Traits
from torchdec.core.workspace import Workspace
from torchdec.registry import AVERAGED, COMMON, Change, Kinds, Registry, select

_log = logging.getLogger("torchdec")


class Saver:
    """Neither saving nor loading communicates.

    Both take the `keeper` of torch's part, and the `identity` that gives the numbers their meaning.
    """

    def __init__(
        self, space: Workspace, traits: Traits, registry: Registry, first_step: FirstStep
    ) -> None:
        self._space, self._traits = space, traits
        self._registry, self._first_step = registry, first_step
        self._lending = False
        # A prox is code, which stays out of checkpoints.
        self._left_out = {"prox"}.intersection(traits.defaults)

    @property
    def kinds(self) -> dict[str, Kinds]:
        return {"*": COMMON, "state": AVERAGED, "torchdec": self._registry.kinds}

    def save(
        self, keeper: Any, parameters: Parameters, identity: dict[str, Any], steps: int
    ) -> dict[str, Any]:
        state, comm = keeper.state_dict(), self._space.comm
        for group in state["param_groups"]:
            for key in self._left_out:
                del group[key]
        changes = {Change.SPLIT: not comm.intact, Change.MESSAGES: not comm.pacing.in_step}
        changes |= dict.fromkeys(self._first_step.changes or (), True)
        own = self._registry.save() | {
            "format": formats.FORMAT,
            "identity": identity,
            "steps": steps,
            "nodes": list(comm.nodes),
            "layout": [slot.index for slot in self._space.layout.slots],
            "weights": digest(parameters.all),
            "changes": [change.name for change, happened in changes.items() if happened],
            "sharded": formats.keep_local_parts(state, parameters.all),
        }
        own["entries"] = formats.count_entries(state, own)
        state = state | {"torchdec": own}
        return state if self._lending else _streaming.on_the_host(state)

    @contextmanager
    def lending(self) -> Iterator[None]:
        """A context in which `save` gives the very tensors, for whoever only writes them out."""
        before, self._lending = self._lending, True
        try:
            yield
        finally:
            self._lending = before

    def portable(
        self, state: Any, change: Change = Change.OWNER, withheld: Collection[int] = ()
    ) -> dict[str, Any]:
        """The part of a `state_dict` that any rank may take, less some parameters' own state."""
        own = select(formats.own_part(state), self._registry.kinds, [change])
        kept = {index: values for index, values in state["state"].items() if index not in withheld}
        state, loaded = state | {"state": kept}, change if change is Change.OWNER else Change.JOIN
        own |= {"changes": [loaded.name], "entries": formats.count_entries(state, own)}
        return state | {"torchdec": own | {"weights": None}}

    def load(
        self,
        keeper: Any,
        moments: Callable[[], Any],
        groups: list[dict[str, Any]],
        identity: dict[str, Any],
        state: Any,
        weights: dict[str, Tensor] | None,
    ) -> int:
        """Returns the steps. `moments` gives the optimizer's `state`; `weights` came with it."""
        space, saved, first_step = self._space, formats.own_part(state), self._first_step
        changes, news = formats.changes_since(saved, space.comm, identity, self._traits.planned)
        formats.warn_of_missing_entries(state, saved)
        parameters = Parameters(groups, self._traits)
        # A rank that joins may hold the job's state as it came, and have to take it again.
        in_place, own = not space.comm.joining, select(saved, self._registry.kinds, changes)
        theirs = {key: value for key, value in state.items() if key != "torchdec"}
        held = {i: moments().get(p) for p, i, _ in parameters.places if in_place}
        theirs = _streaming.pour(theirs, {"state": tree_map_only(Tensor, local, held)})
        formats.shard_again(theirs, parameters.all, saved["sharded"])
        for group, ours in zip(theirs["param_groups"], groups, strict=False):
            group.update({key: ours[key] for key in self._left_out})
        with formats.without_casts(parameters.all):
            keeper.load_state_dict(theirs)
        formats.undo_casts(moments(), parameters.all, theirs["state"])

        space.lay_out([parameters.places[index] for index in saved["layout"]])
        copies = {"copies": space.layout.copies()}
        own = _streaming.pour(own, self._registry.save() if in_place else copies, space.home.device)
        first_step.load(own, changes)
        if first_step.weights is not None:
            first_step.weights.release()
        first_step.weights = None if weights is None else LoadedWeights(space, weights)
        for words in news:
            _log.warning("%s The exchanges begin anew, around the nodes' mean.", words)
        if Change.OWNER in changes and not (saved["changes"] or news):
            formats.warn_of_inexact_resume()
        return saved["steps"]

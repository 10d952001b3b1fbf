"""An optimizer's `state_dict`: torch's own part, the registry's, and what says whose they are."""

import copy
import logging
from collections.abc import Collection
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchdec.core import formats
from torchdec.core.distributed_checkpoint import LoadedWeights
from torchdec.core.first_step import FirstStep
from torchdec.core.parameters import Parameters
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
        state = copy.deepcopy(state | {"torchdec": own})
        # One zero may stand for all of a moment. Whoever loads it expects to write to each entry.
        for values in state["state"].values():
            spread = (k for k, v in values.items() if isinstance(v, Tensor) and not v.is_sparse)
            values.update({k: values[k].contiguous() for k in spread if 0 in values[k].stride()})
        return state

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
        groups: list[dict[str, Any]],
        identity: dict[str, Any],
        state: Any,
        weights: dict[str, Tensor] | None,
    ) -> int:
        """Returns the steps. `weights` have come with the state."""
        space, saved, first_step = self._space, formats.own_part(state), self._first_step
        changes, news = formats.changes_since(saved, space.comm, identity, self._traits.planned)
        formats.warn_of_missing_entries(state, saved)
        parameters = Parameters(groups, self._traits)
        theirs = copy.deepcopy({key: value for key, value in state.items() if key != "torchdec"})
        formats.shard_again(theirs, parameters.all, saved["sharded"])
        for group, ours in zip(theirs["param_groups"], groups, strict=False):
            group.update({key: ours[key] for key in self._left_out})
        keeper.load_state_dict(theirs)

        like, own = space.layout.like, select(saved, self._registry.kinds, changes)
        own = tree_map_only(Tensor, lambda t: t.to(like.device, copy=True), own)
        space.lay_out(like, [parameters.places[index] for index in saved["layout"]])
        first_step.load(own, changes)
        if first_step.weights is not None:
            first_step.weights.release()
        first_step.weights = None if weights is None else LoadedWeights(space, weights)
        for words in news:
            _log.warning("%s The exchanges begin anew, around the nodes' mean.", words)
        if Change.OWNER in changes and not (saved["changes"] or news):
            formats.warn_of_inexact_resume()
        return saved["steps"]

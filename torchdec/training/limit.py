"""The options that a job runs on under `traffic=`, which a checkpoint keeps."""

import logging
from typing import cast

from torchdec.core import Workspace
from torchdec.exchange import MeanReducer
from torchdec.registry import Entry, Kind, Merge, Scope
from torchdec.topology import graphs_of
from torchdec.training.auto_traffic import Stopwatch
from torchdec.training.options import Options
from torchdec.training.traffic import Choice, Menu

_log = logging.getLogger("torchdec")


class Limit:
    """Makes the choice, or adopts a checkpoint's.

    Attributes:
        options: The user's with the choice; or `None`, while `"auto"` is timing.
        local_size: The ranks that act as one node, which under `"hierarchical"` are a host's.
    """

    def __init__(self, space: Workspace, given: Options, adaptive: bool) -> None:
        self._space, self._given, self._adaptive = space, given, adaptive
        self._reducers = cast(dict[str, MeanReducer], space.reducers)
        self._active = given.traffic is not None and space.comm.size > 1
        self.options: Options | None = given
        self.local_size = 1
        hosts = self._active and not (space.shard.name or space.comm.site.ranks)
        self._given_size = graphs_of(space.comm.topology).local_size if hosts else 1
        if self._active:
            for reducer in self._reducers.values():
                reducer.local_size = self._given_size
            share = given.traffic if isinstance(given.traffic, float) else None
            self._first = None if share is None else self._menu().within(share)
            self._announce(self._first)

    def entries(self) -> dict[str, Entry]:
        """Another job chooses anew, since it may have another size."""
        entry = Entry(
            Kind(Scope.SHARED, Merge.RESET),
            lambda: self._choice and list(self._choice),
            lambda saved: self._adopt(Choice(*saved) if saved else self._first),
        )
        return {"choice": entry} if self._active else {}

    def after_step(self) -> None:
        if self.options is None and self._stopwatch.tick():
            self._announce(self._stopwatch.choose(self._menu()))

    def _menu(self) -> Menu:
        return Menu(self._reducers["x"], self._given, self._adaptive)

    def _announce(self, choice: Choice | None) -> None:
        self._adopt(choice)
        if choice is not None:
            traffic = '"auto"' if self._given.traffic == "auto" else f"{self._given.traffic:g}"
            share, words = self._menu().share(choice), choice.applied_to(self._given).as_arguments()
            words = " between hosts" * choice.by_host + f": {words}"
            _log.info("traffic=%s sends 1/%.1f of all-reduce's bytes%s", traffic, 1 / share, words)

    def _adopt(self, choice: Choice | None) -> None:
        self._choice, self._stopwatch = choice, Stopwatch(self._space)
        self.options = None if choice is None else choice.applied_to(self._given)
        options = self.options or self._given
        self.local_size = self._given_size if choice is None or choice.by_host else 1
        for name, reducer in self._reducers.items():
            reducer.use(
                options.compressor, options.fragments if name == "x" else 1, self.local_size
            )

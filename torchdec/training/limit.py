"""The options that a job runs on where it chooses some itself, which a checkpoint keeps."""

import logging
import warnings
from dataclasses import replace
from typing import Any, cast

from torchdec.core import Workspace
from torchdec.exchange import ExactMean, MeanReducer
from torchdec.registry import Entry, Kind, Merge, Scope
from torchdec.topology import graphs_of
from torchdec.training.auto_traffic import Stopwatch
from torchdec.training.edits import KEEPS_EDITING
from torchdec.training.families import Family, Steps
from torchdec.training.options import Options
from torchdec.training.outer import Outer
from torchdec.training.traffic import Choice, Menu, outer_step

_log = logging.getLogger("torchdec")
# A round is too long from the larger number of steps. From the smaller, it is if it takes eight
# times as many as a large model's.
_LONG, _VERY_LONG = 32, 200
# The rounds that must pass between two edits of the weights, for the outer step to stay.
_RARE = 200


class Limit:
    """Makes the choice of `traffic=`, or adopts a checkpoint's.

    Attributes:
        options: The user's with the choice; or `None`, while `"auto"` is timing.
        local_size: The ranks that act as one node, which under `"hierarchical"` are a host's.
    """

    def __init__(self, space: Workspace, given: Options, steps: Steps) -> None:
        self._space, self._given, self._steps = space, given, steps
        self._reducers = cast(dict[str, MeanReducer], space.reducers)
        self._active = isinstance(space.reducer, ExactMean)
        self._active &= given.traffic is not None or given.amplifies
        self.options: Options | None = given
        self.local_size = 1
        self._choice: Choice | None = None
        self._first: Choice | None = None
        # When the weights were last edited, and whether that has ended the outer step.
        self._edit: int | None = None
        self._plain = False
        hosts = given.traffic is not None and not (space.shard.name or space.comm.site.ranks)
        self._given_size = (
            graphs_of(space.comm.topology).local_size if hosts and self._active else 1
        )
        if self._active:
            for reducer in self._reducers.values():
                reducer.local_size = self._given_size
            if isinstance(given.traffic, float):
                self._first = self._menu().within(given.traffic)
            self._announce(self._first)

    def entries(self) -> dict[str, Entry]:
        """Another job chooses anew, since it may have another size."""
        kind = Kind(Scope.SHARED, Merge.MEAN)  # Parts that have trained apart may differ in it.
        edit = Entry(kind, lambda: [self._edit, self._plain], self._load_edit)
        choice = Entry(
            Kind(Scope.SHARED, Merge.RESET),
            lambda: self._choice and list(self._choice),
            lambda saved: self._adopt(Choice(*saved) if saved else self._first),
        )
        return {"last edit": edit, "choice": choice} if self._active else {}

    def after_step(self) -> None:
        if self.options is None and self._stopwatch.tick():
            self._announce(self._stopwatch.choose(self._menu()))
            if self.options is not None and self.options.shares_momentum:
                self._space.start_from_the_mean()

    def after_edit(self) -> None:
        """Every rank calls it. A momentum cannot follow weights that keep being edited."""
        assert self.options is not None
        last, self._edit = self._edit, self._space.clock
        if last is None or self._edit - last >= _RARE * self.options.local_steps:
            self._space.start_from_the_mean()
            return
        outer, self._plain = self.options.outer, True
        self._adopt(self._choice)
        self._space.start_from_the_mean()
        warnings.warn(
            f"{KEEPS_EDITING.format(outer)} From here on the nodes take the plain mean, and each "
            f"keeps its own momentum, which learns more slowly. To start like that, pass "
            f"outer={self.options.outer}.",
            stacklevel=1,
        )

    def _load_edit(self, saved: list[Any] | None) -> None:
        self._edit, self._plain = saved or (None, False)

    def _menu(self) -> Menu:
        return Menu(self._reducers["x"], self._given, self._steps)

    def _announce(self, choice: Choice | None) -> None:
        self._adopt(choice)
        if choice is None:
            return
        given, share = self._given, self._menu().share(choice)
        traffic = '"auto"' if given.traffic == "auto" else f"{given.traffic:g}"
        words = f"traffic={traffic} sends 1/{1 / share:.1f} of all-reduce's bytes"
        words += " between hosts" * choice.by_host
        if all(slot.data.itemsize == 2 for slot in self._space.layout.slots):
            words += f", or 1/{0.5 / share:.1f} of one in 16 bits"
        _log.info("%s: %s", words, choice.applied_to(given).as_arguments())
        if isinstance(given.traffic, float) and given.local_steps == 1:
            self._check_round(choice.local_steps, given.traffic)

    def _check_round(self, steps: int, traffic: float) -> None:
        asked = max(self._given.delay or 0, self._given.fragments)
        if steps > max(asked, min(_VERY_LONG, max(_LONG, 0.25 / traffic))):
            warnings.warn(
                f"traffic={traffic:g} leaves the nodes one exchange in {steps} steps, for a model "
                f"of {self._space.layout.width} trained numbers. They learn little from each other "
                "unless the run is many times as long. Raise traffic, or leave it out if the model "
                f"is small. If this is what you want, add local_steps={steps}.",
                stacklevel=1,
            )

    def _adopt(self, choice: Choice | None) -> None:
        self._choice, self._stopwatch, given = choice, Stopwatch(self._space), self._given
        self.local_size = self._given_size if choice is None or choice.by_host else 1
        options = replace(given) if choice is None else choice.applied_to(given)
        if self._plain:
            nodes = self._space.comm.size // self.local_size
            outer = outer_step(options.local_steps, nodes, self._steps.adaptive)
            fits = options.shares_momentum and not outer.moves
            options = replace(options, outer=outer if fits else Outer(1.0, 0.0))
        self.options = None if choice is None and given.traffic is not None else options
        for name, reducer in self._reducers.items():
            fragments, coding = options.messages(name)
            # A normalized step has no large entries.
            coding = coding._replace(fading=Family.SGD not in self._steps.families)
            reducer.use(options.compressor, fragments, self.local_size, coding)

"""Keeping up gossip that never waits for a neighbour, also between a rank's steps."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import torch

from torchdec.core import Workspace
from torchdec.exchange import EdgeReducer, Result
from torchdec.network import Pacing


class OwnPace(Pacing):
    """While an edge's round travels, the node takes more local steps.

    In the first step that finds it there, the node adds the edge's weight times the difference of
    the two snapshots, and sends a new one. It does the same while it waits in a barrier.
    """

    in_step = False

    def __init__(self, space: Workspace) -> None:
        self._space, self._reducer = space, cast(EdgeReducer, space.reducer)

    def can_answer(self, skipped: set[int]) -> bool:
        return bool(self._reducer.arrived() - skipped)

    def answer(self) -> None:
        with self._between_steps():
            self._reducer.start(0, self._space.layout.pieces, self._add)

    def drain(self) -> None:
        """All ranks then go on from the furthest clock."""
        space, own = self._space, self._reducer.rounds_sent()
        told = space.comm.gather(
            [space.clock, list(own.items())], tuple[int, list[tuple[int, int]]], None
        )
        space.clock = max(clock for clock, _ in told.values())
        theirs = {rank: dict(sent).get(space.comm.rank, 0) for rank, (_, sent) in told.items()}
        if any([*own.values(), *theirs.values()]):
            with self._between_steps():
                self._reducer.drain(theirs, space.layout.pieces, self._add)

    def _add(self, result: Result) -> None:
        self._space.layout.add(result.change, result.columns)

    @contextmanager
    def _between_steps(self) -> Iterator[None]:
        with torch.inference_mode(False), torch.no_grad():
            self._space.layout.pull()
            yield
            self._space.end_step()

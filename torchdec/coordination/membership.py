"""Which ranks and edges a job has, as far as one rank knows."""

import logging
import warnings
from collections import deque
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import networkx as nx

_log = logging.getLogger("torchdec")
# With bridges, a split gets its warning only if it lasts for so many seconds.
_BRIDGING = 10.0
# The lower rank comes first.
Edge: TypeAlias = tuple[int, int]


class View(NamedTuple):
    """What connected ranks have last agreed on. Each reconfiguration begins a generation."""

    generation: int
    members: list[int]
    edges: list[Edge]


class Membership:
    """The agreed view, and the losses that this rank has heard of since.

    Attributes:
        graph: The edges of the job's topology.
        bridges: Edges beyond those, which close a gap in this generation.
        lost: The edges that have been given up in this generation.
        events: The last losses and joins, in words, each with a running number.
    """

    def __init__(
        self, rank: int, size: int, graph: list[Edge], ranks: Collection[int], bridging: bool
    ) -> None:
        """`ranks` are those that start together."""
        self.rank, self.size, self.graph, self._bridging = rank, size, graph, bridging
        self.bridges: list[Edge] = []
        self.lost: frozenset[Edge] = frozenset()
        self.events: deque[tuple[int, str]] = deque(maxlen=256)
        self.view = self._view(0, [(a, b) for a, b in graph if a in ranks and b in ranks])
        self._absent, self._reported = set(range(size)).difference(ranks), len(ranks)
        self._reported_state: object = None
        self._split_since: float | None = None

    @property
    def whole(self) -> bool:
        """Whether the job has all of its topology's edges, and no others."""
        return self.view.edges == self.graph and self.lost.isdisjoint(self.graph)

    def reachable(self) -> list[int]:
        return self._view(0, [edge for edge in self.view.edges if edge not in self.lost]).members

    def narrow(self, edges: list[Edge]) -> None:
        """Follow a vote, which may have shown that edges are gone."""
        if edges != self.view.edges:
            self.view = self._view(self.view.generation, [e for e in self.view.edges if e in edges])

    def begin(self, generation: int, edges: list[Edge]) -> None:
        """Go on with the topology's edges among these, and as few bridges as join them up."""
        own, needed = set(self.graph), []
        parts: Any = nx.utils.UnionFind()
        for bridge, _, a, b in sorted(((a, b) not in own, b - a, a, b) for a, b in edges):
            if not bridge or parts[a] != parts[b]:
                parts.union(a, b)
                needed.append((a, b))
        self.view = self._view(generation, sorted(needed))
        self.bridges = [edge for edge in self.view.edges if edge not in own]

    def wanted(self, peers: set[int]) -> set[int]:
        """The ranks to connect with, beside `peers`. A link is made only if both ends want it.

        Ranks at the edge of a gap try to reach across it. So do their neighbours, since the gap
        may be the very link between the ranks at its edge.
        """
        wanted, near = set(self.neighbours(self.rank, self.graph)), {self.rank, *peers}
        gaps = {*self.graph, *self.bridges} - (set(self.view.edges) - self.lost)
        if self._bridging and any(near.intersection(edge) for edge in gaps):
            wanted |= set(range(self.size)).difference(self.reachable())
        return wanted - peers

    @staticmethod
    def neighbours(rank: int, edges: Iterable[Edge]) -> list[int]:
        return [a + b - rank for a, b in edges if rank in (a, b)]

    def record(self, event: str) -> None:
        self.events.append((self.events[-1][0] + 1 if self.events else 0, event))
        _log.warning("%s", event)

    def report(self, now: float) -> None:
        """Tell the user if fewer ranks are reachable than at the last call."""
        if (state := (self.view, self.lost)) != self._reported_state:
            self._reported_state, part = state, self.reachable()
            self._absent.difference_update(part)
            if len(part) < self._reported:
                _log.warning("%s.", self._describe(part))
                self._split_since = now if self._split_since is None else self._split_since
            self._reported = len(part)
        if self._split_since is not None and now >= self._split_since + _BRIDGING * self._bridging:
            self._split_since, part = None, self.reachable()
            # A silent neighbour may be dead. Of the ranks behind it, nothing suggests that.
            edges = (edge for edge in self.graph + self.bridges if set(edge).intersection(part))
            if len(part) == 1 or len(self._absent.union(*edges)) < self.size:
                warnings.warn(
                    f"the graph has split: {self._describe(part)}. Each part trains a model of its "
                    "own until they meet again.",
                    RuntimeWarning,
                    stacklevel=1,
                )

    def _describe(self, part: list[int]) -> str:
        rest = sorted(set(range(self.size)).difference(part))
        return f"rank {self.rank} goes on with the ranks {part}, and cannot reach {rest}"

    def _view(self, generation: int, edges: list[Edge]) -> View:
        graph: nx.Graph[int] = nx.empty_graph([self.rank])
        graph.add_edges_from(edges)
        members = nx.node_connected_component(graph, self.rank)
        return View(generation, sorted(members), [edge for edge in edges if edge[0] in members])


def edge_of(a: int, b: int) -> Edge:
    return (a, b) if a < b else (b, a)


def usable_edges(ballots: Mapping[int, tuple[list[int], Any]]) -> list[Edge]:
    """Those that both ends still had when they voted."""
    arcs = {(rank, peer) for rank, (peers, _) in ballots.items() for peer in peers}
    return sorted((a, b) for a, b in arcs if a < b and (b, a) in arcs)

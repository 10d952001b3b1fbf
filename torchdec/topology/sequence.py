"""The graph of every round, and what follows from all of them together."""

import hashlib
import warnings
from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import combinations

import networkx as nx
import numpy as np

from torchdec.topology.graph import Graph, spectrum

# How many rounds of a function are read to learn its nodes and, if undeclared, its period.
SAMPLE = 128
# Random graphs miss a period now and then. This many in a row are worth a warning.
_PATIENCE = 8


class GraphSequence:
    """The inside of a `Topology`. `graphs[round]` is that round's graph.

    Attributes:
        window: The graphs of the first period. They repeat, unless a function gives the rest.
        local_size: The ranks on each host, if the graph is `"hierarchical"` over several hosts.
    """

    def __init__(self, window: list[Graph], function: Callable[[int], Graph] | None = None) -> None:
        self.window, self.size = window, window[0].size
        self._function, self._warned = function, False
        self.local_size, self.directed = 1, any(graph.directed for graph in window)

    def __getitem__(self, round: int) -> Graph:
        graph = self._function(round) if self._function else self.window[round % len(self.window)]
        if graph.directed and not self.directed:
            raise ValueError(
                f"the graph of round {round} is directed, but none of the first {len(self.window)} "
                "is, and the method has relied on that. Give the topology a longer period."
            )
        return graph

    @cached_property
    def extreme_eigenvalues(self) -> tuple[float, float]:
        """The least positive and the largest one of `I − W`, for the period's mean `W`."""
        if self.size == 1:
            return 1.0, 1.0
        total = sum((graph.laplacian() for graph in self.window), np.zeros((self.size, self.size)))
        values = spectrum((total + total.T) / (2 * len(self.window)))
        if values[1] <= 0:
            raise ValueError("the graph's weights all but keep some nodes apart. Raise the least.")
        return float(values[1]), float(values[-1])

    @cached_property
    def union(self) -> Graph:
        """All edges of the first period."""
        single = len(self.window) == 1 and not self.directed
        return self[0] if single else Graph(self.size, join(self.window).edges)

    @cached_property
    def tree(self) -> Graph:
        """A breadth-first spanning tree, from node 0, of the first period's union."""
        return Graph(self.size, nx.bfs_edges(join(self.window), 0))

    @cached_property
    def tree_rounds(self) -> int:
        """The rounds up the tree and down again."""
        return 2 * max(nx.single_source_shortest_path_length(join([self.tree]), 0).values())

    @cached_property
    def description(self) -> str:
        """Words that are the same for equal topologies, and differ for others."""
        graphs = map(self._function, range(SAMPLE)) if self._function else self.window
        digest = hashlib.sha256(b"|".join(graph.fingerprint for graph in graphs)).hexdigest()
        edges = sum(len(graph.edges) for graph in self.window)
        return f"{self.size} nodes, {edges} edges, period {len(self.window)} ({digest[:8]})"

    @property
    def has_negative_weights(self) -> bool:
        return any((graph.weights < 0).any() for graph in self.window)

    @cached_property
    def possible_edges(self) -> list[tuple[int, int]]:
        """Those that may occur in some round. A function may pair any nodes."""
        return list(combinations(range(self.size), 2)) if self._function else self.union.pairs

    @cached_property
    def averages_at_once(self) -> bool:
        """Whether it is the complete graph, with equal weights."""
        size, weights = self.window[0].size, self.window[0].weights
        fixed = self._function is None and len(self.window) == 1 and not self.directed
        whole = fixed and 2 * len(weights) == size * (size - 1)
        return whole and bool(abs(weights * size - 1).max(initial=0) < 1e-9)

    def bridged(self, bridges: list[tuple[int, int]]) -> "GraphSequence":
        """A cycle with more edges in every round, and with Metropolis weights."""
        if not bridges:
            return self
        return GraphSequence([Graph(self.size, [*g.edges.tolist(), *bridges]) for g in self.window])

    def warn_if_disconnected(self, round: int) -> None:
        """Warn, once, if a function's graphs have left nodes apart for several periods."""
        span = _PATIENCE * len(self.window)
        if not self._function or self._warned or (round + 1) % span:
            return
        first = round + 1 - span
        if not nx.is_connected(join(map(self._function, range(first, round + 1)))):
            self._warned = True
            warnings.warn(
                f"the graphs of rounds {first} to {round} together do not connect all nodes, "
                f"though each period of {len(self.window)} should. Nodes that stay apart train "
                "separate models. Check the topology's function.",
                RuntimeWarning,
                stacklevel=1,
            )


def join(graphs: Iterable[Graph]) -> "nx.Graph[int]":
    first, *rest = graphs
    union: nx.Graph[int] = nx.empty_graph(first.size)
    union.add_edges_from(edge for graph in (first, *rest) for edge in graph.edges.tolist())
    return union

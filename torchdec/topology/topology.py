"""Who talks to whom in each round."""

import copy
import os
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias, cast

import networkx as nx
import numpy as np
import torch
from torch import Tensor

from torchdec import _checks
from torchdec.topology.files import read_graph
from torchdec.topology.graph import Graph
from torchdec.topology.labels import Numbering, Source, source_of
from torchdec.topology.named import NAMES, host_size, named_cycle
from torchdec.topology.sequence import SAMPLE, GraphSequence, join
from torchdec.topology.weights import FASTEST, fastest, is_matrix

_Round: TypeAlias = "nx.Graph[Any] | Tensor | np.ndarray[Any, Any] | Sequence[Sequence[float]]"
TopologyLike: TypeAlias = (
    "Topology | str | os.PathLike[str] | _Round | Sequence[_Round] | Callable[[int], _Round]"
)

# Spectra come from dense matrices, which take seconds at this size and minutes soon after.
MAX_NODES = 2048


class Topology:
    """A fixed or changing graph, with a mixing matrix `W` for each round.

    `connect` and `simulate` make one from whatever they are given. Make your own to look at a
    spectrum, to choose weights, or to declare a function's period.

    Args:
        source: A name (`ring`, `path`, `star`, `complete`, `grid`, `torus`, `hypercube`,
            `erdos-renyi`, `one-peer`, `hierarchical`, `base-2` and so on, `exponential`,
            `one-peer-exponential`), a networkx graph, which may be directed, a list of graphs taken
            in turn, a function from the round to a graph, or the path of a file: GraphML, GML,
            node-link JSON or an edge list. Node `i` is the `i`-th label in sorted order.
            A mixing matrix or gossip matrix may stand wherever a graph does.
        nodes: The number of nodes. A name needs it; anything else is checked against it.
        period: For a function, a number of rounds within which its graphs connect all nodes.
            By default, the longest that the first 128 rounds need.
        local_size: For `hierarchical`, the ranks on each host. By default torchrun's.
        weights: By default Metropolis weights, `W_ij = 1 / (1 + max(deg i, deg j))`. Or the name
            of the edges' attribute that holds `W_ij`; or `"fastest"`, for those with which gossip
            on a fixed graph mixes fastest.

    Attributes:
        size: The number of nodes.
        period: 1 for a fixed graph, the length of a cycle, or a function's window.
        labels: The label of each node in the source.
        cyclic: Whether the graphs repeat with the period, as all but a function's do.

    Examples:
        >>> ring = Topology("ring", nodes=4)
        >>> ring.mixing_matrix(0)[0]
        tensor([0.3333, 0.3333, 0.0000, 0.3333], dtype=torch.float64)
        >>> round(ring.chi, 6)
        2.0
    """

    size: int
    period: int
    labels: list[Any]
    cyclic: bool

    def __init__(
        self,
        source: TopologyLike,
        nodes: int | None = None,
        *,
        period: int | None = None,
        local_size: int | None = None,
        weights: str | None = None,
    ) -> None:
        if nodes is not None:
            nodes = _within_limit(_checks.whole("nodes", nodes))
        if period is not None and not callable(source):
            raise ValueError("only a function of the round takes a period. Leave period= out.")
        if local_size is not None:
            local_size = _checks.whole("local_size", local_size)
            if source != "hierarchical":
                raise ValueError('only "hierarchical" takes a local_size. Leave it out.')
        if not isinstance(weights, str | None):
            raise ValueError(
                f'weights must be "{FASTEST}" or the name of the edges\' attribute, such as '
                '"weight". Pass a matrix in place of the graph.'
            )
        self._names: dict[Any, str] = {}
        self._attribute = None if weights == FASTEST else weights
        if _is_path(source):
            source = read_graph(Path(cast(str, source)).expanduser(), self._attribute)
        if self._attribute is not None and (
            isinstance(source, Topology | str) or is_matrix(source)
        ):
            raise ValueError(f"only a networkx graph or a file has the attribute {weights!r}.")
        if isinstance(source, Topology):
            # A network's constraint changes the spectrum of its own copy.
            self.__dict__.update(source.__dict__, _graphs=copy.copy(graphs_of(source)))
        elif isinstance(source, str):
            cycle = named_cycle(source, nodes, local_size)
            self._take_cycle(cycle, list(range(cycle[0].size)))
            if source == "hierarchical" and self.size > 1:
                self._graphs.local_size = host_size(local_size) % self.size or 1
        elif isinstance(source, nx.Graph):
            self._take_graphs([source_of(source, "the graph")])
        elif is_matrix(source) and getattr(source, "ndim", 2) != 3:
            self._take_graphs([source_of(source, "the matrix")])
        elif isinstance(source, Sequence | Tensor | np.ndarray):
            self._take_graphs([source_of(g, f"the list's item {i}") for i, g in enumerate(source)])
        elif callable(source):
            self._take_function(source, period)
        else:
            raise ValueError(
                "a topology is a name, a file, a networkx graph, a matrix, a list of graphs or a "
                f"function of the round, but this is a {type(source).__name__}."
            )
        if nodes not in (None, self.size):
            raise ValueError(
                f"the graph has {self.size} nodes, but the job has {nodes}. "
                f"Give a graph of {nodes} nodes, or run {self.size}."
            )
        self._check_connected()
        if weights == FASTEST:
            if not has_one_spectrum(self):
                raise ValueError(f'weights="{FASTEST}" needs a fixed graph that is undirected.')
            self._take_cycle([fastest(self._graphs[0])], self.labels)

    @property
    def fixed(self) -> bool:
        """Whether every round has the same graph."""
        return self.cyclic and self.period == 1

    @property
    def directed(self) -> bool:
        """Whether some `W` is not symmetric. The eigenvalues are then those of `(W + Wᵀ)/2`."""
        return self._graphs.directed

    def mixing_matrix(self, round: int = 0) -> Tensor:
        """The round's `W`, a doubly stochastic `[size, size]` float64 tensor."""
        laplacian = self._graphs[_checks.whole("round", round, minimum=0)].laplacian()
        return torch.from_numpy(np.eye(self.size) - laplacian)

    @property
    def lambda_min(self) -> float:
        """The smallest positive eigenvalue of `I − W`, for the period's mean `W`."""
        return self._graphs.extreme_eigenvalues[0]

    @property
    def lambda_max(self) -> float:
        """The largest eigenvalue of `I − W`, for the period's mean `W`."""
        return self._graphs.extreme_eigenvalues[1]

    @property
    def chi(self) -> float:
        """The condition number `χ = lambda_max / lambda_min`."""
        return self.lambda_max / self.lambda_min

    def __repr__(self) -> str:
        return f"Topology(size={self.size}, period={self.period})"

    def _take_cycle(self, cycle: list[Graph], labels: list[Any]) -> None:
        if all(graph.fingerprint == cycle[0].fingerprint for graph in cycle):
            cycle = cycle[:1]
        self._graphs, self.period, self.cyclic = GraphSequence(cycle), len(cycle), True
        self.labels, self.size = labels, len(labels)

    def _take_graphs(self, graphs: list[Source]) -> None:
        numbering = Numbering(graphs, self._attribute)
        _within_limit(len(numbering.labels))
        if isinstance(graphs[0], nx.Graph):
            self._names = nx.get_node_attributes(graphs[0], "label")
        names = [f"the list's item {i}" for i in range(len(graphs))]
        cycle = map(numbering.convert, graphs, names if len(graphs) > 1 else ["the graph"])
        self._take_cycle(list(cycle), numbering.labels)

    def _take_function(self, function: Callable[[int], _Round], period: int | None) -> None:
        def call(round: int) -> Source:
            return source_of(function(round), f"the graph of round {round}")

        def convert(round: int) -> Graph:
            return numbering.convert(call(round), f"the graph of round {round}")

        @lru_cache(maxsize=2 * SAMPLE)
        def draw(round: int) -> Graph:
            return convert(round)

        known = SAMPLE if period is None else _checks.whole("period", period)
        numbering = Numbering(map(call, range(known)), self._attribute)
        self.labels, self.size = numbering.labels, _within_limit(len(numbering.labels))
        if not all(draw(r).fingerprint == convert(r).fingerprint for r in range(4)):
            raise ValueError(
                "the topology's function gave two different graphs for one round, so the nodes "
                "would not agree on their neighbours. Seed its randomness with the round."
            )
        self.period = period or _longest_wait([draw(r) for r in range(SAMPLE)])
        self._graphs, self.cyclic = GraphSequence(list(map(draw, range(self.period))), draw), False

    def _name(self, node: int) -> str:
        label = self.labels[node]
        return f"{label!r} ({self._names[label]})" if label in self._names else repr(label)

    def _check_connected(self) -> None:
        union = join(self._graphs.window)
        parts = nx.number_connected_components(union)
        if parts == 1:
            return
        main = max(nx.connected_components(union), key=len)
        apart = sorted(set(union) - main)
        names = ", ".join([self._name(i) for i in apart[:10]] + ["…"] * (len(apart) > 10))
        what = "the graph" if self.fixed else f"the union of the first {self.period} graphs"
        raise ValueError(
            f"{what} has {parts} components, and nodes [{names}] cannot reach node "
            f"{self._name(min(main))}. Add an edge between them, or run each component as its "
            "own job."
        )


def _is_path(source: object) -> bool:
    if not isinstance(source, str):
        return isinstance(source, os.PathLike)
    return source not in NAMES and (
        os.path.exists(source) or not {".", "/", os.sep}.isdisjoint(source)
    )


def _within_limit(nodes: int) -> int:
    if not 1 <= nodes <= MAX_NODES:
        raise ValueError(f"a topology has from 1 to {MAX_NODES} nodes, but this one has {nodes}.")
    return nodes


def graphs_of(topology: Topology) -> GraphSequence:
    return topology._graphs  # noqa: SLF001


def has_one_spectrum(topology: Topology) -> bool:
    """Whether every round has the same symmetric `W`, so that its eigenvalues tell all."""
    return topology.fixed and not topology.directed


def _longest_wait(graphs: list[Graph]) -> int:
    """The shortest length for which every run of that many graphs connects all nodes."""
    length, start = 1, 0
    while start + length <= len(graphs):
        if nx.is_connected(join(graphs[start : start + length])):
            start += 1
        else:
            length += 1
    return min(length, len(graphs))

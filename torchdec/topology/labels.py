"""From users' networkx graphs, with any labels, to graphs on `0 … m − 1`."""

import numbers
import re
from collections.abc import Hashable, Iterable
from typing import Any, TypeAlias

import networkx as nx
import numpy as np

from torchdec.topology.directed import from_arrows, from_flows
from torchdec.topology.graph import Graph
from torchdec.topology.weights import edge_weight, from_attribute, from_matrix, is_matrix

Source: TypeAlias = "nx.Graph[Any] | Graph"


def source_of(graph: object, what: str) -> Source:
    """A networkx graph, or the graph of a matrix. `what` names it in errors."""
    if is_matrix(graph):
        return from_matrix(graph, what)
    if not isinstance(graph, nx.Graph):
        raise ValueError(
            f"{what} must be a networkx graph or a matrix, but is a {type(graph).__name__}."
        )
    return graph


def _order(label: Hashable) -> tuple[Any, ...]:
    """A sort key under which 2 comes before 10, also as "2" and "10" or "n2" and "n10"."""
    if isinstance(label, tuple):
        return 2, [_order(part) for part in label]
    if isinstance(label, numbers.Real):
        return 0, label, ""
    text = str(label)
    if re.fullmatch(r"[-+]?\d+(\.\d+)?", text):
        return 0, float(text), text
    parts = re.split(r"(\d+)", text)
    return 1, [int(part) if i % 2 else part for i, part in enumerate(parts)], text


class Numbering:
    """Numbers the labels of some graphs: node `i` is the `i`-th label in sorted order."""

    def __init__(self, graphs: Iterable[Source], attribute: str | None) -> None:
        """`attribute` names the edges' weights, if they count."""
        self.labels = sorted({label for graph in graphs for label in _labels(graph)}, key=_order)
        self._index = {label: i for i, label in enumerate(self.labels)}
        self._attribute = attribute

    def convert(self, graph: Source, what: str) -> Graph:
        if isinstance(graph, Graph):
            if self.labels != list(range(graph.size)):
                raise ValueError(f"{what} has {graph.size} rows, for {len(self.labels)} nodes.")
            return graph
        for label in graph:
            if label not in self._index:
                raise ValueError(
                    f"{what} has the node {label!r}, which the first rounds lack. "
                    "Put every node in every round's graph, with or without edges."
                )
        size, edges = len(self.labels), [(self._index[a], self._index[b]) for a, b in graph.edges()]
        if (attribute := self._attribute) is None:
            return from_arrows(size, edges, what) if graph.is_directed() else Graph(size, edges)
        given: Any = graph.edges(data=attribute)
        weights = [edge_weight(w, (a, b), attribute, what) if a != b else 0 for a, b, w in given]
        if graph.is_directed():
            flows = np.zeros((size, size))
            np.add.at(flows, ([b for _, b in edges], [a for a, _ in edges]), weights)
            return from_flows(flows, what)
        return from_attribute(size, edges, weights, what)


def _labels(graph: Source) -> Iterable[Any]:
    return range(graph.size) if isinstance(graph, Graph) else graph

"""From users' networkx graphs, with any labels, to graphs on `0 … m − 1`."""

import numbers
import re
from collections.abc import Hashable, Iterable
from typing import Any

import networkx as nx

from torchdec.topology.graph import Graph


def undirected(graph: object, what: str) -> "nx.Graph[Any]":
    """Return `graph` if it is an undirected networkx graph. `what` names it in errors."""
    if not isinstance(graph, nx.Graph):
        raise ValueError(f"{what} must be a networkx graph, but is a {type(graph).__name__}.")
    if graph.is_directed():
        raise ValueError(
            f"{what} is directed, but neighbours exchange in both directions. "
            "Pass graph.to_undirected()."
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

    def __init__(self, graphs: Iterable["nx.Graph[Any]"]) -> None:
        self.labels = sorted({label for graph in graphs for label in graph}, key=_order)
        self._index = {label: i for i, label in enumerate(self.labels)}

    def convert(self, graph: "nx.Graph[Any]", what: str) -> Graph:
        for label in graph:
            if label not in self._index:
                raise ValueError(
                    f"{what} has the node {label!r}, which the first rounds lack. "
                    "Put every node in every round's graph, with or without edges."
                )
        edges = ((self._index[a], self._index[b]) for a, b in graph.edges())
        return Graph(len(self.labels), edges)

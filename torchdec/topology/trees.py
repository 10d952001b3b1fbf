"""Spanning trees that share a graph's load evenly."""

from collections import Counter
from typing import NamedTuple

import networkx as nx
import numpy as np
from numpy.typing import NDArray


class Trees(NamedTuple):
    """`[trees, nodes]` arrays. A root is its own parent, and a node outside has the depth −1."""

    parents: NDArray[np.int64]
    depths: NDArray[np.int64]


def spread_roots(graph: "nx.Graph[int]", most: int) -> list[list[int]]:
    """A root for each of up to `most` trees."""
    # All trees of a tree have the same edges, and those from its centre are the shallowest.
    nodes = sorted(nx.center(graph) if nx.is_tree(graph) else graph)
    count = min(most, len(nodes))
    return [[nodes[tree * len(nodes) // count]] for tree in range(count)]


def balanced_trees(graph: "nx.Graph[int]", size: int, roots: list[list[int]]) -> Trees:
    """Breadth-first trees of a connected graph on some of the nodes `0 … size − 1`.

    Each node takes the parent that has the least load so far. Several roots give a forest.
    """
    parents, depths = np.full((2, len(roots), size), -1)
    for tree, sources in enumerate(roots):
        for depth, nodes in enumerate(nx.bfs_layers(graph, sources)):
            parents[tree, nodes], depths[tree, nodes] = nodes, depth
    children: Counter[int] = Counter()
    uses: Counter[tuple[int, int]] = Counter()
    for depth in range(1, depths.max() + 1):
        for tree, node in np.argwhere(depths == depth).tolist():
            above = (p for p in graph[node] if depths[tree, p] == depth - 1)
            _, _, parent = min((children[p], uses[node, p], p) for p in above)
            parents[tree, node] = parent
            children[parent] += 1
            uses[node, parent] += 1
    return Trees(parents, depths)

"""Spanning trees that share a graph's load evenly."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np
from numpy.typing import NDArray


class Trees(NamedTuple):
    """`[trees, nodes]` arrays. A root is its own parent, and a node outside has the depth −1."""

    parents: NDArray[np.int64]
    depths: NDArray[np.int64]


def spread_trees(graph: "nx.Graph[int]", size: int, most: int) -> Trees:
    """Up to `most` trees whose roots are spread over the graph."""
    # All trees of a tree have the same edges, and those from its centre are the shallowest.
    nodes = sorted(nx.center(graph) if nx.is_tree(graph) else graph)
    count = min(most, len(nodes))
    return balanced_trees(graph, size, [[nodes[i * len(nodes) // count]] for i in range(count)])


def host_trees(graph: "nx.Graph[int]", size: int, most: int, local_size: int) -> Trees:
    """As `spread_trees` on the first node of each host. The others are its leaves."""
    trees, nodes = (
        spread_trees(graph.subgraph(range(0, size, local_size)), size, most),
        np.arange(size),
    )
    leaves = nodes[nodes % local_size > 0]
    trees.parents[:, leaves] = firsts = leaves - leaves % local_size
    trees.depths[:, leaves] = trees.depths[:, firsts] + 1
    return trees


def balanced_trees(graph: "nx.Graph[int]", size: int, roots: list[list[int]]) -> Trees:
    """Breadth-first trees of a connected graph on some of the nodes `0 … size − 1`.

    Several roots give a forest.
    """
    return _from_layers(graph, size, [nx.bfs_layers(graph, sources) for sources in roots])


def relay_trees(graph: "nx.Graph[int]", size: int, root: int, most: int) -> Trees:
    """Up to `most` trees of one root, each through another of its neighbours.

    If each carries a part of a broadcast, the root sends it just once, and the others share the
    rest of the work.
    """
    rest, layers = graph.subgraph(set(graph) - {root}), list[Iterable[list[int]]]()
    for relay in sorted(graph[root])[:most]:
        # Each part that only the root joins to the others needs a relay of its own.
        parts = (part & set(graph[root]) for part in nx.connected_components(rest))
        avoided = set(rest) - {relay if relay in part else min(part) for part in parts if part}
        detour = nx.restricted_view(graph, [], [(root, node) for node in avoided])
        layers.append(nx.bfs_layers(detour, [root]))
    return _from_layers(graph, size, layers or [[[root]]])


def _from_layers(graph: "nx.Graph[int]", size: int, layers: Sequence[Iterable[list[int]]]) -> Trees:
    """Each node takes the parent in the layer above that has the least load so far."""
    parents, depths = np.full((2, len(layers), size), -1)
    for tree, own in enumerate(layers):
        for depth, nodes in enumerate(own):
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

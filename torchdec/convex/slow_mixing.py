"""The graph of a given mixing time whose two ends are as far apart as that allows."""

import math

import networkx as nx
import numpy as np

from torchdec import _checks
from torchdec.topology import Topology

# The weight of an ordinary edge, which is Metropolis's on a path and on a triangle.
_WEIGHT = 1 / 3
# That of a path of 400 nodes. Finding the weight takes seconds beyond.
_LONGEST = 255


def slow_mixing(mixing_time: float) -> Topology:
    """Lemma 24 of Scaman et al.: a path with a weaker first edge, or below `√3` a triangle."""
    if not 1 <= _checks.finite("mixing_time", mixing_time) <= _LONGEST:
        raise ValueError(f"mixing_time must be from 1 to {_LONGEST}, but is {mixing_time!r}.")
    gap = mixing_time**-2
    # A plain path of n nodes has the eigengap tan²(π/2n).
    size = max(3, math.floor(math.pi / (2 * math.atan(1 / mixing_time)) + 1e-9))
    graph: nx.Graph[int] = nx.path_graph(size)
    nx.set_edge_attributes(graph, _WEIGHT, "weight")
    if gap > 1 / 3 + 1e-9:
        # With the third edge's share a, the eigenvalues are in the ratio (1 + 2a) : 3.
        graph.add_edge(0, 2, weight=_WEIGHT * (3 * gap - 1) / 2)
    else:
        graph.edges[0, 1]["weight"] *= _first_share(size, gap)
    return Topology(graph, weights="weight")


def _first_share(size: int, gap: float) -> float:
    """By bisection, the factor on a path's first edge that gives the path this eigengap."""
    edges, shares = np.diff(np.eye(size), axis=0), np.ones(size - 1)
    low, high = 0.0, 1.0
    for _ in range(40):
        shares[0] = middle = (low + high) / 2
        values = np.linalg.eigvalsh(edges.T * shares @ edges)
        low, high = (middle, high) if values[1] < gap * values[-1] else (low, middle)
    return high

"""The named topologies. Each builder gives one cycle of graphs for `m` nodes."""

import itertools
import math
import os
import re
from collections.abc import Callable
from functools import partial

import networkx as nx
import numpy as np

from torchdec.topology.base_graph import base_graph
from torchdec.topology.directed import from_flows
from torchdec.topology.graph import Graph

_LARGEST_COMPLETE = 32


def _fixed(graph: "nx.Graph[int]") -> list[Graph]:
    return [Graph(len(graph), graph.edges)]


def _lattice(m: int, periodic: bool) -> list[Graph]:
    """The lattice closest to a square; a single row when `m` is prime."""
    rows = max(d for d in range(1, math.isqrt(m) + 1) if m % d == 0)
    lattice = nx.grid_2d_graph(rows, m // rows, periodic=periodic)
    return _fixed(nx.convert_node_labels_to_integers(lattice, ordering="sorted"))


def _hypercube(m: int) -> list[Graph]:
    if m & (m - 1):
        raise ValueError(
            f"a hypercube needs a power of two nodes, but there are {m}. "
            'Use "one-peer", which works for any number.'
        )
    return [Graph(m, ((i, i ^ (1 << bit)) for i in range(m) for bit in range(m.bit_length() - 1)))]


def _erdos_renyi(m: int) -> list[Graph]:
    """The first connected draw at twice the threshold of connectivity, the same on every host."""
    p = min(1.0, 2 * math.log(m) / m)
    draws = (nx.gnp_random_graph(m, p, seed=seed) for seed in itertools.count())
    return _fixed(next(filter(nx.is_connected, draws)))


def _one_peer(m: int) -> list[Graph]:
    """`⌈log₂ m⌉` matchings.

    For a power of two they are the hypercube's dimensions, and one cycle averages exactly.
    Otherwise they are the reflections `i ↔ 2^(r+1) − 1 − i mod m` of Knödel's graph, which leave
    at most one node idle and mix about twice as fast as a hypercube with corners missing.
    """

    def partner(i: int, r: int) -> int:
        return ((2 << r) - 1 - i) % m if m & (m - 1) else i ^ (1 << r)

    return [Graph(m, ((i, partner(i, r)) for i in range(m))) for r in range((m - 1).bit_length())]


def _exponential(m: int, one_peer: bool) -> list[Graph]:
    """Arrows from `i` to `i + 2^r mod m`: all at once, or those of one `r` in each round."""
    shifts = [np.roll(np.eye(m), 1 << r, axis=0) for r in range((m - 1).bit_length())]
    rounds = (
        [shift / 2 for shift in shifts] if one_peer else [np.sum(shifts, 0) / (len(shifts) + 1)]
    )
    return [from_flows(flows, "the exponential graph") for flows in rounds]


def few_hops(m: int) -> "str | nx.Graph[int]":
    """A graph on which an exact mean takes two hops; or four, where that would take many edges.

    Then the nodes stand in a square, and each knows its row and its column. The edges of
    `one-peer` are there too, so that a checkpoint on those keeps its trees.
    """
    if m <= _LARGEST_COMPLETE:
        return "complete"
    side, graph = math.isqrt(m - 1) + 1, nx.empty_graph(m)
    pairs = itertools.combinations(range(m), 2)
    graph.add_edges_from((a, b) for a, b in pairs if a // side == b // side or (b - a) % side == 0)
    graph.add_edges_from(pair for matching in _one_peer(m) for pair in matching.pairs)
    return graph


def host_size(local_size: int | None) -> int:
    setting = os.environ.get("LOCAL_WORLD_SIZE", "") if local_size is None else str(local_size)
    if not setting.isdigit() or not int(setting):
        raise ValueError(
            '"hierarchical" needs the number of ranks on a host. Launch with torchrun, which '
            'sets LOCAL_WORLD_SIZE, or use Topology("hierarchical", nodes, local_size=).'
        )
    return int(setting)


def _hierarchical(m: int, local_size: int | None) -> list[Graph]:
    """Rounds within the hosts and rounds across them, in turn.

    Within a host all ranks average. Across hosts, these pair up as in `one-peer`, and each rank
    meets the one with its own local rank.
    """
    local_size = host_size(local_size)
    hosts, rest = divmod(m, local_size)
    if rest:
        raise ValueError(
            f"{m} nodes do not make hosts of {local_size} ranks each. "
            "Run equally many ranks on every host."
        )
    ranks = np.arange(m).reshape(hosts, local_size)
    within = Graph(m, (pair for host in ranks for pair in itertools.combinations(host, 2)))
    across = [
        Graph(m, (pair for a, b in pairing.edges for pair in zip(ranks[a], ranks[b], strict=True)))
        for pairing in _one_peer(hosts)
    ]
    if local_size == 1 or hosts == 1:
        return across or [within]
    return [graph for crossing in across for graph in (within, crossing)]


_BUILDERS: dict[str, Callable[[int], list[Graph]]] = {
    "ring": lambda m: _fixed(nx.cycle_graph(m)),
    "path": lambda m: _fixed(nx.path_graph(m)),
    "star": lambda m: _fixed(nx.star_graph(m - 1)),
    "complete": lambda m: [Graph(m, itertools.combinations(range(m), 2))],
    "grid": lambda m: _lattice(m, periodic=False),
    "torus": lambda m: _lattice(m, periodic=True),
    "hypercube": _hypercube,
    "erdos-renyi": _erdos_renyi,
    "one-peer": _one_peer,
    "exponential": partial(_exponential, one_peer=False),
    "one-peer-exponential": partial(_exponential, one_peer=True),
}


NAMES = (*_BUILDERS, "hierarchical", "base-2")


def named_cycle(name: str, nodes: int | None, local_size: int | None) -> list[Graph]:
    builders = _BUILDERS | {"hierarchical": lambda m: _hierarchical(m, local_size)}
    if base := re.fullmatch(r"base-([2-9]|[1-9][0-9]+)", name):
        builders[name] = partial(base_graph, base=int(base[1]))
    if name not in builders:
        raise ValueError(
            f"there is no topology {name!r}, nor such a file. The names are {', '.join(NAMES)}."
        )
    if nodes is None:
        raise ValueError(f"the topology {name!r} needs a number of nodes. Pass nodes=.")
    return builders[name](nodes) if nodes > 1 else [Graph(1, [])]

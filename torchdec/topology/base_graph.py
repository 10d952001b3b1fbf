"""Cycles of sparse graphs that average exactly, for any number of nodes.

After Takezawa, Sato, Bao, Niwa and Yamada: Beyond Exponential Graph: Communication-Efficient
Topologies for Decentralized Learning via Finite-time Convergence.
"""

import itertools
from collections.abc import Iterable, Sequence

from torchdec.topology.graph import Graph

# The edges of each round, with their weights.
_Rounds = list[list[tuple[int, int, float]]]


def base_graph(m: int, base: int) -> list[Graph]:
    """At most `2 log_base(m) + 2` rounds, in which a node has at most `base − 1` neighbours."""
    nodes, (_, rest) = range(m), _factors(m, base)
    blocks = _together(_by_digits(nodes[i : i + rest], base) for i in nodes[::rest])
    across = _together(_cliques(nodes[i::rest], base) for i in nodes[:rest])
    rounds = min(blocks + across, _by_digits(nodes, base), key=len)
    return [Graph(m, [edge[:2] for edge in own], [edge[2] for edge in own]) for own in rounds]


def _factors(m: int, base: int) -> tuple[list[int], int]:
    """Factors of at most `base`, the largest first, and what is left of `m`."""
    factors = []
    for factor in range(min(base, m), 1, -1):
        while m % factor == 0:
            factors.append(factor)
            m //= factor
    return factors, m


def _cliques(nodes: Sequence[int], base: int) -> _Rounds:
    """A round for each factor of their number, as a hypercube has one for each dimension."""
    rounds, stride = [], 1
    for size in _factors(len(nodes), base)[0]:
        firsts = (i for i in range(len(nodes)) if i // stride % size == 0)
        cliques = (nodes[i : i + size * stride : stride] for i in firsts)
        rounds.append([(*e, 1 / size) for own in cliques for e in itertools.combinations(own, 2)])
        stride *= size
    return rounds


def _by_digits(nodes: Sequence[int], base: int) -> _Rounds:
    """Each digit of their number stands for a group, of as many parts as it says.

    First each group averages. Then, from the largest on, each part trades with all later nodes
    just so much that its sum is right, and averages again.
    """
    groups, left = [], nodes
    while left:
        size = next(base**p for p in itertools.count() if base ** (p + 1) > len(left))
        whole = len(left) // size * size
        groups.append((left[:whole], size, left := left[whole:]))
    trades: list[_Rounds] = []
    for turn, (group, size, later) in enumerate(groups[:-1]):
        parts = [group[i : i + size] for i in range(0, len(group), size)]
        weight = size / (len(group) + len(later))
        trade = [(a, b, weight) for part in parts for a, b in zip(part, later, strict=False)]
        trades.append([[]] * turn + [trade] + _together(_cliques(part, base) for part in parts))
    return _together(_cliques(group, base) for group, _, _ in groups) + _together(trades)


def _together(plans: Iterable[_Rounds]) -> _Rounds:
    """Rounds on separate nodes, at the same time."""
    rounds = itertools.zip_longest(*plans, fillvalue=list[tuple[int, int, float]]())
    return [list(itertools.chain(*each)) for each in rounds]

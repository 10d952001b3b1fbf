"""Losses on which no method can be fast.

The loss is a chain of coordinates, whose links lie in turn with the two nodes that are furthest
apart. A gradient reaches at most one coordinate further than its point, so every further coordinate
takes a trip across the graph. That bounds any method whose points, from a start at zero, are
combinations of the gradients and messages that it has seen.

Those two nodes are far steeper than the mean loss. With `spread=True`, a third of the nodes at each
end share the links, so that the bounds also hold in terms of each node's own constants.
"""

import math
from collections.abc import Sequence

import networkx as nx
import torch
from torch import Tensor

from torchdec import _checks
from torchdec.convex.slow_mixing import slow_mixing
from torchdec.topology import Topology, graphs_of

_MAX_DIMENSION = 10**7


class _WorstCase:
    dimension: int
    minimum: float
    radius: float
    mu: float

    def __init__(self, topology: Topology, spread: bool) -> None:
        if not isinstance(topology, Topology) or topology.size < 2 or not topology.cyclic:
            raise ValueError(
                "a worst case needs network.topology, of a fixed or cyclic graph with an edge."
            )
        graph: nx.Graph[int] = nx.Graph(graphs_of(topology).union.edges.tolist())
        first = min(nx.periphery(graph, usebounds=True))
        distances = nx.single_source_shortest_path_length(graph, first)
        self.diameter: int = max(distances.values())
        self.ends = first, min(node for node in graph if distances[node] == self.diameter)
        self._size = topology.size
        self.sides = [first], [self.ends[1]]
        if spread:
            back = nx.single_source_shortest_path_length(graph, self.ends[1])
            order = sorted(graph, key=lambda i: (distances[i] - back[i], distances[i], i))
            count = (self._size + 1) // 3
            self.sides = sorted(order[:count]), sorted(order[-count:])
        layers = enumerate(nx.bfs_layers(graph, self.sides[0]))
        self.distance: int = next(i for i, layer in layers if set(layer) & set(self.sides[1]))
        # The factor on a side's part of the mean loss, at each of its nodes.
        self._load = self._size / len(self.sides[0])

    @staticmethod
    def graph(mixing_time: float) -> Topology:
        """The hardest graph with `√χ = mixing_time`: a path, or a triangle, with one weak edge.

        With `spread=True`, each side has a quarter of its nodes or more, and their `distance` is at
        least `√2/3` of the mixing time. That is Lemma 24 of Scaman et al.

        Examples:
            >>> topology = SmoothWorstCase.graph(6.0)
            >>> case = SmoothWorstCase(topology, rounds=30, spread=True)
            >>> round(topology.chi, 6), case.sides, case.distance
            (36.0, ([0, 1, 2], [6, 7, 8]), 4)
        """
        return slow_mixing(mixing_time)

    def loss(self, x: Tensor, nodes: Sequence[int]) -> Tensor:
        """The summed loss of `network.nodes`, at `x` with a row for each."""
        rows = x.view(len(nodes), self.dimension)
        total = self.mu / 2 * rows.square().sum()
        for part, side in enumerate(self.sides):
            if held := [row for row, node in enumerate(nodes) if node in side]:
                total = total + self._load * self._part(part, rows[held])
        return total

    def error(self, x: Tensor) -> float:
        """The nodes' mean loss above its minimum, at the best row of `x`."""
        losses = (
            self.mu / 2 * row.square().sum() + self._part(0, row) + self._part(1, row)
            for row in x.detach().double().view(-1, 1, self.dimension)
        )
        return float(min(losses)) - self.minimum

    def _part(self, part: int, x: Tensor) -> Tensor:
        """A side's part of the mean loss, summed over the rows of `x`."""
        raise NotImplementedError

    def _coordinates_after(self, rounds: int) -> int:
        """How many coordinates of the chain can be non-zero after so many rounds."""
        return _checks.whole("rounds", rounds, minimum=0) // self.distance + 1

    def _set_dimension(self, dimension: int) -> None:
        if dimension > _MAX_DIMENSION:
            raise ValueError(f"this worst case would have {dimension} coordinates. Ask for less.")
        self.dimension = dimension


def _links(x: Tensor, part: int) -> Tensor:
    """Every second difference along a chain. Part 1 has the first."""
    return x.diff()[:, 1 - part :: 2]


class SmoothWorstCase(_WorstCase):
    """The hardest smooth loss for a number of rounds on a graph.

    The nodes' mean loss is `(L − μ)/8 · (x₁² + Σ(x_{i+1} − x_i)² + x_d² − 2x₁) + (μ/2)‖x‖²`.

    Args:
        topology: `network.topology`.
        rounds: The chain is twice as long as this many can travel.
        L, mu: The smoothness and the strong convexity of the mean loss.
        spread: Share the chain among a third of the nodes at each end, and not between two nodes.

    Attributes:
        dimension: The length of `x`.
        L, mu: The constants that hold for each node's own loss, to give to a method.
        radius: The solution's norm.
        minimum: The least mean loss.
        diameter, ends: The longest distance in the graph, and two nodes that are so far apart.
        distance, sides: The distance between the two lists of nodes that hold the chain, and those.

    Examples:
        >>> case = SmoothWorstCase(Topology("path", 4), rounds=30)
        >>> case.dimension, round(case.lower_bound(30), 4)
        (23, 0.0052)

    Reference:
        Scaman, Bach, Bubeck, Lee, Massoulié: Optimal Convergence Rates for Convex Distributed
        Optimization in Networks, Appendix B.2. With `spread=True` on `graph(mixing_time)`,
        Theorems 16 and 17.
    """

    def __init__(
        self,
        topology: Topology,
        rounds: int,
        L: float = 1.0,
        mu: float = 0.0,
        *,
        spread: bool = False,
    ) -> None:
        super().__init__(topology, spread)
        L, self.mu = _checks.curvature(L, mu)
        self._set_dimension(2 * self._coordinates_after(rounds) + 1)
        self._stiffness = _checks.positive("L − mu", L - self.mu) / 4
        self.L = 2 * self._load * self._stiffness + self.mu
        solution = self._solve(self.dimension)
        self.radius, self.minimum = float(solution.norm()), self._least(self.dimension)

    def lower_bound(self, rounds: int) -> float:
        """The least error that any node can have after so many rounds."""
        return self._least(min(self._coordinates_after(rounds), self.dimension)) - self.minimum

    def _part(self, part: int, x: Tensor) -> Tensor:
        tip = x[:, -1] ** 2 if part else x[:, 0] ** 2 - 2 * x[:, 0]
        return self._stiffness / 2 * (_links(x, part).square().sum() + tip.sum())

    def _least(self, length: int) -> float:
        return -self._stiffness / 2 * float(self._solve(length)[0])

    def _solve(self, length: int) -> Tensor:
        """The minimiser among vectors of that length, from the recurrence that it obeys."""
        i, end = torch.arange(1, length + 1, dtype=torch.float64), length + 1
        if not self.mu:
            return 1 - i / end
        rate = math.acosh(1 + self.mu / (2 * self._stiffness))
        return (-rate * i).exp() * (-2 * rate * (end - i)).expm1() / math.expm1(-2 * rate * end)


class NonsmoothWorstCase(_WorstCase):
    """The hardest Lipschitz loss for a number of rounds and of subgradients.

    The nodes' mean loss is `γ Σ|x_{i+1} − x_i| − βx₁ + δ max_j x_j + (μ/2)‖x‖²`. The sum is over a
    chain that is too long for the rounds, and the maximum over more coordinates than there are
    subgradients. It is 1-Lipschitz on the unit ball, and its solution has norm 1.

    Args:
        topology: `network.topology`.
        rounds: The rounds that a method may take.
        gradients: The subgradients that a node may take. By default any number. With `spread`,
            several nodes can build on each other's, so it counts steps in time: the longest chain
            of subgradients, on any nodes, of which each may depend on the last.
        spread: As for `SmoothWorstCase`.

    Attributes:
        dimension: The length of `x`.
        lipschitz: A bound for each node's own loss on the unit ball. It depends on the graph alone.
        mu: The strong convexity of each node's loss.
        radius, minimum, diameter, ends, distance, sides: As for `SmoothWorstCase`.

    Examples:
        >>> case = NonsmoothWorstCase(Topology("path", 4), rounds=30, gradients=100)
        >>> case.dimension, round(case.lower_bound(30, 100), 4)
        (114, 0.0068)

    Reference:
        Scaman, Bach, Bubeck, Lee, Massoulié, as for `SmoothWorstCase`: Appendix B.1. With
        `spread=True` on `graph(mixing_time)`, Theorems 14 and 15.
    """

    def __init__(
        self, topology: Topology, rounds: int, gradients: int | None = None, *, spread: bool = False
    ) -> None:
        super().__init__(topology, spread)
        k = math.ceil(self._coordinates_after(rounds) / 2)
        spare = 0 if gradients is None else _checks.whole("gradients", gradients) + 1
        self._chain = 2 * k + 1
        self._set_dimension(self._chain + spare)
        self._gamma, self._delta = 1 / (9 * math.sqrt(k)), 1 / 9
        self._beta = self._gamma * (1 + 1 / math.sqrt(2 * k))
        # μ² times the solution's squared norm: on x₁, on the chain's rest, and in the maximum.
        head = (self._beta - self._gamma) ** 2
        self._shares = self._gamma**2 / (2 * k), self._delta**2 / spare if spare else 0.0
        self.radius, self.mu = 1.0, math.sqrt(head + sum(self._shares))
        self.minimum = -self.mu / 2
        # For every k, a part's subgradient is at most √5/9 long, and μ is at most √1.5/9.
        holders = {*self.sides[0], *self.sides[1]}
        self.lipschitz = [
            (self._load * math.sqrt(5) * (node in holders) + math.sqrt(1.5)) / 9
            for node in range(self._size)
        ]

    def lower_bound(self, rounds: int, gradients: int | None = None) -> float:
        """The least error that any node can have after so many rounds and subgradients."""
        chain = self._shares[0] * (self._coordinates_after(rounds) < self._chain)
        limited = gradients is not None and gradients < self.dimension - self._chain
        return (chain + self._shares[1] * limited) / (2 * self.mu)

    def _part(self, part: int, x: Tensor) -> Tensor:
        chain, rest = x[:, : self._chain], x[:, self._chain :]
        total = self._gamma * _links(chain, part).abs().sum()
        if not part:
            return total - self._beta * x[:, 0].sum()
        # amax()'s subgradient spreads over all ties, and so reveals every coordinate at once.
        return total + self._delta * rest.max(dim=1).values.sum() if rest.numel() else total

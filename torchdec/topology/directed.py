"""One round's graph, if its edges are arrows and `W` is doubly stochastic but not symmetric."""

from functools import cached_property

import networkx as nx
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdec.topology.graph import Graph

Matrix = NDArray[np.float64]


class DirectedGraph(Graph):
    """`flows[i, j]` is `W_ij`, the weight of the arrow from `j` to `i`, and zero for `i = j`.

    Its `edges` and `degrees` are those of the links, which carry headers in both directions.
    """

    directed = True

    def __init__(self, flows: Matrix) -> None:
        super().__init__(len(flows), np.argwhere(flows).tolist())
        self._heads, self._tails = np.nonzero(flows)
        self._flows = flows[self._heads, self._tails]
        self.fingerprint = b"".join(a.tobytes() for a in (self._heads, self._tails, self._flows))

    def neighbours(self, node: int) -> dict[int, float]:
        """Those that it hears from."""
        own = self._heads == node
        return dict(zip(self._tails[own].tolist(), self._flows[own].tolist(), strict=True))

    def listeners(self, node: int) -> list[int]:
        return list(self._heads[self._tails == node].tolist())

    @property
    def out_degrees(self) -> NDArray[np.int64]:
        return np.bincount(self._tails, minlength=self.size)

    def laplacian(self) -> Matrix:
        matrix = np.diag(np.bincount(self._heads, self._flows, self.size).astype(np.float64))
        matrix[self._heads, self._tails] = -self._flows
        return matrix

    @cached_property
    def lambda_max(self) -> float:
        """Gershgorin's bound on the size of the eigenvalues of `Λ`, which are complex."""
        return round(2 * float(np.bincount(self._heads, self._flows).max()), 12)

    def difference(self, x: Tensor, out: Tensor, gain: float = 1.0) -> Tensor:
        heads, tails = (torch.from_numpy(ends).to(x.device) for ends in (self._heads, self._tails))
        weights = torch.from_numpy(gain * self._flows).to(out)[:, None]
        out.zero_()
        for i, j, own in zip(*(t.split(self.size) for t in (heads, tails, weights)), strict=True):
            out.index_add_(0, i, (x[j] - x[i]).to(out.dtype).mul_(own))
        return out


def from_flows(flows: Matrix, what: str) -> Graph:
    """The graph of a matrix that holds `W` off its diagonal. It may turn out to be undirected."""
    flows = flows - np.diag(flows.diagonal())
    if np.array_equal(flows, flows.T):
        ends = np.argwhere(np.triu(flows))
        return Graph(len(flows), ends.tolist(), flows[ends[:, 0], ends[:, 1]].tolist())
    taken, given = flows.sum(axis=1), flows.sum(axis=0)
    if flows.min() < 0 or taken.max() > 1 + 1e-5:
        raise ValueError(f"{what} is not symmetric, so W must have no entry below zero.")
    if abs(taken - given)[node := abs(taken - given).argmax()] > 1e-5 * taken.max():
        raise ValueError(
            f"{what} is not symmetric, so its columns must sum to 1 as its rows do, but column "
            f"{node} sums to {1 + given[node] - taken[node]:g}. Gossip would not keep the mean."
        )
    W = flows + np.diag(1 - taken)
    if taken.max() > 1 - 1e-5 and np.linalg.norm(W - 1 / len(W), 2) > 1 - 1e-5:
        raise ValueError(
            f"{what} may pass vectors around and never mix them. Give each node a weight of its "
            "own, as (W + I) / 2 does."
        )
    return DirectedGraph(flows)


def from_arrows(size: int, arrows: list[tuple[int, int]], what: str) -> Graph:
    """Each node puts one weight on all of its arrows, so that as much enters it as leaves it."""
    graph: nx.DiGraph[int] = nx.empty_graph(size, nx.DiGraph)
    graph.add_edges_from((a, b) for a, b in arrows if a != b)
    flows = nx.to_numpy_array(graph).T
    if np.array_equal(flows, flows.T):
        return Graph(size, arrows)
    for part in map(sorted, nx.weakly_connected_components(graph)):
        if not nx.is_strongly_connected(graph.subgraph(part)):
            raise ValueError(
                f"{what} is directed, and one of its arrows has no way back, so no doubly "
                "stochastic W fits it. Close a cycle with it, or pass graph.to_undirected()."
            )
        own = flows[np.ix_(part, part)]
        balance = own - np.diag(degrees := own.sum(axis=0))
        balance[0] = 1
        shares = np.linalg.solve(balance, np.eye(len(part))[0])
        # Rounded, so that hosts with different LAPACKs agree.
        shares = (shares / shares.max()).round(12)
        flows[np.ix_(part, part)] = own * shares / ((degrees + 1) * shares).max()
    return from_flows(flows, what)

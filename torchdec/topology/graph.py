"""One round's graph, with its weights."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# Edges are handled in blocks of this many numbers, which bounds the memory of dense graphs.
_BLOCK = 1 << 20


class Graph:
    """An undirected graph on the nodes `0 … size − 1`, which need not be connected.

    By default the edge `(i, j)` weighs `1 / (1 + max(deg i, deg j))`, and counts once. Given
    `weights`, those of a repeated edge add up. Loops, and edges that weigh nothing, are dropped.

    Attributes:
        fingerprint: Bytes that are the same for equal graphs.
    """

    directed = False

    def __init__(
        self, size: int, edges: Iterable[Sequence[int]], weights: Iterable[float] | None = None
    ) -> None:
        pairs = np.sort(np.array(list(edges), dtype=np.int64).reshape(-1, 2), axis=1)
        keys, places = np.unique(pairs @ [size, 1], return_inverse=True)
        totals = np.bincount(places, None if weights is None else list(weights), len(keys))
        pairs = np.stack(np.divmod(keys, size), axis=1)
        kept = (pairs[:, 0] != pairs[:, 1]) & (totals != 0)
        self.size, self.edges = size, pairs[kept]
        self.degrees = np.bincount(self.edges.ravel(), minlength=size)
        self.weights = 1 / (1 + self.degrees[self.edges].max(axis=1))
        self.fingerprint = self.edges.tobytes()
        if weights is not None:
            self.weights = totals[kept].astype(np.float64)
            self.fingerprint += self.weights.tobytes()
        self._neighbours: dict[int, dict[int, float]] = {}
        self._tensors: dict[tuple[torch.device, torch.dtype, float], tuple[Tensor, Tensor]] = {}

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The edges in rising order, each with its lower node first."""
        return [(a, b) for a, b in self.edges.tolist()]

    def neighbours(self, node: int) -> dict[int, float]:
        """The weight of each of `node`'s neighbours, in rising order of neighbour."""
        if node not in self._neighbours:
            incident = (self.edges == node).any(axis=1)
            peers = self.edges[incident].sum(axis=1) - node
            weights = self.weights[incident]
            self._neighbours[node] = dict(zip(peers.tolist(), weights.tolist(), strict=True))
        return self._neighbours[node]

    @property
    def out_degrees(self) -> NDArray[np.int64]:
        """The number of neighbours that each node sends to."""
        return self.degrees

    def only(self, a: int, b: int) -> "Graph":
        """The graph of one of the edges, which keeps its weight."""
        return Graph(self.size, [(a, b)], [self.neighbours(a)[b]])

    def laplacian(self) -> NDArray[np.float64]:
        """`Λ = I − W` as a dense matrix."""
        matrix = np.zeros((self.size, self.size))
        i, j = self.edges.T
        matrix[i, j] = matrix[j, i] = -self.weights
        np.fill_diagonal(matrix, -matrix.sum(axis=1))
        return matrix

    @cached_property
    def lambda_max(self) -> float:
        """The largest eigenvalue of `Λ`."""
        if self._partners is not None:
            return float(self.degrees.max())
        return float(spectrum(self.laplacian())[-1])

    @cached_property
    def _partners(self) -> Tensor | None:
        """If the round only averages pairs: each node's partner, or itself."""
        if self.degrees.max() > 1 or (self.weights != 0.5).any():
            return None
        partners = np.arange(self.size)
        partners[self.edges] = self.edges[:, ::-1]
        return torch.from_numpy(partners)

    def difference(self, x: Tensor, out: Tensor, gain: float = 1.0) -> Tensor:
        """Write `gain · (W − I)x` to `out`, for `x` with a row per node.

        Each edge's flow is added at one end and taken from the other, so the rows of `out` sum
        to zero to `out`'s precision, and are exactly zero where neighbours agree.
        """
        if (key := (x.device, out.dtype, gain)) not in self._tensors:
            ends = (
                torch.from_numpy(self.edges.T.copy()) if self._partners is None else self._partners
            )
            weights = torch.from_numpy(gain * self.weights).to(out)[:, None]
            self._tensors[key] = ends.to(x.device), weights
        ends, weights = self._tensors[key]
        if self._partners is not None:
            if out.dtype == x.dtype and out.is_contiguous():
                return torch.index_select(x, 0, ends, out=out).sub_(x).mul_(gain / 2)
            return torch.sub(x[ends], x, out=out).mul_(gain / 2)
        block = max(1, _BLOCK // x.shape[1])
        blocks = [(ends, weights)]
        if len(self.edges) > block:
            blocks = list(zip(ends.split(block, dim=1), weights.split(block), strict=True))
        out.zero_()
        for pairs, own in blocks:
            i, j = pairs.unbind()
            flow = x.index_select(0, j).sub_(x.index_select(0, i)).to(out.dtype).mul_(own)
            out.index_add_(0, i, flow).index_add_(0, j, flow, alpha=-1)
        return out


def spectrum(laplacian: NDArray[np.float64]) -> NDArray[np.float64]:
    """Eigenvalues in rising order, rounded so that hosts with different LAPACKs agree."""
    return np.linalg.eigvalsh(laplacian).astype(np.float64).round(12)

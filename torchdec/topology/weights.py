"""Weights of the user's own: from edges' attributes, from a matrix, or those that mix fastest."""

import math
import warnings
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchdec.topology.directed import from_flows
from torchdec.topology.graph import Graph, spectrum
from torchdec.topology.sequence import join

FASTEST = "fastest"
# What float32, or a matrix that was printed with six decimals, may be off by in an entry.
_ROUNDING = 1e-6
_SLOW = 0.05


def is_matrix(source: object) -> bool:
    """Whether it is one of numpy, torch or SciPy, or a list of rows."""
    if isinstance(source, list | tuple):
        rows = (isinstance(row, list | tuple) and not is_matrix(row) for row in source)
        return bool(source) and all(rows)
    return isinstance(source, np.ndarray | Tensor) or hasattr(source, "toarray")


def from_matrix(source: Any, what: str) -> Graph:
    """A mixing matrix, whose rows sum to 1; or a gossip matrix, whose rows sum to 0."""
    matrix = _square(source, what)
    slack = _ROUNDING * np.abs(matrix).max()
    symmetric = np.abs(matrix - matrix.T).max() <= slack
    sums, slack = matrix.sum(axis=1), slack * 4 * math.sqrt(len(matrix))
    total = float(np.median(sums) > 0.5 and np.abs(sums).max() > slack)
    if abs(sums[row := np.abs(sums - total).argmax()] - total) > slack:
        raise ValueError(
            f"row {row} of {what} sums to {sums[row]:g}. A mixing matrix's rows sum to 1, and a "
            "gossip matrix's to 0. For an adjacency matrix, pass networkx.from_numpy_array(it)."
        )
    if not symmetric:
        return from_flows(matrix if total else -matrix / (2 * np.abs(matrix).max()), what)
    ends = np.argwhere(np.triu(matrix, 1))
    weights = matrix[ends[:, 0], ends[:, 1]] * (1 if total else -1)
    graph = Graph(len(matrix), ends.tolist(), weights.tolist())
    if total and graph.lambda_max > 2 - _ROUNDING:
        raise ValueError(
            f"{what} has the eigenvalue {1 - graph.lambda_max:g}, so the nodes would never agree. "
            "All must be above −1. Give the nodes more weight of their own, as (W + I) / 2 does."
        )
    return _contracting(graph, what, as_given=bool(total))


def from_attribute(
    size: int, edges: list[tuple[int, int]], weights: list[float], what: str
) -> Graph:
    return _contracting(Graph(size, edges, weights), what, as_given=False)


def edge_weight(value: Any, edge: tuple[Any, Any], attribute: str, what: str) -> float:
    try:
        if math.isfinite(weight := float(value)):
            return weight
    except (TypeError, ValueError):
        pass
    has = f"has no {attribute!r}" if value is None else f"has the {attribute!r} {value!r}"
    raise ValueError(f"the edge {edge} of {what} {has}. Give every edge a finite number.")


def fastest(graph: Graph) -> Graph:
    """The non-negative `W` on a graph's edges with the least `‖W − 11ᵀ/m‖₂`.

    It is the semidefinite program of Boyd, Diaconis and Xiao: Fastest Mixing Markov Chain on a
    Graph.
    """
    try:
        import cvxpy
    except ImportError:
        raise ValueError(f'weights="{FASTEST}" needs cvxpy: pip install cvxpy.') from None
    if not len(graph.edges):
        return graph
    identity, w = np.eye(graph.size), cvxpy.Variable(len(graph.edges), nonneg=True)
    incidence = identity[graph.edges[:, 0]] - identity[graph.edges[:, 1]]
    left = identity - 1 / graph.size - incidence.T @ cvxpy.diag(w) @ incidence
    rate = cvxpy.Variable()
    limits = [left << rate * identity, left >> -rate * identity, np.abs(incidence).T @ w <= 1]
    cvxpy.Problem(cvxpy.Minimize(rate), limits).solve("SCS", eps=1e-7)
    return Graph(graph.size, graph.edges.tolist(), np.asarray(w.value).round(5).tolist())


def _square(source: Any, what: str) -> NDArray[np.float64]:
    if isinstance(source, Tensor):
        source = source.detach().to_dense().double().cpu().numpy()
    try:
        matrix = np.array(source.toarray() if hasattr(source, "toarray") else source, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must have rows of numbers, all of one length.") from None
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1] or not np.isfinite(matrix).all():
        raise ValueError(
            f"{what} must be square and finite, and has the shape {list(matrix.shape)}. A list of "
            "edges must be a networkx graph: pass networkx.Graph(edges)."
        )
    return matrix


def _contracting(graph: Graph, what: str, as_given: bool) -> Graph:
    """Unless `as_given`, weights that cannot be meant for a mixing matrix are scaled."""
    laplacian = graph.laplacian()
    if (graph.weights < 0).any():
        values = spectrum(laplacian / np.abs(laplacian).max())
        components = nx.number_connected_components(join([graph]))
        if (values < _ROUNDING).sum() > components or values[0] < -_ROUNDING:
            raise ValueError(
                f"the negative weights of {what} keep the nodes apart: I − W, like a gossip "
                "matrix, must be positive definite except on vectors where all nodes agree."
            )
    moved = laplacian.diagonal().max()
    if as_given or not moved:
        return graph
    if _ROUNDING < moved <= 1 + 1e-4 and graph.lambda_max < 2 - _ROUNDING:
        if moved < _SLOW:
            warnings.warn(
                f"the weights of {what} are so small that a round moves no node more than "
                f"{moved:.1g} of the way to its neighbours. Gossip is then slower than χ says. "
                f"Divide them by {graph.lambda_max:.3g}, the largest eigenvalue of I − W.",
                stacklevel=1,
            )
        return graph
    # Rounded, so that hosts with different LAPACKs agree.
    largest = float(f"{np.linalg.eigvalsh(laplacian)[-1]:.9g}")
    return Graph(graph.size, graph.edges.tolist(), (graph.weights / largest).tolist())

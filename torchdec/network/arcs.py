"""A graph's edges as tensors, from the side of the local nodes."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdec._devices import widest
from torchdec.topology import Graph


class Arcs(NamedTuple):
    """The edges that leave the local nodes, in order of node and then of neighbour.

    Attributes:
        tails: The node that each leaves.
        heads: The node that each enters.
        rows: The tail's row in local tensors.
        weights: A column of their weights.
        lower: A column that says whether each leaves the lower-numbered of its two nodes.
        reverse: If all nodes are local, the index of each arc's opposite.
    """

    tails: list[int]
    heads: list[int]
    rows: Tensor
    weights: Tensor
    lower: Tensor
    reverse: Tensor | None


def arcs_of(graph: Graph, rank: int | None, device: torch.device) -> Arcs:
    """`rank` is the only local node, unless all are."""
    edges, weights = torch.from_numpy(graph.edges), torch.from_numpy(graph.weights)
    tails, heads = torch.cat([edges, edges.flip(1)]).unbind(1)
    keys, order = (tails * graph.size + heads).sort()
    order = order if rank is None else order[tails[order] == rank]
    tails, heads, weights = tails[order], heads[order], weights.repeat(2)[order, None]
    weights = weights.to(widest(device))
    opposites = torch.searchsorted(keys, heads * graph.size + tails)
    rows, reverse = (tails, opposites.to(device)) if rank is None else (0 * tails, None)
    rows, weights, lower = (t.to(device) for t in (rows, weights, (tails < heads)[:, None]))
    return Arcs(tails.tolist(), heads.tolist(), rows, weights, lower, reverse)

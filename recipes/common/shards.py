"""Dividing examples among nodes."""

import numpy as np
import torch
from scipy.sparse import csr_matrix
from torch import Tensor

SPLITS = ("shuffled", "sorted", "dirichlet")
# Sparse features come as a matrix for each node.
Batch = tuple[Tensor | list[csr_matrix], Tensor, Tensor]


def divide(y: Tensor, nodes: int, split: str, alpha: float, seed: int) -> list[Tensor]:
    """The indices of each node's examples. Every node gets at least one."""
    if len(y) < nodes:
        raise ValueError(f"{len(y)} examples are too few for {nodes} nodes.")
    draw = np.random.default_rng(seed)
    order, labels = draw.permutation(len(y)), y.numpy()
    if split == "dirichlet":
        owners = np.empty(len(y), dtype=np.int64)
        for label in np.unique(labels):
            members = labels == label
            owners[members] = draw.choice(nodes, members.sum(), p=draw.dirichlet([alpha] * nodes))
        owners[order[:nodes]] = np.arange(nodes)
        return [torch.tensor(np.flatnonzero(owners == node)) for node in range(nodes)]
    if split == "sorted":
        order = order[labels[order].argsort(kind="stable")]
    return list(torch.tensor(order).tensor_split(nodes))


class Shards:
    """The local nodes' examples, weighted so that the nodes' mean loss is that of all examples."""

    def __init__(
        self,
        x: Tensor | csr_matrix,
        y: Tensor,
        shards: list[Tensor],
        nodes: list[int],
        seed: int,
        examples: int | None = None,
    ) -> None:
        """`examples` counts those of all nodes, if `y` lacks some."""
        own = [shards[node] for node in nodes]
        self.sizes = torch.tensor(list(map(len, own)))
        self._x, self._y = x.to(y.device) if isinstance(x, Tensor) else x, y
        self._indices = torch.nn.utils.rnn.pad_sequence(own, batch_first=True)
        self._unit = len(shards) / (examples or len(y))
        self._draws = [torch.Generator().manual_seed(len(shards) * seed + node) for node in nodes]
        self._whole: Batch | None = None

    def batch(self, size: int | None) -> Batch:
        """Features, labels and weights, `[local nodes, size, …]`: drawn, or for `None` all."""
        if size is None:
            if self._whole is None:
                weights = self._unit * (torch.arange(self._indices.shape[1]) < self.sizes[:, None])
                self._whole = self._take(self._indices, weights)
            return self._whole
        pairs = zip(self.sizes.tolist(), self._draws, strict=True)
        picks = self._indices.gather(
            1, torch.stack([torch.randint(n, (size,), generator=d) for n, d in pairs])
        )
        weights = (self._unit * self.sizes[:, None] / size).expand(-1, size)
        return self._take(picks, weights)

    def _take(self, picks: Tensor, weights: Tensor) -> Batch:
        x = self._x[picks] if isinstance(self._x, Tensor) else [self._x[i] for i in picks.numpy()]
        return x, self._y[picks], weights.to(self._y.device)

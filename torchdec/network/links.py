"""What differs between processes and the simulator: how a node reaches its neighbours."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdec.network.header import HEADER_BYTES, Header, Purpose
from torchdec.topology import Graph, Topology

# Waits for something that was posted. It is called once.
Pending: TypeAlias = Callable[[], None]


class Swap(NamedTuple):
    peer: int
    outgoing: Tensor
    incoming: Tensor


class Arcs(NamedTuple):
    """The edges that leave the local nodes, in order of node and then of neighbour.

    Attributes:
        tails: The node that each leaves.
        rows: That node's row in local tensors.
        weights: A column of their weights.
        lower: A column that says whether each leaves the lower-numbered of its two nodes.
        reverse: If all nodes are local, the index of each arc's opposite.
    """

    tails: list[int]
    rows: Tensor
    weights: Tensor
    lower: Tensor
    reverse: Tensor | None


class Links(ABC):
    """The edges of this process's nodes. Tensors have a row for each local node."""

    def __init__(self) -> None:
        self._arcs: dict[Graph, Arcs] = {}

    @property
    def reachable(self) -> list[int] | None:
        """Once any edge has been lost, the nodes that can still be reached."""
        return None

    @property
    def waited(self) -> dict[int, float]:
        """The seconds spent waiting for each neighbour so far."""
        return {}

    @property
    def whole(self) -> bool:
        """Whether no exchange has ever been left half done."""
        return True

    @abstractmethod
    def messages(self, graph: Graph) -> NDArray[np.int64]:
        """How many messages each local node sends in a round on this graph."""

    @abstractmethod
    def peers(self, graph: Graph) -> list[int]:
        """The neighbours that live in other processes."""

    def arcs(self, graph: Graph) -> Arcs:
        """The arcs of one of a cycle's graphs."""
        if graph not in self._arcs:
            self._arcs[graph] = self._find_arcs(graph)
        return self._arcs[graph]

    @abstractmethod
    def _find_arcs(self, graph: Graph) -> Arcs: ...

    @abstractmethod
    def greet(self, header: Header, peers: Sequence[int]) -> Pending:
        """Swap headers. Waiting raises if a peer's differs from ours."""

    @abstractmethod
    def swap(self, channel: int, swaps: Sequence[Swap]) -> Pending:
        """Start a channel's messages, all in one batch.

        A lost peer seems to echo what it was sent, so its edge's weight goes to this node.
        """

    @abstractmethod
    def difference(
        self,
        graph: Graph,
        gain: float,
        own: Tensor,
        theirs: Iterable[Tensor],
        out: Tensor,
        spare: Tensor,
    ) -> None:
        """Write `gain · (W − I)x` to `out`, from the local nodes' values and the `peers`' values.

        Each peer's value is read before the next is drawn. `spare` may be overwritten.
        """

    @abstractmethod
    def gather(self, value: Any, purpose: Purpose = Purpose.HANDSHAKE) -> dict[int, Any]:
        """The JSON `value` of each process within reach, in order of rank."""

    @abstractmethod
    def broadcast(self, tensors: Sequence[Tensor]) -> None:
        """Overwrite every row with node 0's."""

    @abstractmethod
    def average(self, tensors: Sequence[Tensor]) -> NDArray[np.int64]:
        """Overwrite every row with the mean of all nodes' rows, the same to the bit on each.

        Returns the bytes that each local node sent.
        """

    def abort(self, cause: str) -> RuntimeError:
        """Tell the other processes that this one has failed, and return its error."""
        return RuntimeError(cause)

    @abstractmethod
    def close(self, patient: bool) -> None:
        """Let go of the connections, waiting long or briefly for what is in flight."""


def _done() -> None:
    """Nothing was posted."""


class LocalLinks(Links):
    """All nodes are rows of the same tensors, so nothing has to travel."""

    def __init__(self, topology: Topology) -> None:
        super().__init__()
        self._topology = topology

    def messages(self, graph: Graph) -> NDArray[np.int64]:
        return graph.degrees

    def peers(self, graph: Graph) -> list[int]:
        return []

    def _find_arcs(self, graph: Graph) -> Arcs:
        edges, weights = torch.from_numpy(graph.edges), torch.from_numpy(graph.weights)
        tails, heads = torch.cat([edges, edges.flip(1)]).unbind(1)
        keys, order = (tails * graph.size + heads).sort()
        tails, heads, weights = tails[order], heads[order], weights.repeat(2)[order]
        reverse = torch.searchsorted(keys, heads * graph.size + tails)
        return Arcs(tails.tolist(), tails, weights[:, None], (tails < heads)[:, None], reverse)

    def greet(self, header: Header, peers: Sequence[int]) -> Pending:
        return _done

    def swap(self, channel: int, swaps: Sequence[Swap]) -> Pending:
        return _done

    def difference(
        self,
        graph: Graph,
        gain: float,
        own: Tensor,
        theirs: Iterable[Tensor],
        out: Tensor,
        spare: Tensor,
    ) -> None:
        graph.difference(own, out, gain)

    def gather(self, value: Any, purpose: Purpose = Purpose.HANDSHAKE) -> dict[int, Any]:
        return {0: value}

    def broadcast(self, tensors: Sequence[Tensor]) -> None:
        for tensor in tensors:
            tensor[1:] = tensor[:1]

    def average(self, tensors: Sequence[Tensor]) -> NDArray[np.int64]:
        for tensor in tensors:
            tensor.copy_(tensor.mean(dim=0, dtype=torch.float64))
        headers, copies = map(self.messages, (self._topology._union, self._topology._tree))
        return headers * HEADER_BYTES + copies * sum(t[0].nbytes for t in tensors)

    def close(self, patient: bool) -> None:
        """There is nothing to let go of."""

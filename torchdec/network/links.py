"""What differs between processes and the simulator: how a node reaches its neighbours."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from torchdec.network.codec import Values
from torchdec.network.header import Header
from torchdec.topology import Graph


class Pending(Protocol):
    def wait(self) -> None: ...


class Links(ABC):
    """The edges of this process's nodes. Tensors have a row for each local node."""

    @abstractmethod
    def peers(self, graph: Graph) -> list[int]:
        """The neighbours that live in other processes."""

    @abstractmethod
    def greet(self, header: Header, peers: Sequence[int]) -> Pending:
        """Swap headers. Waiting raises if a peer's differs from ours."""

    @abstractmethod
    def swap(self, channel: int, outbox: Tensor, inboxes: dict[int, Tensor]) -> Pending:
        """Send `outbox` to each peer in `inboxes`, and receive theirs."""

    @abstractmethod
    def difference(
        self, graph: Graph, gain: float, values: Values, out: Tensor, spare: Tensor
    ) -> None:
        """Write `gain · (W − I)x` to `out`, from the local nodes' values and the `peers`' values.

        Each peer's value is read before the next is drawn. `spare` may be overwritten.
        """

    @abstractmethod
    def gather(self, value: Any) -> list[Any]:
        """Every process's JSON `value`, in order of rank."""

    @abstractmethod
    def broadcast(self, tensors: Sequence[Tensor]) -> None:
        """Overwrite every row with node 0's."""

    @abstractmethod
    def average(self, tensors: Sequence[Tensor]) -> None:
        """Overwrite every row with the mean of all nodes' rows, the same to the bit on each."""

    @abstractmethod
    def close(self, patient: bool) -> None:
        """Let go of the connections, waiting long or briefly for what is in flight."""


class _Done:
    def wait(self) -> None:
        """Nothing was posted."""


class LocalLinks(Links):
    """All nodes are rows of the same tensors, so nothing has to travel."""

    def peers(self, graph: Graph) -> list[int]:
        return []

    def greet(self, header: Header, peers: Sequence[int]) -> Pending:
        return _Done()

    def swap(self, channel: int, outbox: Tensor, inboxes: dict[int, Tensor]) -> Pending:
        return _Done()

    def difference(
        self, graph: Graph, gain: float, values: Values, out: Tensor, spare: Tensor
    ) -> None:
        graph.difference(values[0], out, gain)

    def gather(self, value: Any) -> list[Any]:
        return [value]

    def broadcast(self, tensors: Sequence[Tensor]) -> None:
        for tensor in tensors:
            tensor[1:] = tensor[:1]

    def average(self, tensors: Sequence[Tensor]) -> None:
        for tensor in tensors:
            tensor.copy_(tensor.mean(dim=0, dtype=torch.float64))

    def close(self, patient: bool) -> None:
        """There is nothing to let go of."""

"""The nodes that live in this process, and their links to the rest."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchdec import _checks
from torchdec.network.links import Links, LocalLinks
from torchdec.network.replicate import Replicated
from torchdec.topology import Graph, Topology, TopologyLike


@dataclass
class Stats:
    """Traffic so far, for all optimizers on a network.

    Attributes:
        rounds: The exchanges with neighbours that have been started.
        bytes_sent: What the local nodes have sent in those rounds and in `averaged()`, headers
            included and handshakes not. The simulator counts what processes would send, so its
            figure is the sum of theirs.
    """

    rounds: int = 0
    bytes_sent: int = 0


class Network:
    """Some nodes of a graph: one under `torchrun`, all in the simulator.

    `connect` and `simulate` make networks. Several optimizers may share one, if every rank steps
    them in the same order. As a context manager, it closes on exit.

    Attributes:
        topology: The `Topology`.
        size: The number of nodes in the whole job.
        nodes: The indices of the nodes in this process.
        device: Where this process should keep its model and data.
        stats: The `rounds` and the `bytes_sent` so far.

    Example:
        >>> network = simulate("ring", nodes=3)
        >>> network.size, network.nodes
        (3, [0, 1, 2])
    """

    def __init__(
        self,
        topology: Topology,
        links: Links,
        *,
        rank: int | None,
        device: torch.device,
        seed: int,
        tolerant: bool = False,
    ) -> None:
        self.topology = topology
        self.size = topology.size
        self.nodes = list(range(self.size)) if rank is None else [rank]
        self.device = device
        self.stats = Stats()
        self._links = links
        # Each local node's part of stats.bytes_sent.
        self._sent = np.zeros(len(self.nodes), dtype=np.int64)
        self._simulated = rank is None
        self._tolerant = tolerant
        self._seed = _checks.whole("seed", seed, minimum=0)
        self._channel_ids = itertools.count()

    @property
    def reachable(self) -> list[int]:
        """The nodes that this one can reach, itself included.

        That is all of them, unless `on_failure="continue"` has let some go. Inside `averaged()`,
        all of these nodes have the same list, so its first can do what rank 0 would.
        """
        return self._links.reachable or list(range(self.size))

    def replicate(self, model: nn.Module) -> nn.Module:
        """The model for the local nodes.

        For a process, that is `model` itself. For the simulator, it is a new module whose
        parameters and buffers have a leading node axis, under the same names. It maps
        `[nodes, batch, …]` to `[nodes, batch, …]`; train it on the sum of the nodes' losses.

        Example:
            >>> model = simulate("ring", nodes=4).replicate(nn.Linear(3, 2))
            >>> model(torch.zeros(4, 10, 3)).shape
            torch.Size([4, 10, 2])
        """
        return Replicated(model, self.size) if self._simulated else model

    def close(self) -> None:
        """Finish what is in flight and drop the connections. This also happens at exit."""
        self._links.close(patient=True)

    def __enter__(self) -> "Network":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: Any) -> None:
        self._links.close(patient=error is None)

    def __repr__(self) -> str:
        where = "simulated" if self._simulated else f"rank {self.nodes[0]}"
        return f"Network({self.topology}, {where})"

    # What follows serves the rest of torchdec.

    def _count(self, graph: Graph, size: int) -> None:
        """Record that each local node sent `size` bytes to each of its neighbours."""
        self._record(self._links.messages(graph) * size)

    def _mean(self, local_sum: float) -> float:
        """The mean of a number over all nodes, from its sum over the local ones."""
        return sum(self._links.gather(local_sum).values()) / self.size

    def _average(self, tensors: Sequence[Tensor]) -> None:
        """Overwrite contiguous `[k, n]` tensors with their mean over all nodes."""
        self._record(self._links.average(tensors))

    def _record(self, sent: NDArray[np.int64]) -> None:
        self._sent += sent
        self.stats.bytes_sent += sum(sent.tolist())


def simulate(topology: TopologyLike, nodes: int | None = None, *, seed: int = 0) -> Network:
    """All nodes in this process, running the same method code as real ones.

    Parameters need a leading node axis, which `network.replicate(model)` gives them, and the
    loss is the sum of the nodes' losses.

    Args:
        topology: Anything that `Topology` takes.
        nodes: The number of nodes, which a named topology needs.
        seed: Seeds the compressors' draws.

    Example:
        >>> simulate("one-peer", nodes=8).topology.period
        3
    """
    topology, device = Topology(topology, nodes), torch.get_default_device()
    return Network(topology, LocalLinks(topology), rank=None, device=device, seed=seed)

"""The nodes that live in this process, and their links to the rest."""

from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from torchdec.network.communicator import Communicator
from torchdec.network.member import Members
from torchdec.network.replicate import Replicated
from torchdec.network.site import Site
from torchdec.topology import Topology, TopologyLike
from torchdec.transport import Transport

NetworkLike: TypeAlias = "Network | TopologyLike"


class Network:
    """Some nodes of a graph: one for a process or a site, and all in the simulator.

    `connect` and `simulate` make networks. Several optimizers may share one, if every rank steps
    them in the same order. As a context manager, it closes on exit.

    Attributes:
        topology: The `Topology`.
        size: The number of nodes in the whole job.
        nodes: The indices of the nodes in this process.
        rank: This process's place among those of all sites, for samplers. Without a hub it is the
            node's number, and 0 in the simulator.
        world_size: The number of those processes.
        device: Where this process should keep its model and data.
        stats: The `rounds` and the `bytes_sent` so far.

    Examples:
        >>> from torchdec import simulate
        >>> network = simulate("ring", nodes=3)
        >>> network.size, network.nodes
        (3, [0, 1, 2])
    """

    def __init__(
        self,
        topology: Topology,
        transport: Transport | None = None,
        *,
        rank: int | None,
        device: torch.device,
        seed: int,
        tolerant: bool = False,
        site: Site | None = None,
    ) -> None:
        self._comm = Communicator(topology, transport, rank, seed, tolerant, site := site or Site())
        self._members = Members(self._comm)
        self.topology, self.size, self.device = topology, topology.size, device
        self.nodes, self.stats = self._comm.nodes, self._comm.stats
        ranks = site.ranks or [1] * (1 if rank is None else self.size)
        self.rank, self.world_size = sum(ranks[: rank or 0]) + site.rank, sum(ranks)

    @property
    def reachable(self) -> list[int]:
        """The nodes that this one can reach, itself included.

        That is all of them, unless `on_failure="continue"` has let some go. Inside `averaged()`,
        all of these nodes have the same list, so its first can do what rank 0 would.
        """
        return self._comm.reachable()

    def sum(self, tensor: Tensor | float, secure: bool = False) -> Tensor:
        """The sum of the reachable nodes' tensors, as a new one. Every node calls it.

        Integers are summed exactly, and floats in float64.

        Args:
            tensor: This node's. In the simulator it has a leading node axis, and the sum has none.
            secure: Mask it as `SecureAverage` does, so that the nodes learn only the sum.

        Examples:
            >>> from torchdec import simulate
            >>> simulate("ring", nodes=3).sum(torch.tensor([10, 20, 30]))
            tensor(60)
        """
        return self._members.reports.sum(tensor, bool(secure))

    def gather(self, value: Any) -> dict[int, Any]:
        """Each reachable node's JSON `value`, by its number. Every node calls it, and sees all.

        A site's value is that of its first rank. In the simulator, give a list with each node's.

        Examples:
            >>> from torchdec import simulate
            >>> simulate("ring", nodes=2).gather([{"loss": 0.5}, {"loss": 0.7}])
            {0: {'loss': 0.5}, 1: {'loss': 0.7}}
        """
        return self._members.reports.gather(value)

    def replicate(self, model: nn.Module) -> nn.Module:
        """The model for the local nodes.

        For a process, that is `model` itself. For the simulator, it is a new module whose
        parameters and buffers have a leading node axis, under the same names. It maps
        `[nodes, batch, …]` to `[nodes, batch, …]`; train it on the sum of the nodes' losses.

        Examples:
            >>> from torchdec import simulate
            >>> model = simulate("ring", nodes=4).replicate(nn.Linear(3, 2))
            >>> model(torch.zeros(4, 10, 3)).shape
            torch.Size([4, 10, 2])
        """
        return Replicated(model, self.size) if self._comm.simulated else model

    def close(self) -> None:
        """Join the ranks that still train until they end, and drop the links. So does the exit."""
        self._members.close(patient=True, alone=True)

    def __enter__(self) -> "Network":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: Any) -> None:
        self._members.close(patient=error is None)

    def __repr__(self) -> str:
        where = "simulated" if self._comm.simulated else f"rank {self.rank}"
        return f"Network({self.topology}, {where})"


def communicator_of(network: Network) -> Communicator:
    return network._comm  # noqa: SLF001


def members_of(network: Network) -> Members:
    return network._members  # noqa: SLF001

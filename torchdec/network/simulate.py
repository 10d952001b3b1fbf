"""A network whose nodes all live in this process."""

import torch

from torchdec.network.constraint import AffineConstraint, constrain
from torchdec.network.network import Network
from torchdec.topology import Topology, TopologyLike


def simulate(
    topology: TopologyLike,
    nodes: int | None = None,
    *,
    seed: int = 0,
    constraint: AffineConstraint | None = None,
) -> Network:
    """All nodes in this process, running the same method code as real ones.

    Parameters need a leading node axis, which `network.replicate(model)` gives them, and the
    loss is the sum of the nodes' losses.

    Args:
        topology: Anything that `Topology` takes.
        nodes: The number of nodes, which a named topology needs.
        seed: Seeds the compressors' draws.
        constraint: An `Ax = b` that the nodes' common solution must satisfy.

    Examples:
        >>> simulate("one-peer", nodes=8).topology.period
        3
    """
    topology, device = Topology(topology, nodes), torch.get_default_device()
    return constrain(Network(topology, rank=None, device=device, seed=seed), constraint)

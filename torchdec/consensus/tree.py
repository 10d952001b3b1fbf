"""Exact averaging over a spanning tree."""

from dataclasses import dataclass

from torch import Tensor

from torchdec.exchange import Channel, reducer_of


@dataclass(frozen=True)
class TreeAverage:
    """Give every node the exact mean: sum up a spanning tree of the graph, and send it back down.

    That takes twice the tree's depth in rounds, and uses only the graph's edges. With it,
    `DecentralizedSTM` is the centralized accelerated method.

    Examples:
        >>> import torch, torchdec
        >>> network = torchdec.simulate("path", nodes=4)
        >>> model = network.replicate(torch.nn.Linear(2, 1))
        >>> torchdec.DecentralizedSTM(model, L=1.0, network=network, consensus=TreeAverage()).step()
        >>> network.stats.rounds
        6

    Reference:
        Scaman, Bach, Bubeck, Lee, Massoulié: Optimal Convergence Rates for Convex Distributed
        Optimization in Networks, section 3.
    """

    def __call__(self, x: Tensor, channel: Channel) -> Tensor:
        return reducer_of(channel).average(x)


@dataclass(frozen=True)
class SecureAverage:
    """As `TreeAverage`, under pairwise masks, so that any one node learns only the sum.

    All means of the optimizer go through it: those of its rounds, of `averaged()` and of buffers.
    A node that returns gets only what all nodes have in common. A sum needs at least three nodes
    that contribute. The simulator sends nothing, and takes the plain mean.

    Examples:
        >>> import torch, torchdec
        >>> sgd = torch.optim.SGD(torch.nn.Linear(2, 1).parameters(), lr=0.1)
        >>> optimizer = torchdec.Decentralized(sgd, consensus=SecureAverage(), local_steps=None)

    Reference:
        Bonawitz et al.: Practical Secure Aggregation for Privacy-Preserving Machine Learning.
    """

    def __call__(self, x: Tensor, channel: Channel) -> Tensor:
        raise ValueError(
            "SecureAverage() must mask all of an optimizer's means, so no other hook can call it. "
            "Pass it as consensus= itself."
        )

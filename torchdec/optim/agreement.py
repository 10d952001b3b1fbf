"""Bringing the nodes' workspaces into agreement: at the start, and after a resume."""

import hashlib

from torch import Tensor

from torchdec.network import Network
from torchdec.network.handshake import agree
from torchdec.optim import tensors
from torchdec.optim.workspace import Workspace


def share(space: Workspace, network: Network, shared: list[Tensor], first_column: int) -> None:
    """Give all nodes node 0's values of new tensors, once they agree on how to send more."""
    layout, channel = space.layout, space.channel
    agree(network._links.gather, {"their compressor": channel._describe()})
    tensors.broadcast(shared, network)
    layout.pull()
    if channel._references and first_column < layout.width:
        columns = slice(first_column, layout.width)
        channel._anchor(columns, layout.read(columns))


def reanchor(space: Workspace, network: Network) -> None:
    """If all nodes loaded the same weights after the handshake, compress relative to those.

    Otherwise the distance from the old ones would come through as noise.
    """
    if space.channel._references and all_equal(x := space.layout.read(), network):
        space.channel._anchor(slice(None), x)


def rejoin(space: Workspace, network: Network, steps: int) -> None:
    """Make sure that all ranks resume from the same moment of one run."""
    channel = space.channel
    moment = {"their checkpoint": f"step {steps}", "their exchange": channel._moment()}
    if any(agree(network._links.gather, moment, channel._torn)) and channel._references:
        # The ends of an edge that was lost have moved its reference apart.
        channel._drop_round()
        space.layout.pull()
        network._average([mean := space.layout.read()])
        channel._anchor(slice(None), mean)
    channel._torn = False


def all_equal(x: Tensor, network: Network) -> bool:
    """Whether all nodes have the same `x`, to the bit."""
    digests = [hashlib.sha256(row.numpy()).hexdigest() for row in x.cpu()]
    return len(set().union(*network._links.gather(digests).values())) == 1

"""Bringing the nodes' workspaces into agreement: at the start, and after a resume."""

import hashlib

from torch import Tensor

from torchdec.core import model_tensors
from torchdec.core.workspace import Workspace
from torchdec.network import Communicator


def broadcast(space: Workspace, shared: list[Tensor], first_column: int) -> None:
    """Give all nodes node 0's values of new tensors, once they agree on how to send more."""
    space.comm.agree({"their compressor": space.exchange.describe()})
    model_tensors.broadcast(shared, space.comm)
    space.layout.pull()
    if space.sends_changes and first_column < space.layout.width:
        columns = slice(first_column, space.layout.width)
        space.exchange.set_references(columns, space.layout.read(columns))


def follow_loaded_weights(space: Workspace) -> None:
    """If all nodes loaded the same weights after the handshake, send the changes from those.

    Otherwise the distance from the old ones would come through as noise.
    """
    if space.sends_changes and all_equal(x := space.layout.read(), space.comm):
        space.exchange.set_references(slice(None), x)


def resume(space: Workspace, steps: int) -> None:
    """Make sure that all ranks resume from the same moment of one run."""
    exchanges = space.exchanges.values()
    positions = "; ".join(exchange.position() for exchange in exchanges)
    moment = {"their checkpoint": f"step {steps}", "their exchange": positions}
    torn = any(space.comm.agree(moment, space.exchange.torn))
    for exchange in exchanges:
        if torn and exchange.references:
            # The ends of an edge that was lost have moved its reference apart.
            exchange.drop_round()
            space.layout.pull()
            space.comm.average([mean := space.layout.read()])
            exchange.repair(mean * (exchange is space.exchanges.get("x")))
        exchange.torn = False


def all_equal(x: Tensor, comm: Communicator) -> bool:
    """Whether all nodes have the same `x`, to the bit."""
    digests = [hashlib.sha256(row.numpy()).hexdigest() for row in x.cpu()]
    return len(set().union(*comm.links.gather(digests).values())) == 1

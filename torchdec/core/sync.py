"""Bringing the nodes' workspaces into agreement: at the start, a resume or a return."""

from torch import Tensor

from torchdec.core.start import digest
from torchdec.core.workspace import Workspace
from torchdec.network import Communicator


def start_references(space: Workspace, first_column: int) -> None:
    """Follow a broadcast of new columns, once the nodes agree on how to send more."""
    space.comm.agree({"their compressor": space.exchange.describe()})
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


def any_adopted(space: Workspace, adopted: bool) -> bool:
    """Make sure that all ranks resume at one step. Returns whether any has another node's state."""
    moment = "any step" if space.comm.links.asynchronous else f"step {space.clock}"
    return any(space.comm.agree({"their checkpoint": moment}, adopted, bool))


def resume(space: Workspace) -> None:
    """Make sure that all ranks' exchanges go on from the same moment of one run."""
    exchanges = space.exchanges.values()
    positions = "; ".join(exchange.position() for exchange in exchanges)
    torn = any(space.comm.agree({"their exchange": positions}, space.exchange.torn, bool))
    for exchange in exchanges:
        if torn and exchange.references:
            # The ends of an edge that was lost have moved its reference apart.
            exchange.drop_round()
            exchange.repair(_mean(space) * (exchange is space.exchanges.get("x")))
        exchange.torn = False


def restart(space: Workspace) -> None:
    """Begin all exchanges anew, around the nodes' mean."""
    for exchange in space.exchanges.values():
        exchange.adopt(exchange.state_dict())
    if space.sends_changes:
        space.exchange.set_references(slice(None), _mean(space))


def merge(space: Workspace, weight: float) -> None:
    """Set all nodes' parameters to their weighted mean."""
    space.layout.pull()
    weights = space.layout.like.new_full((1, 1), weight)
    space.comm.average([total := space.layout.read().mul_(weight), weights])
    if weights > 0:  # Otherwise all that had a weight have been lost meanwhile.
        space.layout.write(total.div_(weights))
        space.layout.push()


def _mean(space: Workspace) -> Tensor:
    space.layout.pull()
    space.comm.average([mean := space.layout.read()])
    return mean


def all_equal(x: Tensor, comm: Communicator) -> bool:
    """Whether all nodes have the same `x`, to the bit."""
    digests = [digest([row]) for row in x]
    return len(set().union(*comm.links.gather(digests, list[str]).values())) == 1

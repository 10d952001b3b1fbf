"""Bringing an optimizer onto a network, and more parameters into the optimizer."""

from torch import Tensor

from torchdec import combinations
from torchdec.core import model_tensors
from torchdec.core.aliasing import refuse_shared_memory
from torchdec.core.parameters import Parameters, Place
from torchdec.core.sharding import Shard
from torchdec.core.traits import Traits
from torchdec.core.workspace import Workspace
from torchdec.network import Communicator, Member, Network, communicator_of, members_of


def enter(network: Network, parameters: Parameters, traits: Traits) -> tuple[Member, Shard]:
    """Check that the method suits the network. A rank that joins a running job waits for it."""
    comm, members = communicator_of(network), members_of(network)
    shard = Shard(parameters.all, traits.model)
    others = {"asynchronous": not comm.pacing.in_step, "a second optimizer": members.all}
    features = (
        traits.features | comm.features | combinations.present(others if comm.size > 1 else {})
    )
    combinations.check(features)
    members.reconfiguration.join()
    shard.check_peers(comm)
    combinations.check(features | combinations.present({"shards": shard.name}))
    return members.add(), shard


def first_trained(parameters: Parameters, comm: Communicator) -> list[Place]:
    model_tensors.check_node_axes(parameters.model, comm)
    if not (trained := [place for place in parameters.trained if place[0].requires_grad]):
        raise ValueError("no shared parameter requires a gradient: there is nothing to train.")
    refuse_shared_memory(parameters, comm)
    return trained


def admit(
    space: Workspace,
    parameters: Parameters,
    places: list[Place],
    shared: list[Tensor],
    setup: dict[str, str],
) -> None:
    """Start training more parameters, once all ranks have node 0's `shared` tensors."""
    if parameters.planned:
        raise ValueError(
            "this method is planned for the parameters that it was made with. To train more, make "
            "a new optimizer."
        )
    space.comm.agree(setup)
    refuse_shared_memory(parameters, space.comm)
    first_column = space.layout.width
    space.grow(places)
    model_tensors.broadcast(shared, space.comm)
    space.start_references(first_column)

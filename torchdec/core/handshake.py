"""Bringing an optimizer onto a network, and more parameters into the optimizer."""

from torch import Tensor

from torchdec import combinations
from torchdec.core import model_tensors
from torchdec.core.aliasing import refuse_shared_memory
from torchdec.core.parameters import Parameters, Place
from torchdec.core.sharding import EQUAL_SHARDS, Shard
from torchdec.core.traits import Traits
from torchdec.core.workspace import Workspace
from torchdec.network import Communicator, Member, Network, Site, communicator_of, members_of


def enter(network: Network, parameters: Parameters, traits: Traits) -> tuple[Member, Shard]:
    """Check that the method suits the network. A rank that joins a running job waits for it."""
    comm, members = communicator_of(network), members_of(network)
    shard = Shard(parameters.all, traits.model)
    shard.check_peers(comm)
    if shard.name and comm.site.replicated:
        _part_the_site(comm.site, used=bool(members.all))
    others = {"asynchronous": not comm.pacing.in_step, "a second optimizer": members.all}
    features = (
        traits.features | comm.features | combinations.present(others if comm.size > 1 else {})
    )
    combinations.check(features | combinations.present({"shards": shard.name}))
    members.reconfiguration.join()
    return members.add(), shard


def _part_the_site(site: Site, used: bool) -> None:
    """Each shard talks to its like at the other sites."""
    if used:
        raise ValueError("a site's sharded optimizer must be the first on its network.")
    if len(set(site.ranks)) > 1:
        raise ValueError(f"the sites have {site.ranks} ranks. {EQUAL_SHARDS}")
    site.apart = True
    site.open_links()


def compare(
    setup: dict[str, str], traits: Traits, comm: Communicator
) -> tuple[list[float], dict[str, list[float]]]:
    """Returns the local nodes' weights, and all nodes' numbers, weights and constants."""
    weights = [comm.site.size if each is None else each for each in traits.weights]
    own = {"node": comm.nodes if weights else [], "weight": weights, **traits.constants}
    *_, parts = [level.agree(setup, own, dict[str, list[float]]) for level in comm.levels]
    return weights, {name: [value for part in parts for value in part[name]] for name in parts[0]}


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
    for comm in space.comm.levels:
        comm.agree(setup)
    refuse_shared_memory(parameters, space.comm)
    first_column = space.layout.width
    space.grow(places)
    for comm in space.comm.levels:
        model_tensors.broadcast(shared, comm)
    space.start_references(first_column)

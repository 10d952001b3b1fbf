"""Joining a job as one of its nodes."""

import os
import sys

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import DeviceMesh

from torchdec import _checks, combinations
from torchdec.network.across_sites import open_site
from torchdec.network.closing import close_in_the_end
from torchdec.network.constraint import AffineConstraint, constrain
from torchdec.network.network import Network, NetworkLike
from torchdec.network.site import Site
from torchdec.sites import site_arguments
from torchdec.topology import Topology, TopologyLike, few_hops, graphs_of
from torchdec.transport import (
    Secret,
    Settings,
    check_launcher,
    choose_device,
    existing_group,
    group_timeout,
    is_users,
    open_transport,
    rank_and_size,
)


class _Default(float):
    """A number that the user has not chosen."""


class _DefaultName(str):
    """A name that the user has not chosen."""


_DEFAULT_TIMEOUT, ANY_GRAPH = _Default(300), _DefaultName("one-peer")
_FEW_HOPS = _DefaultName("complete")


def for_exact_means(network: NetworkLike) -> NetworkLike:
    """The user's network, or for `ANY_GRAPH` the graph that suits them."""
    return _FEW_HOPS if network is ANY_GRAPH else network


def connect(
    topology: TopologyLike = "one-peer",
    *,
    backend: str | None = None,
    device: torch.device | str | None = None,
    group: dist.ProcessGroup | DeviceMesh | None = None,
    timeout: float = _DEFAULT_TIMEOUT,
    on_failure: str = "raise",
    seed: int = 0,
    min_nodes: int | None = None,
    bridge: bool = False,
    secret: str | bytes | None = None,
    hub: str | None = None,
    node: int | None = None,
    nodes: int | None = None,
    listen: str | None = None,
    certificates: str | os.PathLike[str] | None = None,
    constraint: AffineConstraint | None = None,
) -> Network:
    """Make this process one node of a job. Every rank calls it.

    It uses the default process group, or makes that group if `RANK` and `WORLD_SIZE` are set.
    Otherwise this process is one node alone. Once it returns, every byte travels along an edge
    of the graph.

    With a `hub`, all ranks of that group are one node instead: a site, which was launched apart
    from the others, and talks to them over TLS. It and the next four arguments are by default
    `TORCHDEC_HUB`, `TORCHDEC_NODE` and so on, so a script needs no change.

    Args:
        topology: Anything that `Topology` takes.
        backend: `"gloo"` or `"nccl"`. By default NCCL for a CUDA device, if the group has it.
        device: By default the local rank's GPU if each local rank can have one, else the CPU.
        group: A process group, or one dimension of a `DeviceMesh`, to use in place of the default
            group. Its ranks are the nodes.
        timeout: The seconds of silence after which a peer counts as lost. It must exceed the
            longest time that a rank spends on its own while others wait, such as an evaluation.
            By default that of the process group if you made it, and else 300.
        on_failure: With `"raise"`, a lost peer is an error that names it. With `"continue"`, which
            needs gloo or a hub, its neighbours log the loss, keep that edge's weight, and train on.
            A rank that wakes or is started again comes back.
        seed: Seeds the compressors' draws.
        min_nodes: With `"continue"`: start once so many ranks are there, and let the rest come
            later. No process group is made, so a rank needs to reach only its neighbours and the
            rendezvous.
        bridge: With `"continue"`: if losses cut the graph, close the gap with an edge beyond it.
        secret: Admit only ranks that know it. By default that of `TORCHDEC_SECRET`, if it is set.
            It is never sent. It encrypts only the links between sites, where it must have 32
            characters or more.
        hub: The `"host:port"` of node 0, which listens on that port. Those of other listening nodes
            may follow, after commas.
        node: This site's number, from 0.
        nodes: The number of sites.
        listen: The `"host:port"` at which this site takes connections too. By default only node 0
            does, and it relays between the others.
        certificates: In place of a secret, a folder with the `ca.pem` of your own authority, and
            this site's `cert.pem` and `key.pem`.
        constraint: An `Ax = b` that the nodes' common solution must satisfy, the same on each.

    Examples:
        >>> network = connect("ring", device="cpu")  # under plain `python`
        >>> network.size, network.nodes
        (1, [0])
    """
    if backend not in (None, "gloo", "nccl"):
        raise ValueError(f'backend must be "gloo" or "nccl", but is {backend!r}.')
    if on_failure not in ("raise", "continue"):
        raise ValueError(f'on_failure must be "raise" or "continue", but is {on_failure!r}.')
    tolerant, secret, bridge = on_failure == "continue", Secret.chosen(secret), bool(bridge)
    sites = site_arguments(
        hub=hub, node=node, nodes=nodes, listen=listen, certificates=certificates
    )
    given = {combinations.CONTINUE: tolerant, "NCCL": backend == "nccl" and not sites}
    given |= {"bridge": bridge, "min_nodes": min_nodes is not None}
    given |= {"hub": bool(sites), "group": group is not None}
    combinations.check(features := combinations.present(given))
    if isinstance(group, DeviceMesh):
        if group.ndim > 1:
            raise ValueError(
                f'group must be one dimension of the mesh, as mesh["host"], but has {group.ndim}.'
            )
        group = group.get_group()
    device = choose_device(device, backend)
    if not sites:
        check_launcher()
    rank, size = (sites.node, sites.nodes) if sites else rank_and_size(group)
    if timeout is _DEFAULT_TIMEOUT:
        timeout = group_timeout(group) or timeout
    timeout, chosen = _checks.positive("timeout", timeout), topology is _FEW_HOPS
    topology = Topology(few_hops(size) if chosen else topology, size)
    if min_nodes is not None and (min_nodes := _checks.whole("min_nodes", min_nodes)) > size > 1:
        raise ValueError(f"min_nodes is {min_nodes}, but the job has only {size} ranks.")
    if device.type == "cuda":
        torch.cuda.set_device(device)
    graphs, transport, site = graphs_of(topology), None, Site()
    given = {"your own process group": size > 1 and not sites and is_users(existing_group(group))}
    given["gloo outside Linux"] = size > 1 and not sites and sys.platform != "linux"
    given["negative weights"] = graphs.has_negative_weights
    combinations.check(features | combinations.present(given))
    settings = Settings(
        graphs, backend, device, timeout, seed, tolerant, min_nodes, bridge, Secret(secret)
    )
    if sites:
        topology, transport, site = open_site(sites, None if chosen else topology, secret, settings)
    elif size > 1:
        transport = open_transport(group, settings)
    network = Network(
        topology, transport, rank=rank, device=device, seed=seed, tolerant=tolerant, site=site
    )
    if network.world_size > 1:
        close_in_the_end(network)
    return constrain(network, constraint)

"""Making a site one node of a job that has a hub."""

import time
from collections.abc import Callable
from itertools import combinations
from typing import Any

import networkx as nx

from torchdec.coordination import Membership
from torchdec.network.site import Site
from torchdec.sites import Address, Arguments, Entry, Job
from torchdec.topology import Topology, few_hops, graphs_of
from torchdec.transport import Settings, Transport, existing_group, open_transport, rank_and_size


def open_site(
    arguments: Arguments, topology: Topology | None, secret: str | bytes | None, settings: Settings
) -> tuple[Topology, Transport | None, Site]:
    """Without a `topology`, it chooses the one that suits exact means."""
    node, nodes, timeout = arguments.node, arguments.nodes, settings.timeout
    entry = Entry(arguments, secret, timeout, settings.tolerant)
    site = _own_ranks(settings)
    site.on_close, entry.meanwhile = entry.close, lambda: site.beat(*[time.monotonic()] * 2)
    site.outer, site.signer = Transport.alone(node, nodes), entry.signer
    if nodes == 1:
        site.ranks, site.outer.companion = [site.size], site
        return topology or Topology("complete", 1), site.outer if site.size > 1 else None, site

    setup = settings.setup | {"their secret": settings.secret.prove("site")[:8]}
    setup |= {} if topology else {"their graph": "the choice of traffic="}

    def enter() -> tuple[Job, bool, list[tuple[int, Address]]]:
        return *entry.enter(setup, site.size, settings.min_nodes), list(entry.addresses.items())

    announced, site.late, addresses = _leading(site, enter)
    job = Job(*announced)
    site.ranks = [site.size if each == node else size for each, size in enumerate(job.ranks)]
    topology = topology or Topology(_direct_edges(nodes, job.listeners), nodes)
    starters = [node] if site.late else [each for each, token in enumerate(job.starters) if token]
    graphs = graphs_of(topology)
    membership = Membership(node, nodes, graphs.possible_edges, starters, settings.bridge)
    site.outer = transport = Transport(membership, {}, timeout)
    transport.companion = site

    def open_links() -> None:
        peers = set(membership.neighbours(node, membership.view.edges))
        # A hub that was cut off may have started the job anew. The parts must meet all the same.
        name = f"network {job.network}, shard {site.rank}, {graphs.description}"
        transport.add_links(*entry.open_links(name, peers, site.late))
        if not site.late:
            transport.dial()

    if site.rank:
        entry.follow({each: Address(*address) for each, address in addresses})
        site.open_links = open_links
    _leading(site, open_links)
    return topology, transport, site


def _own_ranks(settings: Settings) -> Site:
    """The loss of any of them ends the site."""
    if (size := rank_and_size(None)[1]) == 1:
        return Site()
    star = graphs_of(Topology("star", size))
    inside = settings._replace(graphs=star, tolerant=False, min_nodes=None, bridge=False)
    return Site(open_transport(None, inside), existing_group(None))


def _leading(site: Site, job: Callable[[], Any]) -> Any:
    try:
        return site.share("connecting", job)
    except BaseException as error:
        site.abort(str(error))
        site.close(patient=False, seconds=0)
        raise


def _direct_edges(nodes: int, listeners: list[int]) -> "str | nx.Graph[int]":
    """A relayed hop takes as long as two, so the listening nodes do the summing."""
    if len(listeners) >= nodes - 1:
        return few_hops(nodes)
    return nx.Graph(pair for pair in combinations(range(nodes), 2) if set(pair) & set(listeners))

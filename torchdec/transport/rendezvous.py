"""How the ranks first meet, and open a transport."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from torchdec.coordination import Membership
from torchdec.topology import GraphSequence
from torchdec.transport.diagnosis import check_interface, explain_gloo, find_firewall
from torchdec.transport.dialer import StoreDialer
from torchdec.transport.gloo import GlooLink
from torchdec.transport.link import BRIEFLY, Link
from torchdec.transport.lobby import Identity, Lobby
from torchdec.transport.nccl import NcclCarrier
from torchdec.transport.process_group import (
    choose_backend,
    default_config,
    existing_group,
    forget_watchdog_signal,
    is_users,
    make_default_group,
    rank_and_size,
)
from torchdec.transport.secret import Secret
from torchdec.transport.store import GroupStore, MasterStore
from torchdec.transport.transport import Transport

_log = logging.getLogger("torchdec")
# The seconds after which connections that are not yet made get a closer look.
_STALLED = 10.0
# The networks that this process has opened. A rank that runs the script again counts the same.
_opened = 0


class Settings(NamedTuple):
    """The arguments of `connect`."""

    graphs: GraphSequence
    backend: str | None
    device: torch.device
    timeout: float
    seed: int
    tolerant: bool
    min_nodes: int | None
    bridge: bool
    secret: Secret

    @property
    def setup(self) -> dict[str, str]:
        """What all nodes must have in common."""
        setup = {"their graph": self.graphs.description, "their seed": str(self.seed)}
        setup["on_failure"] = "continue" if self.tolerant else "raise"
        return setup | {"min_nodes": str(self.min_nodes), "bridge": str(self.bridge)}

    def identity(self, rank: int, backend: str) -> Identity:
        own = {"their secret": "one" if self.secret.given else "none", "their backend": backend}
        return Identity(rank, self.setup | own, self.secret)


def open_transport(group: dist.ProcessGroup | None, settings: Settings) -> Transport:
    """A rank that joins a running job gets a transport without links."""
    global _opened
    check_interface()
    (rank, size), group, timeout = rank_and_size(group), existing_group(group), settings.timeout
    asked = "gloo" if settings.tolerant else settings.backend
    config = dist.get_backend_config(group) if group else default_config(asked, settings.device)
    own = settings.identity(rank, backend := choose_backend(asked, settings.device, config))
    master = None if is_users(group) else MasterStore(rank, f"torchdec/network{_opened}", timeout)
    place: Any = master
    if group is not None:
        # The public get_group_store() is missing from torch 2.7.
        keys = dist.distributed_c10d._get_process_group_store(group)
        place = GroupStore(dist.PrefixStore("torchdec", keys))
    lobby = Lobby(place, own, size, settings.min_nodes, timeout)
    name, ranks = (start := lobby.enter()) or ("", [rank])
    store = dist.PrefixStore(name, lobby.store)
    membership = Membership(rank, size, settings.graphs.possible_edges, ranks, settings.bridge)

    def connect_to(peer: int) -> Link:
        return GlooLink(dist.PrefixStore(name, place.open()), rank, peer, timeout)

    def make_group() -> None:
        forget_watchdog_signal(store)
        try:
            group or make_default_group(store, config, settings.device, timeout)
        except RuntimeError as error:
            raise RuntimeError(explain_gloo(store, rank, "another rank", error)) from error

    peers = sorted(membership.neighbours(rank, membership.view.edges))
    jobs: list[Callable[[], Any]] = [make_group] if start and settings.min_nodes is None else []
    jobs += [partial(connect_to, peer) for peer in peers]
    if place.many_clients:
        # A link takes several round trips, so all are made at once, each with a client of its own.
        futures = [_begin(job) for job in jobs]
        _watch(futures, lambda: dist.PrefixStore(name, place.open()), rank, size, timeout)
        jobs = [future.result for future in futures]
    # Where the store has only one client, they take turns in rising order, which cannot deadlock.
    links = dict(zip(reversed(peers), reversed([job() for job in jobs]), strict=False))
    dialer = StoreDialer(master or GroupStore(store), own, timeout, newcomer=not start)
    transport = Transport(membership, links, timeout, dialer if settings.tolerant else None)
    if backend == "nccl":
        transport.vote("gather", None)
        transport.carrier = NcclCarrier(transport, store, size, settings.device)
    if start:
        # Rank 0 may hold the store, so it must not leave before all have connected.
        transport.vote("gather", None)
        transport.dial()
    _opened += 1
    return transport


def _watch(
    futures: list[Future[Any]], store: Callable[[], Any], rank: int, size: int, timeout: float
) -> None:
    """Behind a firewall that drops packets, gloo would keep silent for five timeouts."""
    began, patience = time.monotonic(), min(_STALLED, timeout / 3)

    def stalls(seconds: float) -> bool:
        done, waiting = wait(futures, began + seconds - time.monotonic(), FIRST_EXCEPTION)
        if any(future.exception() for future in done):
            done, _ = wait(futures, BRIEFLY)  # The group's error says more than a link's.
            for future in (future for future in futures if future in done):
                future.result()
        return bool(waiting)

    if stalls(patience) and (cause := find_firewall(store, rank, size, patience)):
        _log.warning("%s", cause)
        if stalls(0.9 * timeout):
            raise RuntimeError(cause)


def _begin(job: Callable[[], Any]) -> Future[Any]:
    """An executor's threads would hold up a failed process."""
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(job())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="torchdec", daemon=True).start()
    return future

"""How the ranks first meet, and open a transport."""

import json
from datetime import timedelta
from functools import partial
from types import NoneType
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from torchdec.topology import GraphSequence
from torchdec.transport.batch import from_buffer, malformed
from torchdec.transport.diagnosis import check_interface, explain_gloo
from torchdec.transport.dialer import Pair, connect_pair
from torchdec.transport.elastic import ElasticTransport
from torchdec.transport.handshake import agree
from torchdec.transport.lobby import Identity, Lobby
from torchdec.transport.membership import Membership
from torchdec.transport.nccl import NcclTransport
from torchdec.transport.process_group import (
    choose_backend,
    existing_group,
    forget_watchdog_signal,
    is_users,
    make_default_group,
    rank_and_size,
)
from torchdec.transport.secret import Secret, challenge
from torchdec.transport.shapes import fits, parse, unexpected
from torchdec.transport.store import GroupStore, MasterStore, Store
from torchdec.transport.transport import Transport

# The fixed length in which a rank's description of its network travels.
_RECORD_BYTES = 512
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

    def identity(self, rank: int) -> Identity:
        setup = {"their graph": self.graphs.description, "their seed": str(self.seed)}
        setup["on_failure"] = "continue" if self.tolerant else "raise"
        setup |= {"min_nodes": str(self.min_nodes), "bridge": str(self.bridge)}
        return Identity(rank, setup | {"having a secret": str(self.secret.given)}, self.secret)


def open_transport(group: dist.ProcessGroup | None, settings: Settings) -> Transport:
    """A rank that comes to a running job gets a transport without connections."""
    global _opened
    check_interface()
    transport = _open(group, settings, f"torchdec/network{_opened}")
    _opened += 1
    return transport


def _open(group: dist.ProcessGroup | None, settings: Settings, scope: str) -> Transport:
    (rank, size), group = rank_and_size(group), existing_group(group)
    own, timeout, fewest = settings.identity(rank), settings.timeout, settings.min_nodes
    if is_users(group):
        if fewest is not None:
            raise ValueError(
                "a process group needs all of its ranks, so min_nodes cannot go with one. Leave "
                "out init_process_group() and group=."
            )
        return _open_in_group(group, None, own, settings)
    master = MasterStore(rank, scope, timeout)
    if group is not None:
        return _open_in_group(group, master, own, settings)
    lobby = Lobby(master, own, size, fewest, timeout)
    if (start := lobby.enter()) is None:
        return _elastic({}, [rank], master, own, settings, newcomer=True)
    store = dist.PrefixStore(start.name, lobby.store)
    if fewest is not None:
        return _elastic(
            _pairs(store, rank, start.ranks, settings), start.ranks, master, own, settings
        )
    forget_watchdog_signal(store)
    try:
        backend = "gloo" if settings.tolerant else settings.backend
        group = make_default_group(store, backend, settings.device, timeout)
    except RuntimeError as error:
        raise RuntimeError(explain_gloo(store, rank, "another rank", error)) from error
    return _open_in_group(group, master, own, settings)


def _open_in_group(
    group: Any, master: MasterStore | None, own: Identity, settings: Settings
) -> Transport:
    """Compare the ranks' networks and connect them: the only use of the group's collectives."""
    config, size = dist.get_backend_config(group), group.size()
    rank, timeout = own.rank, settings.timeout
    backend = choose_backend(
        "gloo" if settings.tolerant else settings.backend, settings.device, config
    )
    # The public get_group_store() is missing from torch 2.7.
    store = dist.distributed_c10d._get_process_group_store(group)
    if rank == 0:
        forget_watchdog_signal(store)
    if "cpu:" not in config:
        # A first collective on NCCL would block outside any timeout of ours.
        keys = _fresh_store(store, rank, size, timeout)
        group = dist.ProcessGroupGloo(keys, rank, size, timedelta(seconds=timeout))
    gather = partial(_all_gather, group, timeout)
    # A store can outlive a job, as torchrun's does on a restart, so this job's keys get a name.
    job = agree(gather, own.setup | {"their backend": backend}, challenge(), str)[0]
    if own.secret.given:
        own.secret.check_group(gather, rank)
    store, ranks = dist.PrefixStore(f"torchdec/{job}", store), list(range(size))
    pairs = _pairs(store, rank, ranks, settings)
    if backend == "nccl":
        transport: Transport = NcclTransport(store, rank, size, pairs, timeout, settings.device)
    elif settings.tolerant:
        transport = _elastic(pairs, ranks, master or GroupStore(store), own, settings)
    else:
        transport = Transport(rank, pairs, timeout)
    gather(None, NoneType)
    transport.start()
    # Rank 0 may hold the store, so it must not leave before all have connected.
    gather(None, NoneType)
    return transport


def _pairs(store: Any, rank: int, ranks: list[int], settings: Settings) -> dict[int, Pair]:
    # Making a group blocks until the peer does too. Rising order cannot deadlock.
    peers = sorted(set(ranks).intersection(settings.graphs.possible_neighbours(rank)))
    return {peer: connect_pair(store, rank, peer, settings.timeout) for peer in peers}


def _elastic(
    pairs: dict[int, Pair],
    ranks: list[int],
    store: Store,
    own: Identity,
    settings: Settings,
    newcomer: bool = False,
) -> Transport:
    membership = Membership(own.rank, settings.graphs, settings.bridge, ranks)
    return ElasticTransport(pairs, settings.timeout, membership, store, own, newcomer)


def _fresh_store(store: Any, rank: int, size: int, timeout: float) -> Any:
    """A part of a group's store that no earlier attempt of the job has used."""
    own = Identity(rank, {"on_failure": "raise"}, Secret(None))
    start = Lobby(GroupStore(dist.PrefixStore("torchdec", store)), own, size, None, timeout).enter()
    assert start is not None
    return dist.PrefixStore(f"torchdec/{start.name}", store)


def _all_gather(group: Any, timeout: float, value: Any, shape: Any) -> dict[int, Any]:
    """Each rank's short JSON value."""
    ours = from_buffer(json.dumps(value).encode().ljust(_RECORD_BYTES))
    records = [torch.empty_like(ours) for _ in range(group.size())]
    try:
        group.allgather([records], [ours]).wait(timedelta(seconds=timeout))
    except RuntimeError as error:
        raise RuntimeError(
            f"the ranks could not meet in connect(): one did not call it within {timeout:g} s, or "
            "failed and says why in its output."
        ) from error
    values = {rank: parse(bytes(other.tolist())) for rank, other in enumerate(records)}
    for rank, other in values.items():
        if not fits(other, shape):
            raise RuntimeError(malformed(rank, group.rank(), unexpected(other)))
    return values

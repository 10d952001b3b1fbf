"""How the ranks first meet, through torch's process group, and open a transport."""

import atexit
import json
import os
import secrets
import sys
import time
import weakref
from datetime import timedelta
from functools import partial
from typing import Any

import torch
import torch.distributed as dist

from torchdec.topology import GraphSequence
from torchdec.transport.batch import BRIEFLY, from_buffer
from torchdec.transport.handshake import agree
from torchdec.transport.membership import Membership
from torchdec.transport.nccl import NcclTransport
from torchdec.transport.transport import Transport

# The fixed length in which a rank's description of its network travels.
_RECORD_BYTES = 512
# The default groups that we have made, and not the user.
_our_groups: weakref.WeakSet[dist.ProcessGroup] = weakref.WeakSet()


def rank_and_size(group: dist.ProcessGroup | None) -> tuple[int, int]:
    if group is not None or dist.is_initialized():
        if dist.get_rank(group) < 0:
            raise ValueError("this rank is not in the group that it passed to connect().")
        return dist.get_rank(group), dist.get_world_size(group)
    rank, size = os.environ.get("RANK"), os.environ.get("WORLD_SIZE")
    if rank is None and size in (None, "1"):
        return 0, 1
    if not (rank and size and rank.isdigit() and size.isdigit() and int(rank) < int(size)):
        raise ValueError(
            f"RANK={rank} and WORLD_SIZE={size} do not describe a rank of a job. "
            "Set both, with 0 ≤ RANK < WORLD_SIZE, or neither to train alone."
        )
    return int(rank), int(size)


def group_timeout(group: dist.ProcessGroup | None) -> float | None:
    """The seconds that the user has given a process group, by default the default one."""
    if group is None and dist.is_initialized():
        group = dist.distributed_c10d._get_default_group()
    if group is None or group in _our_groups:
        return None
    backend: Any = group._get_backend(group._device_types[0])
    # With TORCH_DISTRIBUTED_DEBUG=DETAIL, the backend has a wrapper.
    options = getattr(getattr(backend, "wrapped_pg", backend), "options", None)
    return None if options is None else options._timeout.total_seconds()


def choose_device(device: torch.device | str | None, backend: str | None) -> torch.device:
    if device is None:
        enough = torch.cuda.device_count() >= int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        device = "cuda" if backend == "nccl" or (enough and backend is None) else "cpu"
    device = torch.device(device)
    if backend == "nccl" and device.type != "cuda":
        raise ValueError(f'NCCL needs a CUDA device, but got {device}. Use backend="gloo".')
    if device.type != "cuda":
        return device
    if not torch.cuda.is_available():
        raise RuntimeError('this process sees no GPU. Use device="cpu" and backend="gloo".')
    if device.index is None:
        local_rank = os.environ.get("LOCAL_RANK")
        index = torch.cuda.current_device() if local_rank is None else int(local_rank)
        if index >= torch.cuda.device_count():
            raise ValueError(
                f"local rank {index} has no GPU of its own: there are {torch.cuda.device_count()}. "
                "Start one rank for each GPU."
            )
        return torch.device("cuda", index)
    return device


def _choose_backend(backend: str | None, device: torch.device, config: str) -> str:
    """`config` lists the process group's backend for each type of device."""
    if backend == "nccl" and "cuda:nccl" not in config:
        raise ValueError(f'the process group ({config}) has no NCCL. Use backend="gloo".')
    return backend or ("nccl" if device.type == "cuda" and "cuda:nccl" in config else "gloo")


def open_transport(
    group: dist.ProcessGroup | None,
    graphs: GraphSequence,
    backend: str | None,
    device: torch.device,
    timeout: float,
    seed: int,
    tolerant: bool,
) -> Transport:
    """Compare the ranks' networks and connect them: the only use of the group's collectives."""
    backend = "gloo" if tolerant else backend
    group = _default_group(backend, device, timeout) if group is None else group
    config, rank, size = dist.get_backend_config(group), group.rank(), group.size()
    backend = _choose_backend(backend, device, config)
    # The public get_group_store() is missing from torch 2.7.
    store, limit = dist.distributed_c10d._get_process_group_store(group), timedelta(seconds=timeout)
    meeting: Any = group
    if "cpu:" not in config:
        # A first collective on NCCL would block outside any timeout of ours.
        meeting = dist.ProcessGroupGloo(_fresh_store(store, rank, size, limit), rank, size, limit)
    gather = partial(_all_gather, meeting, timeout)
    setup = {"their graph": graphs.description, "their backend": backend, "their seed": str(seed)}
    setup["on_failure"] = "continue" if tolerant else "raise"
    if rank == 0:
        _forget_watchdog_signal(store)
    # A store can outlive a job, as torchrun's does on a restart, so this job's keys get a name.
    job = agree(gather, setup, secrets.token_hex(8))[0]
    store, peers = dist.PrefixStore(f"torchdec/{job}", store), graphs.possible_neighbours(rank)
    if backend == "nccl":
        transport: Transport = NcclTransport(store, rank, size, peers, timeout, device)
    else:
        transport = Transport(
            store, rank, peers, timeout, Membership(rank, graphs) if tolerant else None
        )
    gather(None)
    transport.start()
    # Rank 0 may hold the store, so it must not leave before all have connected.
    gather(None)
    return transport


def _default_group(backend: str | None, device: torch.device, timeout: float) -> dist.ProcessGroup:
    """The default process group, which is made if it is missing."""
    if not dist.is_initialized():
        nccl = device.type == "cuda" and backend != "gloo" and dist.is_nccl_available()
        # NCCL's watchdog aborts the process, so it must come after the error that names the peer.
        limit = timedelta(seconds=3 * timeout if nccl else timeout)
        options: dict[str, Any] = {}
        if os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
            store, rank, size = next(dist.rendezvous("env://", timeout=limit))
            options = {
                "store": _fresh_store(store, rank, size, limit),
                "rank": rank,
                "world_size": size,
            }
        dist.init_process_group("cpu:gloo,cuda:nccl" if nccl else "gloo", timeout=limit, **options)
        _our_groups.add(dist.distributed_c10d._get_default_group())
        atexit.register(_end_default_group, device if nccl else None, timeout)
    return dist.distributed_c10d._get_default_group()


def _end_default_group(gpu: torch.device | None, timeout: float) -> None:
    if not dist.is_initialized():
        return
    if gpu is None:
        dist.destroy_process_group()
        return
    # Destroying a group of NCCL waits for the host's other ranks. A rank that has crashed would
    # hang in it, and torchrun would never restart the job. So let its work end, and abort.
    deadline = time.monotonic() + (BRIEFLY if hasattr(sys, "last_value") else timeout)
    while not torch.cuda.current_stream(gpu).query() and time.monotonic() < deadline:
        time.sleep(0.01)
    dist.distributed_c10d._abort_process_group()


def _fresh_store(store: Any, rank: int, size: int, limit: timedelta) -> Any:
    """A part of a store that no earlier attempt of the job has used.

    After a restart torchrun's store still has the dead ranks' addresses, and the agents' counts of
    restarts need not agree. So each rank asks rank 0 for a new prefix, under a key of its own.
    """
    name = secrets.token_hex(8)
    if rank > 0:
        store.set(f"torchdec/asks/{rank}", name)
        try:
            store.wait([f"torchdec/answer/{name}"], limit)
        except RuntimeError as error:
            raise RuntimeError(_absent("rank 0, or one before this,", limit)) from error
        name = store.get(f"torchdec/answer/{name}").decode()
        store.set(f"torchdec/{name}/{rank}", "here")
    else:
        _forget_watchdog_signal(store)
    deadline = time.monotonic() + limit.total_seconds()
    for other in range(1, size) if rank == 0 else ():
        while not store.check([f"torchdec/{name}/{other}"]):
            if time.monotonic() > deadline:
                raise RuntimeError(_absent(f"rank {other}", limit))
            if store.check([f"torchdec/asks/{other}"]):
                store.set(f"torchdec/answer/{store.get(f'torchdec/asks/{other}').decode()}", name)
            time.sleep(0.002)
    return dist.PrefixStore(f"torchdec/{name}", store)


def _absent(who: str, limit: timedelta) -> str:
    return f"{who} did not call connect() within {limit.total_seconds():g} s."


def _forget_watchdog_signal(store: Any) -> None:
    """NCCL's watchdog leaves a key outside all prefixes, which would end a restarted job too."""
    while isinstance(store, dist.PrefixStore):
        store = store.underlying_store
    if store.check(["exception_dump"]):
        store.delete_key("exception_dump")


def _all_gather(group: Any, timeout: float, value: Any) -> dict[int, Any]:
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
    return {rank: json.loads(bytes(other.tolist())) for rank, other in enumerate(records)}

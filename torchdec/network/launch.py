"""Joining a job as one of its nodes."""

import atexit
import json
import os
import secrets
import sys
import weakref
from datetime import timedelta
from functools import partial
from typing import Any

import torch
import torch.distributed as dist

from torchdec import _checks
from torchdec.network.handshake import agree
from torchdec.network.links import Links, LocalLinks
from torchdec.network.network import Network
from torchdec.network.process import ProcessLinks
from torchdec.network.transport import GlooTransport, NcclTransport, Transport
from torchdec.topology import Topology, TopologyLike

# The fixed length in which a rank's description of its network travels.
_RECORD_BYTES = 512


def connect(
    topology: TopologyLike = "one-peer",
    *,
    backend: str | None = None,
    device: torch.device | str | None = None,
    group: dist.ProcessGroup | None = None,
    timeout: float = 300.0,
    on_failure: str = "raise",
    seed: int = 0,
) -> Network:
    """Make this process one node of a job. Every rank calls it.

    It uses the default process group, or makes that group if `RANK` and `WORLD_SIZE` are set.
    Otherwise this process is one node alone. Once it returns, every byte travels along an edge
    of the graph.

    Args:
        topology: Anything that `Topology` takes.
        backend: `"gloo"` or `"nccl"`. By default NCCL for a CUDA device, if the group has it.
        device: By default the local rank's GPU if each local rank can have one, else the CPU.
        group: A process group to use in place of the default one. Its ranks are the nodes.
        timeout: The seconds to wait for a peer before raising an error that names it.
        on_failure: `"raise"`: a lost peer is an error.
        seed: Seeds the compressors' draws.

    Example:
        >>> network = connect("ring", device="cpu")  # under plain `python`
        >>> network.size, network.nodes
        (1, [0])
    """
    timeout = _checks.positive("timeout", timeout)
    if backend not in (None, "gloo", "nccl"):
        raise ValueError(f'backend must be "gloo" or "nccl", but is {backend!r}.')
    if on_failure != "raise":
        raise ValueError(f'on_failure must be "raise", but is {on_failure!r}.')
    device = _choose_device(device, backend)
    rank, size = _place(group)
    topology = Topology(topology, size)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if size == 1:
        return Network(topology, LocalLinks(), rank=0, device=device, seed=seed)

    if group is None:
        group = _default_group(backend, device, timeout)
    transport = _open_transport(group, topology, backend, device, timeout, seed)
    links = ProcessLinks(transport, topology._tree)
    network = Network(topology, links, rank=rank, device=device, seed=seed)
    # Exit handlers run last to first, so this one runs before the default group is destroyed.
    finalizer = weakref.finalize(network, _close, links, os.getpid())
    atexit.register(finalizer)
    return network


def _choose_device(device: torch.device | str | None, backend: str | None) -> torch.device:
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


def _place(group: dist.ProcessGroup | None) -> tuple[int, int]:
    """This process's rank, and the job's size."""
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


def _default_group(backend: str | None, device: torch.device, timeout: float) -> dist.ProcessGroup:
    if not dist.is_initialized():
        nccl = device.type == "cuda" and backend != "gloo" and dist.is_nccl_available()
        # NCCL's watchdog aborts the process, so it must come after the error that names the peer.
        limit = timedelta(seconds=3 * timeout if nccl else timeout)
        dist.init_process_group("cpu:gloo,cuda:nccl" if nccl else "gloo", timeout=limit)
        atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
    return dist.distributed_c10d._get_default_group()


def _open_transport(
    group: dist.ProcessGroup,
    topology: Topology,
    backend: str | None,
    device: torch.device,
    timeout: float,
    seed: int,
) -> Transport:
    """Compare the ranks' networks and connect them: the only use of the group's collectives."""
    config = dist.get_backend_config(group)
    backend = _choose_backend(backend, device, config)
    on_cpu = "cpu:" in config
    if not on_cpu and device.type != "cuda":
        device = _choose_device("cuda", None)
    gather = partial(_all_gather, group, torch.device("cpu") if on_cpu else device, timeout)
    setup = {"their graph": topology._describe(), "their backend": backend, "their seed": str(seed)}
    # A store can outlive a job, as torchrun's does on a restart, so this job's keys get a name.
    job = agree(gather, setup, secrets.token_hex(8))[0]
    if backend == "nccl":
        # NCCL's first operation on a group needs all ranks; a round involves only some.
        _all_gather(group, device, timeout, None)
        return NcclTransport(group, device, timeout)
    store = dist.PrefixStore(f"torchdec/{job}", group.get_group_store())
    rank = group.rank()
    transport = GlooTransport(store, rank, topology._possible_neighbours(rank), timeout)
    # Rank 0 may hold the store, so it must not leave before all edges are made.
    gather(None)
    return transport


def _all_gather(
    group: dist.ProcessGroup, device: torch.device, timeout: float, value: Any
) -> list[Any]:
    record = json.dumps(value).encode().ljust(_RECORD_BYTES)
    ours = torch.frombuffer(bytearray(record), dtype=torch.uint8).to(device)
    records = [torch.empty_like(ours) for _ in range(group.size())]
    try:
        work = dist.all_gather(records, ours, group=group, async_op=True)
        work.wait(timedelta(seconds=timeout))
    except RuntimeError as error:
        causes = f"one did not call it within {timeout:g} s, or failed and says why in its output"
        if device.type == "cuda":
            causes += ", or two share a GPU; call connect() first, then model.to(network.device)"
        raise RuntimeError(f"the ranks could not meet in connect(): {causes}.") from error
    return [json.loads(bytes(other.tolist())) for other in records]


def _close(links: Links, pid: int) -> None:
    """Close a network that is no longer used, unless this is a forked child of its process."""
    if os.getpid() == pid:
        links.close(patient=not hasattr(sys, "last_value"))

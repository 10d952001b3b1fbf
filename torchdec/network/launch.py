"""Joining a job as one of its nodes."""

import atexit
import os
import secrets
import sys
import threading
import weakref
from functools import partial

import torch
import torch.distributed as dist

from torchdec import _checks
from torchdec.network.gloo import GlooTransport
from torchdec.network.group import all_gather, default_group, place
from torchdec.network.handshake import agree
from torchdec.network.links import Links, LocalLinks
from torchdec.network.nccl import NcclTransport
from torchdec.network.network import Network
from torchdec.network.process import ProcessLinks
from torchdec.network.reach import Reach
from torchdec.network.transport import Transport
from torchdec.topology import Topology, TopologyLike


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
        timeout: The seconds of silence after which a peer counts as lost. It must exceed the
            longest time that a rank spends on its own while others wait, such as an evaluation.
        on_failure: With `"raise"`, a lost peer is an error that names it. With `"continue"`, which
            needs gloo, its neighbours log the loss, keep that edge's weight, and train on.
        seed: Seeds the compressors' draws.

    Example:
        >>> network = connect("ring", device="cpu")  # under plain `python`
        >>> network.size, network.nodes
        (1, [0])
    """
    timeout = _checks.positive("timeout", timeout)
    if backend not in (None, "gloo", "nccl"):
        raise ValueError(f'backend must be "gloo" or "nccl", but is {backend!r}.')
    if on_failure not in ("raise", "continue"):
        raise ValueError(f'on_failure must be "raise" or "continue", but is {on_failure!r}.')
    tolerant = on_failure == "continue"
    if tolerant and backend == "nccl":
        raise ValueError(
            'NCCL cannot outlive a lost peer. Use backend="gloo" with on_failure="continue".'
        )
    device = _choose_device(device, backend)
    rank, size = place(group)
    topology = Topology(topology, size)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    make = partial(Network, topology, rank=rank, device=device, seed=seed, tolerant=tolerant)
    if size == 1:
        return make(LocalLinks(topology))

    backend = "gloo" if tolerant else backend
    if group is None:
        group = default_group(backend, device, timeout)
    transport = _open_transport(group, topology, backend, device, timeout, seed, tolerant)
    links = ProcessLinks(transport, topology)
    network = make(links)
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


def _open_transport(
    group: dist.ProcessGroup,
    topology: Topology,
    backend: str | None,
    device: torch.device,
    timeout: float,
    seed: int,
    tolerant: bool,
) -> Transport:
    """Compare the ranks' networks and connect them: the only use of the group's collectives."""
    config = dist.get_backend_config(group)
    backend = _choose_backend(backend, device, config)
    on_cpu = "cpu:" in config
    if not on_cpu and device.type != "cuda":
        device = _choose_device("cuda", None)
    gather = partial(all_gather, group, torch.device("cpu") if on_cpu else device, timeout)
    setup = {"their graph": topology._describe(), "their backend": backend, "their seed": str(seed)}
    setup["on_failure"] = "continue" if tolerant else "raise"
    # A store can outlive a job, as torchrun's does on a restart, so this job's keys get a name.
    job = agree(gather, setup, secrets.token_hex(8))[0]
    if backend == "nccl":
        # NCCL's first operation on a group needs all ranks; a round involves only some.
        all_gather(group, device, timeout, None)
        return NcclTransport(group, device, timeout)
    # The public get_group_store() is missing from torch 2.7.
    store = dist.PrefixStore(
        f"torchdec/{job}", dist.distributed_c10d._get_process_group_store(group)
    )
    rank = group.rank()
    reach = Reach(rank, topology) if tolerant else None
    transport = GlooTransport(store, rank, topology._possible_neighbours(rank), timeout, reach)
    # Rank 0 may hold the store, so it must not leave before all edges are made.
    gather(None)
    return transport


def _close(links: Links, pid: int) -> None:
    """Close a network that is no longer used, unless this is a forked child of its process."""
    if os.getpid() != pid:
        return
    close = partial(links.close, patient=not hasattr(sys, "last_value"))
    if threading.current_thread() is threading.main_thread():
        close()
    else:
        # The garbage collector may have run in one of the threads that closing waits for.
        threading.Thread(target=close).start()

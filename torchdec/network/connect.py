"""Joining a job as one of its nodes."""

import atexit
import os
import sys
import threading
import weakref
from functools import partial

import torch
import torch.distributed as dist

from torchdec import _checks
from torchdec.network.links import Links
from torchdec.network.network import Network
from torchdec.network.process_links import ProcessLinks
from torchdec.topology import Topology, TopologyLike, graphs_of
from torchdec.transport import choose_device, open_transport, rank_and_size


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
    device = choose_device(device, backend)
    rank, size = rank_and_size(group)
    topology = Topology(topology, size)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    make = partial(Network, topology, rank=rank, device=device, seed=seed, tolerant=tolerant)
    graphs = graphs_of(topology)
    if size == 1:
        return make(Links(graphs))

    transport = open_transport(group, graphs, backend, device, timeout, seed, tolerant)
    links = ProcessLinks(transport, graphs)
    network = make(links)
    # Exit handlers run last to first, so this one runs before the default group is destroyed.
    finalizer = weakref.finalize(network, _close, links, os.getpid())
    atexit.register(finalizer)
    return network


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

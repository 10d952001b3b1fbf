"""torch's process group, through which the ranks first meet."""

import atexit
import json
import os
import secrets
import time
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from torchdec.network.transport import from_buffer

# The fixed length in which a rank's description of its network travels.
_RECORD_BYTES = 512


def place(group: dist.ProcessGroup | None) -> tuple[int, int]:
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


def default_group(backend: str | None, device: torch.device, timeout: float) -> dist.ProcessGroup:
    """The default process group, which is made if it is missing."""
    if not dist.is_initialized():
        nccl = device.type == "cuda" and backend != "gloo" and dist.is_nccl_available()
        # NCCL's watchdog aborts the process, so it must come after the error that names the peer.
        limit = timedelta(seconds=3 * timeout if nccl else timeout)
        shared = os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"
        options = _fresh_store(limit) if shared else {}
        dist.init_process_group("cpu:gloo,cuda:nccl" if nccl else "gloo", timeout=limit, **options)
        atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
    return dist.distributed_c10d._get_default_group()


def _fresh_store(limit: timedelta) -> dict[str, Any]:
    """A part of torchrun's store that no earlier attempt has used.

    After a restart the store still has the dead ranks' addresses, and the agents' counts of
    restarts need not agree. So each rank asks rank 0 for a new prefix, under a key of its own.
    """
    store, rank, size = next(dist.rendezvous("env://", timeout=limit))
    store.set_timeout(limit)
    name = secrets.token_hex(8)
    if rank > 0:
        store.set(f"torchdec/asks/{rank}", name)
        name = store.get(f"torchdec/answer/{name}").decode()
        store.set(f"torchdec/{name}/{rank}", "here")
    deadline = time.monotonic() + limit.total_seconds()
    for other in range(1, size) if rank == 0 else ():
        while not store.check([f"torchdec/{name}/{other}"]):
            if time.monotonic() > deadline:
                raise RuntimeError(f"rank {other} did not call connect() within {limit.seconds} s.")
            if store.check([f"torchdec/asks/{other}"]):
                store.set(f"torchdec/answer/{store.get(f'torchdec/asks/{other}').decode()}", name)
            time.sleep(0.002)
    return {"store": dist.PrefixStore(f"torchdec/{name}", store), "rank": rank, "world_size": size}


def all_gather(
    group: dist.ProcessGroup, device: torch.device, timeout: float, value: Any
) -> dict[int, Any]:
    """Each rank's short JSON value."""
    ours = from_buffer(json.dumps(value).encode().ljust(_RECORD_BYTES)).to(device)
    records = [torch.empty_like(ours) for _ in range(group.size())]
    try:
        work = dist.all_gather(records, ours, group=group, async_op=True)
        work.wait(timedelta(seconds=timeout))
    except RuntimeError as error:
        causes = f"one did not call it within {timeout:g} s, or failed and says why in its output"
        if device.type == "cuda":
            causes += ", or two share a GPU; call connect() first, then model.to(network.device)"
        raise RuntimeError(f"the ranks could not meet in connect(): {causes}.") from error
    return {rank: json.loads(bytes(other.tolist())) for rank, other in enumerate(records)}

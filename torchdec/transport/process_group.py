"""torch's process group: this rank's place in it, its device and backend, and making it."""

import atexit
import os
import sys
import time
import weakref
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from torchdec.transport.link import BRIEFLY

# The default groups that we have made, and not the user.
_our_groups: weakref.WeakSet[dist.ProcessGroup] = weakref.WeakSet()

# The variables in which srun, Open MPI and MPICH give a task its rank, and the number of tasks.
_LAUNCHERS = [
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
]


def existing_group(group: dist.ProcessGroup | None) -> dist.ProcessGroup | None:
    """That group, or else the default one if there is any."""
    default = dist.distributed_c10d._get_default_group() if dist.is_initialized() else None
    return default if group is None else group


def is_users(group: dist.ProcessGroup | None) -> bool:
    return group is not None and group not in _our_groups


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


def check_launcher() -> None:
    """Raise if this is one of several tasks, which would each train alone."""
    if dist.is_initialized() or "WORLD_SIZE" in os.environ:
        return
    for rank, size in _LAUNCHERS:
        if rank in os.environ and os.environ.get(size, "1") != "1":
            raise ValueError(
                f"{size} is {os.environ[size]}, but RANK is not set, so each task would train "
                f"alone. Launch with torchrun, or set RANK=${rank}, WORLD_SIZE=${size}, "
                "MASTER_ADDR and MASTER_PORT in each task. To train alone, set WORLD_SIZE=1."
            )


def collectives_so_far() -> int:
    """Those that anyone has started on the default process group."""
    group: Any = existing_group(None)
    return 0 if group is None else int(group._get_sequence_number_for_group())


def group_timeout(group: dist.ProcessGroup | None) -> float | None:
    """The seconds that the user has given a process group, by default the default one."""
    if (group := existing_group(group)) is None or not is_users(group):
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


def choose_backend(backend: str | None, device: torch.device, config: str) -> str:
    """`config` lists the process group's backend for each type of device."""
    if backend == "nccl" and "cuda:nccl" not in config:
        raise ValueError(f'the process group ({config}) has no NCCL. Use backend="gloo".')
    return backend or ("nccl" if device.type == "cuda" and "cuda:nccl" in config else "gloo")


def default_config(backend: str | None, device: torch.device) -> str:
    nccl = device.type == "cuda" and backend != "gloo" and dist.is_nccl_available()
    return "cpu:gloo,cuda:nccl" if nccl else "gloo"


def make_default_group(
    store: Any, config: str, device: torch.device, timeout: float
) -> dist.ProcessGroup:
    nccl = "nccl" in config
    # NCCL's watchdog aborts the process, so it must come after the error that names the peer.
    limit = timedelta(seconds=3 * timeout if nccl else timeout)
    rank, size = rank_and_size(None)
    dist.init_process_group(config, timeout=limit, store=store, rank=rank, world_size=size)
    _our_groups.add(group := dist.distributed_c10d._get_default_group())
    atexit.register(_end_default_group, device if nccl else None, timeout)
    return group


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


def forget_watchdog_signal(store: Any) -> None:
    """NCCL's watchdog leaves a key outside all prefixes, which would end a restarted job too."""
    while isinstance(store, dist.PrefixStore):
        store = store.underlying_store
    if store.check(["exception_dump"]):
        store.delete_key("exception_dump")

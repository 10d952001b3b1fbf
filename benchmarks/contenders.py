"""The ways of training that the benchmarks compare. Each turns a model into a training step."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import torch
import torch.distributed as dist
from language_peers import DiLoCo
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook
from torch.nn.parallel import DistributedDataParallel

import torchdec

Step = Callable[[Tensor, Tensor], None]
SETTINGS = {"lr": 0.05, "momentum": 0.9, "weight_decay": 5e-4}
# The model for which links matter: 1.86 million parameters, 7.5 MB.
WIDTHS = (784, 1024, 1024, 10)


def mlp(*widths: int) -> nn.Module:
    layers = [layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def sgd(params: Any) -> torch.optim.Optimizer:
    return torch.optim.SGD(params, nesterov=True, fused=True, **SETTINGS)


def _loop(model: nn.Module, optimizer: torch.optim.Optimizer) -> Step:
    def step(x: Tensor, y: Tensor) -> None:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()

    return step


def alone(model: nn.Module) -> Step:
    return _loop(model, sgd(model.parameters()))


def wrap_in_ddp(model: nn.Module, bucket: int, hook: Any = None, state: Any = None) -> nn.Module:
    wrapped = DistributedDataParallel(model, gradient_as_bucket_view=True, bucket_cap_mb=bucket)
    if hook is not None:
        wrapped.register_comm_hook(state, hook)
    return wrapped


def ddp(model: nn.Module, bucket: int, hook: Any = None) -> Step:
    return alone(wrap_in_ddp(model, bucket, hook))


def wrap_in_power_sgd(model: nn.Module, rank: int) -> nn.Module:
    # With several buckets its callbacks start collectives in any order, which gloo cannot match.
    state = powerSGD_hook.PowerSGDState(None, rank, start_powerSGD_iter=2)
    return wrap_in_ddp(model, 100, powerSGD_hook.powerSGD_hook, state)


def power_sgd(model: nn.Module, rank: int) -> Step:
    return alone(wrap_in_power_sgd(model, rank))


def add_diloco(
    optimizer: torch.optim.Optimizer, wire: torch.dtype = torch.float32, **options: Any
) -> None:
    """Follow the optimizer's steps by DiLoCo's, over an all-reduce in the `wire` dtype."""

    def mean(x: Tensor) -> Tensor:
        dist.all_reduce(total := x.to(wire))
        return total.to(x) / dist.get_world_size()

    params = [param.detach()[None] for param in optimizer.param_groups[0]["params"]]
    optimizer.register_step_post_hook(DiLoCo(params, mean, **options))


def diloco(model: nn.Module, **options: Any) -> Step:
    add_diloco(optimizer := sgd(model.parameters()), **options)
    return _loop(model, optimizer)


@contextmanager
def streaming_diloco(
    model: nn.Module, inner: torch.optim.Optimizer, every: int, delay: int, **outer: float
) -> Iterator[None]:
    """torchft's own, with two fragments. Each rank is a replica, and rank 0 has the lighthouse."""
    from torchft import Manager, ProcessGroupGloo, local_sgd
    from torchft.coordination import LighthouseServer

    logging.getLogger("torchft").setLevel(logging.ERROR)
    rank, size, host = dist.get_rank(), dist.get_world_size(), os.environ["BENCHMARK_ADDRESS"]
    lighthouse = None if rank else LighthouseServer(bind=f"{host}:0", min_replicas=size)
    dist.broadcast_object_list(port := [lighthouse and lighthouse.address().rpartition(":")[2]])
    store = dist.TCPStore(host, 0, is_master=True, wait_for_workers=False)
    manager = Manager(
        ProcessGroupGloo(),
        model.load_state_dict,
        model.state_dict,
        min_replica_size=size,
        use_async_quorum=False,
        rank=0,
        world_size=1,
        store_addr=host,
        store_port=store.port,
        lighthouse_addr=f"http://{os.environ['MASTER_ADDR']}:{port[0]}",
        replica_id=str(rank),
        hostname=host,
        init_sync=False,
    )
    params = list(model.parameters())
    sizes = list(accumulate(param.numel() for param in params))
    cut = 1 + min(range(len(sizes)), key=lambda i: abs(2 * sizes[i] - sizes[-1]))
    halves = [nn.ParameterList(half) for half in (params[:cut], params[cut:])]
    outers = [
        torch.optim.SGD(half, outer["outer_lr"], outer["momentum"], nesterov=True)
        for half in halves
    ]
    options = {"pin_memory": False, "use_bucketization": True, "fragment_sync_delay": delay}
    with local_sgd.DiLoCo(manager, halves, inner, outers, every, **options):
        yield
    dist.barrier()
    manager.shutdown(wait=False)
    if lighthouse:
        lighthouse.shutdown()


def decent_dp(model: nn.Module, bucket: int) -> Step:
    from decent_dp.ddp import DecentralizedDataParallel
    from loguru import logger

    logger.remove()
    wrapped = DecentralizedDataParallel(
        model,
        lambda named: sgd([param for _, param in named]),
        topology="one-peer-exp",
        bucket_size_in_mb=bucket,
        _local_world_size=1,
    )
    return lambda x, y: nn.functional.cross_entropy(wrapped(x), y).backward()


def ours(model: nn.Module, **options: Any) -> Step:
    return _loop(model, torchdec.DecentralizedSTM(model, **SETTINGS, **options))


# torchdec's modes, as the options that they add to the defaults.
MODES: dict[str, dict[str, Any]] = {
    "torchdec": {},
    "torchdec, no overlap": {"overlap": False},
    "torchdec, bf16": {"compressor": torchdec.Cast(torch.bfloat16)},
    "torchdec, Int8": {"compressor": torchdec.Int8()},
    "torchdec, dithering 4 bits": {"compressor": torchdec.Dithering(7)},
    "torchdec, PPS 5%": {"compressor": torchdec.PPS(fraction=0.05)},
    "torchdec, PPS 5%, ring": {"compressor": torchdec.PPS(fraction=0.05), "network": "ring"},
    "torchdec, top-k 3%": {"compressor": torchdec.TopK(fraction=0.03)},
    "torchdec, rand-k 10%": {"compressor": torchdec.RandK(fraction=0.1)},
    "torchdec, Int8, 4 local steps": {"compressor": torchdec.Int8(), "local_steps": 4},
}

# A peer runs in each setting that may be its best, named after " | ". Tables show the best.
CONTENDERS: dict[str, Callable[[nn.Module], Step]] = {
    "no exchange": alone,
    **{f"DDP | {mb} MB buckets": partial(ddp, bucket=mb) for mb in (1, 25)},
    "DDP, fp16 | 1 MB buckets": partial(ddp, bucket=1, hook=default_hooks.fp16_compress_hook),
    **{f"PowerSGD | rank {rank}": partial(power_sgd, rank=rank) for rank in (1, 4)},
    **{f"Decent-DP | {mb} MB buckets": partial(decent_dp, bucket=mb) for mb in (1, 25)},
    **{name: partial(ours, **options) for name, options in MODES.items()},
}
# These need more steps than a short turn has, to show what a step costs.
LOCAL_PEERS = {
    **{
        f"local SGD, fp16 | {every} steps": partial(diloco, every=every, wire=torch.float16)
        for every in (8, 16, 32)
    },
    **{
        f"DiLoCo, fp16 | {every} steps, momentum {momentum}": partial(
            diloco, every=every, wire=torch.float16, momentum=momentum
        )
        for every, momentum in ((8, 0.3), (16, 0.3), (16, 0.6))
    },
}
TRAFFIC = {
    f"torchdec, traffic= | {name}": partial(ours, traffic=traffic)
    for name, traffic in {
        "1/25": 1 / 25,
        "1/100": 1 / 100,
        "1/200": 1 / 200,
        '"auto"': "auto",
    }.items()
}


def best_settings(costs: dict[str, Any]) -> dict[str, str]:
    """For each contender, the full name of its cheapest setting."""
    best: dict[str, str] = {}
    for name, cost in costs.items():
        contender = name.partition(" | ")[0]
        if contender not in best or cost < costs[best[contender]]:
            best[contender] = name
    return best

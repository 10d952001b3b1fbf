"""The language benchmark against the clock, on four ranks behind slow links."""

import argparse
import json
import logging
import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import report
import torch
import torch.distributed as dist
from contenders import add_diloco, best_settings, wrap_in_ddp, wrap_in_power_sgd
from hosts import hand_back, hosts, mean_through_files
from language_runs import Job, adamw, schedule
from language_tuning import PEERS, tune
from texts import Transformer, batches, held_out_loss, loss_of
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from tqdm import tqdm

import torchdec

# Wide enough for the link to matter. At width 48, a step is mostly Python.
JOB, MEGABITS = Job(nodes=4, width=128, steps=500), 20
REFERENCE = "DiLoCo | 30 steps"
TUNED = [name for name in PEERS if name not in ("PowerSGD | rank 1", "DiLoCo | 200 steps")]
# The model is copied every EVERY steps. After BLOCK steps the clock stops to test the copies.
EVERY, BLOCK = 10, 50
# A method, its learning rate and its options.
Racer = tuple[str, float, dict[str, Any]]


@contextmanager
def streaming_diloco(
    model: Transformer, inner: torch.optim.Optimizer, every: int, delay: int, **outer: float
) -> Iterator[None]:
    """torchft's own, with two fragments. Each rank is a replica, and rank 0 has the lighthouse."""
    from torchft import Manager, ProcessGroupGloo, local_sgd
    from torchft.coordination import LighthouseServer

    logging.getLogger("torchft").setLevel(logging.ERROR)
    rank, host = dist.get_rank(), os.environ["BENCHMARK_ADDRESS"]
    lighthouse = None if rank else LighthouseServer(bind=f"{host}:0", min_replicas=JOB.nodes)
    dist.broadcast_object_list(port := [lighthouse and lighthouse.address().rpartition(":")[2]])
    store = dist.TCPStore(host, 0, is_master=True, wait_for_workers=False)
    manager = Manager(
        ProcessGroupGloo(),
        model.load_state_dict,
        model.state_dict,
        min_replica_size=JOB.nodes,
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
    halves = [nn.ParameterList(half) for half in (params[:14], params[14:])]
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


@contextmanager
def training(model: Transformer, racer: Racer) -> Iterator[tuple[nn.Module, Any]]:
    """The module to call, and the optimizer to step."""
    method, lr, options = racer
    optimizer = adamw(model, lr)
    if method == "DDP":
        yield wrap_in_ddp(model, 25), optimizer
    elif method == "PowerSGD":
        yield wrap_in_power_sgd(model, **options), optimizer
    elif method == "DiLoCo":
        add_diloco(optimizer, **options)
        yield model, optimizer
    elif method == "Streaming DiLoCo":
        with streaming_diloco(model, optimizer, **options):
            yield model, optimizer
    else:
        yield model, torchdec.Decentralized(optimizer, **options)


def curve(racer: Racer, goal: float) -> list[tuple[float, float]]:
    """The seconds and the mean model's loss at each copy, up to the block that reaches the goal."""
    torch.manual_seed(JOB.seed)
    model, mean = Transformer(JOB.width), Transformer(JOB.width).requires_grad_(False)
    rank, generator = dist.get_rank(), torch.Generator().manual_seed(JOB.seed)
    points = [(0.0, math.inf)]
    with training(model, racer) as (module, optimizer):
        scheduler = schedule(optimizer, JOB.steps)
        while len(points) <= JOB.steps // EVERY and points[-1][1] > goal:
            texts = [batches(JOB.nodes, JOB.rows, False, generator)[rank] for _ in range(BLOCK)]
            copies, clock, losses = [], [], torch.zeros(BLOCK // EVERY)
            dist.barrier()
            start = time.perf_counter() - points[-1][0]
            for count, text in enumerate(texts, 1):
                optimizer.zero_grad()
                loss_of(module, text).backward()
                optimizer.step()
                scheduler.step()
                if count % EVERY == 0:
                    copies.append(parameters_to_vector(model.parameters()).detach())
                    clock.append(time.perf_counter() - start)
            dist.all_reduce(slowest := torch.tensor(clock), dist.ReduceOp.MAX)
            means = mean_through_files(torch.stack(copies))
            for index in range(rank, len(means), JOB.nodes):
                vector_to_parameters(means[index], mean.parameters())
                losses[index] = held_out_loss(mean, stride=512)
            dist.all_reduce(losses)
            points += zip(slowest.tolist(), losses.tolist(), strict=True)
    return points[1:]


def on_a_rank(racers: dict[str, Racer]) -> dict[str, list[tuple[float, float]]]:
    dist.init_process_group("gloo")
    curves = {REFERENCE: curve(racers.pop(REFERENCE), 0.0)}
    for name, racer in tqdm(racers.items(), disable=dist.get_rank() > 0, leave=False):
        curves[name] = curve(racer, curves[REFERENCE][-1][1])
    return curves


def race(args: argparse.Namespace) -> dict[str, bool]:
    tuned = tune([JOB], TUNED, args.record)
    racers = {name: (run.method, run.lr, dict(run.options)) for (_, name), run in tuned.items()}
    for every, delay in ((10, 4), (30, 1), (30, 7)):
        _, lr, options = racers[f"DiLoCo | {every} steps"]
        name = f"Streaming DiLoCo | {every} steps, {delay} late"
        racers[name] = "Streaming DiLoCo", lr, options | {"delay": delay}
    for name, traffic in {"1/100": 1 / 100, "1/200": 1 / 200, '"auto"': "auto"}.items():
        racers[f"torchdec | traffic={name}"] = "torchdec", racers["DDP"][1], {"traffic": traffic}
    with hosts(JOB.nodes, MEGABITS) as cluster:
        curves = cluster.run([__file__, json.dumps(racers)])

    goal, seconds, rows = curves[REFERENCE][-1][1], {}, []
    for name in racers:
        reached = ((EVERY * i, s) for i, (s, loss) in enumerate(curves[name], 1) if loss <= goal)
        steps, seconds[name] = next(reached, (math.inf, math.inf))
        rows.append([name, steps, f"{seconds[name]:.1f}", f"{curves[name][-1][1]:.3f}"])
    report.table(["setting", f"steps to {goal:.3f}", "seconds", "last loss"], rows)

    # Of settings that never get there, the one that ends lowest is shown.
    best = best_settings({name: (seconds[name], curves[name][-1][1]) for name in racers})
    figure, (axis,) = report.subplots(1, 9, 3.6)
    for method, name in best.items():
        label = name.replace(" |", ",")
        axis.plot(*zip(*curves[name], strict=True), label=label, **report.STYLES[method])
    axis.axhline(goal, linestyle=":", linewidth=1, color=report.NEUTRAL)
    axis.set(title=f"{JOB.nodes} ranks, {MEGABITS} Mbit/s", xscale="log", xlabel="seconds")
    axis.set(ylabel="held-out loss", ylim=(goal - 0.1, goal + 0.8), xlim=(0.5, None))
    axis.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    report.save(figure, args.plots / "language-seconds.png")
    return report.leads({method: seconds[name] for method, name in best.items()}, over_ddp=10)


if __name__ == "__main__":
    os.environ.setdefault("RUST_LOG", "error")
    hand_back(on_a_rank(json.loads(sys.argv[1])))

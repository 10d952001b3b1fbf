"""The language benchmark against the clock, on four ranks behind slow links."""

import argparse
import json
import logging
import math
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import report
import torch
import torch.distributed as dist
from contenders import add_diloco, best_settings, streaming_diloco, wrap_in_ddp, wrap_in_power_sgd
from hosts import hand_back, hosts, mean_through_files
from language_runs import Job, adamw, schedule
from language_tuning import tune
from texts import Transformer, batches, held_out_loss, loss_of
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from tqdm import tqdm

import torchdec

# Wide enough for the link to matter. At width 48, a step is mostly Python.
JOB, MEGABITS = Job(nodes=4, width=128, steps=500), 20
# By name, the seconds of a round trip and the share of packets that are lost.
LINKS = {
    "no delay": (0.0, 0.0),
    **{f"{ms} ms": (ms / 1000, 0.0) for ms in (30, 150)},
    **{f"{ms} ms, 1% lost": (ms / 1000, 0.01) for ms in (30, 150)},
}
# With delay, a racer stops at so many times the reference's seconds. DDP would take far longer.
PATIENCE = 1.1
REFERENCE = "DiLoCo | 30 steps"
# SparseLoCo, MuLoCo and DeMo run only in the simulator.
TUNED = ["DDP", "PowerSGD | rank 4"]
TUNED += [f"{method} | {steps} steps" for method in ("local SGD", "DiLoCo") for steps in (10, 30)]
# The model is copied every EVERY steps. After BLOCK steps the clock stops to test the copies.
EVERY, BLOCK = 10, 50
# A method, its learning rate and its options.
Racer = tuple[str, float, dict[str, Any]]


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


def curve(racer: Racer, goal: float, limit: float) -> list[tuple[float, float]]:
    """The seconds and the mean model's loss at each copy, up to the block that reaches the goal.

    It gives up after `limit` seconds, or once a quarter of the steps would take longer.
    """
    torch.manual_seed(JOB.seed)
    model, mean = Transformer(JOB.width), Transformer(JOB.width).requires_grad_(False)
    rank, generator = dist.get_rank(), torch.Generator().manual_seed(JOB.seed)
    points = [(0.0, math.inf)]
    with training(model, racer) as (module, optimizer):
        scheduler = schedule(optimizer, JOB.steps)
        while len(points) <= JOB.steps // EVERY and points[-1][1] > goal:
            done = EVERY * (len(points) - 1)
            if done and points[-1][0] * max(1, JOB.steps / 4 / done) > limit:
                break
            # Where every step waits for all ranks anyway, a stop changes nothing.
            block = EVERY if racer[0] in ("DDP", "PowerSGD") and limit < math.inf else BLOCK
            texts = [batches(JOB.nodes, JOB.rows, False, generator)[rank] for _ in range(block)]
            copies, clock, losses = [], [], torch.zeros(block // EVERY)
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


def on_a_rank(racers: dict[str, Racer], patience: float) -> dict[str, list[tuple[float, float]]]:
    dist.init_process_group("gloo")
    if dist.get_rank() == 0:
        logging.basicConfig(format="%(message)s")
        logging.getLogger("torchdec").setLevel(logging.INFO)
    curves = {REFERENCE: curve(racers.pop(REFERENCE), 0.0, math.inf)}
    seconds, goal = curves[REFERENCE][-1]
    for name, racer in tqdm(racers.items(), disable=dist.get_rank() > 0, leave=False):
        curves[name] = curve(racer, goal, patience * seconds)
    return curves


def race(args: argparse.Namespace) -> dict[str, bool]:
    return {f"{link}: {k}": v for link in args.links for k, v in race_on(link, args).items()}


def race_on(link: str, args: argparse.Namespace) -> dict[str, bool]:
    round_trip, loss = LINKS[link]
    tuned = tune(((JOB, name) for name in TUNED), args.record)
    racers = {name: (run.method, run.lr, dict(run.options)) for (_, name), run in tuned.items()}
    for every, delay in ((10, 4), (30, 1), (30, 7)):
        _, lr, options = racers[f"DiLoCo | {every} steps"]
        name = f"Streaming DiLoCo | {every} steps, {delay} late"
        racers[name] = "Streaming DiLoCo", lr, options | {"delay": delay}
    for name, traffic in {"1/100": 1 / 100, "1/200": 1 / 200, '"auto"': "auto"}.items():
        racers[f"torchdec | traffic={name}"] = "torchdec", racers["DDP"][1], {"traffic": traffic}
    if round_trip:
        options = {"traffic": 1 / 100, "delay": 4}
        racers["torchdec | traffic=1/100, delay=4"] = "torchdec", racers["DDP"][1], options
    if args.racers:
        racers = {n: r for n, r in racers.items() if n == REFERENCE or re.search(args.racers, n)}
    with hosts(JOB.nodes, MEGABITS, round_trip, loss) as cluster:
        curves = cluster.run([__file__, json.dumps([racers, PATIENCE if round_trip else math.inf])])

    goal, seconds, rows = curves[REFERENCE][-1][1], {}, []
    for name in racers:
        reached = ((EVERY * i, s) for i, (s, loss) in enumerate(curves[name], 1) if loss <= goal)
        steps, seconds[name] = next(reached, (math.inf, math.inf))
        end = f"{curves[name][-1][1]:.3f} after {curves[name][-1][0]:.0f} s"
        rows.append([name, steps, f"{seconds[name]:.1f}", end])
    report.table([link, f"steps to {goal:.3f}", "seconds", "last loss"], rows)

    # Of settings that never get there, the one that ends lowest is shown.
    best = best_settings({name: (seconds[name], curves[name][-1][1]) for name in racers})
    figure, (axis,) = report.subplots(1, 9, 3.6)
    for method, name in best.items():
        label = name.replace(" |", ",")
        axis.plot(*zip(*curves[name], strict=True), label=label, **report.STYLES[method])
    axis.axhline(goal, linestyle=":", linewidth=1, color=report.NEUTRAL)
    axis.set(title=f"{JOB.nodes} ranks, {MEGABITS} Mbit/s, {link}", xscale="log", xlabel="seconds")
    axis.set(ylabel="held-out loss", ylim=(goal - 0.1, goal + 0.8), xlim=(0.5, None))
    axis.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    suffix = f"-{1000 * round_trip:.0f}ms" * bool(round_trip) + "-lossy" * bool(loss)
    report.save(figure, args.plots / f"language-seconds{suffix}.png")
    if not round_trip:
        return report.leads({method: seconds[name] for method, name in best.items()}, over_ddp=10)
    peers = min(seconds[name] for name in racers if not name.startswith("torchdec"))
    ratios = {name: peers / seconds[name] for name in racers if re.search("1/100$|auto", name)}
    return {
        f"{n} is {r:.2f} times as fast as the best peer, for 1": r > 1 for n, r in ratios.items()
    }


if __name__ == "__main__":
    hand_back(on_a_rank(*json.loads(sys.argv[1])))

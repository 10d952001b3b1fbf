"""Simulated runs of the language benchmark."""

import json
import math
import multiprocessing
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import torch
from language_peers import DeMo, DiLoCo, MuLoCo, Muon, PowerSGD, SparseLoCo
from texts import Transformer, batches, held_out_loss, loss_of
from torch import nn
from tqdm import tqdm

import torchdec

BEFORE_THE_STEP = {"PowerSGD": PowerSGD, "DeMo": DeMo}
AFTER_THE_STEP = {"DiLoCo": DiLoCo, "MuLoCo": MuLoCo, "SparseLoCo": SparseLoCo}


class Job(NamedTuple):
    """`rows` is each node's batch, in sequences."""

    by_kind: bool = False
    nodes: int = 8
    width: int = 48
    rows: int = 4
    steps: int = 1000
    seed: int = 0
    muon: bool = False
    graph: str = "one-peer"


class Run(NamedTuple):
    job: Job
    method: str
    lr: float
    options: tuple[tuple[str, Any], ...] = ()


class Result(NamedTuple):
    """The mean model's held-out loss, and the share of all-reduce's bytes that was sent."""

    loss: float
    traffic: float


def adamw(model: nn.Module, lr: float) -> torch.optim.Optimizer:
    return torch.optim.AdamW(model.parameters(), lr, (0.9, 0.99), weight_decay=0.01, fused=True)


def schedule(optimizer: torch.optim.Optimizer, steps: int) -> torch.optim.lr_scheduler.LRScheduler:
    """A linear warm-up over a twentieth of the run, and a cosine."""
    return torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda s: min(1, 20 * (s + 1) / steps) * (1 + math.cos(math.pi * s / steps)) / 2
    )


class Unknown(torch.optim.Optimizer):
    """Hides an optimizer's class, so that `traffic=` leaves each node its own momentum."""

    def __init__(self, inner: torch.optim.Optimizer) -> None:
        super().__init__(inner.param_groups, inner.defaults)
        self._inner = inner

    def step(self) -> None:
        self._inner.step()


def optimizers(model: nn.Module, lr: float, muon: bool) -> list[torch.optim.Optimizer]:
    """Muon takes the blocks' matrices, at three times the rate."""
    if not muon:
        return [adamw(model, lr)]
    layers = (each for name, each in model.named_modules() if "blocks" in name)
    matrices = nn.ParameterList(layer.weight for layer in layers if isinstance(layer, nn.Linear))
    rest = nn.ParameterList(p for p in model.parameters() if p not in set(matrices))
    return [Muon(matrices, 3 * lr, weight_decay=0.01), adamw(rest, lr)]


def train(run: Run) -> Result:
    job, options = run.job, dict(run.options)
    torch.set_num_threads(1)
    torch.manual_seed(job.seed)
    single, network = Transformer(job.width), torchdec.simulate(job.graph, job.nodes)
    model = single if run.method == "DDP" else network.replicate(single)
    params, inner, traffic = list(model.parameters()), optimizers(model, run.lr, job.muon), 1.0
    if run.method == "DeMo":
        inner = [torch.optim.SGD(params, run.lr, weight_decay=0.01)]
    schedulers, outer = [schedule(optimizer, job.steps) for optimizer in inner], inner
    if run.method == "torchdec":
        outer = [torchdec.Decentralized(inner, network=network, **options)]
    elif run.method == "own momentum":
        outer = [
            torchdec.Decentralized(Unknown(each), network=network, **options) for each in inner
        ]
    elif run.method in BEFORE_THE_STEP:
        inner[0].register_step_pre_hook(hook := BEFORE_THE_STEP[run.method](params, **options))
        traffic = hook.traffic
    elif run.method != "DDP":
        inner[-1].register_step_post_hook(hook := AFTER_THE_STEP[run.method](params, **options))
        traffic = hook.traffic
    generator = torch.Generator().manual_seed(job.seed)
    for _ in range(job.steps):
        text = batches(job.nodes, job.rows, job.by_kind, generator)
        loss = (
            loss_of(model, text.flatten(0, 1))
            if model is single
            else job.nodes * loss_of(model, text)
        )
        if not loss.isfinite():
            return Result(math.inf, traffic)
        model.zero_grad()
        loss.backward()
        for each in [*outer, *schedulers]:
            each.step()
    if model is not single:
        single.load_state_dict({name: rows.mean(0) for name, rows in model.state_dict().items()})
    if outer is not inner:
        size = sum(param.numel() for param in single.parameters())
        traffic = network.stats.bytes_sent / (8 * size * (job.nodes - 1) * job.steps)
    return Result(held_out_loss(single), traffic)


def run_all(runs: Iterable[Run], record: Path) -> dict[Run, Result]:
    """Results are added to `record` as they come, and runs that it has are not repeated."""
    runs = list(dict.fromkeys(runs))
    record.parent.mkdir(parents=True, exist_ok=True)
    record.touch()
    known = dict(map(json.loads, record.read_text().splitlines()))
    missing = [run for run in runs if repr(run) not in known]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for run, result in zip(tqdm(missing, leave=False), pool.map(train, missing), strict=True):
            known[repr(run)] = result
            with record.open("a") as file:
                print(json.dumps([repr(run), result]), file=file)
    return {run: Result(*known[repr(run)]) for run in runs}

"""Simulated runs of the language benchmark. The peers are transcriptions of their papers."""

import json
import math
import multiprocessing
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import torch
from texts import Transformer, batches, held_out_loss, loss_of
from torch import Tensor, nn
from tqdm import tqdm

import torchdec


class Job(NamedTuple):
    """`rows` is each node's batch, in sequences."""

    by_kind: bool = False
    nodes: int = 8
    width: int = 48
    rows: int = 4
    steps: int = 1000
    seed: int = 0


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


def mean_over_nodes(x: Tensor) -> Tensor:
    return x.mean(dim=0, keepdim=True)


class DiLoCo:
    """Douillard et al. With the outer rate 1 and no momentum, it is local SGD."""

    def __init__(
        self,
        params: list[Tensor],
        mean: Callable[[Tensor], Tensor],
        every: int,
        outer_lr: float = 1.0,
        momentum: float = 0.0,
    ) -> None:
        """`params` have a leading axis for the local nodes, and `mean` is over all nodes."""
        self._params, self._every, self._mean, self._steps = params, every, mean, 0
        self._anchors = [param.detach().clone() for param in params]
        self._outer = torch.optim.SGD(self._anchors, outer_lr, momentum, nesterov=momentum > 0)

    @torch.no_grad()
    def __call__(self, *_: Any) -> None:
        self._steps += 1
        if self._steps % self._every:
            return
        differences = [d.flatten(1) for d in torch._foreach_sub(self._anchors, self._params)]
        joined = torch.cat(differences, dim=1)
        means = self._mean(joined).expand_as(joined).split([d.shape[1] for d in differences], 1)
        for anchor, mean in zip(self._anchors, means, strict=True):
            anchor.grad = mean.reshape(anchor.shape)
        self._outer.step()
        torch._foreach_copy_(self._params, self._anchors)


class PowerSGD:
    """Vogels, Karimireddy and Jaggi, with error feedback and a warm start, as DDP's hook has it."""

    def __init__(self, params: list[Tensor], rank: int) -> None:
        self._params = params
        self._errors = {p: torch.zeros_like(p) for p in params if p.dim() == 3}
        self._right = {p: torch.randn(p.shape[2], rank) for p in self._errors}
        sent = (rank * sum(p.shape[1:]) if p.dim() == 3 else p[0].numel() for p in params)
        self.traffic = sum(sent) / sum(p[0].numel() for p in params)

    @torch.no_grad()
    def __call__(self, *_: Any) -> None:
        for param in self._params:
            if param not in self._errors:
                param.grad.copy_(mean_over_nodes(param.grad))
                continue
            matrices = self._errors[param].add_(param.grad)
            mean = matrices.mean(dim=0)
            left = torch.linalg.qr(mean @ self._right[param]).Q
            self._right[param] = mean.T @ left
            matrices.sub_(param.grad.copy_(left @ self._right[param].T))


def train(run: Run) -> Result:
    job, options = run.job, dict(run.options)
    torch.set_num_threads(1)
    torch.manual_seed(job.seed)
    single, network = Transformer(job.width), torchdec.simulate("one-peer", job.nodes)
    model = single if run.method == "DDP" else network.replicate(single)
    params, optimizer, traffic = list(model.parameters()), adamw(model, run.lr), 1.0
    if run.method == "torchdec":
        optimizer = torchdec.Decentralized(optimizer, network=network, **options)
    elif run.method == "PowerSGD":
        optimizer.register_step_pre_hook(hook := PowerSGD(params, **options))
        traffic = hook.traffic
    elif run.method != "DDP":
        optimizer.register_step_post_hook(DiLoCo(params, mean_over_nodes, **options))
        traffic = 1 / options["every"]
    scheduler, generator = schedule(optimizer, job.steps), torch.Generator().manual_seed(job.seed)
    for _ in range(job.steps):
        text = batches(job.nodes, job.rows, job.by_kind, generator)
        loss = (
            loss_of(model, text.flatten(0, 1))
            if model is single
            else job.nodes * loss_of(model, text)
        )
        if not loss.isfinite():
            return Result(math.inf, traffic)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        scheduler.step()
    if model is not single:
        single.load_state_dict({name: rows.mean(0) for name, rows in model.state_dict().items()})
    if run.method == "torchdec":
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

"""Training a small MLP on simulated nodes, or on all their batches at once as all-reduce does."""

import multiprocessing
from collections.abc import Hashable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from contenders import SETTINGS, mlp, sgd
from images import Images, fashion_mnist, mnist
from torch import Tensor, nn
from tqdm import tqdm

import torchdec

BATCH, STEPS, HIDDEN = 32, 1500, (64, 64, 10)
ADAMW = {"lr": 3e-3, "weight_decay": 0.01}


class Trial(NamedTuple):
    """One run. `options` go to the optimizer; `None` stands for all-reduce."""

    options: dict[str, Any] | None
    by_label: bool = False
    seed: int = 0
    nodes: int = 16
    adamw: bool = False


class Learner:
    def __init__(self, trial: Trial, inputs: int) -> None:
        self.model = mlp(inputs, *HIDDEN)
        self._scale = 1 if trial.options is None else trial.nodes
        adamw = partial(torch.optim.AdamW, fused=True, **ADAMW)
        if trial.options is None:
            self.optimizer = (adamw if trial.adamw else sgd)(self.model.parameters())
            return
        topology = trial.options.get("network", "one-peer")
        network = torchdec.simulate(topology, trial.nodes, seed=trial.seed)
        self.model = network.replicate(self.model)
        options = trial.options | {"network": network}
        if trial.adamw:
            self.optimizer = torchdec.Decentralized(adamw(self.model.parameters()), **options)
        else:
            self.optimizer = torchdec.DecentralizedSTM(self.model, **SETTINGS | options)

    def step(self, x: Tensor, y: Tensor) -> None:
        """Train on `[nodes, batch, …]`."""
        self.optimizer.zero_grad()
        loss = nn.functional.cross_entropy(self.model(x).flatten(0, 1), y.flatten())
        (self._scale * loss).backward()
        self.optimizer.step()


@cache
def _load(folder: Path | None) -> Images:
    torch.set_num_threads(1)
    return mnist() if folder is None else fashion_mnist(folder, pooled=True)


def _final_accuracy(folder: Path | None, trial: Trial) -> float:
    data = _load(folder)
    torch.manual_seed(trial.seed)
    shards = data.shards(trial.nodes, trial.by_label)
    learner = Learner(trial, data.x.shape[1])
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(learner.optimizer, STEPS)
    for _ in range(STEPS):
        batch = shards.gather(1, torch.randint(shards.shape[1], (trial.nodes, BATCH)))
        learner.step(data.x[batch], data.y[batch])
        scheduler.step()
    model = learner.model
    if trial.options is not None:
        model = mlp(data.x.shape[1], *HIDDEN)
        with learner.optimizer.averaged():
            model.load_state_dict({k: rows[0] for k, rows in learner.model.state_dict().items()})
    return data.accuracy(model(data.test_x))


def run_all(trials: dict[Hashable, Trial], folder: Path | None) -> dict[Hashable, float]:
    """The averaged models' test accuracies, on Fashion-MNIST's folder or else on MNIST."""
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        results = pool.map(partial(_final_accuracy, folder), trials.values())
        return dict(zip(trials, tqdm(results, total=len(trials), leave=False), strict=True))

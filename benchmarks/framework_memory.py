"""A rank's peak resident memory under Accelerate, Transformers and Lightning, in model sizes.

python benchmarks/framework_memory.py

Two ranks train with `traffic=1/100`, evaluate and save. A new job then resumes.
"""

import argparse
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import report
import torch
import torch.distributed as dist
from hosts import hand_back, hosts, shared_folder
from peak_memory import STEPS, WIDTH, forget_the_peak, resident
from torch import Tensor, nn
from torch.utils.data import DataLoader

TRAFFIC, ROWS = 1 / 100, [{"x": torch.randn(WIDTH)}] * 4 * STEPS
# The most that each may take beyond a step. A checkpoint has the mean, and so needs its room too.
ALLOWED = {"evaluating": 1.2, "saving": 1.2, "resuming": 0.5}
# Is told the part of the job that has just ended.
Mark = Callable[[str], None]


class Model(nn.Module):
    def __init__(self, layers: int) -> None:
        super().__init__()
        hidden = (nn.Linear(WIDTH, WIDTH) for _ in range(layers))
        self.layers = nn.Sequential(*hidden, nn.Linear(WIDTH, 8))

    def forward(self, x: Tensor) -> dict[str, Tensor]:
        return {"loss": self.layers(x).square().mean()}


def adamw(model: nn.Module) -> torch.optim.Optimizer:
    return torch.optim.AdamW(model.parameters(), fused=True)


def accelerate(model: Model, folder: Path, resume: bool, mark: Mark) -> None:
    from torchdec.integrations.accelerate import DecentralizedAccelerator

    accelerator = DecentralizedAccelerator(cpu=True, traffic=TRAFFIC)
    model, optimizer = accelerator.prepare(model, adamw(model))
    if resume:
        accelerator.load_state(folder)
    for batch in DataLoader(ROWS, 4):
        optimizer.zero_grad()
        accelerator.backward(model(**batch)["loss"])
        optimizer.step()
    mark("a step")
    with accelerator.averaged():
        pass
    mark("evaluating")
    accelerator.save_state(folder)
    mark("saving")


def transformers(model: Model, folder: Path, resume: bool, mark: Mark) -> None:
    from transformers import PrinterCallback, TrainerCallback, TrainingArguments

    from torchdec.integrations.transformers import DecentralizedTrainer

    class Marks(TrainerCallback):
        def on_step_end(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
            if state.global_step == args.max_steps:
                mark("a step")

        def on_evaluate(self, *_: Any, **__: Any) -> None:
            mark("evaluating")

        def on_save(self, *_: Any, **__: Any) -> None:
            mark("saving")

    every = {"eval_strategy": "steps", "eval_steps": STEPS, "save_steps": STEPS}
    steps = {"max_steps": STEPS * (1 + resume), "per_device_train_batch_size": 2}
    args = TrainingArguments(folder, use_cpu=True, disable_tqdm=True, **every, **steps)
    data, optimizers = {"train_dataset": ROWS, "eval_dataset": ROWS[:4]}, (adamw(model), None)
    trainer = DecentralizedTrainer(
        model, args, **data, optimizers=optimizers, callbacks=[Marks], traffic=TRAFFIC
    )
    trainer.remove_callback(PrinterCallback)
    trainer.train(resume or None)


def lightning(model: Model, folder: Path, resume: bool, mark: Mark) -> None:
    from lightning import LightningModule, Trainer

    from torchdec.integrations.lightning import DecentralizedStrategy

    class Module(LightningModule):
        def __init__(self) -> None:
            super().__init__()
            self.model = model

        def training_step(self, batch: dict[str, Tensor]) -> Tensor:
            return self.model(**batch)["loss"]

        validation_step = training_step

        def configure_optimizers(self) -> torch.optim.Optimizer:
            return adamw(self)

        def on_train_batch_end(self, *_: Any) -> None:
            if self.trainer.is_last_batch:
                mark("a step")

        def on_train_epoch_end(self) -> None:
            mark("evaluating")
            self.trainer.save_checkpoint(folder / "last.ckpt")
            mark("saving")

    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = Trainer(
        strategy=DecentralizedStrategy(traffic=TRAFFIC),
        accelerator="cpu",
        num_nodes=2,
        max_epochs=1 + resume,
        num_sanity_val_steps=0,
        **quiet,
    )
    loaders = DataLoader(ROWS, 2), DataLoader(ROWS[:4], 2)
    trainer.fit(Module(), *loaders, ckpt_path=folder / "last.ckpt" if resume else None)


FRAMEWORKS = {"Accelerate": accelerate, "Transformers": transformers, "Lightning": lightning}


def on_a_rank(name: str, layers: int, folder: Path, resume: bool) -> dict[str, float]:
    """The higher of the two ranks' peaks in each part."""
    os.environ["NODE_RANK"], peaks = os.environ["RANK"], {}
    dist.init_process_group("gloo")

    def mark(part: str) -> None:
        peaks[part] = (resident("VmHWM") - before) / (4 * layers * WIDTH * (WIDTH + 1))
        forget_the_peak()

    # A small job first loads the code that each part needs.
    FRAMEWORKS[name](Model(0), folder / "small", resume, lambda part: None)
    before = resident("VmRSS")
    forget_the_peak()
    FRAMEWORKS[name](Model(layers), folder / "run", resume, mark)
    dist.all_reduce(highest := torch.tensor(list(peaks.values())), dist.ReduceOp.MAX)
    return dict(zip(peaks, highest.tolist(), strict=True))


def measure(name: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder, hosts(2, None) as cluster:
        command = [*sys.argv, "--only", name, "--folder", folder]
        return cluster.run(command) | {"resuming": cluster.run([*command, "--resume"])["a step"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=FRAMEWORKS, default=list(FRAMEWORKS))
    parser.add_argument("--layers", type=int, default=20, help="of a million parameters each")
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--resume", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if shared_folder():
        hand_back(on_a_rank(args.only[0], args.layers, args.folder, args.resume))
        return
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "131072"  # glibc then returns each freed tensor at once.
    results, targets = {name: measure(name) for name in args.only}, {}
    rows = [[name, *(f"{peak:.2f}" for peak in own.values())] for name, own in results.items()]
    report.table(["model sizes", "a step", *ALLOWED], rows)
    for name, own in results.items():
        targets[f"{name}: a step takes {own['a step']:.2f}, for 7.5"] = own["a step"] <= 7.5
        for part, most in ALLOWED.items():
            more = own[part] - own["a step"]
            targets[f"{name}: {part} takes {more:.2f} more, for {most}"] = more <= most
    report.verdict(targets)


if __name__ == "__main__":
    main()

"""Under each framework, sites of unequal size train one model, and one of them returns."""

import os
import time
import warnings

import launch
import pytest
import ranks
import torch
from frameworks import Net, adamw, examples, weights
from torch.utils.data import DataLoader

import torchdec

pytestmark = [pytest.mark.processes, pytest.mark.frameworks]
STEPS = 60


def schedule(optimizer, scale=1):
    return torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 0.98 ** (step // scale))


def under_accelerate(model, options, after_step, folder):
    from torchdec.integrations.accelerate import DecentralizedAccelerator

    accelerator = DecentralizedAccelerator(cpu=True, **options)
    optimizer, loader = adamw(model), DataLoader(examples(400), 2, shuffle=True)
    parts = model, optimizer, loader, schedule(optimizer, accelerator.num_processes)
    wrapped, optimizer, loader, scheduler = accelerator.prepare(*parts)
    for _, batch in zip(range(optimizer.steps, STEPS), loader, strict=False):
        accelerator.backward(wrapped(**batch)["loss"])
        optimizer.step(), scheduler.step(), optimizer.zero_grad()
        after_step(optimizer.steps, optimizer)
    accelerator.end_training()


def under_transformers(model, options, after_step, folder):
    from transformers import TrainerCallback, TrainingArguments

    from torchdec.integrations.transformers import DecentralizedTrainer

    class Watch(TrainerCallback):
        def on_step_end(self, args, state, control, optimizer, **_):
            after_step(state.global_step, optimizer)

    quiet = {"report_to": "none", "disable_tqdm": True, "save_steps": 4, "use_cpu": True}
    args = TrainingArguments(folder, max_steps=STEPS, per_device_train_batch_size=2, **quiet)
    optimizer = adamw(model)
    parts = {"optimizers": (optimizer, schedule(optimizer)), "callbacks": [Watch()]}
    trainer = DecentralizedTrainer(model, args, train_dataset=examples(400), **parts, **options)
    trainer.train(resume_from_checkpoint=any(folder.glob("checkpoint-*")) or None)


def under_lightning(model, options, after_step, folder):
    import lightning

    from torchdec.integrations.lightning import DecentralizedStrategy

    class Module(lightning.LightningModule):
        def training_step(self, batch):
            return self.net(**batch)["loss"]

        def on_train_batch_end(self, *_):
            after_step(self.global_step, self.trainer.optimizers[0])

        def configure_optimizers(self):
            optimizer = adamw(self)
            return [optimizer], [{"scheduler": schedule(optimizer), "interval": "step"}]

    (module := Module()).net = model
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    quiet |= {"accelerator": "cpu", "devices": int(os.environ["WORLD_SIZE"])}
    trainer = lightning.Trainer(strategy=DecentralizedStrategy(**options), max_steps=STEPS, **quiet)
    trainer.fit(module, DataLoader(examples(400), 2, shuffle=True))


def trains(node, rank, framework, folder):
    warnings.filterwarnings("error", module="torchdec")
    warnings.filterwarnings("ignore", "the graph has split")
    again, model, rates, batches = (folder / f"died {node} {rank}").exists(), Net(), {}, []
    model.register_forward_pre_hook(lambda _, __, k: batches.append(k["x"]), with_kwargs=True)
    network = torchdec.connect(on_failure="continue", timeout=30)

    def after_step(step, optimizer):
        rates[step] = optimizer.param_groups[0]["lr"]
        if (node, step, again) == (1, 5, False):
            (folder / f"died {node} {rank}").touch()
            ranks.kill()
        time.sleep(0.25 * (len(network.reachable) == 1))

    framework(model, {"network": network}, after_step, folder / f"site {node}")
    return weights(model), rates, batches[0]


@pytest.mark.parametrize("framework", [under_accelerate, under_transformers, under_lightning])
def test_a_site_of_two_ranks_returns_at_the_jobs_step_and_rate(framework, tmp_path):
    (mean, rates, batch), *returned = launch.run([1, 2], trains, framework, tmp_path, restart=True)
    assert list(rates) == list(range(1, STEPS + 1))
    for their_mean, their_rates, their_batch in returned:
        assert torch.equal(their_mean, mean)
        assert 5 < min(their_rates) < max(their_rates) == STEPS
        assert their_rates == pytest.approx({step: rates[step] for step in their_rates})
        assert not torch.equal(their_batch[0], batch[0])

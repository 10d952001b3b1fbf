"""Jobs whose folders the release of format 2 saved. As for its cases, leave them as they are.

Each takes its folder. It saves there in mid-run, or resumes from there, and returns how it ends.
"""

import logging
import os

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn

import torchdec as td

SAVED_AT, STEPS = 6, 12
STREAMING = {
    "consensus": td.TreeAverage(),
    "local_steps": 4,
    "fragments": 2,
    "outer": td.Outer(0.9, 0.5),
}


class Net(nn.Module):
    """A job that resumes starts from other weights."""

    def __init__(self, resume):
        super().__init__()
        torch.manual_seed(resume)
        self.layers = nn.Sequential(nn.Linear(4, 12), nn.Tanh(), nn.Linear(12, 2)).double()

    def forward(self, x, labels):
        return {"loss": (self.layers(x) - labels).square().mean()}


def examples():
    rows = torch.arange(6.0 * 4 * SAVED_AT, dtype=torch.float64).square().sin().view(-1, 6)
    return [{"x": row[:4], "labels": row[4:]} for row in rows]


def adamw(model):
    return torch.optim.AdamW(model.parameters(), 0.02)


def weights(model):
    parts = (getattr(p, "full_tensor", p.clone)().detach().flatten() for p in model.parameters())
    return torch.cat(list(parts))


def train(model, optimizer, until):
    data, rank = examples(), int(os.environ["RANK"])
    while optimizer.steps < until:
        optimizer.zero_grad()
        model(**data[(5 * optimizer.steps + rank) % len(data)])["loss"].backward()
        optimizer.step()


def with_checkpoints(folder, resume, model, saved_at=SAVED_AT, steps=STEPS, **options):
    optimizer = td.Decentralized(adamw(model), model=model, **options)
    checkpoints = td.Checkpoints(folder, optimizer)
    assert checkpoints.restore() == saved_at * resume
    if not resume:
        train(model, optimizer, saved_at)
        checkpoints.save()
    train(model, optimizer, steps)
    return weights(model)


def tolerant(folder, resume):
    network = td.connect("ring", on_failure="continue")
    return with_checkpoints(folder, resume, Net(resume), network=network, traffic=1 / 8)


def auto(folder, resume):
    """The choice depends on the clock, and the checkpoint has it."""
    return with_checkpoints(folder, resume, Net(resume), 30, 90, traffic="auto")


def asynchronous(folder, resume):
    """No steps repeat, so this gives the saved state, and the mean that mixing keeps."""
    optimizer = td.Decentralized(
        inner := adamw(model := Net(resume)), model=model, asynchronous=True, compressor=td.Int8()
    )
    checkpoints = td.Checkpoints(folder, optimizer)
    if resume:
        checkpoints.restore()
    else:
        train(model, optimizer, SAVED_AT + int(os.environ["RANK"]))
        checkpoints.save()
    saved = [weights(model), *(state["exp_avg"].flatten() for state in inner.state.values())]
    optimizer.zero_grad()
    for _ in range(5):
        optimizer.step()
    with optimizer.averaged():
        return torch.cat([*saved, weights(model), torch.tensor([optimizer.steps])])


def fsdp2(folder, resume):
    from torch.distributed.fsdp import fully_shard

    dist.init_process_group("gloo")
    mesh = dist.init_device_mesh("cpu", (2, 2), mesh_dim_names=("host", "shard"))
    model = fully_shard(Net(resume), mesh=mesh["shard"])
    network = td.connect(group=mesh["host"])
    return with_checkpoints(folder, resume, model, network=network, **STREAMING)


def distributed_checkpoint(folder, resume):
    optimizer = td.Decentralized(adamw(model := Net(resume)), model=model, **STREAMING)
    if resume:
        dcp.load({"model": model, "optimizer": optimizer}, checkpoint_id=folder)
        assert optimizer.steps == SAVED_AT
    else:
        train(model, optimizer, SAVED_AT)
        dcp.save({"model": model, "optimizer": optimizer}, checkpoint_id=folder)
    train(model, optimizer, STEPS)
    return weights(model)


def accelerate(folder, resume):
    from torchdec.integrations.accelerate import DecentralizedAccelerator

    accelerator, model = DecentralizedAccelerator(cpu=True, traffic=1 / 8), Net(resume)
    model, optimizer = accelerator.prepare(model, adamw(model))
    if resume:
        accelerator.load_state(folder)
        assert optimizer.steps == SAVED_AT
    else:
        train(model, optimizer, SAVED_AT)
        accelerator.save_state(folder)
    train(model, optimizer, STEPS)
    return weights(model)


def transformers(folder, resume):
    from transformers import TrainingArguments

    from torchdec.integrations.transformers import DecentralizedTrainer

    arguments = TrainingArguments(
        str(folder),
        use_cpu=True,
        per_device_train_batch_size=2,
        learning_rate=0.02,
        num_train_epochs=2,
        save_steps=SAVED_AT + 1,
        disable_tqdm=True,
    )
    trainer = DecentralizedTrainer(Net(resume), arguments, train_dataset=examples(), **STREAMING)
    trainer.train(resume_from_checkpoint=f"{folder}/checkpoint-{SAVED_AT + 1}" if resume else None)
    return weights(trainer.model)


def lightning(folder, resume):
    from lightning import LightningModule, Trainer
    from lightning.pytorch.callbacks import ModelCheckpoint

    from torchdec.integrations.lightning import DecentralizedStrategy

    class Module(LightningModule):
        def __init__(self):
            super().__init__()
            self.net = Net(resume)

        def training_step(self, batch):
            return self.net(**batch)["loss"]

        def configure_optimizers(self):
            return adamw(self)

    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    saving = ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
    saving.dirpath = str(folder)  # It would put an absolute path in the file.
    trainer = Trainer(
        accelerator="cpu",
        devices=2,
        strategy=DecentralizedStrategy(traffic=1 / 8),
        max_epochs=2,
        callbacks=[saving],
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    loader = torch.utils.data.DataLoader(examples(), 2)
    trainer.fit(module := Module(), loader, ckpt_path=f"{folder}/epoch=0.ckpt" if resume else None)
    return weights(module)


# Each job's number of ranks.
JOBS = {tolerant: 3, auto: 2, asynchronous: 3, fsdp2: 4, distributed_checkpoint: 2}
FRAMEWORKS = {accelerate: 2, transformers: 2, lightning: 2}


def on_a_rank(rank, job, parent, resume):
    os.chdir(parent)
    return job("run", resume)

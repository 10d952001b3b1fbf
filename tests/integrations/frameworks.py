"""What the frameworks' scenarios share: a tiny model, its data, and a plain loop."""

import os
import warnings
from contextlib import contextmanager
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn

import torchdec

LR, CLIP = 0.05, 0.5
# 22 examples, in batches of 2 on two ranks: three steps of two batches, the last of them short.
EXAMPLES, BATCH, ACCUMULATED = 22, 2, 2
EVERY_2_STEPS = {"consensus": torchdec.TreeAverage(), "local_steps": 2, "delay": 0}


class Net(nn.Module):
    def __init__(self, dropout=0.0, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.layers = nn.Sequential(nn.Linear(8, 256), nn.Dropout(dropout), nn.Linear(256, 1))
        self.register_buffer("running_mean", torch.zeros(8))

    def forward(self, x, labels):
        if self.training:
            self.running_mean.lerp_(x.mean(0), 0.5)
        return {"loss": (self.layers(x) - labels).square().mean()}


def examples(count=EXAMPLES):
    rows = torch.randn(count, 9, generator=torch.Generator().manual_seed(1))
    return [{"x": row[:8], "labels": row[8:]} for row in rows]


def adamw(model):
    return torch.optim.AdamW(model.parameters(), LR, weight_decay=0.0)


def decay(optimizer):
    return torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 0.9**step)


def weights(model_or_state):
    state = getattr(model_or_state, "state_dict", lambda: model_or_state)()
    return torch.cat([state[key].flatten() for key in sorted(state)])


def rank_and_size():
    return int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))


def on_all_ranks(value):
    values = [value] * rank_and_size()[1]
    if dist.is_initialized():
        dist.all_gather_object(values, value)
    return values


def assert_same_on_all_ranks(tensor):
    assert all(torch.equal(tensor, other) for other in on_all_ranks(tensor))


def disks(folder):
    """A folder that the ranks share, and one of this rank's own."""
    return folder / "shared", folder / f"disk{rank_and_size()[0]}"


class Trace:
    """The batches of each step, and after it the weights, the bytes written and the collectives."""

    def __init__(self):
        self.batches, self.weights, self.bytes, self.collectives = [[]], [], [], []

    def watch(self, model):
        def note(module, args, kwargs):
            if module.training:
                self.batches[-1].append({key: kwargs[key] for key in ("x", "labels")})

        model.register_forward_pre_hook(note, with_kwargs=True)
        return model

    def after_step(self, model):
        self.batches.append([])
        self.weights.append(weights(model))
        # The kernel counts what all of this process's threads write to its sockets.
        self.bytes.append(int(Path("/proc/self/io").read_text().split()[3]))
        group = dist.group.WORLD
        self.collectives.append(group._get_sequence_number_for_group() if group else 0)


def plain_loop(batches, divisor=None, dtype=None, scaler=None, clip=True, **options):
    """Returns its trace, and the mean model after each step."""
    runs = []
    for averaging in (False, True):
        model, trace, means = Net(), Trace(), []
        optimizer = torchdec.Decentralized(adamw(model), model=model, **options)
        scheduler = decay(optimizer)
        amp = torch.amp.GradScaler("cpu", **scaler or {"enabled": False})
        for step in filter(None, batches):
            optimizer.zero_grad()
            for batch in step:
                with torch.autocast("cpu", dtype, enabled=dtype is not None):
                    loss = model(**batch)["loss"]
                amp.scale(loss / (divisor or len(step))).backward()
            amp.unscale_(optimizer)
            if clip:
                nn.utils.clip_grad_norm_(model.parameters(), CLIP)
            amp.step(optimizer)
            amp.update()
            scheduler.step()
            trace.after_step(model)
            if averaging:
                with optimizer.averaged():
                    means.append(weights(model))
        with optimizer.averaged():
            runs.append((trace, means))
    return runs[0][0], runs[1][1]


def assert_same_steps(trace, plain):
    assert len(trace.weights) == len(plain.weights) > 2
    for ours, theirs in zip(trace.weights, plain.weights, strict=True):
        assert torch.equal(ours, theirs)


def assert_same_traffic(trace, plain):
    """Within one epoch. A message may be written on either side of a step's end."""
    assert len(set(trace.collectives)) == 1
    ours, theirs = (run.bytes[-1] - run.bytes[0] for run in (trace, plain))
    assert theirs > 4 * len(plain.weights[0]) * (len(plain.bytes) - 2)
    assert 0.85 < ours / theirs < 1.15


def loss_of(vector, data):
    model = Net().eval()
    state = model.state_dict()
    parts = vector.split([state[key].numel() for key in sorted(state)])
    model.load_state_dict(
        {k: p.view_as(state[k]) for k, p in zip(sorted(state), parts, strict=True)}
    )
    return model(**torch.utils.data.default_collate(data))["loss"].item()


@contextmanager
def our_warnings():
    """Gives a list, which has their texts after the block."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield texts
    ours = (w for w in caught if "/site-packages/" not in w.filename and w.category is UserWarning)
    texts += [str(warning.message) for warning in ours]


class KilledError(Exception):
    pass

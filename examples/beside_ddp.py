"""Train one net on scikit-learn's digits twice, under DDP and under `traffic=`, and count bytes.

torchrun --standalone --nproc-per-node 4 examples/beside_ddp.py
"""

import argparse

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from tqdm import trange

import torchdec

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--steps", type=int, default=300)
steps = parser.parse_args().steps

dist.init_process_group("gloo")
rank, size = dist.get_rank(), dist.get_world_size()

# Every fifth image is held out. Each rank gets its own share of the rest.
images, labels = map(torch.tensor, load_digits(return_X_y=True))
images, held_out = images.float() / 16, torch.arange(len(labels)) % 5 == 0
x, y = images[~held_out][rank::size], labels[~held_out][rank::size]


def make_model() -> tuple[nn.Module, torch.optim.Optimizer]:
    torch.manual_seed(rank)
    model = nn.Sequential(nn.Linear(64, 512), nn.ReLU(), nn.Linear(512, 10))
    return model, torch.optim.AdamW(model.parameters(), lr=3e-3)


def train(name: str, model: nn.Module, optimizer: torch.optim.Optimizer) -> None:
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in trange(steps, desc=name, disable=rank != 0, leave=False):
        batch = torch.randint(len(x), (32,))
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x[batch]), y[batch]).backward()
        optimizer.step()
        scheduler.step()


def show(name: str, model: nn.Module, sent: float) -> None:
    right = model(images[held_out]).argmax(dim=1) == labels[held_out]
    if rank == 0:
        print(f"{name:<13} accuracy {right.float().mean():.1%}, a rank sent {sent / 1e6:.1f} MB")


def count_bytes(sizes: list[float], bucket: dist.GradBucket) -> torch.futures.Future[Tensor]:
    """An all-reduce sends each rank's share of the gradient twice."""
    sizes.append(2 * bucket.buffer().nbytes * (size - 1) / size)
    return allreduce_hook(dist.group.WORLD, bucket)


model, adamw = make_model()
ddp, sizes = nn.parallel.DistributedDataParallel(model), list[float]()
ddp.register_comm_hook(sizes, count_bytes)
train("DDP", ddp, adamw)
show("DDP", model, sum(sizes))

model, adamw = make_model()
optimizer = torchdec.Decentralized(adamw, model=model, traffic=1 / 50)
train("torchdec", model, optimizer)
with optimizer.averaged():
    show("traffic=1/50", model, optimizer.network.stats.bytes_sent)

"""A BatchNorm convolutional net under autocast, which outlives a killed rank.

torchrun --standalone --nproc-per-node 2 --max-restarts 1 examples/restarts.py --kill-at 130
"""

import argparse
import os
import signal
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from torch import nn

import torchdec

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--steps", type=int, default=300)
parser.add_argument("--kill-at", type=int, help="the step at which the last rank is killed, once")
parser.add_argument("--out", type=Path, default=Path("runs/restarts"))
args = parser.parse_args()

network = torchdec.connect("ring")
rank, device = network.nodes[0], network.device
images, labels = (torch.tensor(a, device=device) for a in load_digits(return_X_y=True))
images = images.float().view(-1, 1, 8, 8) / 16
held_out = torch.arange(len(labels), device=device) % 5 == 0
x, y = images[~held_out][rank :: network.size], labels[~held_out][rank :: network.size]


def convnet() -> nn.Module:
    blocks = [
        nn.Sequential(nn.Conv2d(a, b, 3, stride, 1, bias=False), nn.BatchNorm2d(b), nn.ReLU())
        for a, b, stride in ((1, 8, 1), (8, 16, 2))
    ]
    return nn.Sequential(*blocks, nn.Flatten(), nn.Linear(256, 10)).to(device)


torch.manual_seed(rank)
model = convnet()
optimizer = torchdec.DecentralizedSTM(model, lr=0.03, weight_decay=1e-4, network=network)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
checkpoints = torchdec.Checkpoints(args.out, optimizer, model=model, scheduler=scheduler)

start = checkpoints.restore()
if rank == 0:
    print(f"starting at step {start}", flush=True)
for step in range(start + 1, args.steps + 1):
    batch = torch.randint(len(x), (32,))
    optimizer.zero_grad()
    with torch.autocast(device.type, torch.bfloat16):
        loss = nn.functional.cross_entropy(model(x[batch]), y[batch])
    loss.backward()
    optimizer.step()
    scheduler.step()
    if step % 50 == 0:
        checkpoints.save()
    if rank == 0 and (step == 1 or step % 50 == 0):
        print(f"step {step}: loss {loss.item():.3f}", flush=True)
    first_attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT") == "0"
    if step == args.kill_at and rank == network.size - 1 and first_attempt:
        os.kill(os.getpid(), signal.SIGKILL)

own = nn.utils.parameters_to_vector(model.parameters()).detach()
with optimizer.averaged():
    mean = nn.utils.parameters_to_vector(model.parameters()).detach()
    if rank == 0:
        args.out.mkdir(parents=True, exist_ok=True)
        torch.save(model.state_dict(), args.out / "model.pt")

if rank == 0:
    plain = convnet().eval()
    plain.load_state_dict(torch.load(args.out / "model.pt"))
    accuracy = (plain(images[held_out]).argmax(dim=1) == labels[held_out]).float().mean()
    print(f"distance from the mean model: {(own - mean).norm() / mean.norm():.1e} of its norm")
    print(f"{args.out / 'model.pt'} has accuracy {accuracy:.1%}")

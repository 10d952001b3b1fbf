"""Train a small net on scikit-learn's digits, with each rank talking only to its neighbours.

torchrun --standalone --nproc-per-node 4 examples/digits.py
"""

import argparse

import torch
from sklearn.datasets import load_digits
from torch import nn
from tqdm import trange

import torchdec

parser = argparse.ArgumentParser(description="Train a small net on scikit-learn's digits.")
parser.add_argument("--topology", default="ring")
parser.add_argument("--steps", type=int, default=600)
args = parser.parse_args()

network = torchdec.connect(args.topology)
rank = network.nodes[0]

# Every fifth image is held out. Each node gets its own share of the rest.
images, labels = (torch.tensor(a, device=network.device) for a in load_digits(return_X_y=True))
images = images.float() / 16
held_out = torch.arange(len(labels), device=network.device) % 5 == 0
x, y = images[~held_out][rank :: network.size], labels[~held_out][rank :: network.size]

torch.manual_seed(rank)
model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10)).to(network.device)
optimizer = torchdec.DecentralizedSTM(model, lr=0.1, weight_decay=1e-4, network=network)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)

progress = trange(args.steps, desc="training", disable=rank != 0)
for _ in progress:
    batch = torch.randint(len(x), (32,))
    optimizer.zero_grad()
    loss = nn.functional.cross_entropy(model(x[batch]), y[batch])
    loss.backward()
    optimizer.step()
    scheduler.step()
    progress.set_postfix(loss=f"{loss.item():.3f}", refresh=False)


@torch.no_grad()
def accuracy() -> float:
    return (model(images[held_out]).argmax(dim=1) == labels[held_out]).float().mean().item()


weights = network.topology.mixing_matrix
met = sum(weights(r)[rank] for r in range(network.topology.period)).nonzero().flatten().tolist()
print(
    f"node {rank}: accuracy {accuracy():.1%} from {len(x)} images, "
    f"sent {network.stats.bytes_sent:,} bytes to nodes {[i for i in met if i != rank]}\n",
    end="",
    flush=True,
)
with optimizer.averaged():
    if rank == 0:
        print(f"averaged model: accuracy {accuracy():.1%}")

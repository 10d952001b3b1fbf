"""Train on scikit-learn's digits with DP-SGD at every site, through Opacus.

pip install opacus
torchrun --standalone --nproc-per-node 3 examples/differential_privacy.py --method traffic
"""

import argparse

import torch
from opacus import PrivacyEngine
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchdec

METHODS = {
    "local-steps": {"local_steps": 5},
    "traffic": {"traffic": 1 / 10},
    "tracking": {"tracking": True},
}
DELTA = 1e-4

parser = argparse.ArgumentParser(description="Train with differential privacy at every site.")
parser.add_argument("--method", choices=METHODS, default="local-steps")
parser.add_argument("--epochs", type=int, default=10)
args = parser.parse_args()

network = torchdec.connect("complete", device="cpu")
images, labels = map(torch.tensor, load_digits(return_X_y=True))
images, held_out = images.float() / 8 - 0.6, torch.arange(len(labels)) % 5 == 0
own = (each[~held_out][network.rank :: network.world_size] for each in (images, labels))
loader = DataLoader(TensorDataset(*own), batch_size=64)

# No other site may know the noise, so the seed is not the job's. In production, use secure_mode.
torch.seed()
model = nn.Linear(64, 10)
sgd = torch.optim.SGD(model.parameters(), lr=0.3, momentum=0.5)
decentralized = torchdec.Decentralized(sgd, network=network, model=model, **METHODS[args.method])

# Opacus goes around the decentralized optimizer, which so sees only clipped, noisy gradients.
engine = PrivacyEngine(accountant="rdp")
private_model, optimizer, loader = engine.make_private(
    module=model, optimizer=decentralized, data_loader=loader, noise_multiplier=1.5, max_grad_norm=1
)

for _ in range(args.epochs):
    for x, y in loader:
        optimizer.zero_grad()
        nn.functional.cross_entropy(private_model(x), y).backward()
        optimizer.step()

with decentralized.averaged(), torch.no_grad():
    accuracy = (model(images[held_out]).argmax(dim=1) == labels[held_out]).float().mean()
epsilon = engine.get_epsilon(DELTA)
print(f"site {network.rank}: accuracy {accuracy:.1%} at epsilon {epsilon:.2f}, delta {DELTA:g}")

"""Logistic regression with known constants, on a simulated ring whose nodes see different classes.

python examples/logistic_regression.py
"""

import torch
from sklearn.datasets import load_breast_cancer
from torch import nn

import torchdec

NODES, MU, STEPS = 8, 1e-2, 400

# Sorting by label leaves all but one node with a single class.
features, labels = (torch.tensor(a).float() for a in load_breast_cancer(return_X_y=True))
features = (features - features.mean(dim=0)) / features.std(dim=0)
order = labels.argsort(stable=True)[: len(labels) // NODES * NODES].view(NODES, -1)
x, y = features[order], labels[order][:, :, None]

model = nn.Linear(features.shape[1], 1)
nn.init.zeros_(model.weight)
nn.init.zeros_(model.bias)
loss_fn = nn.BCEWithLogitsLoss()
L = [torchdec.estimate_L(model, loss_fn, shard) + MU for shard in zip(x, y, strict=True)]

network = torchdec.simulate("ring", NODES)
models = network.replicate(model)
optimizer = torchdec.DecentralizedSTM(models, L=L, mu=MU, weight_decay=MU, network=network)

for step in range(1, STEPS + 1):
    optimizer.zero_grad()
    (NODES * loss_fn(models(x), y)).backward()  # the sum of the nodes' losses
    optimizer.step()
    if step % 50 == 0:
        with optimizer.solution(), torch.no_grad():
            loss = loss_fn(models(x), y)
            spread = (models.weight - models.weight.mean(dim=0)).abs().max()
        print(f"step {step:3}: loss {loss:.6f}, the nodes differ by at most {spread:.1e}")

with optimizer.averaged(), torch.no_grad():
    accuracy = ((models(x) > 0) == y).float().mean()
print(f"training accuracy {accuracy:.1%} after {network.stats.rounds} rounds")

"""The recipes' nets, and applying a model to examples."""

import math

import torch
import torch.nn.functional as F
from scipy.sparse import csr_matrix, issparse
from torch import Tensor, nn

from common import sparse


def mlp(features: int, classes: int) -> nn.Module:
    hidden = nn.Linear(features, 128), nn.ReLU(), nn.Linear(128, 64), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(64, classes))


def convnet(features: int, classes: int, image: tuple[int, ...] | None) -> nn.Module:
    image = image or (math.isqrt(features),) * 2
    if len(image) != 2 or math.prod(image) != features:
        raise ValueError(
            f"a convolutional net needs grey images, and {features} features are no square. "
            "Use --model mlp."
        )
    layers = [nn.Unflatten(1, (1, *image))]
    for before, after in ((1, 16), (16, 32)):
        layers += [nn.Conv2d(before, after, 3, stride=2, padding=1), nn.ReLU()]
    pixels = math.prod(math.ceil(side / 4) for side in image)
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(32 * pixels, classes))


def restore(
    state: dict[str, Tensor], features: int, classes: int, image: tuple[int, ...] | None
) -> nn.Module:
    """The model that has this `state_dict`. Its keys tell which one it is."""
    if "weight" in state:
        model = nn.Linear(features, classes if classes > 2 else 1)
    else:
        model = mlp(features, classes) if "0.weight" in state else convnet(features, classes, image)
    model.load_state_dict(state)
    return model


@torch.no_grad()
def log_probabilities(model: nn.Module, x: Tensor | csr_matrix) -> Tensor:
    """`[examples, classes]`, in float64 on the CPU. A single logit is the second class's."""
    if issparse(x):
        logits = sparse.linear(model, [x])[0].cpu()
    else:
        device = next(model.parameters()).device
        logits = torch.cat([model(rows.to(device)).cpu() for rows in x.split(1024)])
    return F.pad(logits, (int(logits.shape[1] == 1), 0)).double().log_softmax(dim=1)

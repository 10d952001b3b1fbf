"""The barycenter of 40 images of the digit 2, one on each node of a random graph.

python recipes/image_barycenter.py
"""

import math

import torch
import torch.nn.functional as F
from common import plots, transport
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor

import torchdec

SAMPLES = BATCH = 100


def twos(count: int, size: int) -> Tensor:
    """scikit-learn's 2s, enlarged and each moved and scaled a little, with a mass of 1."""
    digits = load_digits()
    small = torch.tensor(digits.images[digits.target == 2][:count, None])
    zoom = 1.2 + 0.3 * torch.rand(len(small), 1, 1)
    affine = torch.cat([zoom * torch.eye(2), 0.4 * torch.rand(len(small), 2, 1) - 0.2], dim=2)
    grid = F.affine_grid(affine.double(), [len(small), 1, size, size], align_corners=False)
    images = (F.grid_sample(small, grid, "bicubic", align_corners=False)[:, 0] - 7).clamp(min=0)
    return images / images.sum(dim=(1, 2), keepdim=True)


def sheet(images: Tensor) -> Tensor:
    """Images side by side, ten in a row."""
    images = images / images.amax(dim=(1, 2), keepdim=True)
    padded = F.pad(images, (0, 0, 0, 0, 0, -len(images) % 10))
    return torch.cat([torch.cat(list(row), dim=1) for row in padded.split(10)])


def main() -> None:
    parser = plots.parser(__doc__, "image_barycenter")
    parser.add_argument("--nodes", type=int, default=40, help="one image each, up to 177")
    parser.add_argument("--size", type=int, default=100, help="pixels on a side")
    parser.add_argument("--reg", type=float, default=2e-3, help="the entropy's weight")
    parser.add_argument("--steps", type=int, default=2000, help="rounds with PPS; a fifth without")
    args = parser.parse_args()
    torch.manual_seed(0)
    images = twos(args.nodes, args.size)
    axis = torch.linspace(0, 1, args.size, dtype=torch.float64)
    kernel = (-((axis[:, None] - axis) ** 2) / args.reg).exp()
    truth = transport.centralized(images, lambda x: kernel @ x @ kernel, steps=200)

    figure = Figure((12, 8), dpi=100, layout="constrained")
    layout = [["inputs"] * 3 + ["outputs"] * 3, ["truth"] * 2 + ["rounds"] * 2 + ["bits"] * 2]
    axes = figure.subplot_mosaic(layout, height_ratios=[1, 1.3])
    panels, bits = [axes["rounds"], axes["bits"]], []
    wires = {"unquantized": None, f"PPS, M = {SAMPLES}": torchdec.PPS(SAMPLES, simplex=True)}
    for name, wire in wires.items():
        steps = args.steps if wire else math.ceil(args.steps / 5)
        options = {"steps": steps, "batch": BATCH, "compressor": wire}
        result, curve = transport.traced(images, None, args.reg, truth, "erdos-renyi", **options)
        curve.draw(panels, name, "worst node's L1 error")
        bits.append(curve.points[-1][1] / steps)
    curve.draw_rate(axes["rounds"], 0.5, "the paper's rate, 1/√rounds")
    print(f"PPS sent {math.floor(bits[0] / bits[1])} times fewer bytes a round than float32")

    pictures = {
        "inputs": ("each node's image", sheet(images)),
        "outputs": ("each node's barycenter, with PPS", sheet(result)),
        "truth": ("centralized barycenter", truth),
    }
    for name, (title, picture) in pictures.items():
        axes[name].imshow(picture, cmap="gray_r")
        axes[name].set(title=title, xticks=[], yticks=[])
    axes["rounds"].legend(fontsize=7, loc="lower left")
    plots.save_all(args, plot=figure)


if __name__ == "__main__":
    main()

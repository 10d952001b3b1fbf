"""The worst node's L1 distance from POT's barycenter, for ten Gaussians on a ring.

python benchmarks/barycenters.py
"""

import ot
import report
import torch

import torchdec

NODES, BINS, REG = 10, 100, 0.1
# Each setting's options, and the distance that it must stay under.
SETTINGS = {
    "exact": ({"steps": 5000}, 0.01),
    "batch 10, PPS(10)": ({"steps": 10_000, "batch": 10, "compressor": torchdec.PPS(10)}, 0.1),
}


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    bins = torch.linspace(-5, 5, BINS, dtype=torch.float64)
    means, widths = 6 * torch.rand(NODES, 1) - 3, 0.3 + 0.7 * torch.rand(NODES, 1)
    histograms = (-(((bins - means) / widths) ** 2) / 2).softmax(dim=1)
    cost = (bins[:, None] - bins) ** 2
    peer = ot.bregman.barycenter(histograms.T, cost, REG, numItermax=10_000, stopThr=1e-7)
    targets = {}
    for name, (options, limit) in SETTINGS.items():
        ours = torchdec.barycenter(histograms, cost, REG, network="ring", **options)
        distance = (ours - peer).abs().sum(dim=1).max().item()
        targets[f"{name}: {distance:.4f} from POT, for {limit}"] = distance < limit
    report.verdict(targets)


if __name__ == "__main__":
    main()

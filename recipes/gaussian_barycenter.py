"""The barycenter of ten Gaussians on several graphs, sending one index a round.

python recipes/gaussian_barycenter.py
"""

import torch
from common import plots, transport

import torchdec

NODES, BINS, REG, BATCH = 10, 100, 0.1, 10


def main() -> None:
    parser = plots.parser(__doc__, "gaussian_barycenter")
    parser.add_argument("--topologies", nargs="+", default=["ring", "star", "complete"])
    parser.add_argument("--steps", type=int, default=4000, help="rounds for each run")
    args = parser.parse_args()
    torch.manual_seed(0)
    bins = torch.linspace(-5, 5, BINS, dtype=torch.float64)
    means, widths = 6 * torch.rand(NODES, 1) - 3, 0.3 + 0.6 * torch.rand(NODES, 1)
    histograms = (-(((bins - means) / widths) ** 2) / 2).softmax(dim=1)
    cost = (bins[:, None] - bins) ** 2
    kernel = (-cost / REG).exp()
    truth = transport.centralized(histograms, lambda x: x @ kernel, steps=2000)

    figure, (picture, *panels) = plots.subplots(3)
    wires = {"PPS, M = 1": torchdec.PPS(samples=1, simplex=True), "unquantized": None}
    for colour, topology in enumerate(args.topologies):
        for name, wire in wires.items():
            options = {"steps": args.steps, "batch": BATCH, "compressor": wire}
            result, curve = transport.traced(histograms, cost, REG, truth, topology, **options)
            style = {"color": f"C{colour}", "linestyle": "-" if wire else "--"}
            curve.draw(panels, f"{topology}, {name}", "worst node's L1 error", **style)
            if wire and not colour:
                lines = picture.plot(bins, result.T, color="C0", linewidth=0.8)
                lines[0].set_label(f"every node ({topology}, PPS)")
                first = curve
    first.draw_rate(panels[0], 0.5, "the paper's rate, 1/√rounds")
    picture.plot(bins, histograms.T, color="0.8", zorder=0)[0].set_label("the nodes' Gaussians")
    picture.plot(bins, truth, "k:", label="centralized")
    picture.margins(y=0.3)
    picture.set(ylim=(0, None), xlabel="position", ylabel="mass")
    picture.legend(fontsize=8)
    panels[0].legend(fontsize=8)
    plots.save_all(args, plot=figure)


if __name__ == "__main__":
    main()

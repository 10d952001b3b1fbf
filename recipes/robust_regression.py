"""Robust regression as a saddle point: on each node, an adversary reweights the examples.

python recipes/robust_regression.py

Node i has Σ_j p_j (x_j · w − y_j)²/2 − (PRICE/2)‖p − 1/n‖². All nodes share w, which minimises.
Each has its own p in the simplex, which maximises, and so the fit must also serve the rare
examples.
"""

import torch
from common import plots
from torch import Tensor
from tqdm import trange

import torchdec

NODES, EXAMPLES, PRICE = 8, 30, 3.0


def main() -> None:
    parser = plots.parser(__doc__, "robust_regression")
    parser.add_argument("--topology", default="ring", help="any graph of eight nodes")
    parser.add_argument("--steps", type=int, default=600, help="for each run")
    args = parser.parse_args()
    torch.manual_seed(0)
    # Each node sees its own stretch of the line, and a tenth of its examples lie on another line.
    inputs = torch.linspace(-1.5, 1.5, NODES * EXAMPLES, dtype=torch.float64).view(NODES, -1)
    rare = torch.arange(EXAMPLES) % 10 == 5
    y = torch.where(rare, 0.8 - 0.3 * inputs, 0.5 * inputs) + 0.08 * torch.randn_like(inputs)
    x = torch.stack([inputs, torch.ones_like(inputs)], dim=2)

    def losses(w: Tensor) -> Tensor:
        return ((x * w[:, None]).sum(dim=2) - y) ** 2 / 2

    def game(w: Tensor, p: Tensor) -> Tensor:
        return (p * losses(w)).sum() - PRICE / 2 * (p - 1 / EXAMPLES).square().sum()

    # The adversary's best reply has a closed form, which gives the solution to compare with.
    truth = torch.zeros(1, 2, dtype=torch.float64, requires_grad=True)
    for _ in range(2000):
        reply = torchdec.Simplex()(1 / EXAMPLES + losses(truth.detach()) / PRICE, 0)
        truth.data -= 0.1 * torch.autograd.grad(game(truth, reply) / NODES, truth)[0]
    truth = truth.detach()

    figure, (picture, *panels) = plots.subplots(3)
    hooks = {"the paper's method, Gossip(1)": torchdec.Gossip(), "Exact": torchdec.Exact()}
    for name, consensus in hooks.items():
        network = torchdec.simulate(args.topology, NODES)
        w = torch.zeros(NODES, 2, dtype=torch.float64, requires_grad=True)
        p = torch.full_like(y, 1 / EXAMPLES, requires_grad=True)
        adversary = {"params": [p], "maximize": True, "local": True, "prox": torchdec.Simplex()}
        optimizer = torchdec.Extragradient(
            [{"params": [w]}, adversary], lr=0.05, network=network, consensus=consensus
        )
        curve = plots.Curve(network)
        for _ in trange(args.steps, desc=name, leave=False):
            optimizer.step(lambda w=w, p=p: game(w, p).backward())
            curve.add((w.detach() - truth).norm(dim=1).max())
        curve.draw(panels, name, "worst node's distance from the solution")

    plain = torch.linalg.lstsq(x.flatten(0, 1), y.flatten()).solution
    picture.scatter(
        inputs, y, s=4 + 200 * p.detach(), color="0.6", label="examples, by final weight"
    )
    for name, fit in {"least squares": plain, "robust": w.detach()[0]}.items():
        picture.plot(
            inputs.flatten(), (x @ fit).flatten(), "k-" if name == "robust" else "k:", label=name
        )
        print(f"{name}: largest squared error {2 * losses(fit[None]).max():.2f}")
    picture.set(xlabel="input", ylabel="target")
    picture.legend(fontsize=8, loc="lower right")
    panels[0].legend()
    plots.save_all(args, plot=figure)


if __name__ == "__main__":
    main()

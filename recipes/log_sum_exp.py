"""Log-sum-exp losses, whose gradients lie in the simplex and travel as indices alone.

python recipes/log_sum_exp.py

Node i has f_i*(λ) = ln Σ_j b_ij exp(A_ij · λ), with rows A_ij that sum to 1. The nodes minimise
the sum over multipliers that add up to zero, which is the dual of an entropy-linear programme.
"""

import math

import torch
from common import plots
from torch import Tensor
from tqdm import trange

import torchdec

NODES, TERMS, DIMENSION = 8, 300, 200
# The two terms of the paper's bound, each beside the run that it governs.
RATES = {
    "unquantized": (2, "the paper's rate without noise, 1/rounds²", "--"),
    "PPS, M = 1": (0.5, "with a constant M, 1/√rounds", ":"),
}


def main() -> None:
    parser = plots.parser(__doc__, "log_sum_exp")
    parser.add_argument("--topology", default="ring", help="a fixed graph of eight nodes")
    parser.add_argument("--steps", type=int, default=2000, help="rounds for each run")
    args = parser.parse_args()
    torch.manual_seed(0)
    noise = torch.randn(NODES, TERMS, DIMENSION, dtype=torch.float64)
    A = (noise + 8 * torch.eye(DIMENSION)[torch.arange(TERMS) % DIMENSION]).softmax(dim=2)
    log_b = 1.5 * torch.randn(NODES, TERMS, dtype=torch.float64)

    def conjugate(multipliers: Tensor) -> Tensor:
        return ((A @ multipliers.double()[:, :, None])[:, :, 0] + log_b).logsumexp(dim=1).sum()

    free = torch.zeros(NODES, DIMENSION, dtype=torch.float64, requires_grad=True)
    solver = torch.optim.LBFGS([free], max_iter=1000, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        solver.zero_grad()
        (loss := conjugate(free - free.mean(dim=0))).backward()
        return loss

    solver.step(closure)
    best = (free - free.mean(dim=0)).detach()
    truth, bound = torch.func.grad(conjugate)(best), best.norm(dim=1).max().item()
    # The Hessian is the covariance of the rows, so at most half the largest squared row.
    mu = 2 / A.square().sum(dim=2).max().item()

    growing = torchdec.BatchSchedule.pasechnyuk(
        sigma=0, dimension=DIMENSION, l1_bound=1, steps=args.steps, eps=1, L=1, scale=2e-5
    )
    runs = {"unquantized": (None, None), "PPS, M = 1": (1, None), "PPS, M = 20": (20, None)}
    runs[f"PPS, M from 1 to {growing.samples[-1]}"] = 1, growing
    figure, panels = plots.subplots(2)
    for name, (samples, schedule) in runs.items():
        network = torchdec.simulate(args.topology, NODES)
        multipliers, curve = torch.zeros(NODES, DIMENSION, requires_grad=True), plots.Curve(network)
        optimizer = torchdec.QuantizedPrimalDual(
            [multipliers],
            mu,
            sigma=1 / math.sqrt(samples) if samples else 0,
            gradient_bound=bound,
            network=network,
            compressor=torchdec.PPS(samples, simplex=True) if samples else None,
            schedule=schedule,
        )
        for _ in trange(args.steps, desc=name, leave=False):
            optimizer.zero_grad()
            conjugate(multipliers).backward()
            optimizer.step()
            curve.add((optimizer.primal()[0] - truth).abs().sum(dim=1).max())
        curve.draw(panels, name, "worst node's L1 error")
        if name in RATES:
            curve.draw_rate(panels[0], *RATES[name])
    panels[0].legend(fontsize=8)
    plots.save_all(args, plot=figure)


if __name__ == "__main__":
    main()

"""The checks and warnings of the papers' methods, on seeded problems whose constants are right.

python benchmarks/checks.py

None may fire. With an `L` that is far too small, or a `mu` far too large, each run must raise.
"""

import argparse
import random
import warnings
from collections import Counter
from functools import partial

import report
import torch
from torch import Tensor
from tqdm import trange

import torchdec as td

GRAPHS = "path", "ring", "star", "complete"
DUAL = "DualSTM", "PDSTM", "OGMG", "ROGMG", "QuantizedPrimalDual"
PRIMAL = "Exact", "Gossip", "mean_constants", "noisy", "constraint"
NONSMOOTH = "MSPD", "Sliding", "DRS"


def centres(draw: random.Random, nodes: int, dtype: torch.dtype) -> Tensor:
    """Of any scale. All nodes' differ, or one node's, or none."""
    rows = torch.randn(nodes, 2, dtype=dtype) * 10 ** draw.uniform(-4, 4)
    rows[draw.choice([0, 1, nodes]) :] = rows[-1].clone() * draw.choice([0, 1])
    return rows


def smooth(name: str, draw: random.Random, wrong: bool) -> None:
    """`f_i(x) = h_i ‖x − c_i‖² / 2`."""
    nodes, dtype = draw.choice([3, 8, 16]), draw.choice([torch.float32, torch.float64])
    c, h = centres(draw, nodes, dtype), 10 ** torch.rand(nodes, 1, dtype=dtype)
    c = torch.randn_like(c) if wrong else c
    x, low, high = torch.zeros_like(c, requires_grad=True), h.min().item(), h.max().item()
    plane = td.AffineConstraint([[1, 1]], [draw.choice([0, 1])]) if name == "constraint" else None
    network = td.simulate(draw.choice(GRAPHS), nodes, constraint=plane)
    L = low / 10 if wrong else high * 10 ** draw.uniform(0, 2)
    mu = 10 * high if wrong else low / 10 ** draw.uniform(0, 3)
    primal = partial(td.DecentralizedSTM, mu=0 if wrong else draw.choice([0, mu]))
    bound = 2 * float((h * (c - (h * c).sum(dim=0) / h.sum())).norm(dim=1).max()) + 1e-9
    # It could hold a run with wrong constants at zero, where that does not diverge.
    prox = None if wrong else td.L1(0.1)
    make = {
        "DualSTM": partial(td.DualSTM, L=max(L, mu), mu=mu),
        "ROGMG": partial(td.ROGMG, L=max(L, mu), mu=mu),
        "PDSTM": partial(td.PDSTM, mu=mu),
        "OGMG": partial(td.OGMG, mu=mu, steps=300),
        "QuantizedPrimalDual": partial(
            td.QuantizedPrimalDual, mu=mu, sigma=0, gradient_bound=bound
        ),
        "Gossip": partial(primal, L=L, consensus=td.Gossip(accuracy=1e-3)),
        "mean_constants": partial(
            primal, L=(h * L / high).flatten().tolist(), mu=0, mean_constants=True
        ),
        "constraint": partial(primal, L=L, penalty=td.QuadraticPenalty(1e3), prox=prox),
    }.get(name, partial(primal, L=L))
    optimizer = make([x], network=network)
    for _ in range(300 if name in DUAL else 45):
        x.grad = c + x.detach() / h if name in DUAL else h * (x.detach() - c)
        if name == "noisy":  # As of a batch, the noise grows with the gradient.
            x.grad *= 1 + torch.randn_like(c) / 2
        optimizer.step()


def nonsmooth(name: str, draw: random.Random) -> None:
    """`f_i(x) = s |x − c_i|`, with the median within the radius."""
    nodes, sigma, slope = draw.choice([1, 3]), draw.choice([0, 0.5]), 10 ** draw.uniform(-1, 0)
    c, x = 2 * torch.rand(nodes, 1) - 1, torch.zeros(nodes, 1, requires_grad=True)
    network, eps = td.simulate("complete", nodes), draw.uniform(0.25, 0.5)
    optimizer = getattr(td, name)([x], 1.0, 1.0, eps, network=network, sigma=sigma)

    def closure() -> None:
        x.grad = slope * (x.detach() - c).sign() + sigma * torch.randn_like(c)

    while not optimizer.done:
        optimizer.step(closure)


def alarm(name: str, seed: int, wrong: bool) -> str | None:
    torch.manual_seed(seed)
    draw = random.Random(seed)
    try:
        nonsmooth(name, draw) if name in NONSMOOTH else smooth(name, draw, wrong)
    except (RuntimeError, Warning) as error:
        return str(error)
    return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", type=int, default=2000)
    names, runs, alarms = (*DUAL, *PRIMAL, *NONSMOOTH), Counter[bool](), Counter[bool]()
    torch.set_num_threads(1)
    warnings.simplefilter("error")
    for seed in trange(parser.parse_args().problems, leave=False):
        name = names[seed % len(names)]
        for wrong in [False] + [True] * (name not in NONSMOOTH and seed % 4 == 0):
            runs[wrong] += 1
            alarms[wrong] += (words := alarm(name, seed, wrong)) is not None
            if (words is not None) != wrong:
                print(f"{name}, seed {seed}: {words or 'wrong constants passed'}", flush=True)
    report.verdict(
        {
            f"{alarms[False]} of {runs[False]} correct runs were stopped or warned": not alarms[
                False
            ],
            f"{alarms[True]} of {runs[True]} wrong ones were stopped": alarms[True] == runs[True],
        }
    )


if __name__ == "__main__":
    main()

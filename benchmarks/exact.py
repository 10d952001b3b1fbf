"""`Exact` on many graphs, losses and proximal terms, beside the centralized method.

python benchmarks/exact.py
"""

import itertools
import math
import statistics
import warnings
from typing import Any, NamedTuple

import networkx as nx
import report
import torch
from torch import Tensor
from tqdm import tqdm

import torchdec

NODES, WIDTH, ERROR, MOST_STEPS = 8, 8, 1e-5, 6000
GRAPHS: dict[str, Any] = {
    **{name: name for name in ("ring", "path", "star", "hypercube", "one-peer")},
    "changing random": lambda round: nx.gnp_random_graph(NODES, 0.25, seed=round),
    "star, then complete": [nx.star_graph(NODES - 1)] * 500 + [nx.complete_graph(NODES)] * 500,
}
PROXES = [None, torchdec.L1(0.02), torchdec.Box(-0.3, 0.3)]


class Quadratic(NamedTuple):
    """Node `i` has `(x − target_i)ᵀ H_i (x − target_i) / 2`."""

    H: Tensor
    targets: Tensor

    @classmethod
    def draw(cls, condition: float) -> "Quadratic":
        """The nodes' curvatures differ in their directions, and are flat in common ones."""
        values = torch.logspace(0, -math.log10(condition), WIDTH, dtype=torch.float64)
        bases = torch.linalg.qr(torch.randn(NODES, WIDTH, WIDTH, dtype=torch.float64)).Q
        own = values.sqrt()[:, None] * (bases * values @ bases.mT) * values.sqrt()
        return cls((values.diag() + own) / 2, torch.randn(NODES, WIDTH, 1, dtype=torch.float64))

    def answers(self, graph: Any, **options: Any) -> Any:
        """Yields the optimizer and the nodes' answers after each step."""
        spectra, x = torch.linalg.eigvalsh(self.H), self.targets[..., 0].mul(0).requires_grad_()
        constants = {"L": spectra[:, -1], "mu": spectra[:, 0].clamp(min=0)} | options
        optimizer = torchdec.DecentralizedSTM(
            [x], network=torchdec.simulate(graph, NODES), **constants
        )
        while True:
            x.grad = (self.H @ (x.detach()[..., None] - self.targets))[..., 0]
            optimizer.step()
            with optimizer.solution():
                answer = x.detach().clone()
            yield optimizer, answer

    def cost(self, solution: Tensor, graph: Any, **options: Any) -> tuple[float, int, int]:
        """The gradients and rounds until every node is near, and the guard's alarms."""
        for optimizer, x in self.answers(graph, **options):
            near = (x - solution).norm(dim=1).max() <= ERROR * solution.norm()
            if near or optimizer.steps == MOST_STEPS:
                break
        alarms = optimizer.memory.get("resonance", {}).get("alarms", 0)
        return optimizer.steps if near else math.inf, optimizer.network.stats.rounds, alarms

    def promised_steps(self) -> float:
        """What the centralized method's rate gives for a distance, not counting its constant."""
        spectra = torch.linalg.eigvalsh(self.H)
        return 2 * math.sqrt(spectra.max() / spectra.min()) * -math.log(ERROR)

    def solution(self, steps: int, **options: Any) -> Tensor:
        centralized = self.answers("complete", consensus=torchdec.Gossip(), **options)
        return next(itertools.islice(centralized, steps, None))[1][0]


def sweep() -> dict[str, bool]:
    ratios: dict[tuple[str, Any], list[float]] = {}
    conditions, alarms, longest = (10, 1e2, 1e4), 0, 0.0
    for condition, prox in tqdm(list(itertools.product(conditions, PROXES)), leave=False):
        problem = Quadratic.draw(condition)
        solution = problem.solution(round(30 * condition**0.5), prox=prox)
        central = problem.cost(solution, "complete", consensus=torchdec.Gossip(), prox=prox)[0]
        for name, graph in GRAPHS.items():
            steps, _, more = problem.cost(solution, graph, prox=prox)
            ratios.setdefault((name, prox), []).append(steps / central)
            alarms, longest = alarms + more, max(longest, steps / problem.promised_steps())
    rows = [[name, *(f"{max(ratios[name, prox]):.2f}" for prox in PROXES)] for name in GRAPHS]
    report.table(["the most gradients, over centralized", *PROXES], rows)
    each = [ratio for some in ratios.values() for ratio in some]
    figures = f"median {statistics.median(each):.2f}, at worst {max(each):.2f}"
    return {
        f"all {len(each)} runs converge: {figures}": max(each) < math.inf,
        f"the longest takes {longest:.2f} times 2√(L/μ) ln(1/error), for 1": longest <= 1,
        f"the guard acted {alarms} times in them, for 0": not alarms,
    }


def resonance() -> dict[str, bool]:
    """The mean loss is flat in a direction that swings in the changing graph's rhythm."""
    lines = torch.tensor([[(-1) ** i, 0.036] for i in range(NODES)], dtype=torch.float64)
    problem = Quadratic(lines[:, :, None] * lines[:, None], torch.randn(NODES, 2, 1).double())
    solution = torch.linalg.solve(problem.H.sum(0), (problem.H @ problem.targets).sum(0))[:, 0]
    answers = problem.answers(GRAPHS["star, then complete"], mu=0.0)
    errors = [float((x - solution).norm(dim=1).max()) for _, x in itertools.islice(answers, 14000)]
    peaks = [max(errors[end - 500 : end]) / errors[0] for end in range(2000, 14001, 2000)]
    report.table(["steps", *range(2000, 14001, 2000)], [["error", *(f"{p:.0e}" for p in peaks)]])
    return {"the resonant case ends with its least error": peaks[-1] == min(peaks)}


def mean_constants() -> dict[str, bool]:
    plain, scales = Quadratic.draw(30), torch.tensor([1.0] * (NODES - 1) + [200.0])
    problem = plain._replace(H=plain.H * scales.view(-1, 1, 1))
    solution, rows, gains = problem.solution(3000), [], []
    for name in ("ring", "star", "changing random"):
        worst = problem.cost(solution, GRAPHS[name])
        means = problem.cost(solution, GRAPHS[name], mean_constants=True)
        rows.append([name, *worst[:2], *means[:2]])
        gains.append(worst[0] / means[0])
    report.table(["one stiff node", "gradients", "rounds", "with the means", "rounds"], rows)
    return {f"the means take {min(gains):.1f} times fewer gradients, for 5": min(gains) >= 5}


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_num_threads(1)
    warnings.simplefilter("error")
    report.verdict(sweep() | resonance() | mean_constants())

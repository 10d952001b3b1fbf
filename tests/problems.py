"""Small problems with known answers, for the simulator and for processes alike."""

import networkx as nx
import numpy as np
import torch
from torch import nn

import torchdec


class Quadratic:
    """`f_i(x) = xᵀH_i x / 2 − b_iᵀx`. Each node has its own Hessian and its own minimiser."""

    def __init__(self, nodes, n=6, condition=50.0, seed=0, dtype=torch.float64):
        generator = torch.Generator().manual_seed(seed)
        draw = torch.randn(nodes, n, n + 1, generator=generator, dtype=torch.float64)
        bases = torch.linalg.qr(draw[:, :, :n]).Q
        # The Hessians share their flat directions, so the mean loss is badly conditioned too.
        values = torch.logspace(-np.log10(condition), 0, n, dtype=torch.float64)
        common = torch.diag(values)
        own = bases @ common @ bases.mT
        root = common.sqrt()
        self.H = ((common + root @ own @ root) / 2).to(dtype)
        self.b = draw[:, :, n].to(dtype)
        spectra = torch.linalg.eigvalsh(self.H.double())
        self.L, self.mu = spectra.max().item(), spectra.min().item()
        self.optimum = torch.linalg.solve(self.H.double().sum(0), self.b.double().sum(0))

    def gradient(self, x, nodes=slice(None)):
        return (self.H[nodes] @ x[:, :, None])[:, :, 0] - self.b[nodes]

    def loss(self, x):
        """The mean loss at one point."""
        return (x @ self.H.mean(0) @ x / 2 - self.b.mean(0) @ x).item()

    def error(self, x):
        """The worst node's relative distance from the optimum."""
        return ((x - self.optimum).norm(dim=-1).max() / self.optimum.norm()).item()

    def start(self, network, **options):
        """Parameters at zero and their optimizer, with `L` and `mu` unless `lr` is given."""
        x = torch.zeros_like(self.b[network.nodes]).requires_grad_()
        constants = {} if "lr" in options else {"L": self.L, "mu": self.mu}
        return x, torchdec.DecentralizedSTM([x], network=network, **(constants | options))

    def advance(self, x, optimizer, steps):
        """Take some steps, and return the local nodes' answers."""
        for _ in range(steps):
            x.grad = self.gradient(x.detach(), optimizer.network.nodes)
            optimizer.step()
        with optimizer.solution():
            return x.detach().clone()

    def solve(self, topology, steps, **options):
        network = torchdec.simulate(topology, len(self.b))
        return self.advance(*self.start(network, **options), steps)


def metropolis(graph):
    """The mixing matrix, written out from its definition."""
    w = np.zeros((len(graph), len(graph)))
    for i, j in graph.edges:
        w[i, j] = w[j, i] = 1 / (1 + max(graph.degree[i], graph.degree[j]))
    return torch.from_numpy(w + np.diag(1 - w.sum(axis=1)))


def random_graphs(nodes, p=0.4):
    return lambda round: nx.gnp_random_graph(nodes, p, seed=round)


def small_net(seed=0, hidden=8, dtype=torch.float64):
    torch.manual_seed(seed)
    layers = nn.Linear(5, hidden), nn.BatchNorm1d(hidden), nn.Tanh(), nn.Linear(hidden, 3)
    return nn.Sequential(*layers).to(dtype)


def net_loss(model, network, step):
    """The local nodes' summed loss, on batches that depend on the node and the step alone."""
    dtype = next(model.parameters()).dtype
    generators = [torch.Generator().manual_seed(1000 * step + node) for node in network.nodes]
    x = torch.stack([torch.randn(7, 5, generator=g) for g in generators]).to(dtype)
    output = model(x) if next(model.parameters()).dim() == 3 else model(x[0])[None]
    shifts = torch.tensor(network.nodes, dtype=dtype)[:, None, None] / 4
    return (output - x[..., :3] - shifts).square().mean(dim=(1, 2)).sum()


def train_net(model, optimizer, steps, scheduler=None):
    for _ in range(steps):
        optimizer.zero_grad()
        net_loss(model, optimizer.network, optimizer.steps).backward()
        optimizer.step()
        if scheduler is not None:
            scheduler.step()


def snapshot(model):
    return {name: tensor.clone() for name, tensor in model.state_dict().items()}


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)


def conjugate_gradient(problem, multipliers, nodes=slice(None)):
    """The `x(λ)` of a `Quadratic`."""
    return torch.linalg.solve(problem.H[nodes], multipliers + problem.b[nodes])


class Deviations:
    """`f_i(x) = mean |A_i x − b_i| + (mu/2)‖x‖²`, whose nodes disagree and start far away."""

    def __init__(self, nodes, n=2, rows=3, mu=0.0, seed=0):
        generator = torch.Generator().manual_seed(seed)
        draw = torch.randn(nodes, rows + 1, n, generator=generator, dtype=torch.float64)
        self.A, self.mu = nn.functional.normalize(draw[:, 1:], dim=2), mu
        own = (1 + 0.8 * draw[:, 0]) / n**0.5
        self.b = (self.A @ own[:, :, None])[:, :, 0]

    def loss(self, x, nodes=slice(None)):
        """The sum over some nodes, each at its own row of `x`."""
        errors = (self.A[nodes] @ x[:, :, None])[:, :, 0] - self.b[nodes]
        return errors.abs().mean(dim=1).sum() + self.mu / 2 * x.square().sum()

    def mean_loss(self, point):
        return self.loss(point.detach().expand(len(self.A), -1)).item() / len(self.A)


def slope(xs, ys):
    """The exponent `p` of the best fit `y = c · x^p`."""
    return np.polyfit(np.log(xs), np.log(ys), 1)[0]

"""DecentralizedSTM with a learning rate."""

import copy

import networkx as nx
import pytest
import torch
from problems import Quadratic, assert_same, metropolis, net_loss, small_net
from torch.optim import lr_scheduler

from torchdec import PPS, Cast, Chebyshev, DecentralizedSTM, Gossip, QuadraticPenalty, simulate
from torchdec.exchange import bucket

SCHEDULERS = {
    "constant": lambda o: lr_scheduler.ConstantLR(o, factor=1.0),
    "warm-up": lambda o: lr_scheduler.LambdaLR(o, lambda k: min(1, k / 10)),
    "restarts": lambda o: lr_scheduler.CosineAnnealingWarmRestarts(o, 7),
    "one cycle": lambda o: lr_scheduler.OneCycleLR(o, 0.1, total_steps=31),
    "cyclic": lambda o: lr_scheduler.CyclicLR(o, 0.0, 0.1, step_size_up=4),
}


@pytest.mark.parametrize("schedule", SCHEDULERS)
@pytest.mark.parametrize("overlap", [True, False])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_one_node_is_torchs_nesterov_sgd(schedule, overlap, dtype):
    def groups(model):
        special = {"lr": 0.01, "momentum": 0.5, "weight_decay": 0.0}
        return [{"params": model[:2].parameters()}, {"params": model[2:].parameters(), **special}]

    ours = small_net(dtype=dtype)
    theirs = copy.deepcopy(ours)
    optimizer = DecentralizedSTM(groups(ours), 0.05, 0.9, 1e-2, overlap=overlap)
    sgd = torch.optim.SGD(groups(theirs), 0.05, 0.9, weight_decay=1e-2, nesterov=True)
    for model, stepper in ((ours, optimizer), (theirs, sgd)):
        scheduler = SCHEDULERS[schedule](stepper)
        for step in range(30):
            stepper.zero_grad()
            net_loss(model, optimizer.network, step).backward()
            if step % 3 == 0:
                model[3].bias.grad = None
            stepper.step()
            scheduler.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())
    assert optimizer.network.stats.bytes_sent == 0


def transcription(problem, graphs, lrs, betas, overlap, steps):
    """The update of the docstring, on dense matrices. `lrs` and `betas` have a value a column."""
    period = len(graphs)
    rho = min(1 / 2, 1.2 / period) if overlap else min(3 / 4, 1.3 / period)
    alphas = betas**0.4
    y = b = c = d = torch.zeros_like(problem.b)
    for step in range(steps):
        w = metropolis(graphs[step % period])
        mixing = (w - torch.eye(len(w))) / (1 - min(0, torch.linalg.eigvalsh(w)[0]))
        g = problem.gradient(y)
        b = betas * b + g
        y = y - lrs * (g + betas * b)
        if overlap:
            c = alphas * c + rho * d
            y = y + d + alphas * c
            d = mixing @ y
        else:
            c = alphas * c
            y = y + alphas * c
            d = mixing @ y
            y, c = y + d, c + rho * d
    return y


@pytest.mark.parametrize("overlap", [True, False])
@pytest.mark.parametrize("size", [2, 4, 100])
@pytest.mark.parametrize(
    "graphs", [[nx.cycle_graph(6)], [nx.gnp_random_graph(6, 0.4, seed=s) for s in range(3)]]
)
def test_mixing_follows_the_equations_in_any_buckets(graphs, overlap, size, monkeypatch):
    monkeypatch.setattr(bucket, "BUCKET_SIZE", size)
    problem = Quadratic(6)
    parts = [torch.zeros(6, n, dtype=torch.float64, requires_grad=True) for n in (1, 2, 2, 1)]
    groups = [
        {"params": parts[:2]},
        {"params": parts[2:3], "lr": 0.03, "momentum": 0.6},
        {"params": parts[3:], "momentum": 0.0},
    ]
    optimizer = DecentralizedSTM(groups, lr=0.1, network=simulate(graphs), overlap=overlap)
    for _ in range(25):
        gradients = problem.gradient(torch.cat(parts, 1).detach()).split([1, 2, 2, 1], 1)
        for part, gradient in zip(parts, gradients, strict=True):
            part.grad = gradient
        optimizer.step()
    lrs = torch.tensor([0.1, 0.1, 0.1, 0.03, 0.03, 0.1], dtype=torch.float64)
    betas = torch.tensor([0.9, 0.9, 0.9, 0.6, 0.6, 0.0], dtype=torch.float64)
    expected = transcription(problem, graphs, lrs, betas, overlap, 25)
    torch.testing.assert_close(torch.cat(parts, 1).detach(), expected, atol=1e-10, rtol=0)
    assert optimizer.network.stats.rounds == 25


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"overlap": False}, {"consensus": Gossip(3)}], ids=repr)
@pytest.mark.parametrize(
    "topology",
    ["ring", "star", "hypercube", "one-peer", nx.complete_bipartite_graph(8, 8)],
    ids=str,
)
def test_a_decaying_rate_converges_also_on_bipartite_graphs(topology, options):
    problem = Quadratic(16, condition=5)
    x, optimizer = problem.start(simulate(topology, 16), lr=0.3, **options)
    for _ in range(9):
        answer = problem.advance(x, optimizer, 100)
        optimizer.param_groups[0]["lr"] /= 3
    assert problem.error(answer) < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize(("overlap", "lr"), [(True, 0.45), (False, 1.3)])
@pytest.mark.parametrize("topology", ["ring", "one-peer", "complete"])
def test_the_documented_rates_are_stable(topology, overlap, lr):
    x = torch.zeros(8, 20, dtype=torch.float64, requires_grad=True)
    optimizer = DecentralizedSTM([x], lr=lr, network=simulate(topology, 8), overlap=overlap)
    x.data.normal_()
    for _ in range(600):
        x.grad = torch.linspace(0.05, 1, 20) * x.detach()
        optimizer.step()
    assert x.abs().max() < 1e-3


@pytest.mark.parametrize(
    "options",
    [{}, {"overlap": False}, {"consensus": Chebyshev()}, {"penalty": QuadraticPenalty(5.0)}],
    ids=repr,
)
def test_a_rate_that_touches_zero_is_stable(options):
    problem = Quadratic(6, dtype=torch.float32)
    x, optimizer = problem.start(simulate("ring", 6), lr=0.1, **options)
    for lr in [0.0, 1e-30, 1e-9, 0.1, 0.0, 0.1, 1e-12] * 5:
        optimizer.param_groups[0]["lr"] = lr
        assert problem.advance(x, optimizer, 10).abs().max() < 10 * problem.optimum.abs().max()


@pytest.mark.slow
@pytest.mark.parametrize("momentum", [0.0, 0.9])
def test_a_penalty_has_its_stated_weight_at_each_groups_rate(momentum):
    targets = torch.randn(5, 1, dtype=torch.float64)
    a, b = (torch.zeros_like(targets, requires_grad=True) for _ in range(2))
    groups = [{"params": [a]}, {"params": [b], "lr": 0.1}]
    network = simulate("ring", 5)
    optimizer = DecentralizedSTM(
        groups, 0.5, momentum, network=network, penalty=QuadraticPenalty(2.0)
    )
    for _ in range(800):
        a.grad, b.grad = a.detach() - targets, b.detach() - targets
        optimizer.step()
    system = 5 * torch.eye(5) - 4 * network.topology.mixing_matrix(0)
    for x in (a, b):
        torch.testing.assert_close(x.detach(), torch.linalg.solve(system, targets))


@pytest.mark.parametrize("compressor", [None, Cast(torch.bfloat16), PPS(samples=3)], ids=repr)
@pytest.mark.parametrize("form", [{"lr": 0.1}, {"L": 1.0}], ids=repr)
def test_nodes_that_agree_do_not_move(compressor, form):
    x = torch.randn(1, 40).repeat(5, 1).requires_grad_()
    before = x.detach().clone()
    optimizer = DecentralizedSTM([x], network=simulate("ring", 5), compressor=compressor, **form)
    for _ in range(4):
        optimizer.step()
    assert_same(x.detach(), before)


def test_a_parameter_without_a_gradient_still_mixes():
    x = torch.zeros(4, 1, requires_grad=True)
    optimizer = DecentralizedSTM([x], lr=0.1, weight_decay=1.0, network=simulate("ring", 4))
    x.data[0] = 4.0
    for _ in range(200):
        optimizer.step()
    torch.testing.assert_close(x.detach(), torch.ones(4, 1))

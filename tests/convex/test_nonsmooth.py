"""Sliding, MSPD and DRS, against independent solvers and transcriptions."""

import math
import warnings

import networkx as nx
import numpy as np
import pytest
import torch
from problems import Deviations, Quadratic, metropolis, slope
from scipy.optimize import linprog
from sklearn.svm import LinearSVC

import torchdec as td
from torchdec import DRS, MSPD, Sliding, simulate

NODES = 4
PROBLEM = Deviations(NODES, seed=141)
LAPLACIAN = torch.eye(NODES) - metropolis(nx.path_graph(NODES))
LOW, HIGH = torch.linalg.eigvalsh(LAPLACIAN)[[1, -1]].tolist()


def solve(kind, loss, n, *constants, noise=0.0, network=None, **options):
    network = network or simulate("path", NODES)
    x = torch.zeros(network.size, n, dtype=torch.float64, requires_grad=True)
    optimizer = kind([x], *constants, network=network, sigma=noise, **options)

    def closure():
        loss(x).backward()
        x.grad += noise / n**0.5 * torch.randn_like(x)

    while not optimizer.done:
        optimizer.step(closure)
    return x.detach()


def linear_programme(A, b, bounds=(None, None)):
    A, b = A.flatten(0, -2).numpy(), b.flatten().numpy()
    eye, n = np.eye(len(b)), A.shape[1]
    result = linprog(
        np.r_[np.zeros(n), np.ones(len(b)) / len(b)],
        np.block([[A, -eye], [-A, -eye]]),
        np.r_[b, -b],
        bounds=[bounds] * n + [(0, None)] * len(b),
    )
    return torch.tensor(result.x[:n]), result.fun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (Sliding, {}),
        (Sliding, {"noise": 0.5, "prox": td.Box(-1, 0.6)}),
        (MSPD, {}),
        (MSPD, {"noise": 0.5, "prox": td.Box(-1, 0.6), "chebyshev": True}),
        (MSPD, {"compute_time": [1, 5, 2, 1]}),
        (DRS, {"noise": 0.3, "prox": td.Box(-1, 0.6)}),
    ],
)
def test_every_node_ends_within_eps_of_a_linear_programme(kind, options):
    bounds, eps = (-1, 0.6) if "prox" in options else (None, None), 0.035
    optimum, least = linear_programme(PROBLEM.A, PROBLEM.b, bounds)
    own = [linear_programme(A, b)[0] for A, b in zip(PROBLEM.A, PROBLEM.b, strict=True)]
    assert PROBLEM.mean_loss(0 * optimum) > least + 3 * eps
    assert min(map(PROBLEM.mean_loss, own)) > least + 2 * eps
    # DRS's constants are so cautious that it meets this eps on a seventh of its subgradients.
    asked = 0.09 if kind is DRS else eps
    answers = solve(kind, PROBLEM.loss, 2, 1.0, optimum.norm().item(), asked, **options)
    assert max(map(PROBLEM.mean_loss, answers)) <= least + eps
    assert (answers == answers[0]).all()
    assert "prox" not in options or answers.max() <= 0.6 + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "eps"), [(Sliding, 0.02), (MSPD, 0.02), (DRS, 0.08)])
def test_with_mu_every_node_ends_within_eps_of_scikit_learns_svm(kind, eps):
    angles = torch.arange(12).double().view(NODES, 3) / 5
    signed, mu = torch.stack([angles.cos(), angles.sin()], dim=2), 0.5

    def loss(x):
        return (1 - signed @ x[:, :, None]).relu().mean(dim=1).sum() + mu / 2 * x.square().sum()

    labels = np.tile([1, -1], 6)
    svm = LinearSVC(C=1 / (12 * mu), loss="hinge", fit_intercept=False, tol=1e-9, max_iter=10**5)
    optimum = torch.tensor(svm.fit(labels[:, None] * signed.flatten(0, 1).numpy(), labels).coef_)
    least, radius = loss(optimum.expand(NODES, 2)) / NODES, optimum.norm().item()
    assert least + 5 * eps < 1
    answers = solve(kind, loss, 2, 1 + mu * radius, radius, eps, mu)
    assert max(loss(x.expand(NODES, 2)) / NODES for x in answers) <= least + eps


def subgradient(x):
    return torch.func.grad(PROBLEM.loss)(x.expand(NODES, -1))


def test_sliding_is_lans():
    M, R, eps, box = 1.0, 1.5, 0.4, td.Box(-0.2, 0.5)
    w = M**2 / (LOW * eps)
    L = 2 * w * HIGH
    N, x = math.ceil(math.sqrt(4 * L * R**2 / eps)), torch.zeros(NODES, 2).double()
    answer = x
    for k in range(1, N + 1):
        gamma, beta = 2 / (k + 1), 2 * L / k
        g = 2 * w * LAPLACIAN @ ((1 - gamma) * answer + gamma * x)
        u = mean = x
        for t in range(1, math.ceil(M**2 * N * k**2 / (0.75 * R**2 * L**2)) + 1):
            u = box((beta * x + beta * t / 2 * u - g - subgradient(u)) / (beta * (1 + t / 2)), 0)
            theta = 2 * (t + 1) / (t * (t + 3))
            mean = (1 - theta) * mean + theta * u
        x, answer = u, (1 - gamma) * answer + gamma * mean
    torch.testing.assert_close(
        solve(Sliding, PROBLEM.loss, 2, M, R, eps, prox=box)[0], answer.mean(0)
    )


def test_mspd_is_algorithm_3_with_each_nodes_own_inner_steps():
    L, R, eps, box, n = 1.0, 1.5, 0.3, td.Box(-0.2, 0.5), NODES
    times, mixing = torch.tensor([1.0, 3.0, 1.0, 2.0]), math.sqrt(HIGH / LOW)
    T, eta = math.ceil(2 * R * L * mixing / eps), n * R / (L * mixing)
    inner = (2 * R * L * times.mean() / (eps * mixing) / times).ceil()
    theta = before = y = total = torch.zeros(n, 2).double()
    for _ in range(T):
        y = y - LAPLACIAN @ (2 * theta - before) / (eta * HIGH)
        u = theta.clone()
        for m in range(int(inner.max())):
            new = m / (m + 2) * u - 2 / (m + 2) * (eta / n * subgradient(u) - eta * y - theta)
            u[m < inner] = box(new, 0)[m < inner]
        before, theta, total = theta, u, total + u
    ours = solve(MSPD, PROBLEM.loss, 2, L, R, eps, prox=box, compute_time=times)
    torch.testing.assert_close(ours[0], total.mean(0) / T)


def visited(*constants):
    """The points at which DRS asks, and its answer."""
    points = []

    def loss(x):
        assert (x == x[0]).all()
        points.append(x[0].detach().clone())
        return PROBLEM.loss(x)

    return points, solve(DRS, loss, 2, *constants, prox=td.Box(-0.2, 0.9))[0]


def test_drs_is_algorithm_1():
    L, R, eps, root = 1.0, 1.5, 0.7, 2**0.25
    points, ours = visited(L, R, eps)
    T, K = math.ceil(20 * R * L * root / eps), math.ceil(5 * R * L / root / eps)
    alpha, x, draws = 1.0, torch.zeros(2).double(), []
    z = G = x
    for t, batch in enumerate(torch.stack(points).view(T, K, 2)):
        draws.append((batch - (1 - alpha) * x - alpha * z) / (R / root * alpha))
        G = G + sum(subgradient(point).mean(0) for point in batch) / K / alpha
        after = 2 / (1 + math.sqrt(1 + 4 / alpha**2))
        z = (-R * after / (2 * L * (root + math.sqrt((t + 2) / K))) * G).clamp(-0.2, 0.9)
        x, alpha = (1 - alpha) * x + alpha * z, after
    torch.testing.assert_close(ours, x)
    assert torch.cat(draws).square().mean() == pytest.approx(1, abs=0.15)


def test_drs_is_algorithm_2():
    L, R, eps, mu, d = 1.0, 1.5, 0.5, 0.6, 2
    points, ours = visited(L, R, eps, mu)
    c, gamma = d**0.25 * math.log(8 * L * R / eps), eps / (2 * L * math.sqrt(d))
    T = 2 * math.ceil(math.sqrt(2) * L * c / math.sqrt(mu * eps))
    batches = list(torch.stack(points).view(T, math.ceil(70 * L / c / math.sqrt(mu * eps)), 2))
    x, root, stage, draws = torch.zeros(2).double(), math.sqrt(L / (mu * gamma)), 1, []
    length, eta = math.ceil(root * math.log(4 * L * R / eps)), gamma / L
    while batches:
        before, momentum = x, (1 - math.sqrt(mu * eta)) / (1 + math.sqrt(mu * eta))
        for batch in batches[:length]:
            y = (1 + momentum) * x - momentum * before
            draws.append((batch - y) / gamma)
            g = sum(subgradient(point).mean(0) for point in batch) / len(batch)
            before, x = x, (y - eta * g).clamp(-0.2, 0.9)
        batches, stage = batches[length:], stage + 1
        length, eta = 2**stage * math.ceil(root * math.log(8)), gamma / (4**stage * L)
    torch.testing.assert_close(ours, x)
    assert torch.cat(draws).square().mean() == pytest.approx(1, abs=0.15)


def budget(kind, eps, mu=0.0, nodes=NODES, **options):
    x = torch.zeros(nodes, 2, requires_grad=True)
    return kind([x], 2.0, 1.0, eps, mu, network=simulate("path", nodes), **options).budget


@pytest.mark.parametrize("mu", [0.0, 1.0])
@pytest.mark.parametrize("kind", [Sliding, MSPD, DRS])
def test_the_work_grows_as_in_the_tables(kind, mu):
    """Another test shows that a budget is what a run takes."""
    errors, sizes = np.logspace(-4, -8, 5), [8, 16, 32, 64]
    _, gradients, rounds = zip(*(budget(kind, eps, mu) for eps in errors), strict=True)
    assert slope(errors, rounds) == pytest.approx(-0.5 if mu else -1, abs=0.1 if mu else 0.01)
    assert slope(errors, gradients) == pytest.approx(-1 if mu else -2, abs=0.05)
    chis = [td.Topology("path", m).chi for m in sizes]
    for options in [{}, {"chebyshev": True}][: {Sliding: 1, MSPD: 2, DRS: 0}[kind]]:
        rounds = [budget(kind, 1e-3, mu, m, **options).rounds for m in sizes]
        assert slope(chis, rounds) == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("kind", [Sliding, MSPD, DRS])
def test_a_subgradient_above_the_bound_gets_one_warning(kind):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve(kind, lambda x: 10 * PROBLEM.loss(x), 2, 1.0, 1.0, 0.5)
    assert ["far above lipschitz=1" in str(warning.message) for warning in caught] == [True]


def test_a_small_mu_never_costs_drs_steps():
    assert budget(DRS, 0.1, mu=1e-4) == budget(DRS, 0.1)


def test_the_start_is_the_parameters_and_must_be_common():
    x = torch.zeros(2, 1, requires_grad=True)
    optimizer = MSPD([x], 1.0, 1.0, 0.2, network=simulate("path", 2))
    x.data[0] = 50
    with pytest.raises(ValueError, match="one start for all"):
        optimizer.step(lambda: x.sum().backward())
    x.data[1] = 50
    while not optimizer.done:
        optimizer.step(lambda: (x - 50.5).abs().sum().backward())
    assert (x - 50.5).abs().max() < 0.2


@pytest.mark.parametrize("form", [{}, {"lr": 0.1}])
def test_with_the_tree_average_stm_is_centralized(form):
    problem, joint = Quadratic(5), Quadratic(5)
    joint.H, joint.b = problem.H.mean(0, keepdim=True), problem.b.mean(0, keepdim=True)
    ours = problem.solve("path", 30, consensus=td.TreeAverage(), **form)
    torch.testing.assert_close(ours, joint.solve("path", 30, **form).expand_as(ours))

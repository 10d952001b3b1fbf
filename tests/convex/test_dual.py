"""The dual methods, against plain transcriptions, known answers and their tables' rates."""

import math

import networkx as nx
import numpy as np
import pytest
import torch
from problems import Quadratic, conjugate_gradient, metropolis, random_graphs, slope

import torchdec as td
from torchdec import simulate

PROBLEM, GRAPH = Quadratic(5, n=3, condition=8), nx.path_graph(5)
LAPLACIAN = torch.eye(5) - metropolis(GRAPH)
LOW, HIGH = torch.linalg.eigvalsh(LAPLACIAN)[[1, -1]].tolist()
ZERO = torch.zeros_like(PROBLEM.b)


def start(kind, problem=PROBLEM, topology=GRAPH, smooth=True, **options):
    multipliers = torch.ones_like(problem.b, requires_grad=True)
    constants = {"mu": problem.mu} | ({"L": problem.L} if smooth else {})
    network = simulate(topology, len(problem.b))
    return kind([multipliers], network=network, **constants | options)


def advance(optimizer, problem, steps, sigma=0.0):
    """The primal answer and the multipliers. A batch's mean is drawn at once, as a Gaussian."""
    (multipliers,) = optimizer.param_groups[0]["params"]
    for _ in range(steps):
        multipliers.grad = conjugate_gradient(problem, multipliers.detach())
        if sigma:
            variance = sigma**2 / optimizer.schedule[optimizer.steps] / multipliers.shape[1]
            multipliers.grad += variance**0.5 * torch.randn_like(multipliers)
        optimizer.step()
    return optimizer.primal()[0], multipliers.detach()


def x(multipliers):
    return conjugate_gradient(PROBLEM, multipliers)


@pytest.mark.parametrize("kind", [td.PDSTM, td.DualSTM])
def test_stm_on_the_dual_is_the_papers(kind):
    L, mu = HIGH / PROBLEM.mu, LOW / PROBLEM.L if kind is td.DualSTM else 0
    A, z, y, total = 0.0, ZERO, ZERO, ZERO
    for _ in range(25):
        alpha = max(np.roots([L, -(1 + A * mu), -A * (1 + A * mu)]))
        point = (A * y + alpha * z) / (A + alpha)
        z = z - alpha / (1 + (A + alpha) * mu) * (LAPLACIAN @ x(point) + mu * (z - point))
        y, A, total = (A * y + alpha * z) / (A + alpha), A + alpha, total + alpha * x(point)
    primal, _ = advance(start(kind, smooth=bool(mu)), PROBLEM, 25)
    torch.testing.assert_close(primal, x(point) if mu else total / A)


def plain_ogmg(point, N):
    theta = {N: 1.0}
    for i in range(N - 1, 0, -1):
        theta[i] = (1 + math.sqrt(1 + 4 * theta[i + 1] ** 2)) / 2
    theta[0] = (1 + math.sqrt(1 + 8 * theta[1] ** 2)) / 2
    y = point
    for i in range(N):
        new = point - LAPLACIAN @ x(point) * PROBLEM.mu / HIGH
        ratio = (2 * theta[i + 1] - 1) / (2 * theta[i] - 1)
        point, y = new + (theta[i] - 1) / theta[i] * ratio * (new - y) + ratio * (new - point), new
    return point


def test_ogmg_and_its_restarts_are_kim_and_fesslers():
    primal, _ = advance(start(td.OGMG, smooth=False, steps=13), PROBLEM, 13)
    torch.testing.assert_close(primal, x(plain_ogmg(ZERO, 12)))
    N = math.ceil(math.sqrt(8 * HIGH / LOW * PROBLEM.L / PROBLEM.mu))
    _, multipliers = advance(start(td.ROGMG), PROBLEM, 2 * N)
    torch.testing.assert_close(multipliers, plain_ogmg(plain_ogmg(ZERO, N), N))


def plain_rrma(point, N):
    def ac_sa(mean, steps, lam, L):
        z = mean
        for t in range(1, steps + 1):
            a, gamma = 2 / (t + 1), 4 * L / (t * (t + 1))
            w = (1 - a) * (lam + gamma) * mean + a * ((1 - a) * lam + gamma) * z
            w = w / (gamma + (1 - a**2) * lam)
            g = LAPLACIAN @ x(w) + sum(weight * (w - centre) for weight, centre in terms)
            z = (a * lam * w + ((1 - a) * lam + gamma) * z - a * g) / (lam + gamma)
            mean = a * z + (1 - a) * mean
        return mean

    L = HIGH / PROBLEM.mu
    lam = L * math.log(N) ** 2 / N**2
    K, terms = math.floor(math.log2((L + lam) / lam)), [(lam, point)]
    half = math.ceil(N / K / 2)
    for k in range(1, K + 1):
        for _ in range(2):
            point = ac_sa(point, half, lam * (2**k - 1), L + lam * (2**k - 1))
        terms.append((lam * 2**k, point))
    return point, 2 * half * K


def test_rrma_is_foster_et_als_and_a_run_halves_the_gradient():
    root = math.sqrt(HIGH / LOW * PROBLEM.L / PROBLEM.mu)
    N = next(n for n in range(8, 10**4) if n / math.log(n) >= 4 * root)
    optimizer, point = start(td.RestartedRRMA, sigma=0, eps=1e-3, gradient_bound=3), ZERO
    for _ in range(2):
        before = (x(point) * (LAPLACIAN @ x(point))).sum()
        point, length = plain_rrma(point, N)
        torch.testing.assert_close(advance(optimizer, PROBLEM, length)[1], point)
        assert (x(point) * (LAPLACIAN @ x(point))).sum() < before / 4


def test_adom_is_kovalev_et_als():
    graphs, L, mu, chi = [GRAPH, nx.star_graph(4), nx.cycle_graph(5)], PROBLEM.L, PROBLEM.mu, 11
    eta, tau = 2 * math.sqrt(mu * L) / (7 * chi), math.sqrt(mu / L) / (7 * chi)
    z = z_f = e = ZERO
    for step in range(20):
        w = torch.eye(5) - metropolis(graphs[step % 3])
        w = w / max(1, torch.linalg.eigvalsh(w)[-1])
        z_g = tau * z + (1 - tau) * z_f
        delta = w @ (e - eta * x(z_g))
        e = e - eta * x(z_g) - delta
        z, z_f = z + eta / (2 * L) * (z_g - z) + delta, z_g - mu * w @ x(z_g)
    primal, _ = advance(start(td.ADOM, topology=graphs, chi=chi), PROBLEM, 20)
    torch.testing.assert_close(primal, x(z_g))


def wandering_star(nodes):
    return [nx.Graph((hub, node) for node in range(nodes)) for hub in range(nodes)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("nodes", "topology"),
    [
        (6, "one-peer"),
        (6, random_graphs(6, 0.3)),
        # These two mix far worse than their mean graph, on whose χ the method diverges.
        (24, wandering_star(24)),
        (6, [nx.empty_graph(6)] * 11 + [nx.complete_graph(6)]),
    ],
)
def test_adom_converges_on_changing_graphs_in_float32(nodes, topology):
    problem = Quadratic(nodes, n=3, condition=2, dtype=torch.float32)
    primal, _ = advance(start(td.ADOM, problem, topology), problem, 1300)
    assert problem.error(primal) < 2e-5


class Slowest(Quadratic):
    """On a path, the nodes disagree along its slowest mode, and in every curvature up to `L`."""

    def __init__(self, nodes, condition):
        self.L, self.mu, curvatures = condition, 1.0, torch.logspace(0, math.log10(condition), 6)
        self.H = torch.diag(curvatures).double().expand(nodes, 6, 6)
        centres = 1 + ((torch.arange(nodes) + 0.5) * math.pi / nodes).cos().double()
        self.b = centres[:, None] * curvatures
        self.optimum = torch.linalg.solve(self.H.sum(0), self.b.sum(0))


def rounds_to(eps, kind, nodes=4, condition=4.0, **options):
    """The rounds after which the error stays below `eps` for as long as is seen here."""
    problem = Slowest(nodes, condition)
    optimizer, last = start(kind, problem, "path", **options), 0
    while optimizer.steps < 1.2 * last + 5:
        if problem.error(advance(optimizer, problem, 1)[0]) > eps:
            last = optimizer.steps
    return last


def chi(nodes):
    return td.Topology("path", nodes).chi


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "power"), [(td.DualSTM, 0.5), (td.ROGMG, 0.5), (td.ADOM, 1)])
def test_linear_methods_have_their_tables_rate(kind, power):
    conditions, sizes = [4, 16, 64], [3, 4, 6] if power == 1 else [4, 8, 16]
    by_condition = [rounds_to(1e-2 if power == 1 else 1e-5, kind, 3, c) for c in conditions]
    assert slope(conditions, by_condition) == pytest.approx(0.5, abs=0.12)
    by_graph = [rounds_to(1e-2 if power == 1 else 1e-5, kind, m) for m in sizes]
    assert slope(list(map(chi, sizes)), by_graph) == pytest.approx(power, abs=0.12)
    # Every further digit costs the same.
    first, second, third = (rounds_to(eps, kind, 3, 2.0) for eps in (1e-4, 1e-8, 1e-12))
    assert third - second == pytest.approx(second - first, rel=0.15)


@pytest.mark.slow
def test_pdstm_has_its_tables_rate():
    errors, sizes = [1e-2, 1e-3, 1e-4], [4, 8, 16]
    by_eps = [rounds_to(eps, td.PDSTM, smooth=False) for eps in errors]
    assert slope(errors, by_eps) == pytest.approx(-0.5, abs=0.07)
    by_graph = [rounds_to(1e-2, td.PDSTM, m, smooth=False) for m in sizes]
    assert slope(list(map(chi, sizes)), by_graph) == pytest.approx(0.5, abs=0.07)


def test_ogmg_has_its_tables_rate():
    """With `L/mu` in the millions there is no linear rate to help, and `‖∇‖ ~ L_ψ R / N²`."""
    curvatures, lengths, norms = torch.logspace(-6, 0, 60).double(), [20, 60, 180], []
    for steps in lengths:
        y = torch.zeros(60, dtype=torch.float64, requires_grad=True)
        optimizer = td.OGMG([y], 1.0, steps=steps, network=td.AffineConstraint(torch.eye(60)))
        while not optimizer.done:
            y.grad = curvatures * (y.detach() - 1)
            optimizer.step()
        norms.append(optimizer.residual())
    assert slope(lengths, norms) < -0.9


def losses(problem):
    def loss(x):
        return ((problem.gradient(x) - problem.b) * x).sum() / 2

    def conjugate(multipliers):
        return ((multipliers + problem.b) * conjugate_gradient(problem, multipliers)).sum() / 2

    return loss, conjugate


@pytest.mark.parametrize("kind", [td.SPDSTM, td.RestartedRRMA])
def test_stochastic_methods_reach_their_eps_with_their_tables_work(kind):
    problem, smooth = Slowest(3, 2.0), kind is td.RestartedRRMA
    bound = problem.gradient(problem.optimum.expand(3, -1)).norm(dim=1).max().item()

    def plan(eps, nodes=3, condition=2.0):
        options = {"sigma": 3.0, "eps": eps, "gradient_bound": bound}
        return start(kind, Slowest(nodes, condition), "path", smooth, **options)

    for eps in (0.1, 0.003):
        optimizer = plan(eps)
        primal, _ = advance(optimizer, problem, optimizer.budget.steps, sigma=3.0)
        assert abs(optimizer.duality_gap(*losses(problem))) < eps
        assert optimizer.residual() < eps / bound
        assert max(map(problem.loss, primal)) < problem.loss(problem.optimum) + eps

    errors, sizes = [1e-2, 1e-3, 1e-4], [8, 16, 32]
    _, samples, rounds = zip(*(plan(eps).budget for eps in errors), strict=True)
    assert slope(errors, samples) == pytest.approx(-2, abs=0.1)
    assert slope(errors, rounds) == pytest.approx(-0.1 if smooth else -0.5, abs=0.03)
    # RRMA's rounds also carry two logarithms of χ.
    _, samples, rounds = zip(*(plan(1e-2, m).budget for m in sizes), strict=True)
    assert slope(list(map(chi, sizes)), samples) == pytest.approx(1, abs=0.1)
    assert 0.45 < slope(list(map(chi, sizes)), rounds) < (0.75 if smooth else 0.55)
    if smooth:
        conditions = [10, 100, 1000]
        assert 0.5 < slope(conditions, [plan(1e-2, 3, c).budget.rounds for c in conditions]) < 0.65


def test_rrma_reaches_its_eps_when_the_nodes_are_alike():
    problem = Slowest(3, 50.0)
    problem.b = problem.b.mean(dim=0).expand(3, -1)
    optimizer = start(td.RestartedRRMA, problem, "ring", sigma=1.0, eps=0.01, gradient_bound=0.01)
    primal, _ = advance(optimizer, problem, optimizer.budget.steps, sigma=1.0)
    assert max(map(problem.loss, primal)) < problem.loss(problem.optimum) + 0.01


@pytest.mark.slow
@pytest.mark.parametrize("kind", [td.PDSTM, td.DualSTM])
def test_the_gap_bounds_the_error_and_both_reports_vanish(kind):
    optimizer, (loss, conjugate) = start(kind, smooth=kind is td.DualSTM), losses(PROBLEM)
    with pytest.raises(RuntimeError, match="before its first step"):
        optimizer.primal()
    for steps in (3, 30, 700):
        primal, _ = advance(optimizer, PROBLEM, steps)
        error = loss(primal).item() / 5 - PROBLEM.loss(PROBLEM.optimum)
        assert optimizer.duality_gap(loss, conjugate) >= error - 1e-12
        assert optimizer.residual() == pytest.approx(primal.var(0, correction=0).sum().sqrt())
    assert max(abs(optimizer.duality_gap(loss, conjugate)), optimizer.residual()) < 2e-3
    with optimizer.averaged():
        assert PROBLEM.error(optimizer.param_groups[0]["params"][0]) < 1e-3


@pytest.mark.slow
def test_float32_multipliers_do_not_drift():
    problem = Quadratic(5, n=3, condition=8, dtype=torch.float32)
    assert problem.error(advance(start(td.DualSTM, problem), problem, 3000)[0]) < 5e-6


@pytest.mark.parametrize("compressor", [td.PPS(2), td.PPS(2, simplex=True), td.TopK(1)])
def test_a_sparse_compressor_is_sent_to_the_quantized_method(compressor):
    with pytest.raises(ValueError, match="QuantizedPrimalDual"):
        start(td.ROGMG, compressor=compressor)


@pytest.mark.parametrize("kind", [td.PDSTM, td.DualSTM])
def test_too_large_a_mu_is_an_error_with_the_one_that_is_needed(kind):
    problem = Quadratic(5, n=1)
    problem.H = torch.tensor([1.0, 1, 0.01, 1, 1]).double().view(5, 1, 1)
    problem.L = problem.mu = 1.0
    with pytest.raises(RuntimeError, match=r"diverges: node 2.*only about 0\.01, but mu is 1"):
        advance(start(kind, problem, smooth=kind is td.DualSTM), problem, 40)

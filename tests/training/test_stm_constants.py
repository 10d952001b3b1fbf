"""DecentralizedSTM with L and mu."""

import math

import networkx as nx
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import Quadratic, assert_same, metropolis, random_graphs

from torchdec import L1, PPS, Cast, DecentralizedSTM, Exact, Gossip, simulate


def rogozin(gradient, x, L, mu, graphs, rounds, prox, steps):
    """Algorithms 3 to 5 of Rogozin's thesis, line by line."""
    u, A, t = x, 0.0, 0
    for _ in range(steps):
        b = 1 + A * mu / 2
        alpha = (b + math.sqrt(b**2 + 8 * L * A * b)) / (4 * L)
        A_next = A + alpha
        y = (alpha * u + A * x) / A_next
        v = (alpha * mu / 2 * y + b * u - alpha * gradient(y)) / (1 + A_next * mu / 2)
        for _ in range(rounds):
            v = metropolis(graphs(t)) @ v
            t += 1
        u = prox(v, alpha / (1 + A_next * mu / 2))
        x = (alpha * u + A * x) / A_next
        A = A_next
        yield x, y


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [3, 4, 5])
@pytest.mark.parametrize("rounds", [1, 4])
@pytest.mark.parametrize("changing", [False, True])
@pytest.mark.parametrize("convex", [False, True], ids=["mu>0", "mu=0"])
def test_iterates_equal_rogozins_algorithms(algorithm, rounds, changing, convex):
    problem = Quadratic(6)
    L, mu = problem.L, 0.0 if convex else problem.mu
    graphs = random_graphs(6) if changing else lambda _: nx.cycle_graph(6)
    noise = torch.randn(40, 6, 6, dtype=torch.float64) * (algorithm == 4)
    draws = iter(noise)
    weight = 0.1 * (algorithm == 5)
    expected = rogozin(
        lambda y: problem.gradient(y) + next(draws),
        torch.zeros_like(problem.b),
        *(L, mu, graphs, rounds),
        lambda v, step: v.sign() * (v.abs() - step * weight).clamp(min=0),
        steps=40,
    )
    options = {"L": 2 * L, "mu": mu / 2, "consensus": Gossip(rounds), "prox": L1(weight)}
    w, optimizer = problem.start(simulate(graphs if changing else "ring", 6), **options)
    for (x, y), error in zip(expected, noise, strict=True):
        torch.testing.assert_close(w.detach(), y, atol=1e-10, rtol=0)
        w.grad = problem.gradient(w.detach()) + error
        optimizer.step()
        torch.testing.assert_close(problem.advance(w, optimizer, 0), x, atol=1e-10, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["ring", "one-peer"])
@pytest.mark.timeout(600)
def test_defaults_do_not_drift_over_20000_steps_in_float32(topology):
    problem = Quadratic(6, condition=100, dtype=torch.float32)
    x, optimizer = problem.start(simulate(topology, 6))
    errors = [problem.error(problem.advance(x, optimizer, 1000)) for _ in range(20)]
    assert max(errors) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    "topology",
    [
        *("ring", "path", "star", "complete", "grid", "torus", "hypercube", "erdos-renyi"),
        "one-peer",
        nx.complete_bipartite_graph(8, 8),
        [nx.Graph((i, (i + 1) % 16) for i in range(r, 16, 2)) for r in range(2)],
        random_graphs(16, 0.1),
    ],
    ids=lambda topology: topology if isinstance(topology, str) else type(topology).__name__,
)
def test_defaults_converge_at_the_centralized_rate(topology):
    problem = Quadratic(16, condition=300)
    x, optimizer = problem.start(simulate("complete", 16), consensus=Gossip())
    while problem.error(problem.advance(x, optimizer, 5)) > 1e-6:
        assert optimizer.steps < 1000
    assert problem.error(problem.solve(topology, round(1.2 * optimizer.steps))) < 1e-6


@pytest.mark.slow
@settings(max_examples=20)
@given(st.integers(2, 12), st.integers(0, 999), st.sampled_from([1.5, 30.0, 1000.0]), st.booleans())
def test_defaults_converge_on_random_graphs(nodes, seed, condition, changing):
    tree = nx.barabasi_albert_graph(nodes, 1, seed=seed)
    extra = nx.gnp_random_graph(nodes, 0.3, seed=seed)
    problem = Quadratic(nodes, condition=condition, seed=seed)
    steps = 60 + round(15 * math.sqrt(problem.L / problem.mu))
    x = problem.solve([tree, extra] if changing else nx.compose(tree, extra), steps)
    assert problem.error(x) < 1e-4


def test_exact_removes_the_bias_that_gossip_keeps():
    problem = Quadratic(16)
    assert 0.1 < problem.error(problem.solve("torus", 400, consensus=Gossip(2))) < 1
    with pytest.raises(RuntimeError, match="mixes too little"):
        problem.solve("torus", 400, consensus=Gossip())
    assert problem.error(problem.solve("torus", 600, consensus=Exact(Gossip()))) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("compressor", [Cast(torch.bfloat16), PPS(fraction=0.5)], ids=repr)
@pytest.mark.parametrize("topology", ["ring", "one-peer"])
def test_compression_leaves_no_error_floor(compressor, topology):
    problem = Quadratic(4, n=12, condition=10)
    assert problem.error(problem.solve(topology, 80, compressor=compressor)) < 1e-7


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_float16_messages_cope_with_any_scale(size):
    problem = Quadratic(4, condition=10)
    problem.b, problem.optimum = size * problem.b, size * problem.optimum
    assert problem.error(problem.solve("ring", 80, compressor=Cast(torch.float16))) < 1e-7


def test_without_strong_convexity_the_gap_falls_as_one_over_steps_squared():
    problem = Quadratic(6, n=30, condition=1e5)
    x, optimizer = problem.start(simulate("ring", 6), mu=0.0)
    for steps in (100, 100, 200, 400):
        gap = max(map(problem.loss, problem.advance(x, optimizer, steps)))
        bound = 2 * problem.L * problem.optimum.square().sum() / optimizer.steps**2
        assert gap - problem.loss(problem.optimum) <= bound


def test_the_largest_L_and_the_smallest_mu_hold():
    problem = Quadratic(3)
    each = problem.solve("ring", 9, L=[1.0, 3.0, 2.0], mu=torch.tensor([0.5, 0.25, 0.125]))
    assert_same(each, problem.solve("ring", 9, L=3.0, mu=0.125))


def test_weight_decay_is_part_of_the_loss():
    problem = Quadratic(4)
    x = problem.solve("ring", 100, L=problem.L + 0.5, mu=0.5, weight_decay=0.5)
    expected = torch.linalg.solve(problem.H.mean(0) + 0.5 * torch.eye(6), problem.b.mean(0))
    torch.testing.assert_close(x, expected.expand(4, 6))


def test_a_change_to_the_parameters_takes_effect():
    x = torch.zeros(2, requires_grad=True)
    optimizer = DecentralizedSTM([x], L=4.0)
    for _ in range(5):
        x.grad = torch.tensor([1.0, 0.0])
        optimizer.step()
    x.data[1] = 7.0
    optimizer.step()
    with optimizer.solution():
        assert x[0] < -1
        assert x[1] == 7

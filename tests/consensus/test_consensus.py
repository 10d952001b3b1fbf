import math

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import Quadratic, metropolis, random_graphs

from torchdec import PPS, Cast, Channel, Chebyshev, Gossip, QuadraticPenalty, Topology, simulate


def operator(hook, network, skip=0):
    """The matrix that a linear hook applies after `skip` rounds, and the rounds that it takes."""
    identity = torch.eye(network.size, dtype=torch.float64)
    channel = Channel(network, identity)
    for _ in range(skip):
        channel(identity)
    return hook(identity, channel), channel.round - skip


def contraction(matrix):
    return torch.linalg.matrix_norm(matrix - 1 / len(matrix), 2).item()


@given(
    st.integers(2, 12), st.integers(0, 99), st.sampled_from([None, Cast(torch.bfloat16), PPS(2)])
)
def test_a_round_keeps_the_mean_under_any_compression(nodes, seed, compressor):
    x = torch.randn(nodes, 30, generator=torch.Generator().manual_seed(seed))
    channel = Channel(simulate("erdos-renyi", nodes), x, compressor)
    for _ in range(3):
        d = channel(x.double())
        assert d.abs().max() > 0
        assert d.sum(0).abs().max() < 1e-14


def test_gossip_multiplies_by_each_rounds_matrix():
    graphs = random_graphs(6)
    matrix, _ = operator(Gossip(3), simulate(graphs), skip=2)
    w2, w3, w4 = (metropolis(graphs(r)) for r in (2, 3, 4))
    torch.testing.assert_close(matrix, w4 @ w3 @ w2)


@pytest.mark.parametrize("graph", [nx.cycle_graph(16), nx.star_graph(8), nx.lollipop_graph(5, 6)])
@pytest.mark.parametrize("rounds", [None, 1, 2, 9])
def test_chebyshev_is_the_shifted_polynomial(graph, rounds):
    values, vectors = np.linalg.eigh(np.eye(len(graph)) - metropolis(graph).numpy())
    low, high = values[1], values[-1]
    degree = rounds or math.ceil(math.sqrt(high / low) - 1e-9)
    c = np.polynomial.Chebyshev.basis(degree)((high + low - 2 * values) / (high - low))
    matrix, taken = operator(Chebyshev(rounds), simulate(graph))
    assert taken == degree
    np.testing.assert_allclose(matrix, vectors * (c + 1) / (c[0] + 1) @ vectors.T, atol=1e-9)


def test_chebyshev_averages_a_complete_graph_at_once_and_never_overflows():
    matrix, taken = operator(Chebyshev(), simulate("complete", 5))
    assert taken == 1
    assert contraction(matrix) < 1e-11
    assert contraction(operator(Chebyshev(3000), simulate("ring", 4))[0]) < 1e-11


@pytest.mark.parametrize("accuracy", [0.25, 1e-2, 1e-6])
@pytest.mark.parametrize(
    ("kind", "topology"),
    [(Gossip, t) for t in ("ring", "star", nx.complete_bipartite_graph(5, 5), random_graphs(10))]
    + [(Chebyshev, "ring"), (Chebyshev, "star")],
)
def test_an_accuracy_gets_the_fewest_rounds_that_reach_it(kind, topology, accuracy):
    network = simulate(topology, 10)
    matrix, rounds = operator(kind(accuracy=accuracy), network, skip=3)
    assert contraction(matrix) <= accuracy
    if rounds > 1:
        assert contraction(operator(kind(rounds - 1), network, skip=3)[0]) > accuracy


def test_on_a_cycle_the_rounds_suffice_from_every_start():
    network = simulate("one-peer", 11)
    results = [operator(Gossip(accuracy=0.05), network, skip) for skip in range(4)]
    assert all(contraction(matrix) <= 0.05 for matrix, _ in results)
    fewer = Gossip(results[0][1] - 1)
    assert any(contraction(operator(fewer, network, skip)[0]) > 0.05 for skip in range(4))


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["ring", "star", "complete", "one-peer"])
@pytest.mark.parametrize("fraction", [0.05, 0.5])
def test_sparse_gossip_reaches_its_accuracy_on_any_graph(topology, fraction):
    x = torch.randn(5, 400)
    mixed = Gossip(accuracy=0.02)(x, Channel(simulate(topology, 5), x, PPS(fraction=fraction)))
    assert (mixed - x.mean(0)).norm() <= 0.02 * (x - x.mean(0)).norm()


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "name"), [(Gossip, "one-peer"), (Chebyshev, "ring")])
@pytest.mark.parametrize("eps", [1e-2, 1e-7])
def test_rounds_from_theorem_11_reach_eps(kind, name, eps):
    problem, topology = Quadratic(6, condition=10), Topology(name, 6)
    L, mu, radius = problem.L, problem.mu, problem.optimum.norm().item()
    bound = problem.gradient(problem.optimum.expand(6, -1)).norm(dim=1).max().item()
    hook = kind.for_eps(eps, topology, L=L, mu=mu, radius=radius, gradient_bound=bound)

    d1 = L / (L**0.5 * mu) * (8 * 2**0.5 * L * radius * (L / mu) ** 0.75 + 4 * 2**0.5 * bound * (L / mu) ** 0.25)  # fmt: skip  # noqa: E501
    d2 = L / (L**0.5 * mu) * (3 * mu**0.5 + 4 * 12**0.5 * (L / mu) ** 0.25)
    delta = 6 * eps / 32 * mu**1.5 / (L**0.5 * L**2)
    assert hook.accuracy**2 == pytest.approx(delta / (d1 / eps**0.5 + d2) ** 2, rel=1e-9, abs=0)

    steps = math.ceil(2 * (L / mu) ** 0.5 * math.log(2 * L * radius**2 / eps))
    x = problem.solve(topology, steps, L=2 * L, mu=mu / 2, consensus=hook)
    assert problem.loss(x.mean(0)) - problem.loss(problem.optimum) <= eps
    assert (x - x.mean(0)).square().sum() <= delta


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ring", "star", "complete"])
@pytest.mark.parametrize("weight", [0.3, 100.0])
def test_the_penalty_reaches_the_penalised_optimum(name, weight):
    problem, topology = Quadratic(8), Topology(name, 8)
    laplacian = torch.eye(8) - topology.mixing_matrix(0)
    system = torch.block_diag(*problem.H) + 2 * weight * torch.kron(laplacian, torch.eye(6))
    x = problem.solve(topology, 300, penalty=QuadraticPenalty(weight))
    torch.testing.assert_close(x.flatten(), torch.linalg.solve(system, problem.b.flatten()))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"lr": 0.3}], ids=["L", "lr"])
def test_the_penaltys_error_falls_as_one_over_its_weight(options):
    problem, weights = Quadratic(8), [1e2, 1e3, 1e4, 1e5]
    errors = [
        problem.error(problem.solve("ring", 500, penalty=QuadraticPenalty(w), **options))
        for w in weights
    ]
    assert np.polyfit(np.log(weights), np.log(errors), 1)[0] == pytest.approx(-1, abs=0.03)


@pytest.mark.parametrize("eps", [1e-1, 1e-4])
def test_the_penalty_for_an_eps_reaches_it_on_every_node(eps):
    problem, topology = Quadratic(8), Topology("ring", 8)
    bound = problem.gradient(problem.optimum.expand(8, -1)).norm(dim=1).max().item()
    penalty = QuadraticPenalty.for_eps(eps, topology, gradient_bound=bound)
    x = problem.solve(topology, 300, penalty=penalty)
    assert max(map(problem.loss, x)) - problem.loss(problem.optimum) <= eps
    assert problem.loss(torch.zeros(6).double()) - problem.loss(problem.optimum) > eps


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gossip(0), "rounds must be"),
        (lambda: Gossip(1.5), "rounds must be"),
        (lambda: Gossip(3, accuracy=0.1), "not both"),
        (lambda: Chebyshev(-1), "rounds must be"),
        (lambda: Chebyshev(accuracy=1.0), "below 1"),
        (lambda: Chebyshev(accuracy=math.nan), "finite"),
        (lambda: QuadraticPenalty(-1.0), "weight must be above zero"),
    ],
)
def test_bad_hook_settings(make, message):
    with pytest.raises(ValueError, match=message):
        make()

"""Directed graphs with a doubly stochastic `W`, as Rogozin's Assumption 1 allows."""

import memory
import networkx as nx
import numpy as np
import pytest
import ranks
import torch
from problems import Quadratic

import torchdec
from torchdec import Channel, DecentralizedSTM, Gossip, Topology, simulate

SHIFT = np.roll(np.eye(5), 1, axis=0)
W = 0.5 * np.eye(5) + 0.3 * SHIFT + 0.2 * SHIFT @ SHIFT
UNEVEN = nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2), (3, 2)])


def test_matrices_arrows_and_names():
    np.testing.assert_allclose(Topology(W).mixing_matrix(), W)
    weighted = nx.from_numpy_array(W.T, create_using=nx.DiGraph)
    np.testing.assert_allclose(Topology(weighted, weights="weight").mixing_matrix(), W)
    powers = [np.linalg.matrix_power(SHIFT, k) for k in (0, 1, 2, 4)]
    np.testing.assert_allclose(Topology("exponential", 5).mixing_matrix(), sum(powers) / 4)
    cycle = Topology("one-peer-exponential", 8)
    product = torch.linalg.multi_dot([cycle.mixing_matrix(r) for r in range(cycle.period)])
    assert (product == 1 / 8).all()
    assert cycle.directed
    assert not Topology(nx.path_graph(3).to_directed()).directed


@pytest.mark.parametrize("seed", range(10))
def test_any_strongly_connected_graph_gets_doubly_stochastic_weights(seed):
    graph = nx.compose(nx.gnp_random_graph(7, 0.2, seed, True), nx.cycle_graph(7, nx.DiGraph))
    w = Topology(graph).mixing_matrix().numpy()
    np.testing.assert_allclose([w.sum(0), w.sum(1)], 1, atol=1e-10)
    assert ((w > 0) == (nx.to_numpy_array(graph, range(7)).T + np.eye(7) > 0)).all()


def one_round(rank):
    network = simulate(UNEVEN) if rank is None else torchdec.connect(UNEVEN)
    x = torch.eye(5, 100)[network.nodes]
    return x + Channel(network, x)(x), network.stats.bytes_sent


@pytest.mark.processes
def test_a_message_travels_only_along_its_arrow():
    mixed, sent = zip(*ranks.run(5, one_round), strict=True)
    torch.testing.assert_close(torch.cat(mixed)[:, :5], Topology(UNEVEN).mixing_matrix().float())
    torch.testing.assert_close(one_round(None), (torch.cat(mixed), sum(sent)))
    links = UNEVEN.to_undirected().degree
    assert list(sent) == [400 * UNEVEN.out_degree[node] + 12 * links[node] for node in range(5)]


@pytest.mark.parametrize("consensus", [None, Gossip(accuracy=1e-7)], ids=str)
@pytest.mark.parametrize("graph", [W, UNEVEN, "exponential", "one-peer-exponential"])
def test_the_accelerated_method_converges(graph, consensus):
    problem = Quadratic(5, condition=4)
    x, optimizer = problem.start(simulate(graph, 5), consensus=consensus)
    assert problem.error(problem.advance(x, optimizer, 40)) < 1e-5


def trains(rank, graph):
    network = simulate(graph, 5) if rank is None else torchdec.connect(graph)
    x = torch.zeros(len(network.nodes), 3, requires_grad=True)
    optimizer = DecentralizedSTM([x], lr=0.02, network=network)
    for step in range(200):
        optimizer.param_groups[0]["lr"] = 0.02 * max(0, 1 - step / 150) ** 2
        x.grad = x.detach() - torch.tensor(network.nodes)[:, None]
        optimizer.step()
    with optimizer.averaged():
        assert (x - 2).abs().max() < 0.01
    return x.detach()


@pytest.mark.parametrize("graph", ["exponential", "one-peer-exponential", "base-2"])
def test_training_with_a_rate(graph):
    torch.testing.assert_close(torch.cat(memory.run(5, trains, graph)), x := trains(None, graph))
    assert (x - 2).abs().max() < 0.01


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (DecentralizedSTM, {"L": 1.0, "consensus": torchdec.Chebyshev()}),
        (DecentralizedSTM, {"L": 1.0, "penalty": torchdec.QuadraticPenalty(1.0)}),
        (DecentralizedSTM, {"lr": 0.1, "compressor": torchdec.Int8()}),
        (torchdec.DualSTM, {"L": 1.0, "mu": 1.0}),
        (torchdec.ADOM, {"L": 1.0, "mu": 1.0}),
    ],
)
def test_what_needs_symmetry_says_so(kind, options):
    with pytest.raises(ValueError, match="needs a symmetric mixing matrix"):
        kind([torch.zeros(5, 300, requires_grad=True)], network=simulate(W), **options)


def test_a_matrix_that_never_mixes_is_refused():
    with pytest.raises(ValueError, match="never mix"):
        Topology(SHIFT)

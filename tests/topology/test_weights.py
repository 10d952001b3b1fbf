"""Weights and matrices of the user's own."""

import json
import math

import networkx as nx
import numpy as np
import pytest
import ranks
import scipy.sparse
import torch
from problems import Quadratic

import torchdec
from torchdec import Channel, Int8, Topology

W = np.array([[0.7, 0.3, 0.0], [0.3, 0.6, 0.1], [0.0, 0.1, 0.9]])
PATH = nx.Graph([(0, 1, {"weight": 0.3}), (1, 2, {"weight": 0.1})])
NEGATIVE = np.array([[0.6, 0.45, -0.05], [0.45, 0.1, 0.45], [-0.05, 0.45, 0.6]])


@pytest.mark.parametrize(
    "source",
    [W, W.tolist(), torch.tensor(W).float(), scipy.sparse.csr_array(W), np.eye(3) - W, [W, W]],
)
def test_a_matrix_is_taken_as_it_is(source):
    topology = Topology(source)
    assert topology.fixed
    np.testing.assert_allclose(topology.mixing_matrix(), W, atol=1e-7)


def test_edge_weights_count_only_when_asked_for():
    np.testing.assert_allclose(Topology(PATH, weights="weight").mixing_matrix(), W)
    assert Topology(PATH).mixing_matrix()[1, 2] == 1 / 3


def test_large_weights_keep_their_proportions():
    graph = nx.Graph([(0, 1, {"mbit": 300}), (1, 2, {"mbit": 100})])
    values = np.linalg.eigvalsh(laplacian := nx.laplacian_matrix(graph, weight="mbit").toarray())
    for topology in (Topology(graph, weights="mbit"), Topology(laplacian)):
        np.testing.assert_allclose(topology.mixing_matrix(), np.eye(3) - laplacian / values[2])
        assert topology.chi == pytest.approx(values[2] / values[1])


def test_small_weights_are_not_slow_in_silence():
    laplacian = nx.laplacian_matrix(nx.path_graph(5)).toarray()
    with pytest.warns(UserWarning, match=r"slower than χ says. Divide them by 0.00362,"):
        assert Topology(1e-3 * laplacian).chi == pytest.approx(Topology(laplacian).chi)
    expected = Topology(laplacian).mixing_matrix()
    torch.testing.assert_close(Topology(1e-14 * laplacian).mixing_matrix(), expected)


FILES = [
    "0 1 0.3\n1 2 0.1\n1 0 0.3\n",
    "source;target;weight\r\n0;1;0,3\r\n1;2;0,1\r\n",
    "id,weight,from,to\n7,0.3,0,1\n8,0.1,1,2\n",
    "# a path\n" + "\n".join(nx.generate_edgelist(PATH)),
    "\n".join(nx.generate_gml(PATH)),
    "\n".join(nx.generate_graphml(PATH)),
    json.dumps(nx.node_link_data(PATH, edges="links")),
]


@pytest.mark.parametrize("text", FILES, ids=range(len(FILES)))
def test_a_files_weights(text, tmp_path):
    (path := tmp_path / "graph").write_bytes(text.encode())
    np.testing.assert_allclose(Topology(path, weights="weight").mixing_matrix(), W)


def test_two_weights_for_one_edge_are_refused(tmp_path):
    (path := tmp_path / "graph").write_text("0 1 0.3\n1 2 0.1\n1 0 0.2\n2 3 0.1\n")
    assert Topology(path).size == 4
    with pytest.raises(ValueError, match=r"the weights 0\.3 and 0\.2"):
        Topology(path, weights="weight")


PAIRS = [np.array([[0.8, 0.2, 0], [0.2, 0.8, 0], [0, 0, 1]]), NEGATIVE]


@pytest.mark.parametrize("source", [PAIRS, np.stack(PAIRS), lambda round: PAIRS[round % 2]])
def test_a_round_applies_its_matrix(source):
    x = torch.randn(3, 4, dtype=torch.float64)
    channel = Channel(torchdec.simulate(source), x)
    for matrix in PAIRS * 2:
        np.testing.assert_allclose(x + channel(x), matrix @ x.numpy())


def solves(rank=None):
    network = torchdec.simulate(W) if rank is None else torchdec.connect(W)
    problem = Quadratic(3)
    x, optimizer = problem.start(network, lr=0.05, compressor=Int8())
    return problem.advance(x, optimizer, 20).detach()


def differs(rank):
    solved = solves(rank)
    with pytest.raises(ValueError, match="differ in their graph"):
        torchdec.connect(Topology(PATH, weights="weight" if rank else None))
    return solved


@pytest.mark.processes
def test_processes_use_the_weights_and_compare_them():
    torch.testing.assert_close(torch.cat(ranks.run(3, differs)), solves())


@pytest.mark.parametrize(
    ("source", "weights", "message"),
    [
        ([[0.5, 0.5], [0.4, 0.6]], None, "not symmetric.*column 0 sums to 0.9"),
        (W + np.diag([0, 0.1, 0]), None, "row 1 of the matrix sums to 1.1"),
        (nx.to_numpy_array(nx.cycle_graph(4)), None, "adjacency matrix"),
        ([[0, 1], [1, 0]], None, "the eigenvalue -1"),
        (np.eye(3), None, "has 3 components"),
        (W - np.eye(3), None, "negative weights"),
        (np.ones((2, 3)), None, "must be square"),
        ([[1, 0], [0]], None, "all of one length"),
        ([[math.nan]], None, "finite"),
        ([W, np.eye(2)], None, "2 rows, for 3 nodes"),
        (nx.path_graph(3), "weight", r"the edge \(0, 1\) of the graph has no 'weight'"),
        (nx.Graph([(0, 1, {"w": "fast"})]), "w", "has the 'w' 'fast'"),
        (nx.Graph([(0, 1, {"w": 1}), (1, 2, {"w": 0})]), "w", "has 2 components"),
        (W, "weight", "only a networkx graph or a file"),
        (PATH, W, "Pass a matrix in place of the graph"),
        (PAIRS, "fastest", "needs a fixed graph"),
    ],
)
def test_what_is_wrong_is_said(source, weights, message):
    with pytest.raises(ValueError, match=message):
        Topology(source, weights=weights)


def test_a_method_that_needs_the_exact_mean_refuses_other_weights():
    x, network = torch.zeros(3, 2, requires_grad=True), torchdec.simulate(NEGATIVE)
    with pytest.raises(ValueError, match="complete graph with equal weights"):
        torchdec.QuantizedPrimal([x], L=1.0, sigma=0.0, radius=1.0, network=network)


def test_negative_weights_need_all_edges(monkeypatch):
    monkeypatch.setenv("RANK", "0"), monkeypatch.setenv("WORLD_SIZE", "3")
    with pytest.raises(ValueError, match="negative weights would make unstable"):
        torchdec.connect(NEGATIVE, on_failure="continue")


@pytest.mark.slow
def test_the_fastest_weights_of_a_path_are_halves():
    """Boyd, Diaconis, Sun and Xiao: Fastest Mixing Markov Chain on a Path."""
    topology = Topology("path", 8, weights="fastest")
    np.testing.assert_allclose(topology.mixing_matrix().diagonal(1), 0.5, atol=1e-3)
    assert 1 - topology.lambda_min == pytest.approx(math.cos(math.pi / 8), abs=1e-4)

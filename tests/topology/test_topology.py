import itertools
import math

import networkx as nx
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import Quadratic, metropolis, random_graphs

from torchdec import Gossip, Topology, simulate

NAMES = ["ring", "path", "star", "complete", "grid", "torus", "erdos-renyi", "one-peer"]


def cycle_product(topology):
    product = torch.eye(topology.size, dtype=torch.float64)
    for round in range(topology.period):
        product = topology.mixing_matrix(round) @ product
    return product


@given(st.sampled_from(NAMES), st.integers(1, 40))
def test_named_topologies_mix_at_any_size(name, nodes):
    topology = Topology(name, nodes)
    for round in range(topology.period):
        w = topology.mixing_matrix(round)
        assert torch.equal(w, w.T)
        assert w.min() >= 0
        torch.testing.assert_close(w.sum(1), torch.ones(nodes, dtype=torch.float64))
    assert torch.linalg.matrix_norm(cycle_product(topology) - 1 / nodes, 2) < 1 - 1e-6


@pytest.mark.parametrize(
    ("name", "graph"),
    [
        ("ring", nx.cycle_graph(12)),
        ("path", nx.path_graph(12)),
        ("star", nx.star_graph(11)),
        ("complete", nx.complete_graph(12)),
        ("grid", nx.grid_2d_graph(3, 4)),
        ("torus", nx.grid_2d_graph(3, 4, periodic=True)),
        ("hypercube", nx.hypercube_graph(3)),
    ],
)
def test_names_give_the_usual_graphs_with_metropolis_weights(name, graph):
    expected = metropolis(nx.convert_node_labels_to_integers(graph, ordering="sorted"))
    torch.testing.assert_close(Topology(name, len(graph)).mixing_matrix(0), expected)
    torch.testing.assert_close(Topology(graph).mixing_matrix(5), expected)


@pytest.mark.parametrize("m", [4, 9, 16, 101])
def test_spectra_match_closed_forms(m):
    values = [2 / 3 * (1 - math.cos(2 * math.pi * k / m)) for k in range(1, m)]
    ring = Topology("ring", m)
    assert (ring.lambda_min, ring.lambda_max) == pytest.approx((min(values), max(values)))
    assert Topology("star", m).chi == pytest.approx(m)
    assert Topology("complete", m).chi == pytest.approx(1)


@pytest.mark.parametrize("m", range(2, 35))
def test_one_peer_gives_each_node_at_most_one_partner(m):
    topology = Topology("one-peer", m)
    assert topology.period == math.ceil(math.log2(m))
    for round in range(topology.period):
        assert (topology.mixing_matrix(round) > 0).sum(1).max() <= 2
    if m & (m - 1) == 0:
        assert torch.equal(cycle_product(topology), torch.full((m, m), 1 / m, dtype=torch.float64))
        assert topology.chi == pytest.approx(math.log2(m))


@pytest.mark.parametrize(
    "labels",
    [[-1, 2, 10], ["1", "2", "10"], ["n1", "n2", "n10"], [(0, 2), (0, 10), (1, 0)], [3, "a", "b"]],
)
def test_labels_are_sorted_with_numbers_as_numbers(labels):
    topology = Topology(nx.Graph([(labels[2], labels[0]), (labels[0], labels[1])]))
    assert topology.labels == labels
    assert topology.mixing_matrix(0)[1, 2] == 0


def test_loops_and_parallel_edges_are_dropped():
    messy = nx.MultiGraph([(0, 1), (1, 0), (1, 1), (1, 2)])
    torch.testing.assert_close(Topology(messy).mixing_matrix(0), metropolis(nx.path_graph(3)))


def test_a_list_is_taken_in_turn_and_its_rounds_may_be_disconnected():
    topology = Topology([nx.Graph([(0, 1)]), nx.Graph([(1, 2)])])
    assert (topology.size, topology.period, topology.fixed) == (3, 2, False)
    assert [topology.mixing_matrix(r)[0, 1].item() for r in range(4)] == [0.5, 0, 0.5, 0]
    assert topology.chi == pytest.approx(3)
    assert Topology([nx.path_graph(3)] * 2).fixed


def test_a_function_is_asked_for_each_round():
    graphs = random_graphs(6)
    topology = Topology(graphs, period=9)
    assert topology.period == 9
    for round in (0, 3, 1000):
        torch.testing.assert_close(topology.mixing_matrix(round), metropolis(graphs(round)))


def test_an_undeclared_period_is_the_longest_wait():
    assert Topology(lambda r: nx.Graph([(r % 4, r % 4 + 1)])).period == 4


def test_a_function_that_falls_apart_warns_once():
    def graphs(round):
        return nx.path_graph(3) if round < 10 else nx.empty_graph(3)

    with pytest.warns(RuntimeWarning, match="do not connect all nodes") as caught:
        Quadratic(3).solve(Topology(graphs, period=1), 60, consensus=Gossip())
    assert len(caught) == 1


@pytest.mark.parametrize(("hosts", "local"), [(1, 4), (4, 1), (2, 2), (4, 3), (3, 2), (8, 4)])
def test_hierarchical_sends_only_one_peer_traffic_across_hosts(hosts, local, monkeypatch):
    monkeypatch.setenv("LOCAL_WORLD_SIZE", str(local))
    topology = Topology("hierarchical", hosts * local)
    within = torch.block_diag(*[torch.ones(local, local, dtype=torch.float64)] * hosts)
    for round in range(topology.period):
        assert ((topology.mixing_matrix(round) > 0) * (1 - within)).sum(1).max() <= 1
    if local > 1:
        torch.testing.assert_close(topology.mixing_matrix(0), within / local)
    left = torch.linalg.matrix_norm(cycle_product(topology) - 1 / topology.size, 2)
    assert left < (1e-12 if hosts != 3 else 0.6)


def test_hierarchical_needs_a_local_size_that_divides(monkeypatch):
    monkeypatch.delenv("LOCAL_WORLD_SIZE", raising=False)
    assert Topology("hierarchical", 8, local_size=4).period == 2
    with pytest.raises(ValueError, match="LOCAL_WORLD_SIZE"):
        Topology("hierarchical", 8)
    with pytest.raises(ValueError, match="8 nodes do not make hosts of 3"):
        Topology("hierarchical", 8, local_size=3)
    with pytest.raises(ValueError, match='only "hierarchical"'):
        Topology("ring", 8, local_size=2)


def fickle(counter=itertools.count()):  # noqa: B008
    return lambda round: nx.gnp_random_graph(8, 0.5, seed=next(counter))


@pytest.mark.parametrize(
    ("source", "nodes", "message"),
    [
        (nx.Graph([(0, 1), (2, 3)]), None, r"2 components, and nodes \[2, 3\] cannot reach node 0"),
        ([nx.Graph([(0, 1)]), nx.Graph([(2, 3)])], None, "union of the first 2 graphs has 2 comp"),
        (lambda r: nx.empty_graph(2), None, "2 components"),
        (nx.DiGraph([(0, 1)]), None, "directed.*to_undirected"),
        ([nx.path_graph(2), nx.DiGraph([(0, 1)])], None, "item 1 is directed"),
        (lambda r: nx.DiGraph([(0, 1)]), None, "round 0 is directed"),
        (nx.path_graph(3), 4, "3 nodes, but the job has 4"),
        (nx.Graph(), None, "has 0"),
        ([], None, "has 0"),
        ([(0, 1)], None, "must be a networkx graph"),
        (fickle(), None, "two different graphs for one round"),
        ("rign", 4, "no topology 'rign'.*ring"),
        ("ring", None, "nodes="),
        ("ring", 0, "nodes must be a whole number"),
        ("ring", 2.5, "nodes must be a whole number"),
        ("complete", 10**9, "from 1 to 2048"),
        ("hypercube", 6, "power of two"),
        (7, None, "this is a int"),
    ],
)
def test_bad_topologies_say_what_to_change(source, nodes, message):
    with pytest.raises(ValueError, match=message):
        simulate(source, nodes)


@pytest.mark.parametrize("base", [2, 3, 4, 7])
def test_a_base_graph_averages_any_number_of_nodes_exactly(base):
    for m in [*range(2, 40), 97, 120]:
        topology = Topology(f"base-{base}", m)
        assert (cycle_product(topology) - 1 / m).abs().max() < 1e-14, m
        assert topology.period <= 2 * math.log(m, base) + 2
        for w in map(topology.mixing_matrix, range(topology.period)):
            assert w.min() > -1e-15
            assert (w.fill_diagonal_(0) > 0).sum(1).max() < base

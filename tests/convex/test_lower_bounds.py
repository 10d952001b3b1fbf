"""The worst cases, against SciPy, Scaman et al.'s statements, and our own methods."""

import math

import networkx as nx
import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torchdec as td
from torchdec import MSPD, NonsmoothWorstCase, Sliding, SmoothWorstCase, simulate

# A complete graph, a triangle, the path of three, and paths with and without a weak edge.
TIMES = [1.0, 1.4, 3**0.5, 2.0, 1 / math.tan(math.pi / 8), 3.7, 6.0, 25.0]


@pytest.mark.parametrize(
    "case",
    [
        td.SmoothWorstCase(td.Topology("path", 3), 6, L=2.0),
        td.SmoothWorstCase(td.Topology("star", 4), 6, L=2.0, mu=0.1),
        td.NonsmoothWorstCase(td.Topology("ring", 5), 6, gradients=2),
    ],
)
def test_a_worst_cases_figures_are_scipys(case):
    nodes, n = list(range(case._size)), case.dimension

    def mean_loss(x):
        point = torch.tensor(np.pad(x, (0, n - len(x))))
        assert case.error(point) > -1e-12
        return case.loss(point.repeat(len(nodes), 1), nodes).item() / len(nodes)

    if isinstance(case, td.SmoothWorstCase):
        best = minimize(mean_loss, np.zeros(n), tol=1e-7)
        reachable = minimize(mean_loss, np.zeros(6 // case.distance + 1), tol=1e-7)
        assert case.lower_bound(6) == pytest.approx(reachable.fun - best.fun, abs=1e-6)
    else:
        # The solution is constant on the chain's rest and within the maximum.
        best = minimize(
            lambda v: mean_loss(v.repeat([1, 4, 3])), [1, 0, 0], method="Powell", tol=1e-9
        )
        best.x = best.x.repeat([1, 4, 3])
        reachable = minimize(mean_loss, [1.0], method="Powell")
        assert case.lower_bound(6, 2) == pytest.approx(reachable.fun - best.fun, abs=1e-6)
        x = torch.nn.functional.normalize(torch.randn(50, len(nodes), n).double(), dim=2)
        slopes = torch.stack([torch.func.grad(case.loss)(rows, nodes) for rows in x]).norm(dim=2)
        assert (slopes <= torch.tensor(case.lipschitz)).all()
    assert case.minimum == pytest.approx(best.fun, abs=1e-6)
    assert case.radius == pytest.approx(np.linalg.norm(best.x), abs=1e-3)


def watch(case, optimizer, x, bound):
    """No coordinate may get ahead of the rounds, and no node below the bound."""
    network = optimizer.network
    while network.stats.rounds < 60 and not getattr(optimizer, "done", False):
        optimizer.zero_grad()
        optimizer.step(lambda: case.loss(x, network.nodes).backward())
        with optimizer.solution():
            assert case.error(x) >= bound(network.stats.rounds) - 1e-12
            assert not x[:, network.stats.rounds // case.distance + 1 :].any()
    assert x[:, 2].any()


@pytest.mark.parametrize(
    "hooks",
    [
        {},
        {"consensus": td.Gossip()},
        {"consensus": td.TreeAverage()},
        {"penalty": td.QuadraticPenalty(50.0)},
    ],
)
@pytest.mark.parametrize("mu", [0.0, 0.01])
def test_no_smooth_method_beats_the_lower_bound(mu, hooks):
    network = simulate("path", 4)
    case = td.SmoothWorstCase(network.topology, 60, mu=mu)
    x = torch.zeros(4, case.dimension, dtype=torch.float64, requires_grad=True)
    watch(
        case,
        td.DecentralizedSTM([x], L=case.L, mu=mu, network=network, **hooks),
        x,
        case.lower_bound,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"), [(Sliding, {}), (MSPD, {}), (MSPD, {"chebyshev": True})]
)
def test_no_nonsmooth_method_beats_the_lower_bound_or_misses_its_eps(kind, options):
    network = simulate("path", 3)
    case = td.NonsmoothWorstCase(network.topology, 60)
    x = torch.zeros(3, case.dimension, dtype=torch.float64, requires_grad=True)
    optimizer = kind([x], case.lipschitz, case.radius, 0.06, network=network, **options)
    watch(case, optimizer, x, case.lower_bound)
    assert optimizer.done
    assert case.error(x) <= 0.06


def test_the_check_catches_a_method_that_leaks():
    network = simulate("path", 4)
    case = td.SmoothWorstCase(network.topology, 60)
    x = torch.zeros(4, case.dimension, dtype=torch.float64, requires_grad=True)

    def all_reduce(x, channel):
        return (x + channel(x)).mean(dim=0).expand_as(x)

    optimizer = td.DecentralizedSTM([x], L=case.L, network=network, consensus=all_reduce)
    with pytest.raises(AssertionError):
        watch(case, optimizer, x, case.lower_bound)


@pytest.mark.parametrize("time", TIMES)
def test_lemma_24(time):
    topology = SmoothWorstCase.graph(time)
    gossip = np.eye(topology.size) - topology.mixing_matrix().numpy()
    values = np.linalg.eigvalsh(gossip)
    assert math.sqrt(values[-1] / values[1]) == pytest.approx(time, rel=1e-7)

    case, graph = SmoothWorstCase(topology, 1, spread=True), nx.from_numpy_array(gossip)
    first, second = case.sides
    assert len(first) == len(second) >= topology.size / 4
    distance = min(nx.shortest_path_length(graph, i, j) for i in first for j in second)
    assert case.distance == distance >= 2**0.5 / 3 * time


@pytest.mark.parametrize("time", [0.9, 1e4, math.nan, "ring"])
def test_a_bad_mixing_time(time):
    with pytest.raises(ValueError, match="mixing_time must be"):
        SmoothWorstCase.graph(time)


@pytest.mark.parametrize("name", ["path", "ring", "star", "complete"])
@pytest.mark.parametrize(
    ("kind", "options"), [(SmoothWorstCase, {"mu": 0.1}), (NonsmoothWorstCase, {"gradients": 3})]
)
def test_spreading_keeps_the_mean_loss(kind, options, name):
    topology = td.Topology(name, 8)
    spread, plain = (kind(topology, 0, spread=spread, **options) for spread in (True, False))
    x = torch.randn(1, plain.dimension).double()
    each = [spread.loss(x, [node]) for node in range(8)]
    torch.testing.assert_close(sum(each), plain.loss(x.repeat(8, 1), range(8)))
    assert sum(loss != spread.mu / 2 * x.square().sum() for loss in each) == 6


@pytest.mark.parametrize("time", [1.4, 2.5, 6.0])
def test_each_nodes_constants_are_those_of_appendix_c(time):
    topology = SmoothWorstCase.graph(time)
    nodes = range(topology.size)
    case = SmoothWorstCase(topology, 8, L=3.0, mu=0.1, spread=True)
    zero = torch.zeros(case.dimension).double()
    hessians = [
        torch.autograd.functional.hessian(lambda x, i=i: case.loss(x, [i]), zero) for i in nodes
    ]
    values = torch.linalg.eigvalsh(torch.stack(hessians))
    assert (values.min().item(), values.max().item()) == pytest.approx((case.mu, case.L))
    assert case.L / case.mu <= 2 * 3.0 / 0.1 - 1 + 1e-9

    case = NonsmoothWorstCase(topology, 8, gradients=4, spread=True)
    x = torch.nn.functional.normalize(torch.randn(20, len(nodes), case.dimension).double(), dim=2)
    slopes = torch.stack([torch.func.grad(case.loss)(rows, nodes) for rows in x]).norm(dim=2)
    assert (slopes <= torch.tensor(case.lipschitz)).all()
    assert np.mean(np.square(case.lipschitz)) <= 3**2


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("trips", [3, 10, 100])
def test_the_bounds_are_at_least_those_of_theorems_14_to_17(trips, time):
    """A round takes the time `τ = 1`, as a gradient does, so `t` allows at most `t` of each."""
    topology, t = SmoothWorstCase.graph(time), math.ceil(trips * time)
    case = NonsmoothWorstCase(topology, t, t, spread=True)
    L, terms = np.mean(np.square(case.lipschitz)) ** 0.5, (1 + 2 * t / time) ** -2 + 1 / (1 + t)
    assert case.lower_bound(t, t) >= case.radius * L / 108 * terms**0.5
    # Theorem 15 is printed with a root over these terms, which its proof does not have.
    assert case.lower_bound(t, t) >= L**2 / (648 * case.mu) * terms

    # Here gradients are free, as for a very large τ, which only makes the theorems' bounds larger.
    case = SmoothWorstCase(topology, t, spread=True)
    assert case.lower_bound(t) >= 3 * case.L * case.radius**2 / (64 * (3 * t / time + 1) ** 2)
    case = SmoothWorstCase(topology, t, mu=1e-3, spread=True)
    rate = 1 - 16 / math.sqrt(case.L / case.mu)
    assert case.lower_bound(t) >= case.mu / 2 * rate ** (1 + 3 * t / time) * case.radius**2


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (td.DecentralizedSTM, {}),
        (td.DecentralizedSTM, {"mu": 0.01, "consensus": td.Gossip()}),
        (td.DecentralizedSTM, {"mu": 0.01, "penalty": td.QuadraticPenalty(50.0)}),
        (td.MSPD, {"radius": 1.0, "eps": 0.25}),
        (td.Sliding, {"radius": 1.0, "eps": 0.25}),
    ],
)
def test_no_method_beats_a_local_bound(kind, options):
    network = td.simulate(SmoothWorstCase.graph(4.0))
    if kind is td.DecentralizedSTM:
        case = SmoothWorstCase(network.topology, 60, mu=options.get("mu", 0), spread=True)
        options = options | {"L": case.L}
    else:
        case = NonsmoothWorstCase(network.topology, 60, spread=True)
        options = options | {"lipschitz": case.lipschitz}
    x = torch.zeros(network.size, case.dimension, dtype=torch.float64, requires_grad=True)
    watch(case, kind([x], network=network, **options), x, case.lower_bound)

"""With `L`: no wrong answer in silence, and the nodes' mean constants."""

import math
import re
from functools import partial

import pytest
import ranks
import torch
from problems import Quadratic, assert_same, random_graphs

import torchdec
from torchdec import Chebyshev, DecentralizedSTM, Exact, Gossip, TreeAverage, simulate


def with_hessians(H):
    problem = Quadratic(len(H), n=H.shape[1])
    problem.H, spectra = H.double(), torch.linalg.eigvalsh(H.double())
    problem.b = (problem.H @ torch.randn(*H.shape[:2], 1, dtype=torch.float64))[..., 0]
    problem.L, problem.mu = spectra[:, -1].tolist(), spectra[:, 0].clamp(min=0).tolist()
    problem.optimum = torch.linalg.solve(problem.H.sum(0), problem.b.sum(0))
    return problem


def diverges(rank=None, curvature=100.0, network="ring"):
    problem = with_hessians(torch.tensor([1.0, 1.0, curvature, 1.0]).view(4, 1, 1))
    network = simulate(network, 4) if rank is None else torchdec.connect(network)
    with pytest.raises(RuntimeError, match="diverges: node 2's steps") as caught:
        problem.advance(*problem.start(network, L=5.0, mu=1.0), 400)
    return float(re.search(r"about (\S+) along them, but L is 5", str(caught.value))[1])


@pytest.mark.parametrize("network", ["ring", "one-peer"])
@pytest.mark.parametrize("curvature", [45.0, 100.0, 1e6])
def test_too_small_an_L_is_an_error_with_the_one_that_is_needed(curvature, network):
    assert diverges(None, curvature, network) == pytest.approx(curvature, rel=0.01)


@pytest.mark.processes
def test_every_rank_learns_of_it():
    assert ranks.run(4, diverges) == [100] * 4


@pytest.mark.parametrize("growth", [0, 1, 2])
def test_noise_does_not_set_it_off(growth):
    """Heavy tails, from a start at the solution, and even noise that grows as a power."""
    x, noise = torch.zeros(16, 1, requires_grad=True), torch.distributions.Cauchy(0.0, 1e-6)
    optimizer = DecentralizedSTM([x], L=1.0, network=simulate("complete", 16))
    for step in range(1, 400):
        x.grad = x.detach() + noise.sample(x.shape) * (1 + step / 20) ** growth
        optimizer.step()
    assert x.abs().max() < 100


def spreads_along_a_path(L, steps):
    x, targets = torch.zeros(20, 1, requires_grad=True), torch.eye(20)[:, :1]
    optimizer = DecentralizedSTM([x], L=L, network=simulate("path", 20), consensus=Gossip())
    for _ in range(steps):
        x.grad = x.detach() - targets
        optimizer.step()
    return x


def test_news_that_spreads_from_node_to_node_does_not_either():
    assert spreads_along_a_path(2.0, 100).mean().item() == pytest.approx(1 / 20, abs=1e-4)


@pytest.mark.parametrize(
    "kind",
    [
        partial(torchdec.DualSTM, L=1.0),
        partial(torchdec.ROGMG, L=1.0),
        partial(torchdec.OGMG, steps=300),
        torchdec.PDSTM,
    ],
)
def test_nor_does_news_that_is_far_slower_than_the_graph(kind):
    lam, c = torch.zeros(8, 1, dtype=torch.float64, requires_grad=True), torch.eye(8)[:, :1]
    optimizer = kind([lam], mu=1e-3, network=simulate("path", 8))
    for _ in range(300):
        lam.grad = c + lam.detach()
        optimizer.step()
    assert optimizer.primal()[0].mean().item() == pytest.approx(1 / 8)


def test_nor_noise_that_grows_with_the_news():
    x, targets = torch.zeros(32, 1, requires_grad=True), torch.eye(32)[:, :1]
    optimizer = DecentralizedSTM(
        [x], L=4.0, mu=1.0, network=simulate("ring", 32), consensus=Gossip()
    )
    for _ in range(150):
        x.grad = (x.detach() - targets) * (1 + 2 * torch.rand(32, 1) * torch.randn(32, 1).sign())
        optimizer.step()
    assert x.abs().max() < 10


def test_too_little_consensus_is_an_error_too():
    with pytest.raises(RuntimeError, match=r"diverges.*mixes too little"):
        spreads_along_a_path(1.0, 400)


@pytest.mark.slow
def test_exact_does_not_resonate_with_a_slowly_changing_graph():
    """The nodes are stiff along two nearby lines, and their mean is flat between those.

    The graph changes in that flat direction's rhythm. Without a guard, the error passes 1.
    """
    lines = torch.tensor([[1.0, math.pi / 60], [-1.0, math.pi / 60]])
    problem = with_hessians(lines[:, :, None] * lines[:, None, :])
    matrices = [[[1 - w, w], [w, 1 - w]] for w in [3 / 8] * 30 + [5 / 8] * 30]
    x, optimizer = problem.start(simulate(matrices), mu=0.0)
    problem.advance(x, optimizer, 2800)
    assert max(problem.error(problem.advance(x, optimizer, 10)) for _ in range(12)) < 1e-3


def guarded(rank=None):
    problem = Quadratic(4, condition=1e4)
    network = simulate("one-peer", 4) if rank is None else torchdec.connect("one-peer")
    x, optimizer = problem.start(network, mu=0.0)
    problem.advance(x, optimizer, 90)
    state, start = optimizer.state_dict(), x.detach().clone()
    straight, watch = problem.advance(x, optimizer, 40), optimizer.memory["resonance"]
    x.data.copy_(start)
    optimizer.load_state_dict(state)
    assert_same(problem.advance(x, optimizer, 40), straight)
    assert optimizer.memory["resonance"]["levels"] == watch["levels"]
    return watch["levels"]


@pytest.mark.processes
def test_the_guard_resumes_and_sees_the_same_on_all_ranks():
    (levels,) = set(map(tuple, ranks.run(4, guarded)))
    assert len(levels) > 2
    assert levels == pytest.approx(guarded())


def one_stiff_node():
    scales = torch.tensor([1.0] * 15 + [200.0]).view(16, 1, 1)
    return with_hessians(scales * Quadratic(16, condition=10).H)


def steps_needed(problem, network, **options):
    x, optimizer = problem.start(simulate(network, 16), **options)
    while problem.error(problem.advance(x, optimizer, 2)) > 1e-6:
        assert optimizer.steps < 3000
    return optimizer.steps


@pytest.fixture(scope="module")
def stiff():
    torch.manual_seed(0)
    problem = one_stiff_node()
    return problem, steps_needed(problem, "complete", consensus=Gossip())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "consensus"),
    [
        *((name, None) for name in ("ring", "star", "one-peer")),
        (random_graphs(16), None),
        ("path", TreeAverage()),
        ("torus", Exact(Chebyshev(2))),
    ],
)
def test_the_mean_constants_take_a_fifth_of_the_gradients(stiff, network, consensus):
    problem, worst_case = stiff
    assert (
        steps_needed(problem, network, consensus=consensus, mean_constants=True) <= worst_case / 5
    )


@pytest.mark.parametrize("consensus", [None, Gossip(accuracy=0.01)], ids=str)
@pytest.mark.parametrize(
    ("name", "nodes", "stiffest", "mu"),
    [("star", 16, 1e3, 1), ("ring", 8, 1e5, 1), ("star", 8, 1e3, 0)],
)
def test_the_means_hold_beside_a_far_stiffer_node(name, nodes, stiffest, mu, consensus):
    h, centres = torch.ones(nodes, 1).double(), torch.arange(nodes)[:, None]
    h[0], x = stiffest, torch.zeros_like(h, requires_grad=True)
    options = {"consensus": consensus, "mean_constants": True, "network": simulate(name, nodes)}
    optimizer = DecentralizedSTM([x], L=h.flatten().tolist(), mu=mu, **options)
    for _ in range(25):
        x.grad = h * (x.detach() - centres)
        optimizer.step()
    with optimizer.solution():
        assert (x - (h * centres).sum() / h.sum()).abs().max() < 1e-6


def takes_the_means(rank):
    torch.manual_seed(0)
    problem = with_hessians(torch.tensor([1.0, 2.0, 60.0]).view(3, 1, 1))
    own = {"L": problem.L[rank], "mu": problem.mu[rank], "mean_constants": True}
    x, optimizer = problem.start(torchdec.connect("path"), **own)
    return optimizer.memory["L"], problem.error(problem.advance(x, optimizer, 20))


@pytest.mark.processes
def test_each_rank_gives_its_own_constants():
    for L, error in ranks.run(3, takes_the_means):
        assert L == 21
        assert error < 1e-6


@pytest.mark.parametrize("options", [{"lr": 0.1}, {"penalty": torchdec.QuadraticPenalty(1.0)}])
def test_the_means_need_L_and_consensus(options):
    with pytest.raises(ValueError, match="mean_constants goes with L"):
        Quadratic(3).start(simulate("ring", 3), mean_constants=True, **options)

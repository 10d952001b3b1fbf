"""A radius or a gradient bound that is too small gives a warning, and a true one gives none."""

import pytest
import ranks
import torch

import torchdec as td

TARGETS = torch.tensor([[2.0], [3.0], [7.0]])
NONSMOOTH = [td.MSPD, td.Sliding, td.DRS]


def finish(optimizer, gradient, steps=None):
    (x,) = optimizer.param_groups[0]["params"]

    def closure():
        x.grad = gradient(x.detach())

    for _ in range(steps or optimizer.budget.steps):
        optimizer.step(closure)
    with optimizer.solution():
        return x.detach().clone()


def median(kind, radius, eps, network=None, **options):
    network = network or td.simulate("complete", 3)
    x, own = torch.zeros(len(network.nodes), 1, requires_grad=True), TARGETS[network.nodes]
    optimizer = kind([x], 1.0, radius, eps, network=network, **options)
    noise = options.get("sigma", 0.0)
    return finish(optimizer, lambda x: (x - own).sign() + noise * torch.randn_like(x))[0].item()


@pytest.mark.parametrize("kind", NONSMOOTH)
def test_a_ball_that_holds_the_answer_back_gives_a_warning(kind):
    with pytest.warns(RuntimeWarning, match="on the edge of the ball of radius=1 ") as caught:
        assert median(kind, radius=1.0, eps=0.4) == pytest.approx(1, abs=0.4)
    assert len(caught) == 1


@pytest.mark.parametrize("kind", NONSMOOTH)
def test_a_solution_on_the_edge_or_a_ball_of_the_users_gives_none(kind):
    assert median(kind, radius=3.0, eps=0.6) == pytest.approx(3, abs=0.6)
    assert median(kind, radius=1.0, eps=0.4, prox=td.Ball(1.0)) == pytest.approx(1, abs=0.4)


def test_noise_neither_hides_the_edge_nor_feigns_it():
    with pytest.warns(RuntimeWarning, match="on the edge"):
        median(td.MSPD, radius=1.0, eps=0.15, sigma=0.3)
    assert median(td.MSPD, radius=3.0, eps=0.5, sigma=0.3) == pytest.approx(3, abs=0.5)


@pytest.mark.parametrize("kind", NONSMOOTH)
@pytest.mark.parametrize(("slope", "sigma"), [(0.25, 0.0), (0.1, 0.0), (1.0, 1.0)])
def test_a_gentle_slope_or_much_noise_does_not_hide_a_far_solution(kind, slope, sigma):
    optimizer = kind([torch.zeros(1, requires_grad=True)], 1.0, radius=1.0, eps=0.2, sigma=sigma)
    with pytest.warns(RuntimeWarning, match="Raise radius"):
        finish(optimizer, lambda x: slope * (x - 100).sign() + sigma * torch.randn(1))


def test_in_a_set_of_the_users_a_small_radius_still_plans_too_few_steps():
    with pytest.warns(RuntimeWarning, match="outside the ball of radius=0.4 "):
        assert median(td.MSPD, radius=0.4, eps=0.15, prox=td.Box(0, 10)) < 2
    assert median(td.MSPD, radius=0.4, eps=0.1, prox=td.Box(0, 0.5)) == pytest.approx(0.5, abs=0.1)


def test_the_way_out_may_run_along_a_kink():
    """Straight out from the answer, which is near (0.6, 0.8), the loss rises."""
    x, weights = torch.zeros(2, requires_grad=True), torch.tensor([1.0, 0.4])
    with pytest.warns(RuntimeWarning, match="on the edge"):
        finish(td.MSPD([x], 1.1, 1.0, 0.1), lambda x: weights * (x - x.new([0.6, 5])).sign())


def test_a_better_point_must_keep_an_affine_constraint():
    def solve(radius):
        x, line = torch.zeros(2, requires_grad=True), td.AffineConstraint([[1.0, 0.0]], [0.0])
        optimizer = td.Sliding([x], 1.5, radius, 0.25, network=line)
        return finish(optimizer, lambda x: (x - x.new([9, 1.6])).sign())

    torch.testing.assert_close(solve(1.6), torch.tensor([0, 1.6]), atol=0.25, rtol=0)
    with pytest.warns(RuntimeWarning, match="on the edge"):
        solve(0.8)


def test_a_loss_that_is_undefined_outside_the_ball_is_left_at_that():
    optimizer = td.MSPD([torch.zeros(1, requires_grad=True)], 1.0, 1.0, 0.2)
    answer = finish(optimizer, lambda x: torch.where(x > 1.001, torch.nan, -1.0))
    assert answer.item() == pytest.approx(1, abs=0.2)


DUAL = {
    td.SPDSTM: {"eps": 0.1},
    td.RestartedRRMA: {"L": 1.0, "eps": 0.1},
    td.QuantizedPrimalDual: {"compressor": td.PPS(1)},
}


def mean(kind, bound, network=None):
    """The gradients at the solution are 2, 1 and −3."""
    network = network or td.simulate("complete", 3)
    x, own = torch.zeros(len(network.nodes), 1, requires_grad=True), TARGETS[network.nodes]
    optimizer = kind([x], mu=1.0, sigma=0.1, gradient_bound=bound, network=network, **DUAL[kind])
    return finish(optimizer, lambda x: x + own, steps=None if optimizer.budget else 64)


@pytest.mark.parametrize("kind", DUAL)
def test_a_dual_method_warns_of_a_small_gradient_bound(kind):
    assert (mean(kind, 3.0) - 4).abs().max() < 0.05
    with pytest.warns(RuntimeWarning, match="far above gradient_bound=0.3,") as caught:
        mean(kind, 0.3)
    assert len(caught) == 1


def test_the_quantized_primal_method_warns_of_a_small_radius():
    def solve(radius):
        x = torch.full((1,), 10.0, requires_grad=True)
        return finish(td.QuantizedPrimal([x], 1.0, sigma=1.0, radius=radius), lambda x: x - 13, 64)

    assert (solve(3.0).item() - 13) ** 2 / 2 < 3.0 / 64**0.5
    with pytest.warns(RuntimeWarning, match="far above radius=0.05,"):
        assert solve(0.05).item() < 11


def on_a_rank(rank):
    network = td.connect("path")
    with pytest.warns(RuntimeWarning, match="far above gradient_bound"):
        mean(td.SPDSTM, 0.3, network)
    with pytest.warns(RuntimeWarning, match="on the edge"):
        return median(td.MSPD, 1.0, 0.4, network)


@pytest.mark.processes
def test_every_rank_warns():
    assert ranks.run(3, on_a_rank) == pytest.approx([1] * 3, abs=0.4)

"""`min f(x)` subject to `Ax = b`, against the solution of the optimality conditions."""

from functools import partial

import memory
import pytest
import scipy.optimize
import torch
from problems import Quadratic, conjugate_gradient, slope
from scipy.optimize import linprog

import torchdec
import torchdec as td
from torchdec import AffineConstraint, DecentralizedSTM, QuadraticPenalty

PROBLEM = Quadratic(1, condition=4)
ROWS = torch.randn(3, 7, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
A, B = ROWS[:, :6], ROWS[:, 6]
SYSTEM = torch.cat([torch.cat([PROBLEM.H[0], A.T], 1), torch.cat([A, torch.zeros(3, 3)], 1)])
OPTIMUM = torch.linalg.solve(SYSTEM, torch.cat([PROBLEM.b[0], B]))[:6]
NOISY = {"sigma": 0.0, "eps": 1e-4, "gradient_bound": 3.0}


def constraint():
    """With a fourth row that adds nothing."""
    rows = torch.cat([ROWS, ROWS[:1] - ROWS[1:2]])
    return AffineConstraint(rows[:, :6], rows[:, 6])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (td.PDSTM, {}),
        (td.SPDSTM, NOISY),
        (td.OGMG, {"steps": 900}),
        (td.DualSTM, {"L": PROBLEM.L}),
        (td.ROGMG, {"L": PROBLEM.L}),
        (td.RestartedRRMA, {"L": PROBLEM.L, **NOISY}),
        (td.QuantizedPrimalDual, {"sigma": 0.01, "gradient_bound": 3.0, "compressor": td.PPS(9)}),
    ],
)
def test_the_dual_methods(kind, options):
    y = torch.zeros(1, 6, dtype=torch.float64, requires_grad=True)
    optimizer = kind([y], mu=PROBLEM.mu, network=constraint(), **options)
    while optimizer.steps < 900 and not optimizer.done:
        y.grad = conjugate_gradient(PROBLEM, y.detach())
        optimizer.step()
    assert (optimizer.primal()[0] - OPTIMUM).norm() < 2e-3
    assert optimizer.residual() < 3e-3
    gap = optimizer.duality_gap(
        lambda x: torch.tensor(PROBLEM.loss(x[0])),
        lambda y: ((y + PROBLEM.b) * conjugate_gradient(PROBLEM, y)).sum() / 2,
    )
    assert abs(gap) < 3e-3


@pytest.mark.slow
@pytest.mark.parametrize("form", [{}, {"lr": 0.1}])
def test_the_penaltys_error_falls_as_one_over_its_weight(form):
    weights, errors = [10, 100, 1000], []
    for weight in weights:
        x, optimizer = PROBLEM.start(constraint(), penalty=QuadraticPenalty(weight), **form)
        errors.append((PROBLEM.advance(x, optimizer, 250) - OPTIMUM).norm().item())
    assert slope(weights, errors) == pytest.approx(-1, abs=0.05)
    assert errors[-1] < 1e-3


@pytest.mark.slow
def test_sliding_finds_the_least_l1_norm():
    best = linprog([1] * 12, A_eq=torch.cat([A, -A], dim=1), b_eq=B).fun
    x = torch.zeros(6, dtype=torch.float64, requires_grad=True)
    optimizer = td.Sliding([x], 6**0.5, radius=best, eps=0.1 * best, network=constraint())
    while not optimizer.done:
        optimizer.step(lambda: x.abs().sum().backward())
    assert x.abs().sum().item() == pytest.approx(best, rel=0.1)
    assert (A @ x - B).norm() < 0.1 * B.norm()


def test_a_short_row_counts():
    topology = AffineConstraint(torch.diag(torch.tensor([1e4, 1e-3]))).topology
    assert topology.chi == pytest.approx(1e14)


@pytest.mark.slow
def test_sliding_warns_if_its_set_presses_against_the_constraint():
    x, line = torch.zeros(2, requires_grad=True), AffineConstraint([[1, 0.05]], [1.05])
    optimizer = td.Sliding([x], 1.0, 1.5, 0.05, network=line, prox=td.Box(-1, 1))
    with pytest.warns(RuntimeWarning, match="press against"):
        [optimizer.step(lambda: x[1].backward()) for _ in range(optimizer.budget.steps)]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x: AffineConstraint(torch.ones(3)), "finite matrix"),
        (lambda x: AffineConstraint(torch.zeros(2, 2)), "not zero"),
        (lambda x: AffineConstraint(A, [1.0]), "each of A's 3 rows"),
        (lambda x: AffineConstraint([[1, 1], [2, 2]], [1, 3]), "no solution"),
        (lambda x: AffineConstraint([[1, 1], [1, 1]], [1e8, 1e8 + 1]), "no solution"),
        (lambda x: td.PDSTM([x], 1.0, network=AffineConstraint(A.T)), "3 columns.*6 entries"),
        (lambda x: DecentralizedSTM([x], L=1.0, network=constraint()), "QuadraticPenalty"),
        (lambda x: td.ADOM([x], 1.0, 1.0, network=constraint()), "does not take"),
        (
            lambda x: td.PDSTM([x], 1.0, network=constraint(), compressor=td.Int8()),
            "Leave the compressor out",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make(torch.zeros(6, requires_grad=True))


def solve_with_prox(A, b, target, prox, steps=150, **options):
    x = torch.zeros(len(target), requires_grad=True)
    settings = {"network": AffineConstraint(A, b), "penalty": QuadraticPenalty(1e4), "prox": prox}
    optimizer = DecentralizedSTM([x], **settings | options)
    for _ in range(steps):
        x.grad = x.detach() - torch.as_tensor(target)
        optimizer.step()
    with optimizer.solution():
        return x.detach().clone()


@pytest.mark.parametrize("options", [{"L": 1.0}, {"L": 2.0, "mu": 0.5}, {"lr": 0.1}], ids=str)
@pytest.mark.parametrize(
    ("prox", "expected"),
    [(torchdec.Box(0.0), [1.0, 0, 0]), (torchdec.L1(1.0), [2.0, 0, -1.0])],
    ids=repr,
)
def test_a_prox_and_the_constraint_both_hold(prox, expected, options):
    x = solve_with_prox([[1, 1, 1]], [1], [2.0, -1, -3], prox, **options)
    torch.testing.assert_close(x, torch.tensor(expected), atol=1e-3, rtol=0)


def test_a_box_and_several_rows_agree_with_scipy():
    A, target = torch.randn(3, 8).double(), 2 * torch.randn(8)
    b = A @ torch.rand(8).double()
    expected = scipy.optimize.minimize(
        lambda x: ((x - target.numpy()) ** 2).sum(),
        [0.5] * 8,
        bounds=[(0, 1)] * 8,
        constraints=scipy.optimize.LinearConstraint(A, b, b),
        tol=1e-12,
    ).x
    x = solve_with_prox(A, b, target, torchdec.Box(0.0, 1.0), L=1.0, mu=0.5)
    assert x.tolist() == pytest.approx(expected, abs=2e-3)


def test_a_box_that_misses_the_plane_gets_a_warning():
    with pytest.warns(UserWarning, match="Check that some point satisfies both"):
        solve_with_prox([[1, 1]], [-1], [0.0, 0], torchdec.Box(0.0), 45, L=1.0, mu=1.0)


@pytest.mark.parametrize("L", [1e-6, 1e-3, 1.0])
@pytest.mark.parametrize("b", [1.0, 0.0])
def test_a_long_step_does_not_stall_and_an_answer_of_zero_gets_no_warning(L, b):
    x, line = torch.full((2,), 1 - b, requires_grad=True), AffineConstraint([[1, 1]], [b])
    options = {"penalty": QuadraticPenalty(1e4), "prox": td.L1(1.0)}
    optimizer = DecentralizedSTM([x], L=L, network=line, **options)
    for _ in range(60):
        x.grad = L * x.detach()
        optimizer.step()
    with optimizer.solution():
        assert x.tolist() == pytest.approx([b / 2] * 2, abs=1e-3)


NODES = Quadratic(4, condition=4)


def by_cvxpy(l1=0.0):
    cvxpy = pytest.importorskip("cvxpy")
    x, H, b = cvxpy.Variable(6), NODES.H.mean(dim=0).numpy(), NODES.b.mean(dim=0).numpy()
    loss = cvxpy.quad_form(x, H) / 2 - b @ x + l1 * cvxpy.norm1(x)
    cvxpy.Problem(cvxpy.Minimize(loss), [A.numpy() @ x == B.numpy()]).solve()
    return torch.from_numpy(x.value)


def on_a_graph(rank, kind, options, steps):
    start = partial(td.simulate, nodes=4) if rank is None else td.connect
    network = start("path", constraint=constraint())
    y = torch.zeros(len(network.nodes), 6, dtype=torch.float64, requires_grad=True)
    optimizer = kind([y], mu=NODES.mu, network=network, **options)
    for _ in range(steps):
        everyones = y.detach().expand(4, -1)
        oracle = NODES.gradient if kind is DecentralizedSTM else partial(conjugate_gradient, NODES)
        y.grad = oracle(everyones)[network.nodes]
        optimizer.step()
    with optimizer.solution():
        return y.detach().clone()


PENALISED = {"L": NODES.L, "penalty": QuadraticPenalty(1e5)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options", "steps", "l1"),
    [
        (td.DualSTM, {"L": NODES.L}, 300, 0),
        (td.ROGMG, {"L": NODES.L}, 600, 0),
        (td.PDSTM, {}, 900, 0),
        (DecentralizedSTM, PENALISED, 100, 0),
        (DecentralizedSTM, PENALISED | {"prox": td.L1(0.5)}, 60, 0.5),
    ],
)
def test_a_graph_and_a_constraint_agree_with_cvxpy(kind, options, steps, l1):
    assert (on_a_graph(None, kind, options, steps) - by_cvxpy(l1)).abs().max() < 2e-3


@pytest.mark.parametrize(
    ("kind", "options"),
    [(td.DualSTM, {"L": NODES.L}), (DecentralizedSTM, PENALISED | {"prox": td.L1(0.5)})],
)
def test_ranks_take_the_simulators_steps_under_a_constraint(kind, options):
    ends = torch.cat(memory.run(4, on_a_graph, kind, options, 3))
    torch.testing.assert_close(ends, on_a_graph(None, kind, options, 3))


def test_sliding_on_a_graph_keeps_the_constraint():
    x, targets = torch.zeros(3, 2, requires_grad=True), torch.tensor([[0.0, 5], [0.3, 5], [2, 5]])
    network = td.simulate("complete", 3, constraint=AffineConstraint([[0, 1]], [0.5]))
    optimizer = td.Sliding([x], 1.5, radius=1.0, eps=0.15, network=network)
    while not optimizer.done:
        optimizer.step(lambda: (x - targets).abs().sum().backward())
    assert (x - torch.tensor([0.3, 0.5])).abs().max() < 0.15


def test_ranks_must_have_one_constraint():
    def connects(rank):
        td.connect(constraint=AffineConstraint([[1, 1]], [rank]))

    assert all("their constraint" in each.message for each in memory.outcomes(2, connects))

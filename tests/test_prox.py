import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import Quadratic
from scipy.optimize import minimize
from sklearn.linear_model import Lasso

from torchdec import L1, Ball, Box, DecentralizedSTM, Simplex, simulate

CONSTRAINTS = {
    Box(-0.3, 0.5): {"bounds": [(-0.3, 0.5)] * 6},
    Ball(0.7): {"constraints": {"type": "ineq", "fun": lambda z: 0.49 - z @ z}},
    Simplex(2.0): {
        "bounds": [(0, None)] * 6,
        "constraints": {"type": "eq", "fun": lambda z: z.sum() - 2},
    },
}


def constrained_minimum(h, b, prox):
    h, b = h.numpy(), b.numpy()
    result = minimize(
        lambda z: (z @ h @ z / 2 - b @ z, h @ z - b),
        np.full(6, 0.1),
        jac=True,
        method="SLSQP",
        tol=1e-14,
        **CONSTRAINTS[prox],
    )
    return torch.from_numpy(result.x)


def lasso_minimum(problem, weight):
    root = torch.linalg.cholesky(problem.H.mean(0))
    targets = torch.linalg.solve(root, problem.b.mean(0))
    lasso = Lasso(weight / len(root), fit_intercept=False, tol=1e-14, max_iter=10**5)
    return torch.from_numpy(lasso.fit(root.T, targets).coef_)


@given(st.sampled_from(list(CONSTRAINTS)), st.integers(0, 999), st.sampled_from([0.1, 1.0, 5.0]))
def test_projections_match_scipy(prox, seed, scale):
    x = scale * torch.randn(2, 6, generator=torch.Generator().manual_seed(seed)).double()
    expected = torch.stack([constrained_minimum(torch.eye(6).double(), row, prox) for row in x])
    torch.testing.assert_close(prox(x, 0.3), expected, atol=1e-5, rtol=0)


def test_projections_cope_with_extremes():
    assert torch.equal(Ball(1.0)(torch.zeros(1, 3), 1.0), torch.zeros(1, 3))
    assert Simplex()(torch.tensor([[1e9, 0.0]]), 1.0).tolist() == [[1.0, 0.0]]
    assert Box(lower=0.0)(torch.tensor([[-1.0, 1e30]]), 1.0)[0, 1] == 1e30


@pytest.mark.slow
@pytest.mark.parametrize("prox", [*CONSTRAINTS, L1(0.2)], ids=repr)
@pytest.mark.parametrize(
    "options", [{}, {"lr": 0.1}, {"lr": 0.1, "overlap": False}], ids=["L", "overlap", "blocking"]
)
def test_both_forms_reach_the_composite_optimum(prox, options):
    problem = Quadratic(4)
    if isinstance(prox, L1):
        expected = lasso_minimum(problem, prox.weight)
        assert 0 < expected.count_nonzero() < 6
    else:
        expected = constrained_minimum(problem.H.mean(0), problem.b.mean(0), prox)
    if options:  # a constant rate has no bias only if the nodes' data are alike
        problem.H[:], problem.b[:] = problem.H.mean(0), problem.b.mean(0)
    x = problem.solve("ring", 1500 if options else 400, prox=prox, **options)
    torch.testing.assert_close(x, expected.expand(4, 6), atol=1e-5, rtol=0)


@pytest.mark.parametrize("options", [{"L": 1.0, "mu": 1.0}, {"lr": 0.2, "momentum": 0.5}])
def test_a_group_may_have_its_own_prox(options):
    a, b, free = (torch.zeros(2, 1, requires_grad=True) for _ in range(3))
    groups = [{"params": [a, b]}, {"params": [free], "prox": None}]
    optimizer = DecentralizedSTM(groups, network=simulate("ring", 2), prox=Ball(1.0), **options)
    for _ in range(100):
        a.grad, b.grad, free.grad = a.detach() - 3, b.detach() - 4, free.detach() - 5
        optimizer.step()
    torch.testing.assert_close(torch.cat([a, b, free], 1)[0], torch.tensor([0.6, 0.8, 5.0]))


@pytest.mark.parametrize(
    "make",
    [
        lambda: L1(-1),
        lambda: L1(math.nan),
        lambda: Box(1, 0),
        lambda: Box(math.nan, 1),
        lambda: Box(math.inf),
        lambda: Ball(0),
        lambda: Simplex(-1),
    ],
)
def test_bad_settings(make):
    with pytest.raises(ValueError, match=r"must be|is empty"):
        make()

import math

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchdec
from torchdec import BatchSchedule, ScheduledSampler, estimate_L, estimate_sigma


@pytest.mark.parametrize("mu", [0.0, 0.1])
def test_bstm_is_equation_10(mu):
    L, sigma, eps, steps, beta = 3.0, 2.0, 1e-3, 60, 0.1
    A, expected = 0.0, []
    for _ in range(steps):
        alpha = max(np.roots([L, -(1 + A * mu), -A * (1 + A * mu)]))
        A += alpha
        expected.append(math.ceil(sigma**2 * alpha * math.log(steps / beta) / (1 + A * mu) / eps))
    settings = {"L": L, "mu": mu, "sigma": sigma, "eps": eps, "steps": steps, "beta": beta}
    assert list(BatchSchedule.bstm(**settings)) == expected
    eased = BatchSchedule.bstm(**settings, scale=0.5, nodes=4, cap=5000)
    assert list(eased) == [min(5000, math.ceil(size / 8)) for size in expected]


def test_a_long_schedule_does_not_overflow():
    schedule = BatchSchedule.bstm(L=100, mu=1, sigma=1, eps=0.01, steps=20_000)
    assert schedule[-1] == schedule[1000] < 200


def test_rogozins_batch_is_constant():
    assert list(BatchSchedule.rogozin(L=8, mu=0.5, sigma=3, eps=0.1, steps=3)) == [90] * 3
    assert list(BatchSchedule.rogozin(L=8, mu=0.5, sigma=0, eps=0.1, steps=3)) == [1] * 3


def test_pasechnyuk_ties_samples_to_batches():
    settings = {"sigma": 0.5, "dimension": 10, "l1_bound": 2.0, "steps": 5}
    ratio = 2 * 0.9 * 4 / (math.e * 0.25)
    constant = BatchSchedule.pasechnyuk(**settings, batch=10)
    assert (list(constant), constant.samples) == ([10] * 5, (math.ceil(10 * ratio),) * 5)
    constant = BatchSchedule.pasechnyuk(**settings, samples=100)
    assert (list(constant), constant.samples) == ([math.ceil(100 / ratio)] * 5, (100,) * 5)
    growing = BatchSchedule.pasechnyuk(**settings, eps=0.1, L=2.0, beta=0.05)
    first = 34 * 0.25 / (2 * math.sqrt(2)) / 0.2 * 18 * (1 + math.log(100)) ** 2
    assert list(growing) == [math.ceil(first * k) for k in range(1, 6)]
    assert list(growing.samples) == [math.ceil(ratio * first * k) for k in range(1, 6)]


def test_pasechnyuks_steps_follow_from_the_radius():
    settings = {"sigma": 0.5, "dimension": 10, "l1_bound": 2.0, "eps": 0.1, "L": 2.0}
    growing = BatchSchedule.pasechnyuk(**settings, radius=3.0)
    assert list(growing) == list(BatchSchedule.pasechnyuk(**settings, steps=24))
    factor = (2**0.25 * (1 + math.log(100))) ** 2 * 9 / 0.01
    lengths = {
        ("batch", 10**4): 1200 * factor * 0.25 / 10**4,
        ("samples", 10**4): 3 * 800 * 0.9 * factor * 4 / (math.e * 10**4),
        ("batch", 10**7): 2 * math.sqrt(3 * 2 * 9 / 0.1),
    }
    for (name, size), steps in lengths.items():
        schedule = BatchSchedule.pasechnyuk(**settings, radius=3.0, **{name: size})
        assert len(schedule) == len(schedule.samples) == math.ceil(steps)


def test_pasechnyuk_plans_its_steps_for_the_capped_batch():
    settings = {"sigma": 0.5, "dimension": 10, "l1_bound": 2.0, "eps": 0.1, "L": 2.0, "radius": 3.0}
    steps = len(BatchSchedule.pasechnyuk(**settings, batch=10**4))
    assert len(BatchSchedule.pasechnyuk(**settings, cap=10**4)) == steps
    assert len(BatchSchedule.pasechnyuk(**settings, batch=10**7, cap=2500, nodes=4)) == steps
    assert len(BatchSchedule.pasechnyuk(**settings, cap=10**7)) == 24


def test_a_loader_follows_the_schedule_with_or_without_workers():
    sampler = ScheduledSampler(5, BatchSchedule([1, 3, 40, 2, 700]))
    plain, parallel = (
        list(DataLoader(torch.arange(5), batch_sampler=sampler, num_workers=n)) for n in (0, 2)
    )
    assert [len(batch) for batch in plain] == [1, 3, 40, 2, 700]
    assert all(map(torch.equal, plain, parallel))
    assert plain[-1].bincount().min() > 100


def test_a_sampler_resumes_at_the_batches_consumed_not_those_prefetched():
    sampler = ScheduledSampler(100, range(1, 11))
    everything = list(sampler)
    batches = iter(DataLoader(torch.arange(100), batch_sampler=sampler, num_workers=2))
    for _ in range(3):
        next(batches)
    resumed = ScheduledSampler(100, range(1, 11))
    resumed.load_state_dict(sampler.state_dict(consumed=3))
    assert (len(resumed), list(resumed)) == (7, everything[3:])


def test_equally_seeded_ranks_draw_different_batches(monkeypatch):
    def draw(rank):
        monkeypatch.setenv("RANK", rank)
        torch.manual_seed(0)
        return list(ScheduledSampler(1000, [8]))

    assert draw("0") == draw("0") != draw("1")


class Logistic:
    """Regularised logistic regression on 4 nodes with 50 examples each, sorted by label."""

    MU = 0.05

    def __init__(self):
        x = torch.randn(200, 5, dtype=torch.float64)
        y = (x.sum(1) + 2 * torch.randn(200) > 0).double()
        self.x, self.y = x[y.argsort()].view(4, 50, 5), y.sort().values.view(4, 50, 1)
        self.model = nn.Linear(5, 1, bias=False).double()
        nn.init.zeros_(self.model.weight)
        self.loss_fn = nn.BCEWithLogitsLoss()
        solver = LogisticRegression(C=1 / (200 * self.MU), fit_intercept=False, tol=1e-12)
        self.best = self.loss(torch.from_numpy(solver.fit(x, y).coef_))
        shards = [(self.model, self.loss_fn, shard) for shard in zip(self.x, self.y, strict=True)]
        self.L = max(estimate_L(*shard) for shard in shards) + self.MU
        self.sigma = max(estimate_sigma(*shard) for shard in shards)

    def loss(self, w):
        return (self.loss_fn(self.x @ w.T, self.y) + self.MU / 2 * w.square().sum()).item()

    def worst_gap(self, schedule, mu):
        network = torchdec.simulate("ring", 4)
        model = network.replicate(self.model)
        optimizer = torchdec.DecentralizedSTM(
            model, L=self.L, mu=mu, weight_decay=self.MU, network=network
        )
        nodes = torch.arange(4)[:, None]
        for indices in zip(*(ScheduledSampler(50, schedule) for _ in range(4)), strict=True):
            batch = nodes, torch.tensor(indices)
            optimizer.zero_grad()
            (4 * self.loss_fn(model(self.x[batch]), self.y[batch])).backward()
            optimizer.step()
        with optimizer.solution():
            return max(map(self.loss, model.weight)) - self.best


@pytest.mark.slow
@pytest.mark.parametrize("eps", [1e-2, 1e-3])
@pytest.mark.parametrize("kind", ["bstm", "bstm, mu=0", "rogozin"])
def test_scheduled_batches_reach_their_eps(kind, eps):
    problem = Logistic()
    mu = 0.0 if "mu=0" in kind else problem.MU
    formula = BatchSchedule.rogozin if kind == "rogozin" else BatchSchedule.bstm
    schedule = formula(L=problem.L, mu=mu, sigma=problem.sigma, eps=eps, steps=40, nodes=4)
    assert problem.worst_gap(schedule, mu) <= eps
    assert problem.worst_gap([1] * 40, mu) > eps


def test_L_of_least_squares_is_the_top_eigenvalue_from_any_batches():
    x, y = torch.randn(203, 60) * torch.linspace(0.1, 2, 60), torch.randn(203, 1)
    exact = 2 * torch.linalg.eigvalsh(x.T.double() @ x.double() / 203)[-1].item()
    model = nn.Linear(60, 1, bias=False)
    for data in ((x, y), DataLoader(TensorDataset(x, y), batch_size=100)):
        assert exact * (1 - 1e-6) <= estimate_L(model, nn.MSELoss(), data) <= exact * 1.001


def test_L_of_a_net_is_its_hessians_norm_and_the_model_is_left_alone():
    model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Tanh()).double()
    x, y = torch.randn(30, 3).double(), torch.randint(4, (30,))
    estimate = estimate_L(model, nn.CrossEntropyLoss(), (x, y))
    assert all(module.training for module in model.modules())
    assert model[1].num_batches_tracked == 0
    assert all(p.grad is None for p in model.parameters())

    def loss(flat):
        model[2].eval()
        named = dict(model.named_parameters())
        parts = zip(named.items(), flat.split([p.numel() for p in named.values()]), strict=True)
        values = {name: part.view_as(p) for (name, p), part in parts}
        return nn.functional.cross_entropy(torch.func.functional_call(model, values, x), y)

    flat = nn.utils.parameters_to_vector(model.parameters())
    hessian = torch.autograd.functional.hessian(loss, flat)
    assert estimate == pytest.approx(torch.linalg.matrix_norm(hessian, 2).item(), rel=1e-3)


def test_sigma_matches_the_closed_form_also_from_a_sample_of_sorted_data():
    x, y = torch.randn(900, 4), torch.linspace(0, 5, 900)[:, None]
    model = nn.Linear(4, 1, bias=False)
    exact = (2 * (model(x) - y) * x).var(0, correction=0).sum().sqrt().item()
    loader = DataLoader(TensorDataset(x, y), batch_size=64)
    assert estimate_sigma(model, nn.MSELoss(), loader) == pytest.approx(exact, rel=1e-5)
    assert estimate_sigma(model, nn.MSELoss(), loader, examples=300) == pytest.approx(
        exact, rel=0.15
    )


BSTM = {"L": 1.0, "mu": 0.1, "sigma": 1.0, "eps": 0.1, "steps": 5}
PPS = {"sigma": 1, "dimension": 3, "l1_bound": 1}
PAIR = torch.ones(3, 1), torch.ones(3, 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BatchSchedule.bstm(**BSTM | {"mu": 2.0}), "above L"),
        (lambda: BatchSchedule.bstm(**BSTM | {"eps": 0.0}), "eps must be"),
        (lambda: BatchSchedule.bstm(**BSTM | {"sigma": math.nan}), "sigma must be"),
        (lambda: BatchSchedule.bstm(**BSTM, beta=1.0), "beta must be"),
        (lambda: BatchSchedule.bstm(**BSTM, cap=0), "cap must be"),
        (lambda: BatchSchedule.rogozin(**BSTM | {"mu": 0.0}), "mu must be above zero"),
        (lambda: BatchSchedule.pasechnyuk(sigma=1, dimension=3, l1_bound=1, steps=2), "one of"),
        (lambda: BatchSchedule.pasechnyuk(**PPS, batch=1), "either steps"),
        (lambda: BatchSchedule.pasechnyuk(**PPS, batch=1, radius=1), "together with eps"),
        (lambda: BatchSchedule.pasechnyuk(**PPS, batch=1, eps=1, L=1, steps=2), "one of"),
        (lambda: BatchSchedule.pasechnyuk(**PPS, batch=1, eps=0.01, L=1, radius=1), "Raise eps"),
        (lambda: BatchSchedule([4, 0]), "batch size must be"),
        (lambda: ScheduledSampler(0, [1]), "size must be"),
        (lambda: ScheduledSampler(5, BatchSchedule.bstm(**BSTM | {"eps": 1e-12})), "Give it a cap"),
        (lambda: ScheduledSampler(5, [1]).state_dict(2), "of only 1"),
        (lambda: estimate_L(nn.Linear(1, 1), nn.MSELoss(), []), "no examples"),
        (lambda: estimate_L(nn.Linear(1, 1), nn.MSELoss(), PAIR[0]), "a pair"),
        (lambda: estimate_L(nn.Linear(1, 1), nn.MSELoss(), TensorDataset(*PAIR)), "DataLoader"),
        (lambda: estimate_L(nn.Linear(1, 1), nn.MSELoss(reduction="none"), PAIR), "mean loss"),
        (lambda: estimate_sigma(nn.Linear(1, 1), nn.MSELoss(), (PAIR[0] / 0, PAIR[1])), "NaN"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()

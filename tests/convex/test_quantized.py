"""Pasechnyuk et al.'s three algorithms."""

import math

import networkx as nx
import pytest
import torch
from problems import Quadratic, conjugate_gradient, metropolis, slope

import torchdec as td
from torchdec import PPS, BatchSchedule, QuantizedPrimal, QuantizedPrimalDual, simulate


class Recorded:
    """PPS that keeps what it was given and what it sent, for a transcription to follow."""

    def __init__(self):
        self.pps, self.log = PPS(3), []

    def encode(self, x, generator):
        message = self.pps.encode(x, generator)
        self.log.append((x.clone(), self.pps.decode(message, x)))
        return message

    def decode(self, message, like):
        return self.pps.decode(message, like)

    def replay(self, x):
        given, sent = (torch.cat(rows) for rows in zip(*self.log[: len(x)], strict=True))
        del self.log[: len(x)]
        torch.testing.assert_close(x, given)
        return sent


def plain(gradient, L, noise, T):
    """The algorithm box: the answer, and the weight and the point of each gradient."""
    alpha = [(t + 1) / (2 * math.sqrt(2)) for t in range(T + 1)]
    beta = [L + noise * (t + 2) ** 1.5 / (2**0.25 * math.sqrt(3)) for t in range(T + 1)]
    G, ys = [gradient(0)], [0]
    x = -alpha[0] / beta[0] * G[0]
    for t in range(T):
        z = -sum(a * g for a, g in zip(alpha, G, strict=False)) / beta[t]
        tau = alpha[t + 1] / sum(alpha[: t + 2])
        ys.append(tau * z + (1 - tau) * x)
        G.append(gradient(ys[-1]))
        x = tau * (z - alpha[t + 1] / beta[t] * G[-1]) + (1 - tau) * x
    return x, [(a / sum(alpha), y) for a, y in zip(alpha, ys, strict=True)]


def run(optimizer, oracle, steps):
    (x,) = optimizer.param_groups[0]["params"]
    for _ in range(steps):
        x.grad = oracle(x.detach())
        optimizer.step()
    with optimizer.solution():
        return x.detach().clone()


def zeros(problem):
    return [torch.zeros_like(problem.b, requires_grad=True)]


@pytest.mark.parametrize("nodes", [1, 3])
def test_algorithm_1(nodes):
    problem, wire, network = Quadratic(nodes), Recorded(), simulate("complete", nodes)
    optimizer = QuantizedPrimal(
        zeros(problem), problem.L, sigma=2, radius=5, network=network, compressor=wire
    )
    wire.log.clear()
    answer = run(optimizer, problem.gradient, 13)

    def gradient(y):
        return wire.replay(problem.gradient(y + 0 * problem.b)).mean(dim=0)

    torch.testing.assert_close(answer, plain(gradient, problem.L, 2 / 5, 12)[0].expand_as(answer))


def test_algorithm_2():
    problem, wire, A, b = Quadratic(1), Recorded(), torch.randn(4, 6).double(), torch.randn(4)
    network, values = td.AffineConstraint(A, b), torch.linalg.svdvals(A)
    options = {"sigma": 2, "gradient_bound": 5, "network": network, "compressor": wire}
    optimizer = QuantizedPrimalDual(zeros(problem), problem.mu, **options)
    wire.log.clear()
    answer = run(optimizer, lambda lam: conjugate_gradient(problem, lam), 13)

    def x(lam):
        return conjugate_gradient(problem, -(lam + torch.zeros(1, 4).double()) @ A)

    L, R = values[0] ** 2 / problem.mu, 5 / values[-1]
    _, points = plain(lambda lam: -wire.replay(x(lam) @ A.T - b), L, 2 / R, 12)
    torch.testing.assert_close(answer, sum(weight * x(lam) for weight, lam in points))


def test_algorithm_3():
    problem, wire, W = Quadratic(4), Recorded(), torch.eye(4) - metropolis(nx.path_graph(4))
    options = {"sigma": 2, "gradient_bound": 5, "network": simulate("path", 4), "compressor": wire}
    optimizer = QuantizedPrimalDual(zeros(problem), problem.mu, **options)
    wire.log.clear()
    answer = run(optimizer, lambda lam: conjugate_gradient(problem, lam), 13)

    low, high = torch.linalg.eigvalsh(W)[[1, -1]]
    noise = (2 * high.sqrt()) / (5 / low.sqrt())
    _, points = plain(
        lambda lam: W @ wire.replay(conjugate_gradient(problem, lam)), high / problem.mu, noise, 12
    )
    expected = sum(weight * conjugate_gradient(problem, lam) for weight, lam in points)
    torch.testing.assert_close(answer, expected)


@pytest.mark.slow
def test_constant_samples_give_one_over_root_t_and_growing_ones_more():
    problem, lengths = Quadratic(4, n=40, condition=2), [100, 400, 1600]

    def errors(**options):
        options |= {"sigma": 20.0, "gradient_bound": 6.0, "network": simulate("ring", 4)}
        optimizer, found = QuantizedPrimalDual(zeros(problem), problem.mu, **options), []
        for length in lengths:
            answer = run(
                optimizer, lambda y: conjugate_gradient(problem, y), length - optimizer.steps
            )
            found.append((answer - problem.optimum).norm().item())
        return found, optimizer.network.stats.bytes_sent

    constant, sent = errors(compressor=PPS(4))
    assert slope(lengths, constant) == pytest.approx(-0.5, abs=0.12)
    assert sent == 1600 * 8 * (12 + 16 + 8 * 6 // 8)
    schedule = BatchSchedule.pasechnyuk(
        sigma=0.0, dimension=40, l1_bound=1.0, steps=1600, eps=1.0, L=1.0, scale=2e-4
    )
    growing, sent = errors(schedule=schedule)
    assert slope(lengths, growing) < -0.9
    assert sent == sum(8 * (12 + min(8 * 40, 16 + math.ceil(1.5 * M))) for M in schedule.samples)


def scheduled(kind, network, n, schedule, dtype=torch.float32, **options):
    x = torch.zeros(network.size, n, dtype=dtype, requires_grad=True)
    options |= {"radius" if kind is QuantizedPrimal else "gradient_bound": 50.0}
    return kind([x], 1.0, sigma=1.0, network=network, schedule=schedule, **options)


GROWING = BatchSchedule.pasechnyuk(
    sigma=1.0, dimension=40, l1_bound=1.0, steps=12, eps=1.0, L=1.0, scale=7e-4
)


@pytest.mark.parametrize(
    ("kind", "topology", "n", "schedule", "options"),
    [
        (QuantizedPrimal, "complete", 40, GROWING, {}),
        (QuantizedPrimal, "complete", 3, GROWING, {"compressor": PPS(fraction=0.5)}),
        (QuantizedPrimal, "complete", 9, BatchSchedule([1, 2]), {"compressor": PPS(500)}),
        (QuantizedPrimalDual, "star", 300, GROWING, {"compressor": PPS(1, simplex=True)}),
        (QuantizedPrimalDual, "path", 20, GROWING, {"dtype": torch.float64}),
        (QuantizedPrimalDual, "ring", 9, BatchSchedule([1, 2, 3]), {"compressor": td.Int8()}),
        (QuantizedPrimalDual, "ring", 9, BatchSchedule([1, 2, 3]), {"dtype": torch.bfloat16}),
    ],
)
def test_the_budgets_bits_are_those_that_get_sent(kind, topology, n, schedule, options):
    optimizer = scheduled(kind, network := simulate(topology, 4), n, schedule, **options)
    steps, gradients, rounds = budget = optimizer.budget
    assert network.stats.bytes_sent == 0
    run(optimizer, lambda x: (x + torch.randn_like(x)).softmax(dim=1), steps)
    assert (gradients, rounds) == (sum(schedule), network.stats.rounds)
    assert budget.bits == 8 * network.stats.bytes_sent
    assert network.stats.bytes_sent <= 12 * steps * (
        12 + n * max(4, options.get("dtype", torch.float32).itemsize)
    )
    assert repr(budget).endswith(f"rounds={rounds}, bits={budget.bits})")


@pytest.mark.parametrize("kind", [QuantizedPrimal, QuantizedPrimalDual])
def test_steps_past_the_schedule_keep_its_last_samples(kind):
    schedule = BatchSchedule.pasechnyuk(sigma=1.0, dimension=6, l1_bound=1.0, steps=3, samples=5)
    short = scheduled(kind, simulate("complete", 3), 6, schedule, torch.float64)
    endless = scheduled(kind, simulate("complete", 3), 6, None, torch.float64, compressor=PPS(5))
    torch.testing.assert_close(*(run(each, Quadratic(3).gradient, 8) for each in (short, endless)))
    assert short.done

    growing = scheduled(kind, network := simulate("complete", 2), 256, GROWING)
    run(growing, lambda x: x - 1, len(GROWING) + 2)
    last = 12 + 8 + 2 * GROWING.samples[-1]
    assert network.stats.bytes_sent == growing.budget.bits / 8 + 2 * 2 * last


@pytest.mark.parametrize("kind", [QuantizedPrimal, QuantizedPrimalDual])
@pytest.mark.parametrize(
    ("sizes", "steps"),
    [
        ({}, {"eps": -0.5, "radius": 1, "L": 0.5}),
        ({"batch": 10**4}, {"eps": -2, "radius": 2, "sigma": 2}),
        ({"samples": 10**4}, {"eps": -2, "radius": 2, "l1_bound": 2}),
    ],
)
def test_the_counts_grow_as_in_theorems_3_and_4(kind, sizes, steps):
    """The exponents of `σ²R²/ε²` gradients and of `B² log n · R²/ε²` bits, where noise rules."""
    base = {"sigma": 1, "l1_bound": 1, "dimension": 256, "eps": 0.25, "L": 1000, "radius": 1}
    base |= {"L": 1} if sizes else {}

    def counts(**changed):
        schedule = BatchSchedule.pasechnyuk(**base | changed, **sizes, scale=1 if sizes else 50)
        n = (base | changed)["dimension"]
        budget = scheduled(kind, simulate("complete", 2), n, schedule).budget
        # So many samples are longer than the plain vector, which goes in their place.
        bits = 2 * sum(schedule.samples) * math.log2(n)
        assert budget.bits <= 2 * budget.steps * (32 * n + 96)
        return torch.tensor([budget.steps, budget.gradients, bits]).double()

    gradients = {"eps": -2, "radius": 2, "sigma": 2}
    bits, first = {"eps": -2, "radius": 2, "l1_bound": 2}, counts()
    for name in ("eps", "radius", "L", "sigma", "l1_bound"):
        factor = 0.25 if name == "eps" else 4
        exponents = (counts(**{name: factor * base[name]}) / first).log() / math.log(factor)
        expected = [law.get(name, 0) for law in (steps, gradients, bits)]
        assert exponents.tolist() == pytest.approx(expected, abs=0.08), name
    assert (counts(dimension=256**2) / first)[2] == pytest.approx(2, abs=0.05)


def test_growing_batches_do_not_hide_a_fixed_compressors_noise():
    problem, answers = Quadratic(1), []
    for schedule in (None, BatchSchedule(range(1, 21))):
        options = {"sigma": 50.0, "radius": 50.0, "compressor": PPS(2), "schedule": schedule}
        answers.append(run(QuantizedPrimal(zeros(problem), 1.0, **options), problem.gradient, 20))
    torch.testing.assert_close(*answers)


@pytest.mark.slow
def test_the_primal_method_meets_its_bound_on_every_node():
    problem, steps = Quadratic(3, condition=3), 1000
    sigma = problem.b.abs().sum(dim=1).max().item() / math.sqrt(8 * 3)
    radius, least = problem.optimum.norm().item(), problem.loss(problem.optimum)
    options = {"network": simulate("complete", 3), "compressor": PPS(8)}
    optimizer = QuantizedPrimal(zeros(problem), problem.L, sigma=sigma, radius=radius, **options)
    answer, bound = run(optimizer, problem.gradient, steps), sigma * radius / math.sqrt(steps)
    assert problem.loss(answer[0]) - least < bound < -least / 10
    assert (answer - answer[0]).abs().max() < 1e-10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"network": simulate("path", 3)}, "complete graph"),
        ({"compressor": td.TopK(2)}, "biased"),
        ({"schedule": [1, 2]}, "must be a BatchSchedule"),
        ({"compressor": PPS(2, simplex=True)}, "sum to 1"),
    ],
)
def test_bad_settings(options, message):
    problem, options = Quadratic(3), {"network": simulate("complete", 3)} | options
    with pytest.raises(ValueError, match=message):
        run(QuantizedPrimal(zeros(problem), 1.0, sigma=1, radius=1, **options), problem.gradient, 1)

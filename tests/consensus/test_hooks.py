"""Which hooks go together, users' own hooks, and bad settings."""

import itertools
import math

import pytest
import torch
from problems import Quadratic, assert_same, random_graphs
from torch import nn

from torchdec import (
    L1,
    PPS,
    Cast,
    Chebyshev,
    DecentralizedSTM,
    Exact,
    Gossip,
    QuadraticPenalty,
    simulate,
)

FORMS = {"lr": {"lr": 0.3, "momentum": 0.5}, "L": {}}
GRAPHS = {"fixed": "ring", "cycle": "one-peer", "function": random_graphs(4, 0.6)}
MIXING = {
    "default": {},
    "gossip": {"consensus": Gossip(accuracy=0.01)},
    "chebyshev": {"consensus": Chebyshev(6)},
    "exact": {"consensus": Exact()},
    "exact, one round": {"consensus": Exact(Gossip(1))},
    "exact, chebyshev": {"consensus": Exact(Chebyshev())},
    "penalty": {"penalty": QuadraticPenalty(100.0)},
    "both": {"consensus": Gossip(), "penalty": QuadraticPenalty(100.0)},
}
COMPRESSORS = {
    "none": None,
    "cast": Cast(torch.bfloat16),
    "pps": PPS(fraction=0.7),
    "simplex": PPS(samples=2, simplex=True),
}
POLYNOMIAL = {"chebyshev", "exact, chebyshev", "penalty"}
# The first row that matches a combination gives the reason for refusing it. All others work.
UNSOUND = [
    ({"mixing": {"both"}}, "takes the place of consensus"),
    ({"form": {"lr"}, "mixing": {m for m in MIXING if "exact" in m}}, "Exact needs L"),
    ({"compressor": {"simplex"}}, "which have both signs"),
    ({"compressor": {"pps"}, "graph": {"function"}}, "come back in a cycle"),
    ({"mixing": POLYNOMIAL, "graph": {"cycle", "function"}}, "when the graph changes"),
    ({"mixing": POLYNOMIAL, "compressor": {"pps"}}, "rely on exact messages"),
    ({"mixing": {"exact, one round"}, "graph": {"cycle", "function"}}, "changing graph to a quar"),
    ({"mixing": {"exact, one round"}, "compressor": {"pps"}}, "noise to a quarter"),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "graph", "mixing", "compressor"),
    list(itertools.product(FORMS, GRAPHS, MIXING, COMPRESSORS)),
)
def test_each_combination_converges_or_is_refused(form, graph, mixing, compressor):
    case = {"form": form, "graph": graph, "mixing": mixing, "compressor": compressor}
    reasons = [why for rule, why in UNSOUND if all(case[key] in rule[key] for key in rule)]
    problem, network = Quadratic(4, condition=3), simulate(GRAPHS[graph], 4)
    options = FORMS[form] | MIXING[mixing] | {"compressor": COMPRESSORS[compressor]}
    if reasons:
        with pytest.raises(ValueError, match=reasons[0]):
            problem.start(network, **options, prox=L1(1e-4))
        return
    x, optimizer = problem.start(network, **options, prox=L1(1e-4))
    answer = problem.advance(x, optimizer, 40)
    if form == "lr":
        for _ in range(6):
            optimizer.param_groups[0]["lr"] /= 3
            answer = problem.advance(x, optimizer, 15)
    assert problem.error(answer) < 0.03


def two_rounds(x, channel):
    x = x + channel(x)
    return x + channel(x)


def soft_threshold(x, step):
    return x.sign() * (x.abs() - 0.05 * step).clamp(min=0)


class Half:
    def encode(self, x, generator):
        return x.half()

    def decode(self, message, like):
        return message.to(like.dtype)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("own", "built_in"),
    [
        ({"consensus": two_rounds}, {"consensus": Gossip(2)}),
        ({"compressor": Half()}, {"compressor": Cast(torch.float16)}),
        ({"prox": soft_threshold}, {"prox": L1(0.05)}),
    ],
)
def test_a_users_hook_does_what_its_built_in_twin_does(own, built_in, form):
    problem = Quadratic(6)
    actual, expected = (problem.solve("ring", 20, **FORMS[form], **o) for o in (own, built_in))
    torch.testing.assert_close(actual, expected)


def test_exact_corrects_a_users_hook_that_mixes_enough():
    problem = Quadratic(4)
    assert problem.error(problem.solve("one-peer", 300, consensus=Exact(two_rounds))) < 1e-8
    problem = Quadratic(6)
    with pytest.raises(ValueError, match="to a quarter, and two_rounds leaves"):
        problem.solve("one-peer", 1, consensus=Exact(two_rounds))
    assert problem.error(problem.solve("ring", 300, consensus=Exact(two_rounds))) < 1e-8


@pytest.mark.parametrize("form", [{"lr": 0.1, "momentum": 0.0}, {"L": 20.0, "mu": 0.1}])
def test_a_users_penalty_draws_the_nodes_together(form):
    def explicit(x, step, channel):
        return x + step * channel(x)

    problem = Quadratic(4, condition=3)
    apart = problem.solve("ring", 200, penalty=lambda x, step, channel: x, **form)
    assert (
        problem.solve("ring", 200, penalty=explicit, **form).std(0).sum() < apart.std(0).sum() / 2
    )


class RandomThird:
    """Keeps a random third of the entries, and amplifies them to be unbiased."""

    def encode(self, x, generator):
        index = torch.rand(x.shape, generator=generator).argsort(1)[:, : x.shape[1] // 3]
        return torch.stack([index.to(x.dtype), 3 * x.gather(1, index)], dim=1)

    def decode(self, message, like):
        return torch.zeros_like(like).scatter(1, message[:, 0].long(), message[:, 1])


@pytest.mark.slow
def test_a_users_sparse_compressor_needs_no_tuning_and_repeats():
    problem = Quadratic(4, n=9, condition=5)
    first, second = (problem.solve("one-peer", 40, compressor=RandomThird()) for _ in range(2))
    assert problem.error(first) < 1e-5
    assert_same(first, second)


class Ragged(Half):
    def encode(self, x, generator):
        return x if x.any() else x[:, :1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"consensus": lambda x, channel: x[0]}, r"must return a tensor of shape \[3, 6\]"),
        ({"consensus": lambda x, channel: channel(x[:, :2])}, "Pass whole vectors"),
        ({"prox": lambda x, step: None}, "must return a tensor"),
        ({"compressor": Ragged(), "lr": 0.0}, "must not depend on the values"),
    ],
)
def test_a_faulty_hook_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        Quadratic(3).solve("ring", 2, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of lr and L, not neither"),
        ({"lr": 0.1, "L": 1.0}, "exactly one of lr and L, not both"),
        ({"L": 1.0, "mu": 2.0}, "mu=2 is above L=1"),
        ({"L": [1.0, 2.0]}, "L has 2 values for 1 local nodes"),
        ({"L": 0.0}, "L must be above zero"),
        ({"L": math.inf}, "L must be a finite number"),
        ({"L": 1.0, "mu": -1.0}, "mu must be zero or more"),
        ({"L": 1.0, "mu": math.nan}, "mu must be a finite number"),
        ({"L": 1.0, "momentum": 0.5}, "momentum goes with lr"),
        ({"L": 1.0, "weight_decay": 2.0}, "L must include weight_decay"),
        ({"lr": -0.1}, "lr must be zero or more"),
        ({"lr": math.nan}, "lr must be a finite number"),
        ({"lr": "0.1"}, "lr must be a finite number"),
        ({"L": 1.0, "local_steps": 2}, "local_steps goes with lr"),
        ({"lr": 0.1, "local_steps": 0}, "local_steps must be"),
        ({"lr": 0.1, "mu": 0.1}, "mu goes with L"),
        ({"lr": 0.1, "momentum": 1.0}, "momentum must be below 1"),
        ({"lr": 0.1, "momentum": -0.1}, "momentum must be zero or more"),
        ({"lr": 0.1, "weight_decay": math.nan}, "weight_decay must be a finite number"),
        ({"lr": 0.1, "consensus": Gossip}, "Pass an instance"),
        (
            {"lr": 0.1, "consensus": QuadraticPenalty(1.0)},
            r"consensus must be callable with \(x, c",
        ),
        ({"lr": 0.1, "penalty": 10.0}, "penalty must be callable"),
        ({"L": 1.0, "penalty": Exact()}, "Exact is a consensus hook"),
        ({"L": 1.0, "consensus": Exact(Exact())}, "Exact's inner must be callable"),
        ({"lr": 0.1, "compressor": "pps"}, "compressor must be an object with encode"),
        ({"lr": 0.1, "prox": 0.1}, "prox must be callable"),
    ],
)
def test_bad_settings_say_what_to_change(options, message):
    with pytest.raises(ValueError, match=message):
        DecentralizedSTM(nn.Linear(2, 2), **options)


@pytest.mark.parametrize(
    ("form", "group", "message"),
    [
        ({"lr": 0.1}, {"lr": -1.0}, "lr must be zero or more"),
        ({"lr": 0.1}, {"nesterov": False}, "always has nesterov=True"),
        ({"lr": 0.1}, {"maximize": True}, "always has maximize=False"),
        ({"L": 1.0}, {"lr": 0.1}, "Leave a group's lr out"),
        ({"L": 1.0}, {"L": 2.0}, "outside the groups"),
    ],
)
def test_bad_group_settings(form, group, message):
    with pytest.raises(ValueError, match=message):
        DecentralizedSTM([{"params": nn.Linear(2, 2).parameters(), **group}], **form)

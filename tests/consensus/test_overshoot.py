"""A consensus hook that keeps the mean and shrinks disagreement is stable under momentum."""

import itertools

import pytest
import torch
from problems import Quadratic

import torchdec
from torchdec import Chebyshev, Gossip, TreeAverage, simulate


def relaxed(gain, rounds=1):
    def hook(x, channel):
        for _ in range(rounds):
            x = x + gain * channel(x)
        return x

    return hook


def every(period):
    calls = itertools.count(1)
    return lambda x, channel: x if next(calls) % period else x + channel(x)


def pauses_later():
    calls = itertools.count()
    return lambda x, channel: x if (call := next(calls)) > 8 and call % 4 else x + channel(x)


def overshoots_later(x, channel):
    return x + (1.5 if channel.round > 20 else 1) * channel(x)


def counts_in_memory(x, channel):
    channel.memory["calls"] = channel.memory.get("calls", 0) + torch.ones_like(x)
    return x + (1.5 if channel.memory["calls"].max() > 20 else 1) * channel(x)


def needs_its_width(x, channel):
    return x + torch.linspace(1, 1.5, 6) * channel(x)


def steeper_near_zero(x, channel):
    return x + channel(x + 0.5 * x.tanh())


HOOKS = {
    **{f"{gain} times": lambda gain=gain: relaxed(gain) for gain in (0.3, 1.0, 1.1, 1.3, 1.9)},
    "twice 1.6 times": lambda: relaxed(1.6, rounds=2),
    "every third call": lambda: every(3),
    "pauses later": pauses_later,
    **{
        hook.__name__: lambda hook=hook: hook
        for hook in (overshoots_later, counts_in_memory, needs_its_width, steeper_near_zero)
    },
}


@pytest.mark.slow
@pytest.mark.parametrize(("topology", "nodes"), [("one-peer", 8), ("ring", 6)])
@pytest.mark.parametrize("name", HOOKS)
def test_a_valid_hook_is_stable(name, topology, nodes):
    x = torch.zeros(nodes, 6, dtype=torch.float64, requires_grad=True)
    network = simulate(topology, nodes)
    optimizer = torchdec.DecentralizedSTM([x], 0.1, 0.9, network=network, consensus=HOOKS[name]())
    mean = x.data.normal_().mean(dim=0)
    for _ in range(250):
        optimizer.step()
    assert (x - mean).abs().max() < 0.01


@pytest.mark.parametrize("topology", ["complete", "one-peer"])
def test_the_documented_rate_is_stable_under_the_worst_overshoot(topology):
    x = torch.zeros(4, 1, dtype=torch.float64, requires_grad=True)
    options = {"network": simulate(topology, 4), "consensus": relaxed(1.98)}
    optimizer = torchdec.DecentralizedSTM([x], lr=0.19, momentum=0.9, **options)
    x.data.normal_()
    for _ in range(500):
        x.grad = x.detach().clone()
        optimizer.step()
    assert x.abs().max() < 0.1


@pytest.mark.parametrize("wrapped", [False, True])
def test_an_overshooting_hook_is_applied_as_it_is_written(wrapped):
    problem, network = Quadratic(8), simulate("one-peer", 8)
    x, plain = (torch.zeros_like(problem.b).requires_grad_() for _ in range(2))
    sgd, twin = (torch.optim.SGD([p], 0.05, 0.9, nesterov=True) for p in (plain, x))
    options = {"network": network, "consensus": relaxed(1.3)}
    if wrapped:
        optimizer = torchdec.Decentralized(twin, **options)
    else:
        optimizer = torchdec.DecentralizedSTM([x], 0.05, 0.9, **options)
    for round in range(50):
        plain.grad = problem.gradient(plain.detach())
        sgd.step()
        plain.data += 1.3 * (network.topology.mixing_matrix(round) @ plain.data - plain.data)
    torch.testing.assert_close(problem.advance(x, optimizer, 50), plain.detach())


@pytest.mark.parametrize("ours", [Gossip(2), Gossip(accuracy=0.1), Chebyshev()])
def test_a_hook_that_acts_as_gossip_keeps_the_momentum(ours):
    actual, expected = (
        Quadratic(6).solve("star", 20, lr=0.05, consensus=hook)
        for hook in (lambda x, channel: ours(x, channel), ours)
    )
    torch.testing.assert_close(actual, expected)


def test_a_hook_may_call_the_exact_mean():
    answer = Quadratic(6).solve("ring", 5, lr=0.05, consensus=lambda x, c: TreeAverage()(x, c))
    torch.testing.assert_close(answer, answer[:1].expand_as(answer))

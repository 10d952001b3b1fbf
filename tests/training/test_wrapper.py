"""Decentralized(optimizer), against torch's own optimizers and DecentralizedSTM."""

import copy
from functools import partial

import networkx as nx
import pytest
import ranks
import torch
from problems import Quadratic, assert_same, metropolis, small_net, snapshot, train_net
from torch import nn, optim

import torchdec
from torchdec import (
    L1,
    Chebyshev,
    Decentralized,
    DecentralizedSTM,
    QuadraticPenalty,
    TopK,
    simulate,
)

OPTIMIZERS = [
    optim.AdamW,
    partial(optim.Adam, fused=True, amsgrad=True),
    partial(optim.SGD, momentum=0.9),
    partial(optim.RMSprop, momentum=0.5),
    optim.Adagrad,
    optim.Adafactor,
    optim.ASGD,
    optim.Rprop,
]


def fit(model, optimizer, steps, scheduler=None):
    dtype, generator = next(model.parameters()).dtype, torch.Generator().manual_seed(0)
    for _ in range(steps):
        optimizer.zero_grad()
        model(torch.randn(7, 5, generator=generator).to(dtype)).square().mean().backward()
        optimizer.step()
        if scheduler is not None:
            scheduler.step()


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_one_node_is_the_optimizer_itself(kind):
    plain, model = small_net(), small_net()
    for net in (plain, model):
        net[0].weight.data = net[0].weight.data.T.contiguous().T
    fit(plain, kind(plain.parameters(), lr=0.01), 5)
    fit(model, Decentralized(kind(model.parameters(), lr=0.01)), 5)
    assert_same(snapshot(model), snapshot(plain))
    assert not model[0].weight.is_contiguous()


@pytest.mark.parametrize("on_wrapper", [False, True])
def test_a_scheduler_may_hold_either_optimizer_also_after_a_load(on_wrapper, recwarn):
    results = []
    for wrap in (False, True):
        model = small_net()
        inner = optim.AdamW(model.named_parameters())
        optimizer = Decentralized(inner) if wrap else inner
        scheduler = optim.lr_scheduler.OneCycleLR(optimizer if on_wrapper else inner, 0.1, 10)
        fit(model, optimizer, 3, scheduler)
        optimizer.load_state_dict(optimizer.state_dict())
        fit(model, optimizer, 4, scheduler)
        results.append(snapshot(model))
    assert_same(*results)
    assert not recwarn


@pytest.mark.parametrize(
    "hooks",
    [
        {},
        {"overlap": False, "prox": L1(0.01)},
        {"consensus": Chebyshev()},
        {"penalty": QuadraticPenalty(3.0)},
        {"compressor": TopK(20), "local_steps": 2},
    ],
)
def test_around_nesterov_it_is_decentralized_stm(hooks):
    network = simulate("ring", 5)
    first, second = (network.replicate(small_net()) for _ in range(2))
    train_net(first, DecentralizedSTM(first, 0.05, network=network, **hooks), 9)
    sgd = optim.SGD(second.parameters(), 0.05, momentum=0.9, nesterov=True)
    train_net(second, Decentralized(sgd, network=network, **hooks), 9)
    torch.testing.assert_close(snapshot(first), snapshot(second))


def test_adamw_follows_the_documented_update():
    problem, w = Quadratic(4), metropolis(nx.path_graph(4))
    x, y = (torch.zeros(4, 6, dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizer = Decentralized(optim.AdamW([x], 0.05), network=simulate("path", 4))
    local, alpha = optim.AdamW([y], 0.05), 0.9**0.4
    mixing = w - torch.eye(4)
    mixing /= max(1, -torch.linalg.eigvalsh(mixing)[0])
    c = d = torch.zeros_like(y)
    for _ in range(20):
        y.grad = problem.gradient(y.detach())
        local.step()
        c = alpha * c + d / 2
        y.data += d + alpha * c
        d = mixing @ y.detach()
    torch.testing.assert_close(problem.advance(x, optimizer, 20), y.detach())


def adamw_run(network):
    model = network.replicate(small_net(seed=network.nodes[0]))
    inner = optim.AdamW(list(model.parameters())[:2], 0.01, eps=1e-3)
    optimizer = Decentralized(inner, network=network, model=model)
    train_net(model, optimizer, 3)
    optimizer.add_param_group({"params": model.get_submodule("1").parameters(), "lr": 0.02})
    inner.add_param_group({"params": model.get_submodule("3").parameters()})
    train_net(model, optimizer, 6)
    assert len(inner.state) == 6
    return snapshot(model)


def adamw_on_a_rank(rank):
    return adamw_run(torchdec.connect("one-peer"))


@pytest.mark.processes
def test_processes_agree_with_the_simulator_as_groups_are_added():
    expected = adamw_run(simulate("one-peer", 3))
    for rank, state in enumerate(ranks.run(3, adamw_on_a_rank)):
        torch.testing.assert_close(state, {name: rows[rank] for name, rows in expected.items()})


@pytest.mark.parametrize("kind", [optim.AdamW, optim.Adagrad])
def test_a_bf16_model_is_stepped_in_float32(kind):
    exact, x = torch.ones(3, requires_grad=True), torch.ones(3).bfloat16().requires_grad_()
    plain, optimizer = kind([exact], lr=1e-3), Decentralized(kind([x], lr=1e-3))
    for step in range(60):
        exact.grad, x.grad = torch.ones_like(exact), torch.ones_like(x)
        plain.step()
        optimizer.step()
        if step == 30:
            optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert x.dtype == x.grad.dtype == torch.bfloat16
    assert x[0] < 1
    assert_same(x, exact.bfloat16())
    assert_same(optimizer.state[x], plain.state[exact])


def test_sparse_gradients_reach_the_optimizer_as_they_are():
    table = nn.Embedding(5, 2, sparse=True)
    before = table.weight.detach().clone()
    optimizer = Decentralized(optim.SparseAdam(table.parameters(), 0.1))
    table(torch.tensor([1])).sum().backward()
    optimizer.step()
    assert (table.weight != before).all(dim=1).tolist() == [False, True, False, False, False]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda model: optim.LBFGS(model.parameters()), "needs a closure"),
        (lambda model: DecentralizedSTM(model, lr=0.1), "decentralized already"),
        (lambda model: model, "takes an optimizer"),
        (lambda model: optim.AdamW, "takes an optimizer"),
    ],
)
def test_what_cannot_be_wrapped_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        Decentralized(make(small_net()))


def test_a_fused_step_on_bf16_in_channels_last():
    weights = []
    for fused in (False, True):
        torch.manual_seed(0)
        conv = nn.Conv2d(4, 4, 3).bfloat16().to(memory_format=torch.channels_last)
        conv.weight.grad = torch.randn_like(conv.weight)
        Decentralized(optim.AdamW(conv.parameters(), 0.1, fused=fused)).step()
        weights.append(conv.weight)
    torch.testing.assert_close(*weights)

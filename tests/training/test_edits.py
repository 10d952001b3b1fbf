"""Loops that write to the weights themselves."""

import copy
from contextlib import nullcontext

import memory
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchdec
from torchdec import Decentralized, LowBit, Outer, TreeAverage

OUTER = {"outer": Outer(0.7, 0.9), "local_steps": 4}
EXACT = OUTER | {"consensus": TreeAverage()}
METHODS = [OUTER, OUTER | {"fragments": 2}, EXACT, EXACT | {"fragments": 2}]
METHODS += [EXACT | {"compressor": LowBit(2), "delay": 2}]


def network_of(rank):
    return torchdec.simulate("ring", 2) if rank is None else torchdec.connect("ring")


def sets_weights(rank, options, when):
    network = network_of(rank)
    x = torch.zeros(len(network.nodes), 300, requires_grad=True)
    optimizer = Decentralized(torch.optim.SGD([x], 0.1), network=network, **options)
    for step in range(80):
        if step == when:
            x.data.fill_(1)
        optimizer.step()
    return x.detach()


@pytest.mark.parametrize("options", METHODS, ids=str)
@pytest.mark.parametrize("when", [0, 9, 11, 12])
def test_an_outer_step_does_not_multiply_an_edit(options, when):
    for x in (sets_weights(None, options, when), *memory.run(2, sets_weights, options, when)):
        assert_close(x, torch.ones_like(x))


@pytest.mark.parametrize("options", [OUTER, EXACT], ids=str)
def test_a_rollback_forgets_the_outer_momentum(options):
    x = torch.zeros(2, 3, requires_grad=True)
    optimizer = Decentralized(torch.optim.SGD([x], 0.1), network=network_of(None), **options)
    for step in range(60):
        x.grad = torch.ones_like(x) * (step < 22)
        if step == 22:
            x.data.zero_()
        optimizer.step()
    assert_close(x, torch.zeros_like(x))


@pytest.mark.parametrize("options", [OUTER, EXACT], ids=str)
def test_an_embedding_with_max_norm_keeps_its_norm(options):
    def train(rank):
        table = nn.Embedding.from_pretrained(torch.ones(1, 4), freeze=False, max_norm=1)
        optimizer = Decentralized(torch.optim.SGD(table.parameters(), 0.01), **options)
        for _ in range(60):
            optimizer.zero_grad()
            (-table(torch.tensor(0))).sum().backward()
            optimizer.step()
        return table.weight.norm().item()

    with pytest.warns(UserWarning, match="keeps changing the weights"):
        assert memory.run(2, train) == pytest.approx([1.02] * 2)


@pytest.mark.parametrize("buffers", [None, ["ema.*"], []], ids=str)
def test_frozen_parameters_that_the_loop_writes_count_as_buffers(buffers):
    def train(rank):
        net = nn.Linear(2, 1)
        still, ema = (copy.deepcopy(net).requires_grad_(False) for _ in "ab")
        model = nn.ModuleDict({"net": net, "still": still, "ema": ema})
        optimizer = torchdec.DecentralizedSTM(model, 0.1)
        optimizer.step()
        ema.weight.data.fill_(rank)
        still.weight.data.fill_(7)
        with optimizer.averaged(buffers):
            inside = ema.weight[0, 0].item()
        assert optimizer._space.untrained.differing <= {"ema.weight"}
        return inside, ema.weight[0, 0].item()

    with pytest.warns(UserWarning, match="ema.weight") if buffers is None else nullcontext():
        results = memory.run(2, train)
    assert results == ([(0, 0), (1, 1)] if buffers == [] else [(0.5, 0), (0.5, 1)])

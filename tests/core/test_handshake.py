"""What ranks give each other at the start, and what happens when they differ."""

import re

import networkx as nx
import pytest
import ranks
import torch
from problems import assert_same, small_net, snapshot
from torch import nn

import torchdec
from torchdec import L1, PPS, DecentralizedSTM, Gossip


def seeded_by_rank(rank):
    model = small_net(seed=rank)
    model[0].weight.requires_grad_(False)
    model[1].running_mean.normal_()
    model[1].num_batches_tracked.fill_(7 + rank)
    model.register_buffer("mask", torch.rand(9) < 0.5)
    model[3].weight.data = model[3].weight.data.T.contiguous().T
    before = snapshot(model)
    DecentralizedSTM(model, lr=0.1, network="path")
    return before, snapshot(model)


@pytest.mark.processes
def test_all_ranks_get_node_0s_parameters_and_buffers():
    results = ranks.run(3, seeded_by_rank)
    assert not torch.equal(results[0][0]["0.weight"], results[2][0]["0.weight"])
    for _, after in results:
        assert_same(after, results[0][0])


def frozen_bias():
    model = nn.Linear(2, 2)
    model.bias.requires_grad_(False)
    return model


DIFFERENCES = [
    (lambda: {"params": nn.Linear(2, 3)}, r"weight .*\[3, 2\].*\[2, 2\]"),
    (lambda: {"params": nn.Linear(2, 2).double()}, "float64.*float32"),
    (lambda: {"params": nn.Linear(2, 2, bias=False)}, "has none.*bias"),
    (lambda: {"params": frozen_bias()}, "not trained"),
    (lambda: {"network": "star"}, "graph.*2 edges.*3 edges"),
    (lambda: {"consensus": Gossip(2)}, r"rounds=2.*rounds=1"),
    (lambda: {"compressor": PPS(samples=2)}, "compressor.*PPS.*None"),
    (lambda: {"prox": L1(0.1)}, "prox.*L1"),
    (lambda: {"overlap": False}, "overlap.*False.*True"),
    (lambda: {"momentum": 0.5}, "momentum.*0.5.*0.9"),
    (lambda: {"lr": None, "L": 1.0}, "with L.*with lr"),
]


def one_rank_differs(rank, odd):
    messages = []
    for change, _ in DIFFERENCES:
        arguments = {"params": nn.Linear(2, 2), "lr": 0.1, "network": "ring"}
        with pytest.raises(ValueError, match="the ranks differ") as caught:
            DecentralizedSTM(**arguments | (change() if rank == odd else {}))
        messages.append(caught.exconly())
    return messages


@pytest.mark.processes
@pytest.mark.parametrize("odd", [0, 2])
def test_a_difference_is_an_error_on_every_rank_that_names_it(odd):
    for messages in ranks.run(3, one_rank_differs, odd):
        for message, (_, pattern) in zip(messages, DIFFERENCES, strict=True):
            assert re.search(pattern, message)
            assert f": rank {odd} has" in message


def wrong_size(rank):
    torchdec.connect(nx.cycle_graph(5))


@pytest.mark.processes
def test_a_graph_must_have_the_jobs_size():
    for failure in ranks.outcomes(2, wrong_size):
        assert failure.kind is ValueError
        assert "the graph has 5 nodes, but the job has 2" in failure.message


@pytest.mark.parametrize(
    ("options", "environment", "message"),
    [
        ({"timeout": -1}, {}, "timeout must be above zero"),
        ({"backend": "mpi"}, {}, "backend must be"),
        ({"backend": "nccl", "device": "cpu"}, {}, "NCCL needs a CUDA device"),
        ({"on_failure": "ignore"}, {}, "on_failure must be"),
        ({"on_failure": "continue", "backend": "nccl"}, {}, "NCCL cannot outlive"),
        ({}, {"WORLD_SIZE": "4"}, "RANK=None and WORLD_SIZE=4"),
        ({}, {"RANK": "4", "WORLD_SIZE": "4"}, "RANK=4 and WORLD_SIZE=4"),
    ],
)
def test_bad_settings_of_connect(options, environment, message, monkeypatch):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(ValueError, match=message):
        torchdec.connect(**options)

"""With on_failure="continue", the nodes that are left train on."""

import logging.handlers
import os
import signal
import time
import warnings

import networkx as nx
import pytest
import ranks
import torch
from problems import Quadratic, metropolis

import torchdec
from torchdec import Chebyshev, DecentralizedSTM, Gossip, Int8, QuadraticPenalty, TopK
from torchdec.network import TreeRound


def connect(topology, timeout=60):
    return torchdec.connect(topology, timeout=timeout, on_failure="continue")


def cut(network, a, b):
    """For good."""
    if network.nodes == [a]:
        network._comm.transport.dialer.close()
        network._comm.transport.links[b].cut()


def survives(rank, size, topology, how, victim, options):
    logging.getLogger("torchdec").addHandler(log := logging.handlers.BufferingHandler(99))
    network = connect(topology, 2.5 if how == signal.SIGSTOP else 60)
    problem = Quadratic(size, condition=3)
    x, optimizer = problem.start(network, lr=0.1, momentum=0.5, **options)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        problem.advance(x, optimizer, 10)
        if how == "cut":
            cut(network, *victim)
        elif rank == victim:
            os.kill(os.getpid(), how)
        for lr in (0.1, 0.03, 0.01, 0.003):
            optimizer.param_groups[0]["lr"] = lr
            own = problem.advance(x, optimizer, 50)
        said = [record.getMessage() for record in log.buffer], [str(w.message) for w in warned]
        with optimizer.averaged():
            return own, x.detach().clone(), network.reachable, *said


@pytest.mark.processes
@pytest.mark.parametrize(
    ("topology", "how", "victim", "parts", "options"),
    [
        ("ring", signal.SIGKILL, 0, [[1, 2, 3]], {}),
        ("one-peer", signal.SIGSTOP, 2, [[0, 1, 3]], {"compressor": Int8()}),
        ("ring", "cut", (0, 1), [[0, 1, 2, 3]], {"overlap": False}),
        ("path", signal.SIGSTOP, 1, [[0], [2, 3]], {"consensus": Gossip(2)}),
        ("path", "cut", (2, 1), [[0, 1], [2, 3]], {"compressor": TopK(4)}),
    ],
)
def test_each_part_solves_its_own_problem(topology, how, victim, parts, options):
    doomed = [] if how == "cut" else [victim]
    results = ranks.run(4, survives, 4, topology, how, victim, options, doomed=doomed)
    problem = Quadratic(4, condition=3)
    for part in parts:
        optimum = torch.linalg.solve(problem.H[part].sum(0), problem.b[part].sum(0))
        expected = torch.cat([results[rank][0] for rank in part]).mean(dim=0, keepdim=True)
        for rank in part:
            own, mean, reachable, logged, warned = results[rank]
            assert (own - optimum).norm() < 0.05 * optimum.norm()
            torch.testing.assert_close(mean, expected)
            assert reachable == part
            assert ["the graph has split" in text for text in warned] == [True] * (len(parts) - 1)
            assert bool(logged) == (len(part) < 4 or rank in victim)
    a, b = victim if how == "cut" else (3 if victim in (0, 2) else 2, victim)
    assert f"rank {a} lost rank {b}" in "\n".join(results[a][3])


def one_round_without_rank_3(rank):
    network = connect("star")
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    optimizer = DecentralizedSTM([x], lr=0.0, momentum=0.0, overlap=False, network=network)
    if rank == 3:
        return None
    x.data.fill_(rank**2)
    optimizer.step()
    mixed, before = x.item(), network.stats.bytes_sent
    optimizer.step()
    sent = network.stats.bytes_sent - before
    optimizer.add_param_group({"params": [extra := torch.tensor(rank + 5.0, requires_grad=True)]})
    return mixed, sent, extra.item()


@pytest.mark.processes
def test_a_lost_edges_weight_goes_to_the_node_itself():
    w = metropolis(nx.star_graph(3))
    w[0, 0] += w[0, 3]
    mixed, sent, added = zip(*ranks.run(4, one_round_without_rank_3)[:3], strict=True)
    assert mixed == pytest.approx((w[:3, :3] @ torch.arange(3.0).double() ** 2).tolist())
    assert sent[0] == 2 * sent[1]
    assert added == (5, 5, 5)


def dies_inside_averaged(rank, victim, operation):
    network = connect("ring")
    x = torch.zeros(1_200_000, requires_grad=True)
    optimizer = DecentralizedSTM([x], lr=0.1, network=network)
    x.data.fill_(2**rank)
    if rank == victim:
        original, calls = TreeRound._pack, iter(range(99))

        def send(*args):
            if next(calls) == operation:
                time.sleep(0.2)
                os.kill(os.getpid(), signal.SIGKILL)
            return original(*args)

        TreeRound._pack = send
    with optimizer.averaged():
        return x.unique().tolist()


@pytest.mark.processes
@pytest.mark.parametrize(("victim", "operation"), [(0, 4), (1, 1)])
def test_a_death_inside_averaged_leaves_the_survivors_mean(victim, operation):
    results = ranks.run(4, dies_inside_averaged, victim, operation, doomed=[victim])
    del results[victim]
    assert results == [[pytest.approx((15 - 2**victim) / 3)]] * 3


def resumes_after_a_cut(rank):
    def start():
        network = connect("path")
        x = torch.zeros(300, requires_grad=True)
        return x, DecentralizedSTM([x], lr=0.1, momentum=0.0, network=network, compressor=Int8())

    warnings.simplefilter("ignore")
    x, optimizer = start()
    cut(optimizer.network, 0, 1)
    x.data.fill_(rank)
    for _ in range(5):
        optimizer.step()
    state = optimizer.state_dict()
    x, optimizer = start()
    x.data.fill_(rank)
    optimizer.load_state_dict(state)
    for _ in range(40):
        optimizer.step()
    return x.mean().item()


@pytest.mark.processes
def test_a_checkpoint_from_after_a_cut_mends_the_edge():
    assert ranks.run(2, resumes_after_a_cut) == pytest.approx([0.5, 0.5], abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"L": 1.0},
        {"L": 1.0, "consensus": Gossip(accuracy=0.1)},
        {"lr": 0.1, "consensus": Chebyshev()},
        {"lr": 0.1, "penalty": QuadraticPenalty(1.0)},
    ],
)
def test_methods_that_need_their_graph_refuse_to_continue(options):
    with pytest.raises(ValueError, match=r'fixed graph.*on_failure="continue"'):
        DecentralizedSTM(torch.nn.Linear(2, 2), network=connect("ring"), **options)

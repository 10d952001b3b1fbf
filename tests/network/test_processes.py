"""Real processes do what the simulator does, and only along the graph's edges."""

import os
import socket
import stat
import struct
import sys

import networkx as nx
import pytest
import ranks
import torch
import torch.distributed as dist
from mixing_cases import assert_matches_simulator, cases_on_a_rank, two_optimizers
from problems import Quadratic, small_net, train_net

import torchdec
from torchdec import (
    Cast,
    DecentralizedSTM,
)


@pytest.mark.processes
@pytest.mark.parametrize("size", [2, 3, 5])
def test_processes_agree_with_the_simulator(size, monkeypatch):
    assert_matches_simulator(ranks.run(size, cases_on_a_rank, size), monkeypatch)


def bytes_received():
    """What the kernel has delivered to each TCP connection of this process."""
    counts = {}
    for fd in map(int, os.listdir("/proc/self/fd")):
        try:
            if not stat.S_ISSOCK(os.fstat(fd).st_mode):
                continue
            connection = socket.socket(fileno=os.dup(fd))
        except OSError:
            continue
        with connection:
            try:
                info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 136)
                ends = connection.getsockname()[1], connection.getpeername()[1]
            except OSError:
                continue
            counts[ends] = struct.unpack_from("Q", info, 128)[0]
    return counts


def watched_training(rank, barrier, topology, cheat):
    network = torchdec.connect(topology)
    model = small_net(hidden=4000)
    barrier.wait()
    before = bytes_received()
    barrier.wait()
    optimizer = DecentralizedSTM(model, lr=1e-4, network=network)
    train_net(model, optimizer, 30)
    if cheat:
        dist.all_reduce(torch.ones(10))
    with optimizer.averaged():
        pass
    optimizer.load_state_dict(optimizer.state_dict())
    optimizer.add_param_group({"params": [torch.ones(3, requires_grad=True)]})
    barrier.wait()
    after = bytes_received()
    barrier.wait()
    return {ends: n - before.get(ends, 0) for ends, n in after.items()}, network.stats.bytes_sent


@pytest.mark.processes
@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's counters of each socket")
@pytest.mark.parametrize(("name", "cheat"), [("path", False), ("one-peer", False), ("path", True)])
def test_every_byte_goes_along_an_edge(name, cheat):
    results = ranks.run(5, watched_training, ranks.CONTEXT.Barrier(5), name, cheat)
    owners = {ends: rank for rank, (counts, _) in enumerate(results) for ends in counts}
    talked = nx.Graph(
        (rank, owners.get(ends[::-1], "outside"))
        for rank, (counts, _) in enumerate(results)
        for ends, count in counts.items()
        if count
    )
    topology = torchdec.Topology(name, 5)
    union = sum(topology.mixing_matrix(r) for r in range(topology.period)).fill_diagonal_(0)
    on_graph = nx.utils.edges_equal(talked.edges, nx.from_numpy_array(union.numpy()).edges)
    assert on_graph != cheat
    # The kernel also saw the handshake, one round sent twice, and gloo's own framing.
    delivered = sum(sum(counts.values()) for counts, _ in results)
    assert delivered == pytest.approx(sum(sent for _, sent in results), rel=0.05)


def own_constants(rank):
    problem = Quadratic(3)
    options = {"L": [1.0, 3.0, 2.0][rank], "mu": [0.5, 0.25, 0.125][rank]}
    return problem.advance(*problem.start(torchdec.connect("path"), **options), 9)


@pytest.mark.processes
def test_each_rank_may_pass_its_own_constants():
    expected = Quadratic(3).solve("path", 9, L=3.0, mu=0.125)
    torch.testing.assert_close(torch.cat(ranks.run(3, own_constants)), expected)


def in_a_subgroup(rank):
    dist.init_process_group("gloo")
    group = [dist.new_group([0, 2]), dist.new_group([1, 3])][rank % 2]
    network = torchdec.connect("ring", group=group)
    x = torch.zeros(1, requires_grad=True)
    optimizer = DecentralizedSTM([x], lr=0.1, network=network)
    x.data.fill_(rank)
    with optimizer.averaged():
        return network.nodes, x.item()


@pytest.mark.processes
def test_a_users_process_group_is_the_job():
    assert ranks.run(4, in_a_subgroup) == [([0], 1.0), ([0], 2.0), ([1], 1.0), ([1], 2.0)]


def two_optimizers_on_a_rank(rank):
    return two_optimizers(torchdec.connect, shared=True)


@pytest.mark.processes
def test_two_optimizers_share_a_network():
    expected = two_optimizers(lambda topology: torchdec.simulate(topology, 3), shared=False)
    for rank, weights in enumerate(ranks.run(3, two_optimizers_on_a_rank)):
        torch.testing.assert_close(weights, [stack[rank] for stack in expected])


def allocations(rank):
    """The largest allocation of a steady step, for each way of sending a 4 MB model."""
    # A busy machine may pass for a long link, on which spare receives are posted ahead.
    largest, torchdec.transport.gloo._LONG = [], float("inf")
    for options in ({}, {"overlap": False}, {"compressor": Cast(torch.bfloat16)}):
        model = torch.nn.Linear(1000, 1000)
        optimizer = DecentralizedSTM(model, lr=0.1, network="ring", **options)
        model(torch.ones(1000)).sum().backward()
        for _ in range(3):
            optimizer.step()
        with torch.profiler.profile(profile_memory=True) as profile:
            optimizer.step()
        largest.append(max(event.cpu_memory_usage for event in profile.events()))
    return largest


@pytest.mark.processes
def test_a_steady_step_allocates_only_headers():
    for largest in ranks.run(3, allocations):
        assert 0 < max(largest) <= 64

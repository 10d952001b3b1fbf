"""The start, `averaged()` and the timing of links, on long links in memory."""

import memory
import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

import torchdec
from torchdec.network import communicator_of, edge_speeds, transfer
from torchdec.topology import relay_trees

FAR = {"delay": 0.05, "jitter": 0.0, "rate": 1e6}


def values(rank, *lengths):
    generator = torch.Generator().manual_seed(rank)
    return [torch.randn(1, length, generator=generator) for length in lengths]


def transfers(rank, topology, lengths):
    comm = communicator_of(torchdec.connect(topology))
    comm.collectives.average(mean := values(rank, *lengths))
    comm.collectives.broadcast(copy := values(rank, *lengths), len(lengths))
    return mean, copy


@pytest.mark.parametrize("topology", ["complete", "ring", "star", "path", "one-peer"])
def test_tensors_of_any_length_arrive_through_a_small_window(topology, monkeypatch):
    monkeypatch.setattr(transfer, "_LARGE", 4 * 700)
    monkeypatch.setattr(transfer, "_WINDOW", 20_000)
    lengths = [1, 2559, 2560, 0, 20_003, 7]
    results = memory.run(5, transfers, topology, lengths, links={"jitter": 0.3})
    own = [values(rank, *lengths) for rank in range(5)]
    torch.testing.assert_close(results[0][0], [sum(each) / 5 for each in zip(*own, strict=True)])
    for mean, copy in results:
        assert all(map(torch.equal, mean + copy, results[0][0] + own[0]))


@example(4, 0.5, 32)
@given(st.integers(1, 12), st.floats(0, 1), st.integers(0, 99))
def test_relay_trees_span_the_graph_along_its_edges(size, density, seed):
    graph = nx.compose(
        nx.gnp_random_graph(size, density, seed), nx.random_labeled_tree(size, seed=seed)
    )
    for parents, depths in zip(*relay_trees(graph, size, 0, 4), strict=True):
        assert depths[0] == 0
        assert all(graph.has_edge(node, parents[node]) for node in range(1, size))
        assert np.array_equal(depths[parents[1:]] + 1, depths[1:])
        parts = nx.number_connected_components(graph.subgraph(range(1, size)))
        assert np.count_nonzero(depths == 1) == parts


def costs(rank, dtypes, width):
    """The bytes to each peer and the seconds: of the start, and of `averaged()`."""
    network = torchdec.connect("complete")
    transport, marks = communicator_of(network).transport, []

    def mark():
        marks.append((np.array(sorted(transport.sent.values()) or [0]), memory.world().time))
        transport.sent.clear()

    params = [torch.full((width,), 1 + rank, dtype=dtype, requires_grad=True) for dtype in dtypes]
    optimizer = torchdec.DecentralizedSTM(params, lr=0.1, network=network, local_steps=9)
    mark()
    for param in params:
        param.grad = torch.full_like(param, rank / 3)
    optimizer.step()
    mark()
    with optimizer.averaged():
        mark()
        means = [param.detach().clone() for param in params]
    return marks[0][0], marks[2][0], marks[2][1] - marks[1][1], means


def test_all_links_share_the_load_and_the_hops_overlap(monkeypatch):
    monkeypatch.setattr(transfer, "_LARGE", 4 * 2000)
    results, size = memory.run(4, costs, [torch.float32], 120_000, links=FAR), 480_000
    assert results[0][0].tolist() == [size // 3] * 3, "rank 0 sends its model just once"
    for _, sent, seconds, _ in results:
        assert sent.tolist() == [size // 2] * 3
        assert seconds < size / 2 / FAR["rate"] + 5 * FAR["delay"]


@pytest.mark.parametrize(
    "dtypes", [[torch.bfloat16], [torch.float16], [torch.bfloat16, torch.float32, torch.bfloat16]]
)
def test_16_bits_travel_in_16_bits_and_all_get_the_same_mean(dtypes):
    results = memory.run(4, costs, dtypes, 6000)
    size = 6000 * sum(dtype.itemsize for dtype in dtypes)
    assert sum(start.sum() for start, *_ in results) == 3 * size
    for _, sent, _, means in results:
        assert sent.sum() == 1.5 * size
        assert all(map(torch.equal, means, results[0][3]))
    for mean in results[0][3]:
        torch.testing.assert_close(mean, torch.full_like(mean, 1 - 0.19 * 0.5), atol=2**-7, rtol=0)


@pytest.mark.parametrize("rate", [1e4, 1e6])
def test_only_a_long_transfer_shows_its_progress(rate, monkeypatch, caplog):
    monkeypatch.setattr(transfer, "_LARGE", 4 * 2000)
    monkeypatch.setattr(transfer, "_WINDOW", 50_000)
    memory.run(2, costs, [torch.float32], 60_000, links={"rate": rate})
    for task in ("copying the model's state", "averaging"):
        lines = [line for line in caplog.messages if line.startswith(f"rank 0 is {task}: ")]
        assert len(lines) == (2 if rate == 1e4 else 0)
        assert all("% of 0.2 MB" in line for line in lines)


def speeds(rank):
    return edge_speeds(communicator_of(torchdec.connect("ring")), torch.device("cpu"))


@pytest.mark.parametrize("delay", [0.0, 0.075])
def test_an_edge_s_rate_does_not_depend_on_its_delay(delay):
    first, *others = memory.run(3, speeds, links=FAR | {"delay": delay})
    assert others == [first] * 2
    assert list(first) == [(0, 1), (0, 2), (1, 2)]
    assert all(speed == pytest.approx((1e6, 2 * delay), rel=0.02) for speed in first.values())

"""Nodes that weigh more than others, and hosts whose ranks act as one node."""

import memory
import pytest
import torch
from problems import assert_same

import torchdec
from torchdec import Chebyshev, Decentralized, DecentralizedSTM, Int8, Topology, TreeAverage

POINTS = torch.arange(4.0)[:, None].double() + torch.linspace(0, 1, 2100)
WEIGHTS = [1.0, 2.0, 3.0, 0.5]
HOSTS = Topology("hierarchical", 4, local_size=2)


def pulled(network, steps, adam=False, **options):
    x = torch.zeros_like(POINTS[network.nodes]).requires_grad_()
    inner = torch.optim.Adam([x], 0.1) if adam else torch.optim.SGD([x], 0.3, momentum=0.3)
    optimizer = Decentralized(inner, network=network, **options)
    return x, optimizer, advance(x, optimizer, steps)


def advance(x, optimizer, steps):
    for _ in range(steps):
        x.grad = x.detach() - POINTS[optimizer.network.nodes]
        optimizer.step()
    return x.detach().clone()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compressor": Int8()},
        {"consensus": Chebyshev()},
        {"tracking": True},
        {"consensus": TreeAverage()},
        {"consensus": TreeAverage(), "delay": 1},
    ],
    ids=str,
)
def test_the_weighted_mean_takes_the_steps_of_one_node_on_the_weighted_loss(options):
    x, optimizer, _ = pulled(torchdec.simulate("ring", 4), 9, weight=WEIGHTS, **options)
    alone, shares = torch.zeros_like(x[0]).requires_grad_(), torch.tensor(WEIGHTS).double() / 6.5
    sgd = torch.optim.SGD([alone], 0.3, momentum=0.3)
    for _ in range(9):
        alone.grad = alone.detach() - shares @ POINTS
        sgd.step()
    with optimizer.averaged():
        torch.testing.assert_close(x, alone.expand_as(x))


def weighted(rank, options):
    network = torchdec.simulate("path", 4) if rank is None else torchdec.connect("path")
    x, optimizer, own = pulled(network, 5, weight=[WEIGHTS[n] for n in network.nodes], **options)
    with optimizer.averaged():
        return torch.cat([own, x.detach()], dim=1)


@pytest.mark.parametrize("options", [{}, {"traffic": 1 / 3}], ids=str)
def test_processes_weigh_as_the_simulator_does(options):
    torch.testing.assert_close(torch.cat(memory.run(4, weighted, options)), weighted(None, options))


@pytest.mark.parametrize("weight", [0, -1, float("nan"), "1", [1, 2]])
def test_a_bad_weight(weight):
    with pytest.raises(ValueError, match="weight"):
        DecentralizedSTM(torch.nn.Linear(1, 1), 0.1, weight=weight)


def test_under_traffic_a_host_is_one_node_on_its_ranks_mean_gradient():
    hosts, nodes = torchdec.simulate(HOSTS), torchdec.simulate("complete", 2)
    *_, own = pulled(hosts, 12, adam=True, traffic=1 / 40)
    x = torch.zeros_like(POINTS[:2]).requires_grad_()
    optimizer = Decentralized(torch.optim.Adam([x], 0.1), network=nodes, traffic=1 / 40)
    for _ in range(12):
        x.grad = x.detach() - POINTS.view(2, 2, -1).mean(dim=1)
        optimizer.step()
    torch.testing.assert_close(own, x.detach().repeat_interleave(2, dim=0))
    assert hosts.stats.bytes_sent == nodes.stats.bytes_sent <= 12 * 8 * 2100 / 40


def test_weights_count_inside_a_host_too():
    *_, own = pulled(torchdec.simulate(HOSTS), 60, traffic=1 / 3, weight=[9, 1, 1, 1])
    expected = torch.tensor([9.0, 1, 1, 1]).double() @ POINTS / 12
    torch.testing.assert_close(own, expected.expand(4, -1), atol=1e-3, rtol=0)


def sparse_and_scheduled(rank):
    table = torch.nn.Embedding.from_pretrained(torch.zeros(3, 400), freeze=False, sparse=True)
    inner = torch.optim.SparseAdam(table.parameters(), 0.1)
    optimizer = Decentralized(inner, network=HOSTS, traffic=1 / 3)
    for _ in range(2 if rank % 2 == 0 else 10):
        optimizer.zero_grad()
        table(torch.tensor([1])).sum().backward()
        optimizer.step()
    inner.param_groups[0]["lr"] = 0.0
    with optimizer.averaged():
        return table.weight.mean(dim=1).tolist()


def test_a_first_rank_that_has_ended_steps_for_its_host_at_the_hosts_rate():
    for first, second, third in memory.run(4, sparse_and_scheduled):
        assert (first, third) == pytest.approx((0, 0), abs=1e-3)
        assert second < -0.9


def test_a_choice_that_was_saved_rank_by_rank_goes_on_so():
    flat = Topology("hierarchical", 4, local_size=2)
    flat._graphs.local_size = 1
    options = {"adam": True, "traffic": 1 / 40, "outer": torchdec.Outer(1, 0)}
    x, before, own = pulled(torchdec.simulate(flat), 5, **options)
    (state := before.state_dict())["torchdec"]["choice"][5:] = []
    y, after, _ = pulled(torchdec.simulate(HOSTS), 0, **options)
    y.data.copy_(own)
    after.load_state_dict(state)
    assert_same(advance(y, after, 5), advance(x, before, 5))


def by_host(rank, shards=(12,) * 4, on_failure="raise"):
    network = torchdec.connect(HOSTS, on_failure=on_failure, timeout=5)
    x, optimizer, _ = pulled(network, shards[rank], traffic=1 / 40)
    if on_failure == "continue" and rank == 2:
        memory.kill()
    transport, counted = network._comm.transport, network.stats.bytes_sent
    crossed = sum(sent for peer, sent in transport.sent.items() if peer // 2 != rank // 2)
    with optimizer.averaged():
        return x.detach().clone(), crossed, counted


def test_hosts_on_processes_equal_the_simulator_and_only_their_first_ranks_cross():
    x, optimizer, _ = pulled(torchdec.simulate(HOSTS), 12, traffic=1 / 40)
    means, crossed, counted = zip(*memory.run(4, by_host), strict=True)
    assert crossed[1] == crossed[3] == 0
    assert 0 < sum(crossed) <= sum(counted) == optimizer.network.stats.bytes_sent
    with optimizer.averaged():
        torch.testing.assert_close(torch.cat(means), x.detach())


@pytest.mark.parametrize(
    ("shards", "on_failure", "left"),
    [((3, 80, 80, 25), "raise", [1, 2]), ((80, 80, 7, 80), "continue", [0, 1, 3])],
)
def test_a_hosts_rank_may_stop_early_or_be_lost(shards, on_failure, left):
    results = [each for each in memory.run(4, by_host, shards, on_failure) if each]
    assert_same([mean for mean, *_ in results], [results[0][0]] * len(results))
    assert (results[0][0] - POINTS[left].mean(dim=0)).abs().mean() < 0.05


@pytest.mark.parametrize("options", [{}, {"compressor": torchdec.Cast(torch.float64)}], ids=str)
def test_gossip_on_the_complete_graph_gives_the_weighted_mean_in_one_round(options):
    def train(rank):
        network = torchdec.simulate("complete", 4) if rank is None else torchdec.connect("complete")
        weight = [weights[node] for node in network.nodes]
        return pulled(network, 3, weight=weight, local_steps=3, **options)[2]

    weights, (*_, apart) = [5, 0, 1, 2], pulled(torchdec.simulate("ring", 4), 3, local_steps=9)
    expected = (torch.tensor(weights).double() @ apart / 8).expand(4, -1)
    for ends in (train(None), torch.cat(memory.run(4, train))):
        torch.testing.assert_close(ends, expected)


@pytest.mark.parametrize("options", [{}, {"tracking": True}, {"traffic": 1 / 3}], ids=str)
def test_a_node_without_weight_only_relays(options):
    x, optimizer, _ = pulled(torchdec.simulate("path", 4), 600, weight=[3, 0, 0, 1], **options)
    with optimizer.averaged():
        torch.testing.assert_close(x, (POINTS[0] + 0.75).expand(4, -1), atol=5e-3, rtol=0)

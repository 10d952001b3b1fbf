"""Sites take the simulator's steps, whatever relays them and however many ranks they have."""

import os
import signal
import warnings

import launch
import pytest
import ranks
import torch
import torch.distributed as dist
from problems import assert_same
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torchdec
from torchdec import PPS, Decentralized, DecentralizedSTM, Gossip, Int8
from torchdec.check import check

pytestmark = pytest.mark.processes
CASES = [
    {},
    {"compressor": PPS(fraction=0.3), "local_steps": 2},
    {"consensus": Gossip(2)},
    {"traffic": 1 / 12, "tracking": True},
]


def net(seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(5, 200), nn.Tanh(), nn.Linear(200, 1)).double()


def batch(step, place):
    generator = torch.Generator().manual_seed(100 * step + place)
    return torch.randn(4, 5, generator=generator, dtype=torch.float64) + place / 4


def flat(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])


def adamw(model, network, **options):
    inner = torch.optim.AdamW(model.parameters(), 0.01)
    return Decentralized(inner, model=model, network=network, **options)


def train(model, optimizer, until):
    while optimizer.steps < until:
        x = batch(optimizer.steps, optimizer.network.rank)
        optimizer.zero_grad()
        (model(x) - x[:, :1]).square().mean().backward()
        optimizer.step()


def simulated(sizes, topology, options, steps=7):
    """Each node has the batches of all its ranks."""
    network = torchdec.simulate(topology, len(sizes))
    model = network.replicate(net())
    optimizer = adamw(model, network, **{"weight": sizes} | options)
    for step in range(steps):
        places = [sum(sizes[:n]) + i % size for n, size in enumerate(sizes) for i in range(6)]
        x = torch.cat([batch(step, place) for place in places]).view(len(sizes), -1, 5)
        optimizer.zero_grad()
        (model(x) - x[..., :1]).square().mean(dim=(1, 2)).sum().backward()
        optimizer.step()
    own = torch.cat([p.detach().flatten(1) for p in model.parameters()], dim=1)
    weights = torch.tensor(options.get("weight", sizes), dtype=own.dtype)
    return own, weights @ own / weights.sum(), network.stats.bytes_sent


def cases(node, rank, topology, under_ddp):
    warnings.filterwarnings("error", module="torchdec")
    network, results = torchdec.connect(topology), []
    for options in CASES:
        model, before = net(seed=network.rank), network.stats.bytes_sent
        model = DistributedDataParallel(model) if node in under_ddp else model
        optimizer = adamw(model, network, **options)
        train(model, optimizer, 7)
        own, sent = flat(model), network.stats.bytes_sent - before
        with optimizer.averaged():
            results.append((own, flat(model), sent))
    return network.rank, network.world_size, results


@pytest.mark.parametrize(
    ("sizes", "topology", "under_ddp"), [([1, 1, 1, 1], "one-peer", []), ([2, 3, 1], "ring", [1])]
)
def test_sites_take_the_simulators_steps_and_send_its_bytes(sizes, topology, under_ddp):
    places, sizes_seen, results = zip(*launch.run(sizes, cases, topology, under_ddp), strict=True)
    assert (places, set(sizes_seen)) == (tuple(range(sum(sizes))), {sum(sizes)})
    nodes = [node for node, size in enumerate(sizes) for _ in range(size)]
    for options, each in zip(CASES, zip(*results, strict=True), strict=True):
        own, mean, sent = simulated(sizes, topology, options)
        for node, (theirs, their_mean, _) in zip(nodes, each, strict=True):
            torch.testing.assert_close(theirs, own[node], atol=1e-7, rtol=0)
            torch.testing.assert_close(their_mean, mean, atol=1e-7, rtol=0)
            assert_same(theirs, each[nodes.index(node)][0])
        assert sum(bytes for *_, bytes in each) == sent


def without_a_network(node, rank):
    model = net()
    inner = torch.optim.AdamW(model.parameters(), 0.01)
    optimizer = Decentralized(inner, model=model, traffic=1 / 12, weight=[5, None, 2][node])
    train(model, optimizer, 7)
    links = optimizer.network._comm.transport.links
    return flat(model), {peer: link.relay for peer, link in links.items()}


@pytest.mark.parametrize("listening", [False, True])
def test_traffic_chooses_direct_edges_and_a_weight_may_be_given(listening):
    variables = {2: {"LISTEN": f"127.0.0.1:{ranks.free_port()}"}} if listening else {}
    results = launch.run([1, 1, 1], without_a_network, variables=variables)
    assert results[1][1] == ({0: None, 2: None} if listening else {0: None})
    options = {"traffic": 1 / 12, "weight": [5, 1, 2]}
    own, *_ = simulated([1, 1, 1], "complete" if listening else "star", options)
    torch.testing.assert_close(torch.stack([x for x, _ in results]), own, atol=1e-7, rtol=0)


def uneven(node, rank):
    optimizer = adamw(model := net(), torchdec.connect(), compressor=Int8())
    train(model, optimizer, 3 + 4 * node)
    with optimizer.averaged():
        mean = flat(model)
    train(model, optimizer, 9 - 2 * node)
    return mean


def test_a_site_that_stops_early_joins_the_exchanges_with_all_its_ranks():
    first, *others = launch.run([2, 2], uneven)
    assert_same(others, [first] * 3)


def resumes(node, rank, folder, until):
    network, model = torchdec.connect(), net(seed=node)
    model = DistributedDataParallel(model) if dist.is_initialized() else model
    optimizer = adamw(model, network, traffic=1 / 12, weight=1)
    checkpoints = torchdec.Checkpoints(folder, optimizer, model=model)
    start, restored = checkpoints.restore(), flat(model)
    for step in range(start, until):
        train(model, optimizer, step + 1)
        if step == 2:
            checkpoints.save()
    return start, restored, flat(model)


def test_sites_resume_to_the_bit_and_with_other_numbers_of_ranks(tmp_path):
    whole, again = (launch.run([2, 1], resumes, tmp_path, 6) for _ in range(2))
    assert [start for start, *_ in whole + again] == [0, 0, 0, 3, 3, 3]
    assert_same([end for *_, end in again], [end for *_, end in whole])
    other = launch.run([1, 2], resumes, tmp_path, 6)
    assert_same([each[:2] for each in other], [again[0][:2], again[2][:2], again[2][:2]])
    assert_same(other[1][2], other[2][2])


def thaws(node, rank, folder):
    network, model = torchdec.connect("hierarchical" if folder is None else "ring"), net()
    model[0].requires_grad_(False)
    optimizer = adamw(wrapped := DistributedDataParallel(model), network, traffic=1 / 3, delay=0)
    train(wrapped, optimizer, 2)
    model[0].requires_grad_(True)
    train(wrapped, optimizer, 4)
    if folder is not None:
        checkpoints = torchdec.Checkpoints(folder, optimizer)
        checkpoints.save_if_preempted()
        os.kill(os.getpid(), signal.SIGTERM * rank)
        with pytest.raises(SystemExit):  # noqa: PT012
            for step in range(5, 200):
                train(wrapped, optimizer, step)
                checkpoints.save_if_preempted()
    return flat(model)


def test_replicas_stay_equal_on_a_parameter_that_ddp_does_not_know():
    results = launch.run([2] * 4, thaws, None)
    assert_same(results, results[:1] * 8)
    assert not torch.equal(results[0][:1000], flat(net())[:1000])


def test_a_site_alone_saves_on_a_signal_to_any_of_its_ranks(tmp_path):
    assert_same(*launch.run([2], thaws, tmp_path))
    assert len({path.name for path in tmp_path.rglob("*.pt")}) == 1


def sharded(node, rank, options):
    from torch.distributed.fsdp import fully_shard

    network, model = torchdec.connect(), net()
    mesh = dist.device_mesh.init_device_mesh("cpu", (dist.get_world_size(),))
    optimizer = adamw(fully_shard(model, mesh=mesh), network, **options)
    train(model, optimizer, 7)
    own = torch.cat([p.full_tensor().detach().flatten() for p in model.parameters()])
    return own, network.stats.bytes_sent


def test_each_shard_talks_to_its_like():
    results, (own, _, sent) = launch.run([2, 2], sharded, {}), simulated([2, 2], "one-peer", {})
    torch.testing.assert_close(torch.stack([x for x, _ in results]), own[[0, 0, 1, 1]])
    assert sent <= sum(bytes for _, bytes in results) < 1.01 * sent


def test_unequal_shards_are_refused():
    for failure in launch.outcomes([2, 3], sharded, {}):
        assert "equally many ranks at every site" in failure.message


def same_batches(node, rank):
    model = net()
    optimizer = adamw(model, torchdec.connect())
    model(batch(0, int(os.environ["RANK"]))).sum().backward()
    with pytest.warns(UserWarning, match=r"sites \[0, 1\] .* same batches.*network.world_size"):
        optimizer.step()


def test_sites_that_draw_the_same_batches_are_warned():
    launch.run([1, 1], same_batches)


def parts_ways(node, rank):
    optimizer = adamw(model := net(), torchdec.connect(timeout=20))
    if (node, rank) == (1, 1):
        with optimizer.averaged():
            pass
    train(model, optimizer, 50)


def test_a_rank_that_leaves_its_sites_calls_is_named_everywhere():
    for failure in launch.outcomes([1, 2], parts_ways, timeout=15):
        assert (
            "inside node 1, rank 1 is in averaged(), while rank 0 is in a step" in failure.message
        )


def refused(node, rank):
    DecentralizedSTM(net(), 0.1, asynchronous=True)


def test_what_takes_sites_of_one_rank_says_so():
    for failure in launch.outcomes([2], refused):
        assert "asynchronous takes sites of one rank" in failure.message


def checks(node, rank):
    from contextlib import redirect_stdout
    from io import StringIO

    with redirect_stdout(StringIO()) as output:
        assert check(torchdec.connect("ring"))
    return output.getvalue()


def test_the_check_reports_at_each_site():
    first, second, follower, third = launch.run([1, 2, 1], checks)
    assert first == second == third
    assert follower == ""
    assert [line.count("relayed by node 0") for line in first.split("edge ")[1:]] == [0, 0, 1]
    assert first.count("equal to the simulator") == 5

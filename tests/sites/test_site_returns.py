"""Sites that are killed and started again, and connections that are dropped."""

import logging.handlers
import threading
import time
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
from torchdec.sites import entry, roll

pytestmark = pytest.mark.processes


def refuse_pickles(*_, **__):
    raise AssertionError("something was unpickled")


def trains(node, rank, folder, victims, inside, options):
    """A victim dies at its tenth step, and comes back when the file that it waits for is there."""
    warnings.filterwarnings("ignore", "the graph has split")
    logging.getLogger("torchdec").addHandler(log := logging.handlers.BufferingHandler(9999))
    logging.getLogger("torchdec").setLevel(logging.INFO)
    torch.load, again = refuse_pickles, (folder / f"died {node} {rank}").exists()
    while again and not (folder / victims[node]).exists():
        time.sleep(0.01)
    network = torchdec.connect("complete", on_failure="continue", timeout=30)
    torch.manual_seed(network.rank + 10 * again)
    model = nn.Sequential(nn.Linear(4, 300), nn.Linear(300, 2))
    if inside == "FSDP2":
        from torch.distributed.fsdp import fully_shard

        fully_shard(model, mesh=dist.device_mesh.init_device_mesh("cpu", (2,)))
    elif dist.is_initialized():
        model = DistributedDataParallel(model)
    inner = torch.optim.AdamW(model.parameters(), 0.01)
    optimizer = torchdec.Decentralized(inner, model=model, network=network, **options)
    scheduler = torch.optim.lr_scheduler.MultiStepLR(optimizer, [5, 15], 0.5)
    checkpoints = torchdec.Checkpoints(folder, optimizer, model=model, scheduler=scheduler)
    start = checkpoints.restore()
    (folder / f"back {node}").touch() if again else None
    last = folder / "last"
    while not (last.exists() and optimizer.steps >= int(last.read_text() or 10**9)):
        optimizer.zero_grad()
        model(torch.randn(8, 4)).square().mean().backward()
        optimizer.step()
        scheduler.step()
        time.sleep(0.01)
        (folder / "started").touch()
        if node in victims and not again and optimizer.steps == 10:
            (folder / f"died {node} {rank}").touch()
            ranks.kill()
        everyone = all((folder / f"back {victim}").exists() for victim in victims)
        calm = everyone and (victims or (folder / "dropped").exists()) and network._comm.intact
        if calm and network.rank == 0 and optimizer.steps > 15 and not last.exists():
            last.write_text(str(optimizer.steps + 15))

    def weights():
        whole = (getattr(p, "full_tensor", p.clone)() for p in model.parameters())
        return torch.cat([p.detach().flatten() for p in whole])

    own = weights()
    with optimizer.averaged():
        assert len(network.reachable) == network.size
        place = optimizer.steps, scheduler.last_epoch, optimizer.param_groups[0]["lr"]
        return start, own, (weights(), place), "\n".join(r.getMessage() for r in log.buffer)


@pytest.mark.parametrize(
    ("sizes", "victim", "inside", "options"),
    [([2, 1, 2], 2, "DDP", {"traffic": 1 / 8}), ([2, 2], 0, "DDP", {}), ([2, 2], 1, "FSDP2", {})],
)
def test_a_whole_site_is_killed_and_comes_back(sizes, victim, inside, options, tmp_path):
    arguments = tmp_path, {victim: "started"}, inside, options
    starts, own, common, logs = zip(
        *launch.run(sizes, trains, *arguments, restart=True), strict=True
    )
    nodes = [node for node, size in enumerate(sizes) for _ in range(size)]
    assert [start >= 10 for start in starts] == [node == victim for node in nodes]
    assert_same(common, common[:1] * len(nodes))
    assert_same(own, [own[nodes.index(node)] for node in nodes])
    if victim:
        assert logs[0].count(f"node {victim} from 127.0.0.1 has joined, with 2 ranks.") == 2
        assert f"node {victim} from 127.0.0.1 has left." in logs[0]


def test_a_listening_node_takes_a_site_in_while_the_hub_is_away(tmp_path):
    hub, other = ranks.free_port(), f"127.0.0.1:{ranks.free_port()}"
    variables = {1: {"LISTEN": other}, 2: {"HUB": f"127.0.0.1:{hub},{other}"}}
    arguments = tmp_path, {0: "back 2", 2: "died 0 0"}, None, {}
    results = launch.run([1] * 3, trains, *arguments, variables=variables, port=hub, restart=True)
    assert results[0][0] >= results[2][0] >= 10
    assert_same([each[2] for each in results], [results[0][2]] * 3)


def test_a_dropped_connection_is_dialled_again(tmp_path):
    def drop():
        while not (tmp_path / "started").exists():
            time.sleep(0.01)
        box.drop()
        time.sleep(0.2)
        (tmp_path / "dropped").touch()

    with launch.Middlebox(hub := ranks.free_port()) as box:
        threading.Thread(target=drop, daemon=True).start()
        variables = {1: {"HUB": f"127.0.0.1:{box.port}"}}
        results = launch.run(
            [1, 2, 1], trains, tmp_path, {}, None, {}, variables=variables, port=hub
        )
    assert "rank 0 lost rank 1" in results[0][3]
    assert_same([each[2] for each in results], [results[0][2]] * 4)


def misses_the_start(node, rank):
    warnings.filterwarnings("ignore", "the graph has split")
    entry._LINKING = 1.0
    if node == 2:
        entry.Entry.open_links = lambda *_: ranks.kill()
    network = torchdec.connect("ring", on_failure="continue", timeout=20)
    optimizer = torchdec.DecentralizedSTM(nn.Linear(3, 3), 0.1, network=network)
    optimizer.step()
    with optimizer.averaged():
        return network.reachable


def test_a_site_that_dies_at_the_start_stops_no_one():
    assert launch.run([1, 1, 1], misses_the_start, doomed=[2], timeout=15)[:2] == [[0, 1]] * 2


def comes_late(node, rank, folder):
    roll._GRACE = 0.5
    while node == 2 and not (folder / "started").exists():
        time.sleep(0.01)
    network = torchdec.connect("star", on_failure="continue", min_nodes=2, timeout=20)
    x = torch.full((1, 9), float(node), requires_grad=True)
    optimizer = torchdec.DecentralizedSTM([x], 0.1, network=network)
    optimizer.step()
    while len(network.reachable) < 3:
        optimizer.step()
        (folder / "started").touch()
        time.sleep(0.01)
    x.data.fill_(node)
    with optimizer.averaged():
        return optimizer.steps, x.mean().item()


def test_a_late_site_counts_by_its_ranks(tmp_path):
    results = launch.run([1, 1, 2], comes_late, tmp_path)
    assert results == [(results[0][0], pytest.approx(5 / 4))] * 4
    assert results[0][0] > 1


def dies(node, rank):
    optimizer = torchdec.DecentralizedSTM(nn.Linear(3, 3), 0.1, network="ring")
    for step in range(1000):
        optimizer.step()
        if (node, step) == (2, 5):
            ranks.kill()


def test_without_continue_every_rank_names_the_lost_site():
    for failure in launch.outcomes([1, 2, 1], dies, doomed=[3], timeout=20)[:3]:
        assert "rank 2 closed its connection" in failure.message

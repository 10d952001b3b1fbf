"""What a split, a crash or a slow return may cost the job: a pause, and nothing else."""

import time

import churn
import memory
import pytest
import ranks
import torch
from torch.testing import assert_close

import torchdec
from torchdec import Decentralized, DecentralizedSTM, LowBit, Outer, TreeAverage
from torchdec.transport.store import MasterStore

pytestmark = pytest.mark.filterwarnings("ignore:the graph has split")


def connect(topology="complete", timeout=2):
    return torchdec.connect(topology, on_failure="continue", timeout=timeout)


def restart_after(seconds, rank):
    world = memory.world()
    world.at(world.time + seconds, lambda: world.start(rank))
    memory.kill()


def test_the_part_with_more_nodes_leads_and_no_node_outweighs_another():
    def train(rank):
        x, world = torch.zeros(3, requires_grad=True), memory.world()
        optimizer = DecentralizedSTM([x], 0.0, 0.0, network=(network := connect()))
        for up, when in ((False, 3), (True, 20)):
            for peer in range(3 * (rank == 3)):
                world.at(when, lambda peer=peer, up=up: world.set_link(3, peer, up))
        while world.time < 21 or len(network.reachable) < 4:
            alone = network.reachable == [3]
            world.sleep(0.02 if alone else 0.2)
            if 15 < world.time < 16:
                x.data.fill_(alone)
            optimizer.step()
        with optimizer.averaged():
            return optimizer.steps, x[0].item()

    for steps, mean in memory.run(4, train):
        assert steps < 120
        assert mean == pytest.approx(0.25)


def crashes_often(rank, options, every):
    """Rank 2 weighs next to nothing, so that its absence changes nothing by itself."""
    x, world = torch.zeros(4000, requires_grad=True), memory.world()
    sgd = torch.optim.SGD([x], 0.002)
    options = options | {"weight": [1, 1, 1e-6][rank]}
    optimizer = Decentralized(sgd, network=connect(timeout=20), consensus=TreeAverage(), **options)
    target = torch.linspace(1, 2, 4000) * [0, 2, 1][rank]
    while optimizer.steps < 300:
        x.grad = x.detach() - target
        optimizer.step()
        world.sleep(0.1)
        if rank == 2 and optimizer.steps % every == 5 and optimizer.steps < 230:
            restart_after(0.1, rank)
    with optimizer.agreed():
        return x.detach().clone()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"local_steps": 43, "fragments": 4, "outer": Outer(1, 0.7)},
        {"local_steps": 50, "fragments": 4, "compressor": LowBit(2)},
        {"local_steps": 43, "outer": Outer(1, 0.7), "compressor": LowBit(1)},
    ],
    ids=str,
)
def test_a_rank_that_keeps_crashing_starves_no_fragment_and_no_momentum(options):
    calm, *_ = memory.run(3, crashes_often, options, 5)
    first, *others = memory.run(3, crashes_often, options, 25)
    assert all(torch.equal(first, other) for other in others)
    # A rank dies with what compression has left out there: a third, on a third of the chunks.
    assert_close(*(x.view(4, -1).mean(dim=1) for x in (first, calm)), rtol=1 / 9, atol=0)


def test_what_compression_has_left_out_outlives_a_loss_and_a_return():
    """A single update gets through only bit by bit."""

    def train(rank):
        x, world = torch.zeros(4000, requires_grad=True), memory.world()
        options = {"consensus": TreeAverage(), "compressor": torchdec.TopK(fraction=0.02)}
        optimizer = DecentralizedSTM([x], 1.0, 0.0, network=connect(), **options)
        while optimizer.steps < 200:
            x.grad = -3 * torch.linspace(1, 2, 4000) * ((rank, optimizer.steps) == (0, 0))
            optimizer.step()
            world.sleep(0.1)
            if rank == 2 and optimizer.steps == 1:
                restart_after(0.1, rank)
        return (x.detach() / torch.linspace(1, 2, 4000)).mean()

    # Rank 2 takes with it only the partial sums of its own chunk.
    for mean in memory.run(3, train):
        assert 0.6 < mean < 1.001


def test_a_rank_that_returns_gets_its_correction_back_and_the_others_keep_theirs():
    def train(rank):
        x, world = torch.zeros(3, requires_grad=True), memory.world()
        optimizer = DecentralizedSTM([x], 0.01, network=connect(), tracking=True)
        while optimizer.steps < 48:
            x.grad = torch.full_like(x, [1.0, 2, -3][rank])
            optimizer.step()
            world.sleep(0.1)
            if rank == 2 and optimizer.steps == 40:
                restart_after(0.1, rank)
        assert len(optimizer.network.reachable) == 3
        return optimizer.memory["correction"].mean().item()

    assert memory.run(3, train) == pytest.approx([-1, -2, 3], abs=0.5)


def test_a_neighbour_that_has_run_out_of_data_passes_on_the_jobs_step_and_rate():
    def train(rank):
        x, world = torch.zeros(3, requires_grad=True), memory.world()
        optimizer = DecentralizedSTM([x], 1.0, network=connect("path"))
        entered = optimizer.steps, optimizer.param_groups[0]["lr"]
        while optimizer.steps < (5 if rank == 1 else 60):
            optimizer.step()
            optimizer.param_groups[0]["lr"] = 1 / optimizer.steps
            world.sleep(0.1)
            if rank == 2 and optimizer.steps == 20:
                restart_after(0.5, rank)
        with optimizer.averaged():
            return entered

    steps, lr = memory.run(3, train)[2]
    assert (steps > 20, lr) == (True, 1 / steps)


@pytest.mark.parametrize("topology", ["star", "path"])
def test_a_second_rank_waits_for_the_first_ones_long_transfer(topology, monkeypatch):
    monkeypatch.setattr(torchdec.network.transfer, "_SMALL", 1000)

    def train(rank):
        x, world = torch.zeros(30_000, requires_grad=True), memory.world()
        optimizer = DecentralizedSTM([x], 0.1, network=connect(topology), local_steps=10**6)
        entered = world.time
        while optimizer.steps < 50:
            if optimizer.steps == 2:
                with optimizer.averaged():
                    world.rate = 1e4
            if rank and optimizer.steps == 3:
                restart_after([0, 0.1, 3][rank], rank)
            if optimizer.steps == 4:
                optimizer.network._comm.gather()  # Shows rank 0 that they are gone.
            optimizer.step()
            world.sleep(0.1)
        return entered, optimizer.network.reachable

    entered, reachable = zip(*memory.run(3, train), strict=True)
    assert 10 < entered[1] < entered[2]
    assert reachable[2] == [0, 1, 2]


def restarts_far_from_the_job(rank, folder):
    first, knock = churn.first_time(folder, f"started {rank}"), MasterStore.open
    job = churn.Job(folder, "complete", {"min_nodes": 2})
    if rank >= 2:
        MasterStore.open = lambda store: (knock(store), time.sleep(1.5))[0]
    entered = job.optimizer.steps

    def after_step():
        if first and rank < 2 and job.optimizer.steps == 5:
            churn.die()

    job.train(lambda: not first and job.whole, after_step)
    return entered


@pytest.mark.processes
def test_rank_0_and_a_near_rank_join_a_far_job_and_start_no_second_one(tmp_path):
    assert min(ranks.run(4, restarts_far_from_the_job, tmp_path, restart=True)[:2]) > 5


def test_asynchronous_ranks_stop_sending_what_all_have_frozen():
    def train(rank):
        x, y = (torch.zeros(size, requires_grad=True) for size in (10, 1000))
        optimizer = DecentralizedSTM([x, y], 0.2, 0.0, network="ring", asynchronous=True)
        widths = []
        for step in range(150):
            y.requires_grad_(not 10 + 10 * rank < step < 80 + 5 * rank)
            optimizer.zero_grad()
            ((x - rank).square().sum() + (y - step // 80).square().sum()).backward()
            optimizer.step()
            memory.world().sleep(0.1)
            widths.append(optimizer._space.layout.width)
        with optimizer.averaged():
            return widths[25], widths[70], widths[-1], round(y[0].item(), 3)

    assert memory.run(3, train) == [(1010, 10, 1010, 1)] * 3

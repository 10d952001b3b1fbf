"""Ranks that were killed, frozen, cut off or late come into a job that trains on."""

import os
import signal
import time

import churn
import networkx as nx
import pytest
import ranks
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdec
from torchdec import DecentralizedSTM, Int8, Outer

pytestmark = pytest.mark.processes


def is_killed_and_returns(rank, folder, victims, options):
    first, job = churn.first_time(folder, f"started {rank}"), churn.Job(folder, **options)
    checkpoints = torchdec.Checkpoints(folder / "run", job.optimizer, scheduler=job.scheduler)
    monitor = torchdec.Monitor(job.optimizer, folder / "logs") if rank == 3 else None
    with job.optimizer.averaged():  # One that returns does not wait for the others here.
        pass
    start, states = checkpoints.restore(), []
    assert start == job.optimizer.steps == job.scheduler.last_epoch
    entered = job.fingerprint()

    def after_step():
        states.append(job.fingerprint())
        if monitor:
            monitor.log()
        if job.optimizer.steps % 8 == 0 and not options.get("asynchronous"):
            checkpoints.save()
        if first and rank in victims and job.optimizer.steps == 19:
            churn.die()

    mean = job.train(lambda: not first and job.whole, after_step)
    checkpoints.save()
    exchange = job.optimizer._space.reducer
    anchor = exchange.references[0].sum().item() if "traffic" in options else None
    return entered, states, (mean, anchor), job.log()


@pytest.mark.parametrize(
    ("victims", "options"),
    [
        ([0], {"compressor": Int8(), "outer": Outer(0.9, 0.5)}),
        ([0, 1, 2], {"traffic": 1 / 200, "tracking": True}),
        ([2], {"asynchronous": True}),
    ],
)
def test_a_killed_rank_gets_a_neighbours_state_and_schedule(victims, options, tmp_path):
    results = ranks.run(4, is_killed_and_returns, tmp_path, victims, options, restart=True)
    entered, states, ends, logs = zip(*results, strict=True)
    assert len(set(ends)) == 1
    for rank in victims:
        assert entered[rank][0] > 19
        assert f"rank {rank} has joined the running job" in logs[rank]
        if not options.get("asynchronous"):  # There, a neighbour first ends its rounds.
            others = [n for n in range(4) if n != rank]
            # Under traffic=, it starts from the weights that all have agreed on.
            first = 8 if "traffic" in options else 2
            theirs = [s[:2] + s[first:] for n in others for s in [entered[n], *states[n]]]
            assert entered[rank][:2] + entered[rank][first:] in theirs
    events = EventAccumulator(str(tmp_path / "logs/node-3")).Reload()
    told = b" ".join(event.tensor_proto.string_val[0] for event in events.Tensors("ranks/events"))
    assert b"lost rank %d, and trains on: rank" % victims[0] in told
    assert b"connected with rank %d: it was started again" % victims[0] in told
    counts = [event.value for event in events.Scalars("ranks/reachable")]
    assert min(counts) < counts[-1] == 4
    assert len(list((tmp_path / "run").iterdir())) <= 4 * 4


def freezes_and_wakes(rank, folder):
    job = churn.Job(folder, "one-peer", {"timeout": 2}, traffic=1 / 20)
    checkpoints = torchdec.Checkpoints(folder / "run", job.optimizer, scheduler=job.scheduler)
    (folder / f"pid {rank}").write_text(str(os.getpid()))
    taken = []

    def after_step():
        taken.append(job.optimizer.steps)
        if rank == 0 and len(taken) == 5:
            os.kill(os.getpid(), signal.SIGSTOP)
        if rank == 1 and len(taken) == 60:
            os.kill(int((folder / "pid 0").read_text()), signal.SIGCONT)

    mean = job.train(lambda: rank == 0 and len(taken) < taken[-1] and job.whole, after_step)
    checkpoints.save()
    return mean, job.optimizer.steps == job.scheduler.last_epoch > 60


def test_a_frozen_rank_wakes_and_catches_up_though_it_holds_the_store(tmp_path):
    assert [caught_up for _, caught_up in set(ranks.run(4, freezes_and_wakes, tmp_path))] == [True]


def parts_and_meets(rank, users_group):
    log = churn.listen()
    if users_group:
        torch.distributed.init_process_group("gloo")
    network = torchdec.connect("path", on_failure="continue", timeout=30)
    x, y = (torch.zeros(3, requires_grad=True) for _ in "xy")
    optimizers = [DecentralizedSTM([p], lr=0.0, momentum=0.0, network=network) for p in (x, y)]

    def step_until(done):
        while not done():
            for optimizer in reversed(optimizers):
                optimizer.step()
            time.sleep(0.004)

    if rank == 2:
        churn.set_link(network, 1, up=False)
    step_until(lambda: optimizers[0].steps == 20)
    x.data.fill_(rank // 2), y.data.fill_(-(rank // 2))
    step_until(lambda: optimizers[0].steps == 40)
    if rank == 2:
        churn.set_link(network, 1, up=True)
    step_until(lambda: len(network.reachable) == 4)
    return x[0].item(), y[0].item(), optimizers[0].steps, log()


@pytest.mark.parametrize("users_group", [False, True])
def test_parts_that_trained_apart_merge_into_their_weighted_mean(users_group):
    results = ranks.run(4, parts_and_meets, users_group)
    ((x, y, _),) = {result[:3] for result in results}
    assert 0.25 < x == -y < 0.75
    assert "connected with rank 2: they had been cut off" in results[1][3]


def is_bridged(rank, folder):
    first = churn.first_time(folder, f"started {rank}")
    if not first:
        churn.wait_for(folder / "bridged")
    job = churn.Job(folder, nx.star_graph([3, 0, 1, 2]), {"bridge": True}, compressor=Int8())
    spreads = []
    membership = job.network._comm.membership
    while first and not membership.bridges:
        job.step()
        if rank == 3 and job.optimizer.steps == 3:
            churn.die()
    if first:
        while job.network.reachable != [0, 1, 2]:
            job.step()
        job.model[2].bias.data.fill_(10 * rank)
        for _ in range(40):
            job.step()
        spreads = [job.model[2].bias.item(), len(membership.bridges)]
        torchdec.Checkpoints(folder / "run", job.optimizer).save()
        (folder / "bridged").write_text(str(job.optimizer.steps))
    job.train(lambda: job.whole)
    return spreads, membership.bridges


def resumes_with_the_survivors(rank, folder):
    job = churn.Job(folder, compressor=Int8())
    with pytest.warns(UserWarning, match=r"old ranks \[3\]"):
        steps = torchdec.Checkpoints(folder / "run", job.optimizer).restore()
    for _ in range(5):
        job.step()
    return steps, job.model[2].bias.item()


def test_bridges_close_a_gap_and_go_when_the_rank_is_back(tmp_path):
    results = ranks.run(4, is_bridged, tmp_path, restart=True)
    assert [bridges for _, bridges in results] == [[]] * 4
    assert [spread for spread, _ in results[:3]] == [[pytest.approx(10, abs=0.7), 2]] * 3
    saved = int((tmp_path / "bridged").read_text()), pytest.approx(10, abs=0.7)
    assert ranks.run(3, resumes_with_the_survivors, tmp_path) == [saved] * 3


def saves_over_a_bridge(rank, folder, resume):
    job = churn.Job(folder, "path", {"bridge": True}, compressor=Int8())
    checkpoints = torchdec.Checkpoints(folder / "run", job.optimizer)
    membership = job.network._comm.membership
    if resume:
        checkpoints.restore()
        state = job.fingerprint()
        job.model[2].bias.data.fill_(10 * rank)
        for _ in range(80):
            job.step()
        return state, job.model[2].bias.item()
    job.step()
    if rank == 2:
        churn.set_link(job.network, 1, up=False)
    job.train(lambda: membership.bridges and job.whole)
    checkpoints.save()
    return job.fingerprint()


def test_a_step_saved_over_a_bridge_resumes_on_the_whole_graph(tmp_path):
    saved = ranks.run(4, saves_over_a_bridge, tmp_path, False)
    resumed = ranks.run(4, saves_over_a_bridge, tmp_path, True)
    assert resumed == [(state, pytest.approx(15, abs=1)) for state in saved]


def comes_late(rank, folder):
    if rank in (1, 3):
        churn.wait_for(folder / "training")
    job = churn.Job(folder, "ring", {"min_nodes": 2}, traffic="auto")
    entered = job.optimizer.steps, job.network.reachable
    mean = job.train(lambda: job.whole, (folder / "training").touch)
    peers = sorted(job.network._comm.transport.peers)
    return entered, mean, torch.distributed.is_initialized(), peers


def test_a_job_starts_with_enough_ranks_and_takes_in_the_rest(tmp_path):
    entered, means, groups, peers = zip(*ranks.run(4, comes_late, tmp_path), strict=True)
    assert (entered[0], entered[2]) == ((0, [0]), (0, [2]))
    assert min(entered[1][0], entered[3][0]) > 0
    assert len(set(means)) == 1
    assert not any(groups)
    assert peers == ([1, 3], [0, 2], [1, 3], [0, 2])


REFUSALS = [
    ({"secret": "guess"}, {}, "rank 2 has another secret"),
    ({"secret": None}, {}, "rank 2 has no secret"),
    ({"seed": 1}, {}, "differ in their seed: rank 2 has 1, but the job has 0"),
    ({}, {"local_steps": 2}, "differ in local_steps"),
]


def meets_strangers(rank, folder):
    """Rank 2 tries with one fault after another, and at last as it should."""
    good = {"min_nodes": 2, "secret": "open sesame"}
    for i, (connecting, options, message) in enumerate(REFUSALS if rank == 2 else ()):
        if churn.first_time(folder, f"try {i}"):
            churn.wait_for(folder / "training")
            with pytest.raises(ValueError, match=message):
                churn.Job(folder, "ring", good | connecting, **options)
            churn.die()
    job = churn.Job(folder, "ring", good)
    job.train(lambda: rank == 2 and job.whole, (folder / "training").touch)
    return job.log()


def test_a_rank_that_lacks_the_secret_or_differs_is_refused_and_stops_no_one(tmp_path):
    log = ranks.run(3, meets_strangers, tmp_path, restart=True)[0]
    assert log.count("connected with rank 2") == 2  # The last two tries.
    assert "sesame" not in log

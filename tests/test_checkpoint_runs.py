"""Files of other runs and of other ranks are never taken for a job's own."""

import shutil

import memory
import pytest
import ranks
import torch

import torchdec
from torchdec import Checkpoints, DecentralizedSTM, ScheduledSampler


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def train(rank, folder, until, **connecting):
    x, network = torch.zeros(3, requires_grad=True), torchdec.connect("complete", **connecting)
    optimizer = DecentralizedSTM([x], 0.1, network=network)
    sampler = ScheduledSampler(100, [5] * 99, seed=rank)
    checkpoints = Checkpoints(folder, optimizer, sampler=sampler)
    for _ in range(checkpoints.restore(), until):
        x.grad = torch.randn(3)
        optimizer.step()
        memory.world().sleep(0.2)
        if optimizer.steps % 5 == 0:
            checkpoints.save()
    return sampler.state_dict(0)["seed"], len(sampler)


@pytest.mark.parametrize("size", [2, 3])
def test_files_of_two_runs_in_one_folder(size, tmp_path):
    for run in "ab":
        memory.run(2, train, tmp_path / run, 10)
    shutil.copy(tmp_path / "b/step10-rank1-of-2.pt", tmp_path / "a")
    before = contents(tmp_path)
    for failure in memory.outcomes(size, train, tmp_path / "a", 20):
        assert "ranks 0 and 1 for step 10" in failure.message
    assert contents(tmp_path) == before


def test_a_job_that_began_on_empty_disks_leaves_a_late_ranks_files_alone(tmp_path):
    memory.run(3, lambda rank: train(rank, tmp_path / str(rank), 10))
    for rank in "01":
        shutil.rmtree(tmp_path / rank)
    before, options = contents(tmp_path), {"on_failure": "continue", "min_nodes": 2}
    world = memory.World(3, lambda rank: train(rank, tmp_path / str(rank), 30, **options))
    world.at(1.1, lambda: world.start(2))
    assert "steps [5, 10] of another run" in world.run(absent=[2])[2].message
    assert contents(tmp_path / "2") == before


def test_each_rank_keeps_its_samplers_seed_after_a_return_and_a_resize(tmp_path):
    world = memory.World(3, lambda rank: train(rank, tmp_path, 30, on_failure="continue"))
    world.at(3.5, lambda: world.kill(2))
    world.at(4, lambda: world.start(2))
    seeds, lengths = zip(*world.run(), strict=True)
    assert seeds == (0, 1, 2)
    assert lengths[2] < 90
    assert memory.run(4, train, tmp_path, 30) == [(rank, 69) for rank in range(4)]


def alone(rank, folder):
    optimizer = DecentralizedSTM(torch.nn.Linear(1, 1), 0.1)
    (checkpoints := Checkpoints(folder, optimizer)).restore()
    optimizer.step()
    checkpoints.save()
    return checkpoints if rank is None else optimizer.steps


@pytest.mark.processes
def test_two_live_jobs_cannot_share_a_folder(tmp_path):
    first = alone(None, tmp_path)
    assert "still running" in ranks.outcomes(1, alone, tmp_path)[0].message
    first._files._locks.close()
    assert ranks.run(1, alone, tmp_path) == [2]


def test_a_kill_while_a_step_is_saved_again_leaves_the_step_before(tmp_path):
    def saves_twice(rank):
        optimizer = DecentralizedSTM(torch.nn.Linear(1, 1), 0.1)
        checkpoints, file = Checkpoints(tmp_path, optimizer), tmp_path / "step2-rank1-of-2.pt"
        if not (steps := checkpoints.restore()):
            optimizer.step(), checkpoints.save(), optimizer.step(), checkpoints.save()
            before = file.read_bytes()
            checkpoints.save()
            file.write_bytes(before)
        return steps

    assert [memory.run(2, saves_twice) for _ in range(2)] == [[0, 0], [1, 1]]

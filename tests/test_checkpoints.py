"""Checkpoints saves a job so that no crash can lose it."""

import os
import random
import signal
from pathlib import Path

import numpy as np
import pytest
import ranks
import torch
from problems import assert_same, small_net, snapshot
from torch.utils.data import DataLoader

import torchdec
from torchdec import PPS, Checkpoints, DecentralizedSTM, ScheduledSampler
from torchdec.checkpoints import files

STEPS = 12


def job(rank, folder, crash=None, until=STEPS):
    """A run that draws on every kind of randomness, and saves each step on a disk of its own."""
    torch.manual_seed(rank), np.random.seed(rank), random.seed(rank)
    data, generator = torch.randn(50, 5).double(), torch.Generator().manual_seed(rank)
    model = small_net().append(torch.nn.Dropout())
    optimizer = DecentralizedSTM(model, lr=0.05, network="path", compressor=PPS(fraction=0.3))
    parts = {
        "scheduler": torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS),
        "sampler": ScheduledSampler(50, range(2, 2 + STEPS), seed=rank),
        "generator": generator,
    }
    checkpoints = Checkpoints(folder / str(rank), optimizer, **parts)
    start = checkpoints.restore()
    for x in DataLoader(data, batch_sampler=parts["sampler"], generator=torch.Generator()):
        if optimizer.steps == until:
            break
        optimizer.zero_grad()
        noise = random.random() + np.random.rand() + torch.rand((), generator=generator)
        (model(x) - noise).square().mean().backward()
        optimizer.step()
        parts["scheduler"].step()
        if (rank, optimizer.steps) == crash:
            os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
        checkpoints.save()
    return start, snapshot(model)


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    return [state for _, state in ranks.run(3, job, tmp_path_factory.mktemp("whole"))]


@pytest.mark.processes
@pytest.mark.parametrize("step", [1, 6])
def test_a_crash_in_mid_save_resumes_to_the_bit(step, tmp_path, uninterrupted):
    failures = ranks.outcomes(3, job, tmp_path, (1, step), doomed=[1])
    assert failures[0].message.startswith("rank 1")
    starts, states = zip(*ranks.run(3, job, tmp_path), strict=True)
    assert starts == (step - 1,) * 3
    assert_same(list(states), uninterrupted)
    assert sorted(path.name for path in (tmp_path / "1").iterdir()) == [
        "step11-rank1-of-3.pt",
        "step12-rank1-of-3.pt",
    ]


@pytest.mark.processes
def test_a_damaged_file_falls_back_and_a_missing_disk_is_an_error(tmp_path, uninterrupted):
    ranks.run(3, job, tmp_path, None, 8)
    path = tmp_path / "2" / "step8-rank2-of-3.pt"
    data = bytearray(path.read_bytes())
    data[-9000:-8000] = b"?" * 1000
    path.write_bytes(data)
    starts, states = zip(*ranks.run(3, job, tmp_path), strict=True)
    assert starts == (7, 7, 7)
    assert_same(list(states), uninterrupted)

    (tmp_path / "1").rename(tmp_path / "elsewhere")
    files = sorted(tmp_path.rglob("*"))
    for failure in ranks.outcomes(3, job, tmp_path):
        assert "rank 0 has [11, 12]; rank 1 has []" in failure.message
    network = torchdec.simulate("ring", 2)
    simulated = DecentralizedSTM(network.replicate(small_net()), 0.1, network=network)
    with pytest.raises(ValueError, match=r"of 3 nodes, but this simulation has 2.*averaged"):
        Checkpoints(tmp_path / "0", simulated).restore()
    assert sorted(tmp_path.rglob("*")) == files


def saves_on_without_rank_0(rank, folder):
    network = torchdec.connect("ring", on_failure="continue")
    optimizer = DecentralizedSTM(small_net(), lr=0.1, network=network)
    checkpoints = Checkpoints(folder, optimizer)
    for _ in range(2 if rank == 0 else 7):
        optimizer.step()
        checkpoints.save()


@pytest.mark.processes
def test_survivors_keep_the_last_step_of_the_whole_job(tmp_path):
    ranks.run(3, saves_on_without_rank_0, tmp_path)
    assert {path.name[4] for path in tmp_path.glob("*rank1*")} == {"1", "2", "6", "7"}


def dies_inside_a_save(rank, folder, moment):
    network = torchdec.connect("ring", on_failure="continue")
    optimizer = DecentralizedSTM(small_net(), lr=0.1, network=network)
    checkpoints = Checkpoints(folder / str(rank), optimizer)
    start = checkpoints.restore()
    for step in range(start + 1, 10 if moment else 0):
        optimizer.step()
        if (rank, step) == (1, 4):
            setattr(*MOMENTS[moment], lambda *_: os.kill(os.getpid(), signal.SIGKILL))
        checkpoints.save()
    return start


MOMENTS = {
    "writing": (os, "fsync"),
    "telling the others": (Checkpoints, "_gather"),
    "deleting": (Path, "unlink"),
}


@pytest.mark.processes
@pytest.mark.parametrize("moment", MOMENTS)
def test_two_whole_steps_outlast_a_rank_that_dies_inside_a_save(moment, tmp_path):
    ranks.run(3, dies_inside_a_save, tmp_path, moment, doomed=[1])
    steps = [{path.name[4] for path in (tmp_path / rank).glob("*.pt")} for rank in "012"]
    older, newer = sorted(set.intersection(*steps))[-2:]
    (tmp_path / f"2/step{newer}-rank2-of-3.pt").write_bytes(b"damaged")
    assert ranks.run(3, dies_inside_a_save, tmp_path, None) == [int(older)] * 3


def test_parameters_outside_any_module_are_saved(tmp_path):
    x, y = torch.randn(3, requires_grad=True), torch.zeros(3, requires_grad=True)
    Checkpoints(tmp_path, DecentralizedSTM([x], lr=0.1)).save()
    Checkpoints(tmp_path, DecentralizedSTM([y], lr=0.1)).restore()
    assert_same(x, y)


class Opaque:
    def state_dict(self):
        return {"path": range(3), "owner": self}

    def load_state_dict(self, state):
        raise AssertionError


def test_misuse_is_refused(tmp_path):
    model = small_net()
    optimizer = DecentralizedSTM(model.parameters(), lr=0.1)
    with pytest.raises(ValueError, match="takes a torchdec optimizer"):
        Checkpoints(tmp_path, torch.optim.SGD(model.parameters()), model=model)
    with pytest.raises(ValueError, match="epoch has no state_dict"):
        Checkpoints(tmp_path, optimizer, epoch=3)
    with pytest.raises(ValueError, match="weights_only"):
        Checkpoints(tmp_path, optimizer, other=Opaque()).save()
    optimizer.step()
    Checkpoints(tmp_path, optimizer, model=model).save()
    with pytest.raises(ValueError, match="the same parts"):
        Checkpoints(tmp_path, optimizer, net=model).restore()
    with pytest.raises(ValueError, match="step 1 of another run"):
        Checkpoints(tmp_path, DecentralizedSTM(model, lr=0.1)).save()


def test_no_damage_to_a_files_directory_raises(tmp_path):
    files.write(path := tmp_path / "step1-rank0-of-1.pt", state := {"x": torch.arange(9)})
    data = path.read_bytes()
    for place in range(start := data.index(b"PK\x01\x02"), start + 70):
        for byte in (8, 255):
            path.write_bytes(data[:place] + bytes([byte]) + data[place + 1 :])
            read = files.read(path)
            assert read is None or torch.equal(read["x"], state["x"])

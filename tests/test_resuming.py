"""Resuming at another size, after a signal, and in the middle of an epoch."""

import os
import shutil
import signal
import time
import warnings

import pytest
import ranks
import torch
from loops import adamw, stm, with_constants
from problems import assert_same, small_net, snapshot, train_net
from torchdata.stateful_dataloader import StatefulDataLoader

import torchdec
from torchdec import Checkpoints, Int8

CASES = [
    (stm, {}),
    (adamw, {"compressor": Int8()}),
    (adamw, {"traffic": 1 / 60}),
    (with_constants, {}),
]


def job(rank, folder, make, options):
    model = small_net(rank)
    model.register_buffer("codebook", torch.zeros(2))
    optimizer, parts = make(model, **options), {"generator": torch.Generator().manual_seed(rank)}
    if make is not with_constants:
        parts["scheduler"] = torch.optim.lr_scheduler.MultiStepLR(optimizer, [3, 25])
    return model, optimizer, parts, Checkpoints(folder, optimizer, **parts)


def trains_on(rank, folder, own_disks=False, cases=CASES):
    results = []
    for index, case in enumerate(cases):
        place = folder / f"{index}-{rank * own_disks}"
        model, optimizer, parts, checkpoints = job(rank, place, *case)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            steps = checkpoints.restore()
            before = snapshot(model), optimizer.state_dict()
            train_net(model, optimizer, 20, parts.get("scheduler"))
        model.codebook.fill_(rank + 1)
        checkpoints.save()
        assert parts["generator"].initial_seed() == rank
        after = snapshot(model), optimizer.state_dict()
        results.append((steps, before, after, [str(warning.message) for warning in caught]))
    return results


def assert_starts_from_the_mean(new, old):
    for case, olds in zip(new, zip(*old, strict=True), strict=True):
        steps, (weights, state), _, _ = case
        models, states = zip(*(result[2] for result in olds), strict=True)
        assert steps == states[0]["torchdec"]["steps"]
        for name in ("0.weight", "1.running_var"):
            torch.testing.assert_close(weights[name], sum(m[name] for m in models) / len(olds))
        assert torch.equal(weights["codebook"], models[0]["codebook"])
        assert state["param_groups"] == states[0]["param_groups"]
        for key, moment in state["state"].get(0, {}).items():
            torch.testing.assert_close(moment, sum(s["state"][0][key] for s in states) / len(olds))


@pytest.mark.processes
def test_a_job_may_shrink_and_grow(tmp_path):
    old = ranks.run(3, trains_on, tmp_path)
    for size in (1, 4):
        files = set(tmp_path.rglob("*.pt"))
        new = ranks.run(size, trains_on, tmp_path)
        for results in new:
            assert_starts_from_the_mean(results, old)
            assert [case[3] for case in results] == [[]] * len(CASES)
        assert files < set(tmp_path.rglob("*.pt"))
        old = new
    assert old[0][0][2][1]["param_groups"][0]["lr"] == pytest.approx(0.05 / 100)


@pytest.mark.processes
def test_files_may_be_on_other_disks_damaged_or_missing(tmp_path):
    old = ranks.run(4, trains_on, tmp_path, True, CASES[:1])
    name = "step20-rank1-of-4.pt"
    shutil.copy(tmp_path / "0-1" / name, tmp_path / "0-0" / name)
    (tmp_path / "0-1" / name).write_bytes(b"damaged")
    for results in ranks.run(2, trains_on, tmp_path, True, CASES[:1]):
        assert_starts_from_the_mean(results, old[:2])
        (warning,) = results[0][3]
        assert "old ranks [2, 3]" in warning


@pytest.mark.processes
def test_a_lost_disk_does_not_send_a_resized_job_back(tmp_path):
    for size in (3, 2, 2):
        ranks.run(size, trains_on, tmp_path, False, CASES[:1])
    for path in tmp_path.rglob("*rank1-of-2.pt"):
        path.unlink()
    for failure in ranks.outcomes(2, trains_on, tmp_path, False, CASES[:1]):
        assert "rank 0 has [40, 60]; rank 1 has []" in failure.message


def is_preempted(rank, folder, make, options, signalled, shard=60):
    optimizer = make(model := small_net(), network=torchdec.connect("path"), **options)
    checkpoints = Checkpoints(folder, optimizer)
    try:
        for step in range(checkpoints.restore(), 60 if rank else shard):
            if (rank, step) == signalled:
                os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(0.003 * (1 + rank))
            train_net(model, optimizer, 1)
            if shard == 60 and not options:  # The loop has a collective of its own.
                torch.distributed.barrier()
            checkpoints.save_if_preempted()
        with optimizer.averaged():
            return snapshot(model)
    except SystemExit as exit:
        return exit.code, optimizer.steps


@pytest.mark.processes
@pytest.mark.parametrize(("make", "options"), [(stm, {}), (adamw, {"local_steps": 8})])
def test_a_signal_to_one_rank_saves_all_at_one_step(make, options, tmp_path):
    ((status, steps),) = set(ranks.run(3, is_preempted, tmp_path / "a", make, options, (2, 10)))
    assert status == 143
    assert 10 < steps < 60
    resumed, whole = (ranks.run(3, is_preempted, tmp_path / f, make, options, None) for f in "ab")
    assert_same(resumed[1], whole[1])


@pytest.mark.processes
def test_a_rank_that_waits_is_preempted_too(tmp_path):
    first, second = ranks.run(2, is_preempted, tmp_path, stm, {}, (1, 10), 4)
    assert first == (143, 4)
    assert second[0] == 143
    assert 10 < second[1] < 60


def test_a_save_in_mid_step_is_refused_with_the_cure(tmp_path):
    optimizer = adamw(small_net())
    checkpoints = Checkpoints(tmp_path, optimizer)
    optimizer.optimizer.register_step_post_hook(lambda *_: checkpoints.save())
    with pytest.raises(RuntimeError, match="save_if_preempted"):
        optimizer.step()
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:.*set_vital")
@pytest.mark.parametrize("workers", [0, pytest.param(1, marks=pytest.mark.processes)])
@pytest.mark.parametrize("stop", [3, 7])
def test_a_stateful_loader_resumes_with_the_same_batches(stop, workers, tmp_path):
    def batches(folder, steps):
        torch.manual_seed(0)
        loader = StatefulDataLoader(list(range(10)), 2, shuffle=True, num_workers=workers)
        optimizer, seen = stm(small_net()), []
        checkpoints = Checkpoints(tmp_path / folder, optimizer, loader=loader)
        checkpoints.restore()
        while True:
            for batch in loader:
                seen.append((batch.tolist(), torch.rand(1).item()))
                optimizer.step()
                if optimizer.steps == steps:
                    checkpoints.save()
                    return seen

    assert batches("a", stop) + batches("a", 14) == batches("b", 14)

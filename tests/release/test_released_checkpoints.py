"""A checkpoint that the release saved opens whole, and goes on as it did.

A random compressor may draw differently from then on. Those runs resume under another seed, and
are held to all that does not depend on the draws.
"""

import io
import os
import shutil
import subprocess
import sys
import zipfile
from contextlib import contextmanager
from pathlib import Path

import pytest
import ranks
import torch
from release_cases import LARGE, NODES, ON_RANKS, RELEASE, SMALL, STRIDE, Job, Run, load, read
from torch.testing import assert_close

from torchdec import RandK


@contextmanager
def naming(name):
    try:
        yield
    except Exception as error:
        raise AssertionError(f"the case {name!r} fails") from error


def resume(case, saved, **options):
    seed = 1000 if case.random or case.problem == "one_hot" else 0
    run = Run(case, seed=seed, resumed=saved, **options)
    assert run.optimizer.steps == case.saved_at
    return run


def check(case, path, recorded):
    """Compare all of two paths that no later draw can change."""
    if not case.random:
        assert_close(path, recorded)
        return
    assert_close(path.mean(dim=1), recorded.mean(dim=1))
    # With a message in flight, the first step takes only that and the momenta.
    sure = 2 if "lr" in case.options and case.options.get("overlap", True) else 1
    assert_close(path[:sure], recorded[:sure])


def check_small(name, path):
    case, record = SMALL[name], read("optimizers.pt.xz")[name]
    check(case, path, record["path"])
    if case.random:
        # The scatter is the furthest that the release's other seeds took each node at each step.
        # It is zero until a draw reaches the node, and far below the noise of a lost reference.
        excess = (path - record["path"]).norm(dim=-1) - 2 * record["scatter"]
        assert excess.max() < 1e-5


@pytest.mark.parametrize("name", SMALL)
def test_a_simulation_goes_on(name):
    check_small(name, resume(SMALL[name], read("optimizers.pt.xz")[name]["saved"]).go_on())


def resume_on_a_rank(rank):
    fixture = read("optimizers.pt.xz")
    return {
        name: resume(SMALL[name], fixture[name]["ranks"][rank], on_rank=True).go_on()
        for name in ON_RANKS
    }


@pytest.mark.processes
def test_processes_go_on():
    paths = ranks.run(NODES, resume_on_a_rank)
    for name in ON_RANKS:
        with naming(name):
            check_small(name, torch.cat([own[name] for own in paths], dim=1))


def restore_on_a_rank(rank, folder):
    job = Job(folder, seed=100)
    return job.checkpoints.restore(), job.train(job.checkpoints.save)


@pytest.mark.processes
def test_a_jobs_folder_is_restored_and_saved_to(tmp_path):
    record = read("job.pt.xz")
    for name, data in record["files"].items():
        (tmp_path / name).write_bytes(data)
    starts, ends = zip(*ranks.run(NODES, restore_on_a_rank, tmp_path), strict=True)
    assert starts == (Job.SAVED_AT,) * NODES
    assert_close(list(ends), record["ends"])


@pytest.fixture
def released_code(tmp_path):
    """A folder with the release's package. It takes what is written there along when it goes."""
    if shutil.which("git") is None:
        pytest.skip("git is needed to get the released code.")
    git = ["git", "-C", ranks.ROOT]
    if subprocess.run([*git, "cat-file", "-e", RELEASE], capture_output=True).returncode:
        pytest.skip(f"this copy lacks the released commit {RELEASE}. Use a full clone.")
    archive = subprocess.check_output([*git, "archive", "--format=zip", RELEASE, "torchdec"])
    zipfile.ZipFile(io.BytesIO(archive)).extractall(tmp_path)
    yield tmp_path
    shutil.rmtree(tmp_path)


def noise(path):
    """How much the last step changed the two nodes' difference, in each eighth of the numbers."""
    change = path[-1].diff(dim=0) - path[-2].diff(dim=0)
    return torch.stack([part.norm() for part in change.tensor_split(8, dim=1)])


def check_large(case, saved, recorded):
    path = resume(case, saved).go_on(STRIDE)
    check(case, path, recorded)
    # Over many draws, the references alone decide the noise's size. RandK draws once a chunk.
    slack = 3 if isinstance(case.options.get("compressor"), RandK) else 0.05
    assert_close(noise(path), noise(recorded), rtol=slack, atol=0)


@pytest.mark.processes
def test_a_message_of_several_chunks_goes_on(released_code):
    command = [sys.executable, Path(__file__).with_name("release_recorder.py"), released_code]
    paths = released_code, ranks.ROOT / "tests", ranks.STARTUP
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))}
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as recorder:
        for name, case in LARGE.items():
            assert recorder.stdout.readline().strip() == name
            saved, path = (released_code / f"{name}.{part}" for part in ("saved", "path"))
            with naming(name):
                check_large(case, saved.read_bytes(), load(path.read_bytes()))
            saved.unlink()

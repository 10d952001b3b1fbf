"""What the release of format 2 saved opens whole and goes on as it did, and so do its programs."""

import pytest
import ranks
import torch
from format2_cases import CASES, ON_RANKS, stride
from format2_jobs import FRAMEWORKS, JOBS, on_a_rank
from release_cases import NODES, Run, load, read
from torch.testing import assert_close

from torchdec import LowBit
from torchdec.core import Workspace
from torchdec.core.formats import own_part
from torchdec.training.traffic import Choice, Menu


def record(name):
    return read("format2/optimizers.pt.xz")[name]


def go_on(name, saved, **options):
    run = Run(case := CASES[name], resumed=saved, **options)
    assert run.optimizer.steps == case.saved_at
    return run.go_on(stride(case))


@pytest.mark.parametrize("name", CASES)
def test_a_simulation_goes_on(name):
    assert_close(go_on(name, record(name)["saved"]), record(name)["path"])


@pytest.mark.filterwarnings("ignore:traffic=.* leaves the nodes one exchange")
@pytest.mark.parametrize("name", CASES)
def test_a_program_takes_the_same_steps_from_its_start(name, monkeypatch):
    """But for what `traffic=` chooses, and for `LowBit`'s blocks, which spanned tensors."""
    options = CASES[name].options
    if "traffic" in options:
        choice = Choice(*own_part(load(record(name)["saved"])[1])["choice"])
        monkeypatch.setattr(Menu, "within", lambda *_: choice)
    if "traffic" in options or isinstance(options.get("compressor"), LowBit):
        monkeypatch.setattr(Workspace, "_tell_ends", lambda _: None)
    (run := Run(CASES[name])).save()
    assert_close(run.go_on(stride(CASES[name])), record(name)["path"])


def resume_on_a_rank(rank):
    return {name: go_on(name, record(name)["ranks"][rank], on_rank=True) for name in ON_RANKS}


@pytest.mark.processes
def test_processes_go_on():
    paths = ranks.run(NODES, resume_on_a_rank)
    joined = {name: torch.cat([own[name] for own in paths], dim=1) for name in ON_RANKS}
    assert_close(joined, {name: record(name)["path"] for name in ON_RANKS})


@pytest.mark.processes
@pytest.mark.parametrize(
    "job",
    [*JOBS, *(pytest.param(job, marks=pytest.mark.frameworks) for job in FRAMEWORKS)],
    ids=lambda job: job.__name__,
)
def test_a_jobs_folder_goes_on(job, tmp_path):
    saved = read("format2/jobs.pt.xz")[job.__name__]
    for name, data in saved["files"].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(data)
    assert_close(ranks.run(len(saved["ends"]), on_a_rank, job, tmp_path, True), saved["ends"])

"""Each framework's scenarios, every one a job of its own."""

import importlib
import os
import re
import warnings
from pathlib import Path

import pytest
import ranks

pytestmark = pytest.mark.processes
FRAMEWORKS = ["accelerate", "lightning", "transformers"]
ALONE = ["check_it_equals_a_plain_loop", "check_a_resume_is_exact"]


def scenarios_of(framework):
    """Importing them here would take seconds."""
    source = Path(__file__).with_name(f"{framework}_scenarios.py").read_text("utf-8")
    return [(framework, name) for name in re.findall(r"^def (check_\w+)", source, re.MULTILINE)]


def run_scenario(rank, framework, name, folder, alone=False):
    for variable in ("RANK", "LOCAL_RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT") * alone:
        del os.environ[variable]
    scenario = getattr(importlib.import_module(f"{framework}_scenarios"), name)
    warnings.filterwarnings("error", module="torchdec")
    scenario(folder)
    return rank


@pytest.mark.frameworks
@pytest.mark.parametrize(("framework", "name"), [s for f in FRAMEWORKS for s in scenarios_of(f)])
def test_two_ranks(framework, name, tmp_path):
    assert ranks.run(2, run_scenario, framework, name, tmp_path / "run") == [0, 1]


@pytest.mark.frameworks
@pytest.mark.parametrize("name", ALONE)
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_one_process_without_a_launcher(framework, name, tmp_path):
    assert ranks.run(1, run_scenario, framework, name, tmp_path / "run", True) == [0]


@pytest.mark.frameworks
def test_slurms_signal_in_one_process(tmp_path):
    name = "check_slurms_signal_inside_a_step_saves_and_requeues"
    assert ranks.run(1, run_scenario, "lightning", name, tmp_path / "run") == [0]


def test_importing_torchdec_imports_no_framework():
    done = ranks.python("-c", "import sys, torchdec; print(*sys.modules)")
    assert "torchdec" in done.stdout.split()
    assert set(done.stdout.split()).isdisjoint([*FRAMEWORKS, "peft"])

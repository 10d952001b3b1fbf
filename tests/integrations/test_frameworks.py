"""A framework takes seconds to import, so one job runs all of its scenarios."""

import importlib
import inspect
import os
import warnings

import pytest
import ranks

pytestmark = pytest.mark.processes
FRAMEWORKS = ["accelerate", "lightning", "transformers"]


def run_scenarios(rank, framework, folder, alone=False):
    module = importlib.import_module(f"{framework}_scenarios")
    warnings.filterwarnings("error", module="torchdec")
    names = [name for name, _ in inspect.getmembers(module) if name.startswith("check_")]
    for name in module.ALONE if alone else names:
        getattr(module, name)(folder / framework / name)
    return len(names)


def run_alone(rank, folder):
    for name in ("RANK", "LOCAL_RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT"):
        del os.environ[name]
    # Lightning makes a process group, so it comes last.
    order = sorted(FRAMEWORKS, key="lightning".__eq__)
    return [run_scenarios(rank, framework, folder, alone=True) for framework in order]


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_two_ranks(framework, tmp_path):
    assert all(ranks.run(2, run_scenarios, framework, tmp_path, timeout=120))


def test_one_process_without_a_launcher(tmp_path):
    assert all(ranks.run(1, run_alone, tmp_path)[0])


def test_importing_torchdec_imports_no_framework():
    done = ranks.python("-c", "import sys, torchdec; print(*sys.modules)")
    assert "torchdec" in done.stdout.split()
    assert set(done.stdout.split()).isdisjoint([*FRAMEWORKS, "peft"])

"""The walk-throughs' commands run as they are written, and print what the pages say."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import ranks

pytestmark = pytest.mark.processes
PERCENT = r"([\d.]+)%"


def read(name):
    return (ranks.ROOT / "docs" / f"walk-{name}.md").read_text(encoding="utf-8")


def files(page):
    return dict(re.findall(r'```py title="(.*?)"\n(.*?)```', page, flags=re.DOTALL))


@pytest.mark.parametrize("name", ["ddp", "sites", "federated"])
def test_a_walk_through(name, tmp_path):
    page = read(name).replace("8443", str(ranks.free_port()))
    for file, text in (files(page) or files(read("ddp"))).items():
        (tmp_path / file).write_text(text)
    commands, expected = (
        "".join(re.findall(rf"```{kind}\n(?! )(.*?)```", page, flags=re.DOTALL))
        for kind in ("sh", "text")
    )
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["timeout", "170", "bash", "-ec", commands],
        cwd=tmp_path,
        env=os.environ | {"PATH": path, "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert not re.search("Warning|Traceback", done.stderr)
    assert re.sub(PERCENT, "", done.stdout) == re.sub(PERCENT, "", expected)
    ours, theirs = (list(map(float, re.findall(PERCENT, text))) for text in (done.stdout, expected))
    assert ours == pytest.approx(theirs, abs=2.5)
    assert list(tmp_path.rglob("model.pt"))


def test_the_diff_shows_the_scripts_own_lines():
    page = read("ddp")
    kept = re.findall(
        r"^[+ ](.*)", re.search(r"```diff\n(.*?)```", page, re.DOTALL)[1], re.MULTILINE
    )
    assert len(kept) > 6
    assert set(kept) <= set(files(page)["train.py"].splitlines())

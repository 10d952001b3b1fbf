"""Writes the fixtures that are missing. Those that exist are what the release did, and stay.

Run it with a checkout of the release ahead of the tests on the path:

    git worktree add ../release 4534c38
    PYTHONPATH=../release:tests python tests/release/release_recorder.py

Given a folder, it writes the large cases there instead, and prints each one's name when it is done.
"""

import json
import lzma
import re
import sys
import tempfile
from pathlib import Path

import ranks
import torch
from release_cases import FIXTURES, LARGE, NODES, ON_RANKS, SMALL, STRIDE, Job, Run, dump
from release_interface import describe, flags, public_names

import torchdec

CHECKOUT = Path(torchdec.__file__).parent.parent


def save_on_a_rank(rank):
    return {name: Run(SMALL[name], on_rank=True).save() for name in ON_RANKS}


def optimizers():
    on_ranks, fixture = ranks.run(NODES, save_on_a_rank), {}
    for name, case in SMALL.items():
        run = Run(case)
        saved, path = run.save(), run.go_on()
        fixture[name] = {"saved": saved, "ranks": [own.get(name) for own in on_ranks], "path": path}
        if case.random:
            others = [Run(case, seed=seed, resumed=saved).go_on() for seed in range(1, 41)]
            fixture[name]["scatter"] = (torch.stack(others) - path).norm(dim=-1).amax(dim=0)
    return lzma.compress(dump(fixture))


def job_on_a_rank(rank, folder):
    job = Job(folder, seed=0)
    return job.train(lambda: job.optimizer.steps == job.SAVED_AT and job.checkpoints.save())


def job():
    with tempfile.TemporaryDirectory() as folder:
        ends = ranks.run(NODES, job_on_a_rank, folder)
        files = {path.name: path.read_bytes() for path in sorted(Path(folder).iterdir())}
    return lzma.compress(dump({"files": files, "ends": ends}))


def as_json(table):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def signatures():
    return as_json({name: describe(name) for name in public_names()})


def command_lines():
    scripts = sorted([*CHECKOUT.glob("examples/*.py"), *CHECKOUT.glob("recipes/*.py")])
    parsing = [path for path in scripts if re.search(rb"\bparser\b", path.read_bytes())]
    return as_json({path.relative_to(CHECKOUT).as_posix(): flags(path) for path in parsing})


def manual():
    text = ""
    for page in [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/*.md"))]:
        if blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
            text += f"### {page.name}\n" + "\n".join(blocks)
    return text.encode()


def record_fixtures():
    for name, make in {
        "optimizers.pt.xz": optimizers,
        "job.pt.xz": job,
        "signatures.json": signatures,
        "flags.json": command_lines,
        "manual.txt": manual,
    }.items():
        if (FIXTURES / name).exists():
            print(f"{name} exists, and is never recorded anew.")
        else:
            (FIXTURES / name).write_bytes(make())


def record_large(folder):
    for name, case in LARGE.items():
        run = Run(case)
        (folder / f"{name}.saved").write_bytes(run.save())
        (folder / f"{name}.path").write_bytes(dump(run.go_on(STRIDE)))
        print(name, flush=True)


if __name__ == "__main__":
    if (CHECKOUT / "tests" / "release").exists():
        sys.exit(f"{CHECKOUT} is newer than the release. Put the release first on PYTHONPATH.")
    if len(sys.argv) > 1:
        record_large(Path(sys.argv[1]))
    else:
        record_fixtures()

"""Writes the fixtures that are missing. Those that exist are what a release did, and stay.

Run it with a checkout of that release ahead of the tests on the path:

    git worktree add ../release 6a8be22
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
# A resume needs none of these, and they would tell of the machine.
UNNEEDED = re.compile(r"training_args|epoch=1")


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


def save_format_2_on_a_rank(rank):
    from format2_cases import CASES, ON_RANKS

    return {name: Run(CASES[name], on_rank=True).save() for name in ON_RANKS}


def format_2_optimizers():
    from format2_cases import CASES, stride

    on_ranks, fixture = ranks.run(NODES, save_format_2_on_a_rank), {}
    for name, case in CASES.items():
        run = Run(case)
        fixture[name] = {"saved": run.save(), "path": run.go_on(stride(case))}
        fixture[name]["ranks"] = [own.get(name) for own in on_ranks]
    return lzma.compress(dump(fixture))


def format_2_jobs():
    from format2_jobs import FRAMEWORKS, JOBS, on_a_rank

    fixture = {}
    for each, size in (JOBS | FRAMEWORKS).items():
        with tempfile.TemporaryDirectory() as folder:
            ends = ranks.run(size, on_a_rank, each, folder, False)
            paths = (path for path in sorted(Path(folder).rglob("*")) if path.is_file())
            files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
        files = {name: data for name, data in files.items() if not UNNEEDED.search(name)}
        fixture[each.__name__] = {"files": files, "ends": ends}
    return lzma.compress(dump(fixture))


def as_json(table):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def signatures():
    return as_json({name: describe(name) for name in public_names()})


def command_lines():
    """The examples for frameworks share the flags of `finetune_gpt2.py`."""
    examples = (
        CHECKOUT / f"examples/{name}.py" for name in ("digits", "finetune_gpt2", "restarts")
    )
    parsing = [*examples, *sorted(CHECKOUT.glob("recipes/*.py"))]
    return as_json({path.relative_to(CHECKOUT).as_posix(): flags(path) for path in parsing})


def manual():
    text = ""
    for page in [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/*.md"))]:
        if blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
            text += f"### {page.name}\n" + "\n".join(blocks)
    return text.encode()


def record_fixtures():
    makers = {"signatures.json": signatures, "flags.json": command_lines, "manual.txt": manual}
    if hasattr(torchdec, "Outer"):
        makers |= {"optimizers.pt.xz": format_2_optimizers, "jobs.pt.xz": format_2_jobs}
        makers = {f"format2/{name}": make for name, make in makers.items()}
    else:
        makers |= {"optimizers.pt.xz": optimizers, "job.pt.xz": job}
    for name, make in makers.items():
        if (FIXTURES / name).exists():
            print(f"{name} exists, and is never recorded anew.")
        else:
            (FIXTURES / name).parent.mkdir(exist_ok=True)
            (FIXTURES / name).write_bytes(make())


def record_large(folder):
    for name, case in LARGE.items():
        run = Run(case)
        (folder / f"{name}.saved").write_bytes(run.save())
        (folder / f"{name}.path").write_bytes(dump(run.go_on(STRIDE)))
        print(name, flush=True)


if __name__ == "__main__":
    if CHECKOUT == ranks.ROOT:
        sys.exit(f"{CHECKOUT} is no release. Put one first on PYTHONPATH.")
    if len(sys.argv) > 1:
        record_large(Path(sys.argv[1]))
    else:
        record_fixtures()

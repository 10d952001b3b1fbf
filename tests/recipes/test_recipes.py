"""Each recipe runs, at a small size, and gets the right answer."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
import ranks
import torch
from common import plots
from common.outputs import Outputs
from matplotlib.figure import Figure
from sklearn.datasets import load_wine
from sklearn.linear_model import LogisticRegression

import torchdec


def recipe(name, out, *arguments):
    ranks.script(f"recipes/{name}.py", "--out", out, *arguments)


@pytest.fixture
def panels(monkeypatch):
    """Those of the figures that get saved."""
    found, save = [], plots.save
    monkeypatch.setattr(plots, "save", lambda f, *rest: (found.extend(f.axes), save(f, *rest)))
    return found


def summary(out):
    assert (out / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert list(out.glob("tensorboard/node-1/events.out.tfevents.*"))
    return json.loads((out / "summary.json").read_text())


def wine(folder, classes=3):
    """A CSV file with words as labels and features of very different scales."""
    x, y = load_wine(return_X_y=True)
    y = np.array(["barolo", "other", "rest"])[y.clip(max=classes - 1)]
    (folder / "wine.csv").write_text(
        "".join(f"{','.join(map(str, a))},{b}\n" for a, b in zip(x, y, strict=True))
    )
    return folder / "wine.csv", x, y


@pytest.mark.slow
@pytest.mark.parametrize(("classes", "split"), [(2, "sorted"), (3, "dirichlet")])
def test_logistic_regression_saves_scikit_learns_model(classes, split, tmp_path):
    path, x, y = wine(tmp_path, classes)
    recipe("logistic_regression", tmp_path, "--data", path, "--split", split, "--l2", 0.05)
    saved = torch.load(tmp_path / "model.pt")
    x = np.c_[(x - saved["mean"].numpy()) / saved["scale"].numpy(), np.ones(len(x))]
    peer = LogisticRegression(C=1 / (0.05 * len(x)), fit_intercept=False, tol=1e-8).fit(x, y)
    ours = torch.cat([saved["model"]["weight"], saved["model"]["bias"][:, None]], dim=1)
    np.testing.assert_allclose(ours, peer.coef_, atol=2e-3)
    assert saved["classes"] == list(peer.classes_)
    assert summary(tmp_path)["train_accuracy"] == pytest.approx(peer.score(x, y))


def on_a_rank(rank, out, *arguments):
    recipe("logistic_regression", out, *arguments)


@pytest.mark.processes
def test_the_same_script_runs_on_ranks_with_a_network_file(tmp_path):
    (tmp_path / "net.csv").write_text("from,to\n1,2\n2,3\n")
    options = ["--data", wine(tmp_path)[0], "--topology", tmp_path / "net.csv", "--steps", 60]
    options += ["--batches", "scheduled", "--eps", 2, "--compressor", "bf16", "--holdout", 0.25]
    ranks.run(3, on_a_rank, tmp_path / "real", *options)
    recipe("logistic_regression", tmp_path, *options)
    real, simulated = summary(tmp_path / "real"), summary(tmp_path)
    assert real["train_loss"] == pytest.approx(simulated["train_loss"], rel=1e-2)
    assert real["nodes"] == 3
    assert real["test_accuracy"] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        "logistic_regression --method penalty",
        "logistic_regression --method sgd --compressor topk --topology one-peer",
        "small_net --method adamw --local-steps 2",
        "small_net --model convnet --compressor int8 --lr 0.1",
    ],
)
def test_the_bundled_digits_are_learned(arguments, tmp_path):
    name, *options = arguments.split()
    recipe(name, tmp_path, "--steps", 100, "--nodes", 4, *options)
    result = summary(tmp_path)
    assert min(result["test_accuracy"], result["centralized"]["test_accuracy"]) > 0.88


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--data nowhere.csv", "cannot read nowhere.csv"),
        ("--topology rign", "no topology 'rign'"),
        ("--topology one-peer --method penalty", "fixed graph"),
    ],
)
def test_a_mistake_gives_a_message_and_no_traceback(arguments, message, tmp_path):
    with pytest.raises(SystemExit, match=f"^error: .*{message}"):
        recipe("logistic_regression", tmp_path, *arguments.split())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "limits"),
    [
        ("compare_topologies --nodes 6", [1e-4] * 4),
        ("gaussian_barycenter --steps 400 --topologies complete", [1.0, 0.5]),
        ("image_barycenter --nodes 6 --size 20 --steps 300", [0.7, 0.4]),
        ("log_sum_exp --steps 200", [0.1, 0.9, 0.7, 0.7]),
        ("nonsmooth --nodes 6 --eps 0.15", [0.15, 0.15, 1] * 2),
        ("robust_regression --steps 150", [0.05, 1e-3]),
    ],
)
def test_a_recipe_reaches_its_answer_and_plots(arguments, limits, tmp_path, capsys, panels):
    name, *options = arguments.split()
    recipe(name, tmp_path, *options)
    errors = re.findall(r": error ([-+\d.e]+)", capsys.readouterr().out)
    assert all(float(error) < limit for error, limit in zip(errors, limits, strict=True)), errors
    assert next(tmp_path.glob("*.png")).read_bytes().startswith(b"\x89PNG")
    assert all(axis.images or (axis.get_xlabel() and axis.get_ylabel()) for axis in panels)


@pytest.mark.slow
def test_more_samples_give_a_smaller_consensus_gap(tmp_path, capsys):
    recipe("sampling_schemes", tmp_path, "--steps", 60)
    found = re.findall(r"dual value (\S+), consensus gap (\S+)", capsys.readouterr().out)
    values, gaps = ([float(each) for each in column] for column in zip(*found, strict=True))
    assert len(gaps) == 11
    assert gaps[3] < gaps[2] < gaps[1]
    assert values[3] < values[2] < values[1]
    assert len(list(tmp_path.glob("*.png"))) == 2


@pytest.mark.slow
def test_the_lower_bounds_recipe(tmp_path, capsys, panels):
    local = "--mixing-time", 2, "--trips", 1
    recipe("lower_bounds", tmp_path, "--rounds", 60, "--eps", 0.3, 0.15, *local)
    printed = capsys.readouterr().out
    for pattern, count in ((r"never below (\S+)", 8), (r"(\S+) times the bound's", 10)):
        ratios = list(map(float, re.findall(pattern, printed)))
        assert len(ratios) == count
        assert min(ratios) >= 1
    assert {path.name for path in contents(tmp_path)} == {"plot.png", "local.png"}
    assert all(axis.get_xlabel() and axis.get_ylabel() for axis in panels)


@pytest.mark.parametrize(
    ("out", "names"),
    [
        ("run.1", {"run.1/a.png", "run.1/b.png"}),
        ("new/X.png", {"new/X.png", "new/X-b.png"}),
        ("X.svg", {"X.svg", "X-b.svg"}),
        ("folder.png", {"folder.png/a.png", "folder.png/b.png"}),
    ],
)
def test_out_is_a_folder_or_a_picture(out, names, tmp_path):
    (tmp_path / "folder.png").mkdir()
    args, figure = (
        plots.parser("A recipe.", "one").parse_args(["--out", str(tmp_path / out)]),
        Figure(),
    )
    plots.save_all(args, a=figure, b=figure)
    assert contents(tmp_path).keys() == {tmp_path / name for name in names}


def tiny(out, *arguments):
    recipe("logistic_regression", out, "--steps", 2, "--nodes", 3, *arguments)


def contents(folder):
    """The bytes of each file outside the ledger."""
    files = (p for p in folder.rglob("*") if p.is_file() and ".torchdec" not in p.parts)
    return {path: path.read_bytes() for path in files}


def events(folder):
    """The files that TensorBoard would read."""
    return set(folder.rglob("*tfevents*"))


def users_files(out):
    """Files under all the names that a training recipe wants, and the user's own logs."""
    torchdec.Monitor(torchdec.DecentralizedSTM(torch.nn.Linear(1, 1), lr=0.1), out / "tensorboard")
    for name in ("model.pt", "summary.json", "plot.png", "tensorboard/events.out.tfevents.1.host"):
        (out / name).write_text("mine")
    return contents(out)


def test_a_rerun_replaces_its_own_files_and_no_others(tmp_path, capsys):
    mine = users_files(tmp_path)
    tiny(tmp_path)
    first = events(tmp_path) - mine.keys()
    tiny(tmp_path, "--nodes", 2)
    assert mine.items() <= contents(tmp_path).items()
    assert (len(first), len(events(tmp_path) - mine.keys())) == (4, 3)
    assert not first & events(tmp_path)
    new = {path.name for path in tmp_path.iterdir() if path not in mine}
    assert new == {".torchdec", "tensorboard", "model-1.pt", "summary-1.json", "plot-1.png"}
    assert json.loads((tmp_path / "summary-1.json").read_text())["nodes"] == 2
    assert "plot-1.png\nbeside it are model-1.pt and summary-1.json" in capsys.readouterr().out


@pytest.mark.processes
def test_ranks_replace_their_own_files_and_no_others(tmp_path):
    mine = users_files(tmp_path)
    tiny(tmp_path)
    first = events(tmp_path) - mine.keys()
    for _ in range(2):
        ranks.run(2, on_a_rank, tmp_path, "--steps", 2)
        new = events(tmp_path) - mine.keys()
        assert sorted(path.parent.name for path in new) == ["node-0", "node-0", "node-1"]
        assert not first & new
        first = new
    assert mine.items() <= contents(tmp_path).items()
    assert json.loads((tmp_path / "summary-1.json").read_text())["nodes"] == 2


def test_a_mistyped_rerun_loses_nothing(tmp_path):
    tiny(tmp_path)
    before = contents(tmp_path)
    for mistake in (
        "--data nowhere.csv",
        "--compressor topk --fraction 2",
        "--topology one-peer --nodes 4 --method penalty",
    ):
        with pytest.raises(SystemExit, match=r"^error"):
            tiny(tmp_path, *mistake.split())
        assert contents(tmp_path) == before


@pytest.mark.parametrize("steps", [1, 2])
def test_an_interrupted_runs_logs_go_but_not_those_begun_meanwhile(steps, tmp_path, monkeypatch):
    step, mine = (
        torchdec.DecentralizedSTM.step,
        tmp_path / "tensorboard/node-1/events.out.tfevents.1",
    )

    def interrupted(optimizer):
        mine.parent.mkdir(exist_ok=True)
        mine.write_text("mine")
        step(optimizer)
        if optimizer.steps == steps:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(torchdec.DecentralizedSTM, "step", interrupted)
        with pytest.raises(KeyboardInterrupt):
            tiny(tmp_path)
    first = events(tmp_path)
    tiny(tmp_path)
    assert len(first) == {1: 2, 2: 4}[steps]
    assert first & events(tmp_path) == {mine}


def test_logs_that_were_moved_and_linked_back_stay(tmp_path):
    tiny(out := tmp_path / "out")
    (out / "tensorboard").rename(tmp_path / "kept")
    (out / "tensorboard").symlink_to(tmp_path / "kept")
    kept = contents(tmp_path / "kept")
    tiny(out)
    assert contents(tmp_path / "kept") == kept
    assert len(events(out / "tensorboard-1")) == 4


@pytest.mark.slow
@pytest.mark.parametrize("arguments", ["compare_topologies --nodes 4", "robust_regression"])
def test_a_plot_leaves_the_users_picture(arguments, tmp_path, capsys):
    name, *options = arguments.split()
    (mine := tmp_path / "plot.png").write_text("mine")
    for steps in (2, 3):
        recipe(name, mine if options else tmp_path, "--steps", steps, *options)
    assert mine.read_text() == "mine"
    assert contents(tmp_path).keys() == {mine, tmp_path / "plot-1.png"}
    assert f"saved {tmp_path / 'plot-1.png'}" in capsys.readouterr().out


def write(folder, text, name="a.txt", recipe="one"):
    return Outputs(folder, recipe).write(name, lambda path: path.write_text(text)).name


def test_an_edited_output_a_link_a_folder_and_another_recipes_file_stay(tmp_path):
    assert write(tmp_path, "first") == write(tmp_path, "second") == "a.txt"
    (tmp_path / "a.txt").write_text("edited")
    (tmp_path / "a-1.txt").symlink_to(tmp_path / "nowhere")
    (tmp_path / "a-2.txt").mkdir()
    assert write(tmp_path, "other", recipe="two") == "a-3.txt"
    assert write(tmp_path, "asked for", "a-4.txt") == "a-4.txt"
    before = contents(tmp_path)
    assert write(tmp_path, "third") == write(tmp_path, "fourth") == "a-5.txt"
    assert contents(tmp_path) == before | {tmp_path / "a-5.txt": b"fourth"}
    (tmp_path / "a.txt").unlink()
    assert write(tmp_path, "fifth") == "a.txt"
    assert contents(tmp_path) == before | {tmp_path / "a.txt": b"fifth"}


@pytest.mark.parametrize("link", [False, True])
def test_a_file_or_link_in_the_ledgers_place_stays(link, tmp_path):
    write(tmp_path, "first")
    (ledger := tmp_path / ".torchdec").rename(tmp_path / "moved")
    if link:
        ledger.symlink_to(tmp_path / "moved")
    else:
        ledger.write_text("mine")
    before = contents(tmp_path)
    assert write(tmp_path, "second") == "a-1.txt"
    assert contents(tmp_path) == before | {tmp_path / "a-1.txt": b"second"}


def test_a_failed_write_keeps_the_last_result(tmp_path):
    def fail(path):
        path.write_text("half")
        raise OSError("disk full")

    write(tmp_path, "first")
    with pytest.raises(OSError, match="disk full"):
        Outputs(tmp_path, "one").write("a.txt", fail)
    assert contents(tmp_path) == {tmp_path / "a.txt": b"first"}
    assert write(tmp_path, "second") == "a.txt"


@pytest.mark.processes
def test_a_benchmark_loads_matplotlib_late_and_overwrites_its_plot(tmp_path):
    (tmp_path / "x.png").write_text("old")
    code = f"""
import pathlib, sys
sys.path.insert(0, {str(ranks.ROOT / "benchmarks")!r})
import report
assert "matplotlib" not in sys.modules
report.save(report.subplots(2, 4, 2, sharey=True)[0], pathlib.Path("x.png"))
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert [path.read_bytes()[:4] for path in tmp_path.iterdir()] == [b"\x89PNG"]

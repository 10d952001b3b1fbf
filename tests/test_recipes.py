"""Each recipe runs, at a small size, and gets the right answer."""

import json
import re

import numpy as np
import pytest
import ranks
import torch
from sklearn.datasets import load_wine
from sklearn.linear_model import LogisticRegression


def recipe(name, out, *arguments):
    ranks.script(f"recipes/{name}.py", "--out", out, *arguments)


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
def test_a_recipe_reaches_its_answer_and_plots(arguments, limits, tmp_path, capsys):
    name, *options = arguments.split()
    recipe(name, tmp_path / "plot.png" if name == "compare_topologies" else tmp_path, *options)
    errors = re.findall(r": error ([-+\d.e]+)", capsys.readouterr().out)
    assert all(float(error) < limit for error, limit in zip(errors, limits, strict=True)), errors
    assert next(tmp_path.glob("*.png")).read_bytes().startswith(b"\x89PNG")


def test_the_lower_bounds_recipe(tmp_path, capsys):
    recipe("lower_bounds", tmp_path, "--rounds", 60, "--eps", 0.3, 0.15)
    ratios = [float(r) for r in re.findall(r"never below (\S+)", capsys.readouterr().out)]
    assert len(ratios) == 8
    assert min(ratios) >= 1

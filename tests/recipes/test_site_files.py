"""A file at each site gives the pooled file's data, model and figures."""

import argparse
import json
import os
import re

import launch
import memory
import numpy as np
import pandas as pd
import pytest
import ranks
import torch
from common import data as loader
from common import experiment, scores, site_files
from common.sites import Sites
from logistic_regression import default_l2, smoothness
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score

import torchdec

RECIPE = "recipes/logistic_regression.py"


def hospitals(folder):
    """Unequal sites with unlike orders and words, an empty column, and a single class."""
    draw, frames = np.random.default_rng(0), []
    for site, (rows, wards) in enumerate([(60, ["west", "north"]), (25, ["east"]), (12, ["?"])]):
        age = draw.normal(50 + 5 * site, 9, rows).round(1)
        frame = pd.DataFrame({"name": [f"patient{site}x{i}" for i in range(rows)], "age": age})
        frame["fat"] = np.where(draw.random(rows) < [0.2, 1, 0][site], np.nan, draw.random(rows))
        frame["ward"] = draw.choice(wards, rows)
        frame["ill"] = np.where((age + draw.normal(0, 9, rows) > 52) | (site == 2), "yes", "no")
        frames.append(frame)
    frames[0].to_csv(folder / "0.csv", index=False)
    frames[1].iloc[:, ::-1].rename(columns=str.upper).to_csv(folder / "1.csv", index=False)
    frames[2].to_csv(folder / "2.csv", index=False, sep=";", decimal=",")
    (pooled := pd.concat(frames)).to_csv(folder / "all.csv", index=False)
    return pooled


def write(folder, *texts):
    for site, text in enumerate(texts):
        (folder / f"{site}.csv").write_text(text)


def load_own(rank, folder, options=()):
    args = dict.fromkeys(["test_data", "label", "holdout", "encoding"]) | dict(options)
    args = argparse.Namespace(data=folder / "{rank}.csv", **args)
    return site_files.load_own(args, Sites(torchdec.connect("ring")))


def assert_pooled(parts, path):
    whole = loader.load(path, None, None, None)
    dense = [torch.tensor(d.x.toarray()) if d.is_sparse else d.x for d in (whole, *parts)]
    torch.testing.assert_close(torch.cat(dense[1:]), dense[0])
    assert torch.cat([part.y for part in parts]).tolist() == whole.y.tolist()
    for part in parts:
        torch.testing.assert_close((part.mean, part.scale), (whole.mean, whole.scale))
        assert list(part.columns.items()) == list(whole.columns.items())
        assert (part.classes, part.left_out) == (whole.classes, whole.left_out)


def test_sites_get_the_pooled_files_features_and_send_no_names(tmp_path, monkeypatch):
    hospitals(tmp_path)
    sent, gather = [], torchdec.Network.gather
    monkeypatch.setattr(torchdec.Network, "gather", lambda n, v: sent.append(v) or gather(n, v))
    assert_pooled(memory.run(3, load_own, tmp_path), tmp_path / "all.csv")
    assert "north" in repr(sent)
    assert "patient" not in repr(sent)


@pytest.mark.parametrize(
    ("texts", "limit"),
    [
        (["1,,5,10\n2,,3,9\n4,,4,9\n", "3,7,1,+9\n5,8,2,2.0\n"], None),
        (["1 1:2 2:1\n1 2:3\n", "-1 2:1 5:4\n+1 3:1\n"], None),
        (["1 1:2 2:1\n1 2:3\n", "-1 0:1 5:-4\n+1 2:7\n"], 20),
    ],
    ids=["no header", "LIBSVM", "sparse"],
)
def test_files_without_names_match_by_position(texts, limit, tmp_path, monkeypatch):
    monkeypatch.setattr(loader, "MAX_NUMBERS", limit or loader.MAX_NUMBERS)
    write(tmp_path, *texts, "".join(texts))
    parts = memory.run(2, load_own, tmp_path)
    assert parts[0].is_sparse == bool(limit)
    assert_pooled(parts, tmp_path / "2.csv")


def test_a_test_file_takes_the_pooled_scaling_and_classes(tmp_path):
    write(tmp_path, "a,k\n1,u\n1,u\n", "k,a\nv,5\nv,5\n")
    (tmp_path / "test").write_text("k,a\nv,7\nu,\n")
    for part in memory.run(2, load_own, tmp_path, {"test_data": tmp_path / "test"}):
        assert (part.test_x.tolist(), part.test_y.tolist()) == ([[2], [0]], [1, 0])


GOOD = "a,b,k\n1,2.5,no\n2,3,yes\n3,1,no\n"


def run_recipe(rank, folder, options):
    parser = experiment.parser("A recipe.", "one", ["stm"])
    given = ["--data", folder / f"{rank}.csv", "--out", folder / "out", *options[rank].split()]
    args = parser.parse_args(list(map(str, given)))
    parser.parse_args = lambda: args
    experiment.main(parser, None, None)


@pytest.mark.parametrize(
    ("odd", "option", "message"),
    [
        (GOOD.replace("b", "q"), "", "site 2 lacks the column 'b', which site 0 has. It has 'q'"),
        ("a,c,b,k\n1,1,2,no\n2,5,3,no\n", "", "site 0 lacks the column 'c', which site 2 has"),
        ("a,b,k\n1,low,no\n2,high,no\n", "", "'b' holds words at site 2, but numbers at site 0"),
        (GOOD.replace("k", "z"), "", "site 2: .* no single column 'k'"),
        (GOOD.replace("yes", "Yes"), "", "site 2: 'Yes' may be the same as 'yes'"),
        (GOOD[6:], "", "without a header at site 2"),
        (GOOD + "4,x,no\n", "", "site 2: .*line 5: the value in column b"),
        (None, "", "site 2: cannot read"),
        (GOOD, "--steps 3", "--steps is 3 at site 2, but not given at site 0"),
        (GOOD.replace("2.5", "2.6"), None, "rank 2 has other data .* --own-data"),
        (GOOD.replace("yes", "no"), None, "rank 2 has other data .* --own-data"),
        (None, None, "--own-data .*\nrank 2: cannot read"),
    ],
)
def test_every_rank_exits_with_the_mismatch(odd, option, message, tmp_path, monkeypatch):
    monkeypatch.setenv("RANK", "0")
    write(tmp_path, GOOD, GOOD, *[odd] * bool(odd))
    options = [""] * 3 if option is None else ["--own-data"] * 2 + [f"--own-data {option}"]
    for outcome in memory.outcomes(3, run_recipe, tmp_path, options, seed=len(message)):
        assert outcome.kind is SystemExit, outcome.trace
        assert re.search(message, outcome.message)


def test_a_doubtful_point_beside_decimal_commas_is_refused(tmp_path):
    write(tmp_path, "a\tk\n1,5\tu\n2\tv\n", "a\tk\n1.200\tu\n950\tv\n")
    outcomes = memory.outcomes(2, load_own, tmp_path)
    assert any(re.search("site 1: .*1.200 in column a.*site 0", each.message) for each in outcomes)


@pytest.mark.parametrize(("classes", "spread"), [(2, 1e-4), (2, 8), (3, 1)])
def test_the_auc_from_histograms_is_scikit_learns(classes, spread):
    draws = torch.Generator().manual_seed(0)
    y = torch.randint(classes, (300,), generator=draws).sort().values
    logits = torch.randn(300, classes, generator=draws) + torch.eye(classes)[y]
    logs = (spread * logits.double().round(decimals=1)).log_softmax(dim=1)

    def on_a_site(rank):
        rows = slice(100 * rank, 100 * rank + 100)
        return scores.auc(logs[rows], y[rows], Sites(torchdec.connect("ring")))

    given = logs[:, 1] if classes == 2 else logs.exp()
    expected = roc_auc_score(y, given, multi_class="ovr")
    assert memory.run(3, on_a_site) == pytest.approx([expected] * 3, abs=1e-3)


def test_the_default_l2_of_many_examples_is_that_of_one_node(tmp_path, monkeypatch):
    monkeypatch.setattr("logistic_regression.MAX_CONDITION", 2)
    x, y = np.random.default_rng(0).random((40, 3)).cumsum(axis=1), np.arange(40) % 2
    for site, rows in enumerate((slice(35), slice(35, 40))):
        dump_svmlight_file(x[rows], y[rows], str(tmp_path / f"{site}.csv"))

    def on_a_site(rank):
        data = load_own(rank, tmp_path)
        return default_l2(data, smoothness(data, data.rows_by_site()))

    scaled = np.c_[(x - x.mean(axis=0)) / x.std(axis=0), np.ones(40)]
    expected = np.linalg.norm(scaled, 2) ** 2 / 40 / 4 / 2
    assert memory.run(2, on_a_site) == pytest.approx([expected] * 2, rel=1e-4)


def on_one_machine(rank, *arguments):
    os.environ["LOCAL_WORLD_SIZE"] = os.environ["WORLD_SIZE"]
    return ranks.printed(rank, RECIPE, *arguments)[0]


@pytest.mark.processes
def test_ranks_that_share_a_folder_save_scikit_learns_model_and_figures(tmp_path):
    pooled, out = hospitals(tmp_path), tmp_path / "out"
    options = "--own-data", "--data", tmp_path / "{rank}.csv", "--out", out, "--l2", 0.1
    printed = ranks.run(3, on_one_machine, *options, "--steps", 50)
    assert ["all sites:" in text for text in printed] == [True, False, False]
    assert [path.name for path in out.glob("*.pt")] == ["model.pt"]
    x = pd.get_dummies(pooled[["age", "fat", "ward"]], dtype=float)
    x = x.fillna(x.mean())
    x, y = np.c_[(x - x.mean()) / x.std(ddof=0), np.ones(97)], pooled["ill"].to_numpy()
    peer = LogisticRegression(C=1 / (0.1 * 97), fit_intercept=False, tol=1e-8).fit(x, y)
    state = torch.load(out / "model.pt")["model"]
    np.testing.assert_allclose(np.c_[state["weight"], state["bias"]], peer.coef_, atol=2e-3)
    summary, chances = json.loads((out / "summary.json").read_text()), peer.predict_proba(x)[:, 1]
    assert summary["train_auc"] == pytest.approx(roc_auc_score(y, chances), abs=1e-3)
    assert summary["train_loss"] == pytest.approx(log_loss(y, chances), abs=1e-3)
    assert [site["examples"] for site in summary["sites"]] == [60, 25, 12]
    first, _, last = summary["sites"]
    assert first["auc"] == pytest.approx(roc_auc_score(y[:60], chances[:60]), abs=3e-3)
    assert (last["auc"], last["accuracy"]) == (None, pytest.approx(peer.score(x[85:], y[85:])))
    assert "centralized" not in summary


def net_options(folder):
    options = ["--own-data", "--data", folder / "{rank}.csv", "--holdout", 0.2]
    return ["recipes/small_net.py", *options, "--method", "adamw", "--steps", 3]


def behind_a_hub(node, rank, folder):
    if node:
        del os.environ["RANK"], os.environ["WORLD_SIZE"]
    ranks.printed(rank, *net_options(folder), "--out", folder / f"out{node}")


@pytest.mark.processes
def test_each_site_behind_a_hub_gets_the_simulators_net(tmp_path):
    hospitals(tmp_path)
    launch.run([2, 1], behind_a_hub, tmp_path)
    ranks.script(*net_options(tmp_path), "--nodes", 2, "--out", tmp_path)
    expected = json.loads((tmp_path / "summary.json").read_text())
    for out in (tmp_path / "out0", tmp_path / "out1"):
        [path] = out.glob("*.pt")
        nets = [torch.load(each)["model"] for each in (path, tmp_path / "model.pt")]
        torch.testing.assert_close(*nets, atol=1e-3, rtol=0)
        summary = json.loads((out / "summary.json").read_text())
        for key in ("examples", "test_loss", "test_auc"):
            assert summary[key] == pytest.approx(expected[key], abs=1e-3)

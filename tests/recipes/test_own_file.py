"""What the training recipes make of a file with gaps, and of a large sparse one."""

import json

import numpy as np
import pytest
import ranks
import torch
from common import data as loader
from common import sparse
from scipy.sparse import csr_matrix
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression

import torchdec


def train(out, path, *options, recipe="logistic_regression"):
    ranks.script(f"recipes/{recipe}.py", "--out", out, "--data", path, "--nodes", 3, *options)
    return torch.load(out / "model.pt"), json.loads((out / "summary.json").read_text())


def counts(classes):
    draw = np.random.default_rng(0)
    x = draw.poisson(0.5, (50, 12)) * draw.uniform(1, 9, 12)
    return x, x[:, :classes].argmax(axis=1)


@pytest.fixture
def sparse_file(tmp_path, monkeypatch):
    """Writes a file, which counts as large."""
    monkeypatch.setattr(loader, "MAX_NUMBERS", 100)
    return lambda x, y: dump_svmlight_file(x, y, str(tmp_path / "svm"), zero_based=False)


@pytest.mark.slow
def test_notes_are_printed_once_and_the_saved_model_can_take_new_rows(tmp_path, capsys):
    rows = (f"имя{i},{i % 4 or '?'},{'да' if i % 4 == 1 else 'нет'}\n" for i in range(12))
    (tmp_path / "a.csv").write_text("name,size,y\n" + "".join(rows), "koi8_r")
    saved, summary = train(tmp_path, tmp_path / "a.csv", "--steps", 2, "--encoding", "koi8_r")
    printed = capsys.readouterr().out
    assert [printed.count(note) for note in summary["notes"]] == [1, 1]
    assert "the label is column " in printed
    assert (saved["columns"], saved["left_out"]) == ({"size": None}, ["name"])
    assert (saved["fill"].tolist(), saved["classes"]) == (pytest.approx([2]), ["да", "нет"])


@pytest.mark.slow
def test_sparse_training_gives_scikit_learns_model(sparse_file, tmp_path):
    sparse_file(*(data := counts(3)))
    saved, summary = train(tmp_path, tmp_path / "svm", "--l2", 0.05)
    assert not saved["mean"].any()
    x, y = np.c_[data[0] / saved["scale"].numpy(), np.ones(50)], data[1]
    peer = LogisticRegression(C=1 / (0.05 * 50), fit_intercept=False, tol=1e-8).fit(x, y)
    ours = torch.cat([saved["model"]["weight"], saved["model"]["bias"][:, None]], dim=1)
    np.testing.assert_allclose(ours, peer.coef_, atol=2e-3)
    assert summary["train_accuracy"] == pytest.approx(peer.score(x, y))


def test_the_nets_refuse_a_sparse_file(sparse_file, tmp_path):
    sparse_file(*counts(2))
    with pytest.raises(SystemExit, match=r"Use logistic_regression\.py"):
        train(tmp_path, tmp_path / "svm", recipe="small_net")


@pytest.mark.parametrize(("nodes", "outputs"), [(None, 1), (2, 1), (2, 3)])
def test_the_sparse_product_has_the_dense_ones_value_and_gradient(nodes, outputs):
    model = torch.nn.Linear(12, outputs)
    model = torchdec.simulate("ring", nodes).replicate(model) if nodes else model
    x = torch.tensor(counts(2)[0]).float().view(nodes or 1, -1, 12)
    results = [
        (logits, torch.autograd.grad(logits.sin().sum(), list(model.parameters())))
        for logits in (sparse.linear(model, [csr_matrix(rows.numpy()) for rows in x]), model(x))
    ]
    torch.testing.assert_close(*results, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("rows", [1, 2, 50])
def test_the_sparse_curvature_is_the_dense_one(rows):
    x = counts(2)[0][:rows]
    expected = np.linalg.norm(np.c_[x, np.ones(rows)], 2) ** 2
    assert sparse.largest_eigenvalue(csr_matrix(x)) == pytest.approx(expected)


def test_a_file_of_rcv1s_shape_stays_sparse(tmp_path):
    (tmp_path / "svm").write_text("".join(f"{i % 2} {i + 1}:3 50000:2\n" for i in range(20_000)))
    data = loader.load(tmp_path / "svm", None, None, 0.25)
    assert (data.x.shape, data.test_x.shape) == ((15_000, 50_000), (5_000, 50_000))
    assert (data.x.nnz, data.x.max(), data.scale[-1]) == (30_000, 1, 2)

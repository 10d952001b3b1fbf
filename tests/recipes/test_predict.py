"""predict.py, against the formula in the manual."""

import csv
import struct

import numpy as np
import pytest
import ranks
import torch
from common import models
from scipy.special import expit

COLUMNS = {"age": None, "ward": ["east", "west"]}


def save(folder, model=None, classes=("no", "yes"), columns=COLUMNS, **more):
    """With the first release's keys. The logit is `(age − 50) / 10 + 2 east − west + 0.5`."""
    state = {"weight": torch.tensor([[1.0, 2, -1]]), "bias": torch.tensor([0.5])}
    mean, scale = torch.tensor([[50.0, 0, 0], [10, 1, 1]]).double()
    saved = {"model": model.state_dict() if model else state, "mean": mean, "scale": scale}
    saved |= {"classes": list(classes), "columns": columns, "left_out": [], "fill": mean}
    torch.save(saved | more, folder / "model.pt")


def predict(folder, content, out="out.csv"):
    (folder / "new").write_bytes(content.encode() if isinstance(content, str) else content)
    paths = "--model", folder / "model.pt", "--data", folder / "new", "--out", folder / out
    ranks.script("recipes/predict.py", *paths)
    with (folder / out).open(newline="") as file:
        return list(csv.reader(file))


def chances(rows):
    return np.array([row[1:] for row in rows[1:]], float)


@pytest.mark.parametrize(
    ("columns", "content", "logits"),
    [
        (COLUMNS, "age,ward,ill\n60,east,\n30,west,\n", [3.5, -2.5]),
        (COLUMNS, "ward;note;age\nwest;a b;\nsouth;c;45,0\n", [-0.5, 0]),
        (COLUMNS, "age,ward\n60,east\n", [3.5]),
        (COLUMNS, "AGE,Ward\n60,east\n30,west\n", [3.5, -2.5]),
        ({"age": None, "b": None, "c": None}, "c,b,age\n1,0,50\n", [-0.5]),
        ({"2": None, "3": ["east", "west"]}, "yes,60,east\nno,30,west\n", [3.5, -2.5]),
        ({"2": None, "3": ["east", "west"]}, "60,east\n30,west\n", [3.5, -2.5]),
        ({}, "1 1:60 2:1 9:4\n0 1:30 3:1\n", [3.5, -2.5]),
        ({}, "1:60 2:1\n", [3.5]),
    ],
)
def test_each_example_gets_its_probabilities(columns, content, logits, tmp_path):
    save(tmp_path, columns=columns)
    rows = predict(tmp_path, content)
    assert rows[0] == ["prediction", "no", "yes"]
    assert [row[0] for row in rows[1:]] == ["yes" if logit > 0 else "no" for logit in logits]
    np.testing.assert_allclose(chances(rows), expit(np.outer(logits, [-1, 1])), atol=1e-6)


def test_a_single_column_is_enough(tmp_path):
    state = {"weight": torch.ones(1, 1), "bias": torch.zeros(1)}
    save(tmp_path, columns={"body age": None}, mean=torch.zeros(1), scale=torch.ones(1))
    saved = torch.load(tmp_path / "model.pt") | {"model": state, "fill": torch.zeros(1)}
    torch.save(saved, tmp_path / "model.pt")
    rows = predict(tmp_path, "body age\n1.5\n-2\nNA\n")
    np.testing.assert_allclose(chances(rows)[:, 1], expit([1.5, -2, 0]), atol=1e-6)


def test_an_unknown_word_and_an_empty_row_get_notes(tmp_path, capsys):
    save(tmp_path)
    assert len(predict(tmp_path, "age,ward\n1,south\n,\n2,east\n")) == 3
    printed = capsys.readouterr().out
    assert "lacks: 1 in column ward" in printed
    assert "line 3" in printed


@pytest.mark.parametrize("convolutional", [False, True])
def test_a_net_takes_images_without_labels(convolutional, tmp_path):
    net = models.convnet(24, 3, (4, 6)) if convolutional else models.mlp(24, 3)
    save(tmp_path, net, "abc", {}, mean=torch.tensor(9.0), scale=torch.tensor(4.0), fill=9.0)
    rows = predict(tmp_path, struct.pack(">HBB3I", 0, 8, 3, 2, 4, 6) + bytes(range(48)))
    expected = net((torch.arange(48.0).view(2, 24) - 9) / 4).softmax(dim=1)
    np.testing.assert_allclose(chances(rows), expected.detach(), atol=1e-6)


@pytest.mark.parametrize(
    ("classes", "header", "cells"),
    [
        (["=1+1", "@a"], ["'=1+1", "'@a"], None),
        (["-1+2", "\tx"], ["'-1+2", "'\tx"], None),
        (["-1", "+1.5"], ["-1", "+1.5"], None),
        (["other", "prediction"], ["other", "prediction (class)"], ["other", "prediction"]),
    ],
)
def test_class_names_stay_text_and_apart(classes, header, cells, tmp_path):
    save(tmp_path, classes=classes)
    rows = predict(tmp_path, "age,ward\n30,west\n60,east\n")
    assert rows[0] == ["prediction", *header]
    assert [row[0] for row in rows[1:]] == (cells or header)


@pytest.mark.parametrize(
    ("content", "out", "message"),
    [
        ("ward,ill\neast,no\nwest,no\n", "out.csv", "lacks the model's column 'age'"),
        ("age,ward\n-,\n1,east\n", "out.csv", "line 2: .* units"),
        ("1 1:2\n", "out.csv", "needs the columns"),
        ("age,ward\n", "out.csv", "at least one row"),
        ("", "out.csv", "new"),
        ("age,ward\n1,east\n", "new", "same file as --data"),
        ("age,ward\n1,east\n", "model.pt", "same file as --model"),
    ],
)
def test_a_mistake_is_explained_and_harms_no_file(content, out, message, tmp_path):
    save(tmp_path)
    before = (tmp_path / "model.pt").read_bytes()
    with pytest.raises(SystemExit, match=message):
        predict(tmp_path, content, out)
    assert (tmp_path / "model.pt").read_bytes() == before
    assert (tmp_path / "new").read_text() == content


def test_a_model_that_needs_unpickling_is_refused(tmp_path):
    save(tmp_path, extra=tmp_path)
    with pytest.raises(SystemExit, match=r"is not a model\.pt"):
        predict(tmp_path, "age,ward\n1,east\n")

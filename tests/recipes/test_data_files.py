"""The recipes' loader."""

import bz2
import gzip
import lzma
import struct

import numpy as np
import pytest
import torch
from common.data import load
from common.shards import SPLITS, Shards, divide
from hypothesis import given
from hypothesis import strategies as st

X = np.array([[1.5, -20, 3], [2.25, 1000, 0], [0, 4, 1], [-0.5, 30.5, 2], [7, 0, 5], [1, 2, 4]])
Y = [1, 0, 0, 1, 1, 0]


def table(separator=",", labels=("0", "1"), point=".", start="", end=""):
    rows = (
        [f"{v:g}".replace(".", point) for v in x] + [labels[y]] for x, y in zip(X, Y, strict=True)
    )
    return "".join(start.format(i) + separator.join(row) + end + "\n" for i, row in enumerate(rows))


def libsvm(labels, first=1):
    pairs = (" ".join(f"{j + first}:{v:g}" for j, v in enumerate(x) if v) for x in X)
    return "".join(f"{labels[y]} {row} \n" for y, row in zip(Y, pairs, strict=True))


def read(tmp_path, content, test=None, label=None):
    for name, data in (("train", content), ("test", test or "")):
        (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return load(tmp_path / "train", test and tmp_path / "test", label, None)


FORMS = {
    "plain": table(),
    "header": "a,b,c,label\n" + table(labels=("no", "yes, sir".join('""'))),
    "title": "Results, 2024\n\n# by hand\na,b,c,y\n" + table() + ",,,\n\n",
    "padded title": "Results;;;\n;;;\na;b;c;y\n" + table(";", point=","),
    "title without a header": "My measurements\n" + table(),
    "decimal commas": "sep=;\n" + table(";", ("0,0", "1,0"), ","),
    "thousands": table(";", point=",").replace("1000", "1.000,0"),
    "tabs": table("\t", ("bénin", "très malin")),
    "blanks": table("   ", start="  "),
    "bars and a trailing one": table(" | ", end="|"),
    "pandas": ",0,1,2,3\n" + table(start="{},"),
    "R": '"a" "b" "c" "y"\n' + table(" ", start='"{}" '),
    "LIBSVM ±1": libsvm(("-1", "+1")),
    "LIBSVM 0/1 from 0": "# a comment\n\n" + libsvm(("0", "1"), first=0),
    "LIBSVM 1/2 with a title": "My data\n" + libsvm(("1", "2")).replace(".", ","),
}
SAVINGS = [
    lambda text: text.encode("utf-8-sig"),
    lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    lambda text: text.replace("\n", "\r").encode("utf-16-le"),
    lambda text: text.encode("utf-16"),
    *(lambda text, pack=pack: pack.compress(text.encode()) for pack in (gzip, bz2, lzma)),
]


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_data(name, tmp_path):
    for save in SAVINGS:
        data = read(tmp_path, save(FORMS[name]))
        np.testing.assert_allclose(data.x * data.scale + data.mean, X, atol=1e-4)
        np.testing.assert_allclose(data.x.std(dim=0, correction=0), 1, rtol=1e-5)
        assert data.y.tolist() == Y


def test_a_named_label_words_as_features_and_a_test_file_in_another_order(tmp_path):
    train = "Kind,colour,size\nb,red,1\na,blue,2\na,red,3\n"
    data = read(tmp_path, train, "size,colour,Kind\n5,blue,b\n6,green,a\n", label="kind")
    assert (data.classes, data.test_y.tolist()) == (["a", "b"], [1, 0])
    np.testing.assert_allclose(
        data.test_x * data.scale + data.mean, [[1, 0, 5], [0, 0, 6]], atol=1e-6
    )


@pytest.mark.parametrize("test", ["-1 1:4\n", "-1 1:4 9:1\n"])
def test_a_libsvm_test_file_may_name_fewer_features_or_more(test, tmp_path):
    data = read(tmp_path, libsvm(("-1", "1")), test)
    np.testing.assert_allclose(data.test_x * data.scale + data.mean, [[4, 0, 0]], atol=1e-4)


def test_a_label_by_number_counts_the_files_own_columns(tmp_path):
    assert read(tmp_path, "id,kind,a\n1,u,5\n2,v,3\n3,u,8\n", label="2").classes == ["u", "v"]


@pytest.mark.parametrize(
    "text",
    [
        "#ff0000,u\nred,u\n#ff0000,v\nred,u\n",
        "0,1,u\n0.5,0,u\n2.5,1,v\n1,1,u\n",
        "0,5 u\n1,5 u\n2,5 v\n3,5 u\n",
    ],
)
def test_a_first_row_of_data_is_no_header(text, tmp_path):
    assert read(tmp_path, text).y.tolist() == [0, 0, 1, 0]


def test_mnists_folder(tmp_path):
    images, labels = np.arange(36, dtype=np.uint8).reshape(6, 2, 3), np.uint8(Y)
    for part, count in (("train", 6), ("t10k", 2)):
        for name, array in (("images-idx3", images[:count]), ("labels-idx1", labels[:count])):
            head = struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape)
            (tmp_path / f"{part}-{name}-ubyte.gz").write_bytes(
                gzip.compress(head + array.tobytes())
            )
    data = load(tmp_path, None, None, None)
    assert (data.image, data.y.tolist(), data.test_y.tolist()) == ((2, 3), Y, Y[:2])
    np.testing.assert_allclose(data.x * data.scale + data.mean, images.reshape(6, 6), atol=1e-5)
    (cut := tmp_path / "train-images-idx3-ubyte").write_bytes(
        struct.pack(">HBB3I", 0, 8, 3, 6, 2, 3)
    )
    with pytest.raises(ValueError, match="cut short"):
        load(cut, None, None, None)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table().replace("2.25", ""), "line 2: the value in column 1 is missing"),
        (table().replace("2.25", "#N/A"), "line 2: the value in column 1 is missing"),
        (table().replace("1.5", "1.5x"), "line 1: .*'1.5x', and no number"),
        (table().replace("1.5,", ""), "line 1: it has 3 cells"),
        (table().replace("7,", "7,7,"), "line 5: it has 5 cells"),
        (table(";").replace("2.25", "2,25"), "line 2: .*decimal mark"),
        ("1,250;0\n2,500;1\n3;1\n", "line 1: .*decimals or thousands"),
        ("a,b,c,y\n" + table(labels=("", "")), "line 2: the label is missing"),
        (table(labels=("no", "yes")) + "1,1,1,Yes", "line 7: 'Yes' may be the same"),
        ("label,b,c,d\n" + table(), "line 1: the label may be"),
        (table(labels=("1", "1")), "same label"),
        ("".join(f"{i % 3},{i / 7}\n" for i in range(40)), "like measurements"),
        ("a,b\n" + "".join(f"2024-01-{i},{i % 2}\n" for i in range(10, 30)), "column a has 20"),
        ("2019,2020,2021,class\n" + table(labels="uv"), "line 1: 'class' may be a heading"),
        (table() + "9,9,9,Total", "line 7: 'Total' may be"),
        (table(labels="uv") + "1,1,1,NA", "line 7: the label is missing"),
        ("price;y\n1.200;a\n950;b\n", "line 2: .*decimals or thousands"),
        ("c,y\nred,u\n,v\nblue,v\n", "line 3: .*missing"),
        ("cat 1:0 2:0\ndog 1:1 2:1\ncat 1:1 2:0\n", "line 1: .*LIBSVM"),
        ("id\tindex\n1\t2\n3\t4\n", "needs a column of features"),
        ("1\n2\n3\n", "one column"),
        ('a,b\n1,x\n2,"y\n3,x\n', "line 3"),
        (libsvm("01") + "1 3:1 2:1\n", "line 7: .*sorted"),
        (libsvm("01") + "1 2:x\n", "line 7"),
        (libsvm("01") + "1 2000000000:1\n", "dense"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_bad_file_is_explained(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (path := tmp_path / "huge").open("wb") as file:
        file.truncate(1 << 40)
    with pytest.raises(ValueError, match="limit of 256 MB"):
        load(path, None, None, None)


@given(st.integers(1, 9), st.sampled_from(SPLITS), st.integers(0, 99))
def test_shards_hold_each_example_once_and_weigh_all_alike(nodes, split, seed):
    y = torch.arange(23) % 3
    shards = divide(y, nodes, split, 0.1, seed)
    assert torch.cat(shards).sort().values.tolist() == list(range(23))
    assert min(map(len, shards)) >= 1
    assert split != "sorted" or (y[torch.cat(shards)].diff() >= 0).all()
    x, _, weights = Shards(torch.arange(23.0), y, shards, list(range(nodes)), seed).batch(None)
    assert (weights * x).sum() / nodes == pytest.approx(11)

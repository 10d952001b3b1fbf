"""The recipes' loader."""

import bz2
import gzip
import lzma
import re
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


def read(tmp_path, content, test=None, label=None, holdout=None, encoding=None):
    for name, data in (("train", content), ("test", test or "")):
        (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return load(tmp_path / "train", test and tmp_path / "test", label, holdout, encoding)


def raw(data, test=False):
    return (data.test_x if test else data.x) * data.scale + data.mean


FORMS = {
    "a header of numbers": "400,405,410,kind\n" + table(labels="uv"),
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
    "a margin": ",a,b,c,kind\n" + table(labels="uv", start=","),
    "years": "2019,2020,2021,label\n" + table(),
    "years and any name": "2010,2015,2020,outcome\n" + table(labels="uv"),
    "years under a title": "Sales,in euros,,\n2019,2020,2021,label\n" + table(),
    "years only": "2018,2019,2020,2021\n" + table(),
    "wavelengths": "400,410.5,420,class\n" + table(labels="uv"),
    "a row made a comment": "#a,b,c,y\n" + table() + "#9,9,9,1\n",
    "LIBSVM exponents": libsvm(("-1e0", "1.0E+00")),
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
        "1990,2010,u\n1985,1999,u\n2001,2020,v\n7,8,u\n",
        "0,5 u\n1,5 u\n2,5 v\n3,5 u\n",
    ],
)
def test_a_first_row_of_data_is_no_header(text, tmp_path):
    assert read(tmp_path, text).y.tolist() == [0, 0, 1, 0]


@pytest.mark.parametrize("gap", ["", "NA", "?", " n/a ", "#N/A", "None"])
@pytest.mark.parametrize(("separator", "point"), [",.", ";,"])
def test_a_missing_number_becomes_the_training_mean(gap, separator, point, tmp_path):
    train = table(separator, point=point).replace(f"1{point}5", gap)
    data = read(tmp_path, train, f"{gap},1,1,0\n2,{gap},1,1\n".replace(",", separator))
    np.testing.assert_allclose(raw(data)[:, 0], [1.95, *X[1:, 0]], atol=1e-5)
    np.testing.assert_allclose(raw(data, True), [[1.95, 1, 1], [2, X[:, 1].mean(), 1]], atol=1e-4)
    assert [note.split("mean: ")[1] for note in data.notes] == [
        "1 in column 1.",
        "1 in column 1, 1 in column 2.",
    ]


def test_a_test_file_may_lack_all_of_a_columns_values(tmp_path):
    train = "".join(f"{i},{i % 2},{i % 3},{'uv'[i // 3]}\n" for i in range(6))
    data = read(tmp_path, train, "6,1,,u\n7,0,,v\n8,0,,v\n")
    np.testing.assert_allclose(raw(data, True), [[1, 1], [0, 1], [0, 1]], atol=1e-6)


def test_held_out_rows_have_no_part_in_the_filling(tmp_path):
    values = [2.0**i for i in range(10)] + ["?"] * 10
    data = read(tmp_path, "".join(f"{v},{i % 2}\n" for i, v in enumerate(values)), holdout=0.5)
    known = raw(data)[data.x.abs() > 1e-6].round()
    assert set(known.tolist()) < set(values)
    assert data.mean.item() == pytest.approx(known.mean().item())


def test_among_words_and_classes_none_and_na_stay_words(tmp_path):
    words = ["None", "NA", "?", "red", ""]
    data = read(tmp_path, "c,y\n" + "".join(f"{w},{w or 'red'}\n" for w in words * 2))
    assert (data.columns, data.classes) == ({"c": sorted(words)}, sorted(words[:4]))
    np.testing.assert_allclose(raw(data)[:5], np.eye(5)[[3, 2, 1, 4, 0]], atol=1e-6)
    assert "empty cells with a word of their own: 2 in column c" in data.notes[-1]
    data = read(tmp_path, table() + "1,1,1,NA\n")
    assert data.classes == ["0", "1", "NA"]
    assert "'NA' counts as a class" in data.notes[0]


@pytest.mark.parametrize(
    ("cell", "rows"),
    [("Mr. N{}", 12), ("2024-01-1{}", 6), ("1{}.02.2024", 6), ("ticket {}", 300), ("", 6)],
)
def test_names_dates_and_blank_columns_are_left_out_of_both_files(cell, rows, tmp_path):
    body = "".join(f"{cell.format(i % 200)},{i % 5},{i % 2}\n" for i in range(rows))
    for test in ("who,a,y\nBo,1,0\nAl,7,1\n", "a,y\n1,0\n7,1\n", "Bo,1,0\nAl,7,1\nCy,7,1\n"):
        data = read(tmp_path, "who,a,y\n" + body, test)
        assert (data.columns, data.left_out, len(data.y)) == ({"a": None}, ["who"], rows)
        np.testing.assert_allclose(raw(data, True)[:2], [[1], [7]], atol=1e-5)
        assert ["left out column who" in note for note in data.notes] == [True]


@pytest.mark.parametrize("header", ["", "# a comment, with, commas\nkind,size,y\n"])
@pytest.mark.parametrize(
    "words", [("#1", "two", "three"), ("#1", "#2", "#3"), ('"#a"', "%b", "//c"), ("a", "#b", "#b")]
)
def test_a_value_that_starts_like_a_comment_keeps_its_row(header, words, tmp_path):
    data = read(tmp_path, header + "".join(f"{words[i % 3]},{i},{i % 2}\n" for i in range(9)))
    assert next(iter(data.columns.values())) == sorted({word.strip('"') for word in words})
    np.testing.assert_allclose(raw(data)[:, -1], range(9), atol=1e-5)


@pytest.mark.parametrize(
    ("text", "rows", "note"),
    [
        ("red,1,u\n#red,2,v\nblue,3,v\nred,4,u\n", 3, "as comments.* line 2"),
        ("red,u\n#1,w\nblue,v\nred,u\n", 4, "as rows.* line 2"),
        ("red,u\nblue,v\n#see,below\nred,u\n", 3, "as comments.* line 3"),
        ("red,1,u\nRed,2,v\nblue,3,v\nred,4,u\n", 4, "line 2: 'Red' may be the same"),
        ("1,2,3,rare\n" + table(labels="uv") * 2, 13, "line 1: read as data"),
        ("".join(f"2024-01-0{i % 3 + 1},{i % 2}\n" for i in range(9)), 9, "column 1 holds dates"),
        ("".join(f"{45300 + 7 * i},{i % 2}\n" for i in range(9)), 9, "a spreadsheet's dates"),
    ],
)
def test_a_doubtful_line_is_noted(text, rows, note, tmp_path):
    data = read(tmp_path, text)
    assert len(data.y) == rows
    assert re.search(note, data.notes[0])


@pytest.mark.parametrize("row", ["{1},{0}\n", "{} 1:{}\n"])
def test_only_the_spellings_of_a_whole_number_are_one_class(row, tmp_path):
    labels = ["250.1", "250.10", "1", "1.0", "+1", "1e0", "12345678901234567", "12345678901234568"]
    data = read(tmp_path, "".join(row.format(label, i % 3) for i, label in enumerate(labels)))
    assert data.classes == ["1", "250.1", "250.10", *labels[-2:]]
    assert data.y.tolist() == [1, 2, 0, 0, 0, 0, 3, 4]


@pytest.mark.parametrize(
    ("header", "numbers", "left_out"),
    [
        ("", range(1, 31), ["1"]),
        ("", range(1000, 1030), ["1"]),
        ("", [7 * i % 30 for i in range(30)], ["1"]),
        ("Row No.,a,y\n", range(30), ["Row No."]),
        ("age,a,y\n", range(30), []),
        ("", range(0, 90, 3), []),
    ],
)
def test_row_numbers_that_give_the_class_away_are_left_out(header, numbers, left_out, tmp_path):
    rows = (f"{n},{n % 4},{'uvw'[sorted(numbers).index(n) // 10]}\n" for n in numbers)
    data = read(tmp_path, header + "".join(rows), "1,1,u\n2,3,v\n")
    assert (data.left_out, data.test_x.shape) == (left_out, (2, 2 - len(left_out)))
    assert sum("numbers the rows" in note for note in data.notes) == len(left_out)


@pytest.mark.parametrize(
    ("classes", "encoding", "guessed"),
    [
        (("да", "нет"), "cp1251", True),
        (("болен", "здоров"), "cp1251", True),
        (("κακοήθης", "καλοήθης"), "cp1253", True),
        (("Größe", "ação"), "cp1252", True),
        (("€", "€€€"), "cp1252", True),
        (("błąd", "żółć"), "cp1250", False),
        (("болен", "здоров"), "koi8_r", False),
    ],
)
def test_a_code_page_is_given_or_else_guessed_aloud(classes, encoding, guessed, tmp_path):
    content = table(labels=classes).encode(encoding)
    data = read(tmp_path, content, table(labels=classes), encoding=encoding)
    assert data.test_y.tolist() == Y
    assert (data.classes, data.y.tolist(), data.notes) == (list(classes), Y, [])
    data = read(tmp_path, content)
    assert "--encoding" in data.notes[0]
    assert (tuple(data.classes) == classes) == (encoding in data.notes[0]) == guessed


@pytest.mark.parametrize(
    ("encoding", "message"),
    [(None, "line 2: .*--encoding"), ("utf-8", "line 2: this is not"), ("cp9", "no encoding")],
)
def test_a_wrong_encoding_is_explained(encoding, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, "1,é\n".encode() + b"2,\xe9\n", encoding=encoding)


def test_a_test_file_like_uci_adults(tmp_path):
    train = "39, State-gov, <=50K\n50, ?, >50K\n38, Private, <=50K\n53, Private, >50K\n\n"
    test = "|1x3 Cross validator\n25, Private, <=50K.\n18, ?, >50K.\n28, Private, >50K.\n\n"
    data = read(tmp_path, train, test)
    assert (data.classes, data.test_y.tolist()) == (["<=50K", ">50K"], [0, 1, 1])
    np.testing.assert_allclose(raw(data, True)[:2], [[25, 0, 1, 0], [18, 1, 0, 0]], atol=1e-5)
    with pytest.raises(ValueError, match="'50K', which the training file lacks"):
        read(tmp_path, train, test.replace(">50K.", "50K"))


def test_a_test_file_is_read_with_the_training_files_words(tmp_path):
    data = read(tmp_path, "c,y\nx,u\n01,v\nz,u\nx,v\n", "c,y\n01,u\n7,v\n")
    np.testing.assert_allclose(raw(data, True), [[1, 0, 0], [0, 0, 0]], atol=1e-6)
    assert "the training file lacks: 1 in column c" in data.notes[0]
    with pytest.raises(ValueError, match="only one is LIBSVM"):
        read(tmp_path, table(), libsvm("01"))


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
        (table().replace("2.25", "inf"), "line 2: the value in column 1 is too large"),
        (table().replace("2.25,", ",") + "1,2,u\n", "line 7: it has 3 cells"),
        (table() * 60 + '1,"2,5",1\n', "line 361: it has 3 cells"),
        (table() * 60 + "1,2,3,1,5\n", "line 361: it has 5 cells"),
        (table() * 60 + "1,2,x,1\n", "line 361: .*'x', and no number"),
        ('a,b,y\n"two\n\nlines",1,u\n\nc,2,v\nc,x,v\n', "line 7: .*'x', and no number"),
        ("a,y\n" + "".join(f"${i},{i % 2}\n" for i in range(20)), "line 2: .*plain numbers"),
        ("a,b,y\n" + "".join(f"n{i},1,{i % 2}\n" for i in range(20)) + "Total,20,10", "line 22"),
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
        ("a,b\n" + "".join(f"2024-01-{i},{i % 2}\n" for i in range(10, 30)), "column a, .* 20 "),
        ("400,410,420,kind\n" + table(), "line 1: 'kind' may be a heading"),
        ("a,b,y\nred,1,0\nred,2,1\nblue,3,1\nTotal,6,2", "line 5: 'Total' may be"),
        ("c,a,y\n-,?,-\nred,1,0\nred,2,1\nblue,3,1\n", "line 2: '-' may be a heading"),
        (table() + "9,9,9,Total", "line 7: 'Total' may be"),
        (table(labels="uv") + "1,1,1,#N/A", "line 7: the label is missing"),
        ("price;y\n1.200;a\n950;b\n", "line 2: .*decimals or thousands"),
        ("cat 1:0 2:0\ndog 1:1 2:1\ncat 1:1 2:0\n", "line 1: .*LIBSVM"),
        ("id\tindex\n1\t2\n3\t4\n", "needs a column of features"),
        ("1\n2\n3\n", "one column"),
        ('a,b\n1,x\n2,"y\n3,x\n', "line 3"),
        (libsvm("01") + "1 3:1 2:1\n", "line 7: .*sorted"),
        (libsvm("01") + "1 2:x\n", "line 7"),
        (libsvm("01") + "1 2:1e999\n", "line 7: .*too large"),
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


@pytest.mark.parametrize("first", ["u0,950,0,0", "u0,1,2,950"])
def test_an_odd_first_row_is_no_header(first, tmp_path):
    rows = "".join(f"u{i},{i % 3},{i % 4},{i % 2}\n" for i in range(1, 9))
    assert len(read(tmp_path, f"{first}\n{rows}").y) == 9

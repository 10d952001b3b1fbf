"""The recipes' one loader: LIBSVM, CSV and IDX files, told apart by their content."""

import io
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from sklearn.datasets import load_digits, load_svmlight_file
from torch import Tensor

from common.table import MAX_NUMBERS, Schema, Table
from torchdec import _text

MAX_BYTES, MAX_CLASSES = 256 << 20, 1000
_IDX_TYPES = {8: ">u1", 9: ">i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_LIBSVM_LINE = re.compile(r"[-+]?[\d.]+(\s+qid:\d+)?(\s+\d+:[-+.,\deE]+)*\s*(#.*)?")


class Raw(NamedTuple):
    """A file's features, with a row or an image for each example, and its labels as words."""

    x: np.ndarray
    labels: list[str]
    sparse: bool = False


class Data(NamedTuple):
    """Standardised features, `(raw − mean) / scale`, and indices into `classes`."""

    x: Tensor
    y: Tensor
    test_x: Tensor
    test_y: Tensor
    classes: list[str]
    mean: Tensor
    scale: Tensor
    image: tuple[int, ...] | None
    columns: dict[str, list[str] | None]


def load(
    path: Path | None, test_path: Path | None, label: str | None, holdout: float | None
) -> Data:
    """A user's file, or else scikit-learn's digits, of which a fifth is then held out."""
    schema = Schema()
    if path is None:
        digits = load_digits()
        train, test = Raw(digits.images, list(map(str, digits.target))), None
        holdout = 0.2 if holdout is None else holdout
    else:
        if path.is_dir():
            path, test_path = (
                _find(path, "train"),
                test_path or _find(path, "t10k|test", needed=False),
            )
        train = read(path, label, schema)
        test = read(test_path, label, schema) if test_path else None
    sparse = train.sparse
    if test is None:
        order = np.random.default_rng(0).permutation(len(train.x))
        parts = np.split(order, [round((holdout or 0) * len(order))])
        test, train = (Raw(train.x[i], [train.labels[j] for j in i]) for i in map(np.sort, parts))
        if len(train.x) < 2:
            raise ValueError(f"--holdout leaves {len(train.x)} examples to train on.")
        classes = _classes(train.labels + test.labels, path)
    else:
        classes = _classes(train.labels, path)
    if unknown := set(test.labels).difference(classes):
        raise ValueError(f"{test_path} has the label {min(unknown)!r}, which {path} lacks.")

    x, test_x = (
        torch.tensor(r.x.reshape(len(r.x), math.prod(r.x.shape[1:]))) for r in (train, test)
    )
    if test.sparse:
        # Features that the training file never names have no weight.
        test_x = torch.nn.functional.pad(test_x, (0, x.shape[1] - test_x.shape[1]))
    elif test_x.shape[1] != x.shape[1]:
        raise ValueError(
            f"{test_path} has {test_x.shape[1]} features, but {path} has {x.shape[1]}."
        )
    if sparse and x.shape[1] > 1 and not x[:, 0].any():  # the file counts from 1
        x, test_x = x[:, 1:], test_x[:, 1:]
    image = train.x.shape[1:] if train.x.ndim > 2 else None
    x, test_x = (t if t.is_floating_point() else t.float() for t in (x, test_x))
    scale, mean = torch.std_mean(x, dim=None if image else 0, correction=0)
    scale = torch.where(scale > 1e-12 * mean.abs(), scale, 1)
    index = {name: i for i, name in enumerate(classes)}
    y, test_y = (
        torch.tensor([index[n] for n in r.labels], dtype=torch.long) for r in (train, test)
    )
    x, test_x = (((t - mean) / scale).float() for t in (x, test_x))
    return Data(x, y, test_x, test_y, classes, mean, scale, image, schema.columns)


def read(path: Path, label: str | None, schema: Schema) -> Raw:
    data = _text.read_bytes(path, MAX_BYTES)
    if data[:2] == b"\0\0" and len(data) > 3 and data[2] in _IDX_TYPES and data[3]:
        raw = _read_idx(data, path)
    else:
        text = _text.decode(data, path)
        sample = [line.strip() for line in text[: 10**6].split("\n")[:100] if ":" in line]
        if any(_LIBSVM_LINE.fullmatch(line) for line in sample):
            raw = _read_libsvm(text, path)
        else:
            table = Table(text, path, schema)
            labels = table.take_labels(label)
            return Raw(table.features(), list(map(_canonical, labels)))
    if label is not None:
        raise ValueError(f"--label names a column of a CSV file, which {path} is not.")
    return raw


def _read_libsvm(text: str, path: Path) -> Raw:
    lines = {}
    for number, line in enumerate(text.split("\n"), start=1):
        if (line := line.strip()) and not _text.is_comment(line):
            if _LIBSVM_LINE.fullmatch(line):
                lines[number] = re.sub(r"(?<=\d),(?=\d+(\s|$|[eE]))", ".", line)
            elif lines or re.search(r"\d:", line) or _text.is_number(line.split()[0]):
                raise ValueError(
                    f"{path}, line {number}: {line[:40]!r} is not `label index:value …`."
                )

    def parse(part: list[str]) -> tuple:
        # Feature j is column j, in files that count from 0 and from 1 alike.
        return load_svmlight_file(io.BytesIO("\n".join(part).encode()), zero_based=True)

    try:
        x, labels = parse(list(lines.values()))
    except (ValueError, OverflowError):
        for number, line in lines.items():
            try:
                parse([line])
            except (ValueError, OverflowError) as error:
                raise ValueError(f"{path}, line {number}: {error}") from None
        raise
    if math.prod(x.shape) > MAX_NUMBERS:
        raise ValueError(
            f"{path} has {x.shape[0]:,} rows of {x.shape[1]:,} features. The recipes keep them "
            f"dense, and take up to {MAX_NUMBERS:,} numbers."
        )
    if not np.isfinite(x.data).all():
        raise ValueError(f"{path} has a number that is too large.")
    return Raw(x.toarray(), [_canonical(repr(label)) for label in labels.tolist()], sparse=True)


def _read_idx(data: bytes, path: Path) -> Raw:
    images = _parse_idx(data, path)
    stem = re.split(r"images", path.name)[0]
    partners = sorted(p for p in path.parent.iterdir() if p.name.startswith(f"{stem}labels"))
    if images.ndim < 2 or not partners:
        raise ValueError(
            f"{path} must be a file of images with its labels beside it, such as "
            "train-images-idx3-ubyte with train-labels-idx1-ubyte."
        )
    labels = _parse_idx(_text.read_bytes(partners[0], MAX_BYTES), partners[0])
    if labels.shape != images.shape[:1]:
        raise ValueError(
            f"{path} has {len(images)} images, but {partners[0]} {labels.size} labels."
        )
    return Raw(images, [_canonical(str(label)) for label in labels.tolist()])


def _parse_idx(data: bytes, path: Path) -> np.ndarray:
    if (
        len(data) < 4
        or data[:2] != b"\0\0"
        or data[2] not in _IDX_TYPES
        or len(data) < 4 + 4 * data[3]
    ):
        raise ValueError(f"{path} is not an IDX file.")
    dtype, start = np.dtype(_IDX_TYPES[data[2]]), 4 + 4 * data[3]
    shape = np.frombuffer(data[4:start], ">u4").tolist()
    if len(data) - start != math.prod(shape) * dtype.itemsize:
        raise ValueError(f"{path} is cut short or damaged: it should hold the shape {shape}.")
    if math.prod(shape) > MAX_NUMBERS:
        raise ValueError(f"{path} has more than the limit of {MAX_NUMBERS:,} numbers.")
    return np.frombuffer(data, dtype, offset=start).reshape(shape).astype(dtype.newbyteorder("="))


def _find(folder: Path, part: str, needed: bool = True) -> Path | None:
    found = sorted(
        p for p in folder.iterdir() if re.search(f"({part}).images", p.name) and p.is_file()
    )
    if needed and not found:
        raise ValueError(
            f"{folder} is a folder, but has no IDX file such as train-images-idx3-ubyte."
        )
    return found[0] if found else None


def _canonical(label: str) -> str:
    """One spelling for 1, +1 and 1.0."""
    return f"{float(label.replace(',', '.')) + 0:.15g}" if _text.is_number(label) else label


def _classes(labels: list[str], path: Path | None) -> list[str]:
    names = set(labels)
    if len(names) < 2:
        raise ValueError(
            f"every example of {path} has the same label, so there is nothing to learn."
        )
    if len(names) > min(MAX_CLASSES, max(10, len(labels) // 2)):
        raise ValueError(
            f"{path} has {len(names):,} different labels, which look like measurements and not "
            "like classes. If the label is not the last column, name it with --label."
        )
    return sorted(names, key=float if all(map(_text.is_number, names)) else None)

"""The recipes' one loader: LIBSVM, CSV and IDX files, told apart by their content."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_matrix, issparse
from sklearn.datasets import load_digits
from sklearn.preprocessing import MaxAbsScaler
from torch import Tensor

from common import features, idx, libsvm
from common.encoding import decode
from common.schema import MAX_BYTES, MAX_NUMBERS, Raw, Schema
from common.table import Table
from torchdec import _text

MAX_CLASSES, MAX_SPARSE_WEIGHTS = 1000, 2 * 10**7


class Data(NamedTuple):
    """Scaled features, `(raw − mean) / scale`, and indices into `classes`.

    A missing number counts as the mean. The features of a LIBSVM file that is too large to be
    dense are in SciPy's matrices, and their `mean` is zero.
    """

    x: Tensor | csr_matrix
    y: Tensor
    test_x: Tensor | csr_matrix
    test_y: Tensor
    classes: list[str]
    mean: Tensor
    scale: Tensor
    image: tuple[int, ...] | None
    columns: dict[str, list[str] | None]
    left_out: Sequence[str] = ()
    notes: Sequence[str] = ()
    label: str | None = None

    @property
    def is_sparse(self) -> bool:
        return issparse(self.x)


def load(
    path: Path | None,
    test_path: Path | None,
    label: str | None,
    holdout: float | None,
    encoding: str | None = None,
) -> Data:
    """A user's file, or else scikit-learn's digits, of which a fifth is then held out."""
    schema = Schema()
    if path is None:
        digits = load_digits()
        train, test = Raw(digits.images, list(map(str, digits.target))), None
        holdout = 0.2 if holdout is None else holdout
    else:
        if path.is_dir():
            test_path = test_path or idx.find(path, "t10k|test", needed=False)
            path = idx.find(path, "train")
        train = _read(path, label, encoding, schema)
        test = _read(test_path, label, encoding, schema) if test_path else None
    classes, y = _classes(train.labels, path)
    if test is None:
        order = np.random.default_rng(0).permutation(len(y))
        held, kept = map(np.sort, np.split(order, [round((holdout or 0) * len(y))]))
        if len(kept) < 2:
            raise ValueError(f"--holdout leaves {len(kept)} examples to train on.")
        x, y, test_x, test_y = train.x[kept], y[kept], train.x[held], y[held]
    else:
        x, test_x = train.x, test.x
        test_y = _test_classes(test.labels, classes, test_path, schema.notes)
    if issparse(x) != issparse(test_x):
        raise ValueError(f"of {path} and {test_path}, only one is LIBSVM. Give both in one format.")
    if issparse(x):
        x, test_x = _arrange_libsvm(x, test_x, len(classes), path)
    elif (width := math.prod(test_x.shape[1:])) != (wanted := math.prod(x.shape[1:])):
        raise ValueError(f"{test_path} has {width} features, but {path} has {wanted}.")
    image = x.shape[1:] if x.ndim > 2 else None
    x, test_x, mean, scale = (_scale_sparse if issparse(x) else _standardise)(x, test_x)
    left_out = [name for name in schema.names if name not in schema.columns]
    about = schema.columns, left_out, schema.notes, schema.label
    return Data(x, y, test_x, test_y, classes, mean, scale, image, *about)


def _read(path: Path, label: str | None, encoding: str | None, schema: Schema) -> Raw:
    data = _text.read_bytes(path, MAX_BYTES)
    if idx.recognises(data):
        raw = idx.read(data, path)
    elif libsvm.recognises(text := decode(data, path, encoding, schema)):
        raw = libsvm.read(text, path)
    else:
        return features.read(Table(text, path, schema), label, schema)
    if label is not None:
        raise ValueError(f"--label names a column of a CSV file, which {path} is not.")
    return raw


def _arrange_libsvm(x: csr_matrix, test_x: csr_matrix, classes: int, path: Path) -> tuple:
    """Both with the training file's features, and dense if they are small enough."""
    # Features that the training file never names have no weight.
    test_x.resize(test_x.shape[0], x.shape[1])
    dense = max(x.shape[0], test_x.shape[0]) * x.shape[1] <= MAX_NUMBERS
    if not dense and x.shape[1] * (classes if classes > 2 else 1) > MAX_SPARSE_WEIGHTS:
        raise ValueError(
            f"{path} has {x.shape[1] - 1:,} features and {classes} classes, but the model is "
            f"dense, and may have up to {MAX_SPARSE_WEIGHTS:,} weights."
        )
    if x.shape[1] > 1 and not x[:, 0].count_nonzero():  # the file counts from 1
        x, test_x = x[:, 1:], test_x[:, 1:]
    return (x.toarray(), test_x.toarray()) if dense else (x, test_x)


def _standardise(*parts: np.ndarray) -> tuple[Tensor, ...]:
    x, test_x = (torch.from_numpy(part).flatten(1) for part in parts)
    x, test_x = (t if t.is_floating_point() else t.float() for t in (x, test_x))
    if x.isnan().any() or test_x.isnan().any():
        fill = x.nanmean(dim=0).nan_to_num()
        x, test_x = (t.where(~t.isnan(), fill) for t in (x, test_x))
    scale, mean = torch.std_mean(x, dim=None if parts[0].ndim > 2 else 0, correction=0)
    scale = torch.where(scale > 1e-12 * mean.abs(), scale, 1)
    return *((t - mean).div_(scale).float().contiguous() for t in (x, test_x)), mean, scale


def _scale_sparse(*parts: csr_matrix) -> tuple:
    """Centring would fill the zeros, and a unit variance would blow up the rare features."""
    scale = MaxAbsScaler().fit(parts[0]).scale_
    scaled = (part.multiply(1 / scale).tocsr().astype(np.float32) for part in parts)
    return *scaled, torch.zeros(len(scale), dtype=torch.float64), torch.from_numpy(scale)


def _canonical(label: str) -> str:
    """One spelling for 1, +1, 1.0 and 1e0. Codes such as 250.1 and 250.10 stay apart."""
    if not _text.is_number(label):
        return label
    label = label.replace(",", ".")
    if label.isdecimal():  # of any length, which a float would round
        return label.lstrip("0") or "0"
    if float(label).is_integer():
        return f"{float(label) + 0:.17g}"
    return f"{float(label):.15g}" if len(label) > 17 else label  # NumPy saves 5.6 as 5.5999…


def _classes(labels: list[str], path: Path | None) -> tuple[list[str], Tensor]:
    """The classes, and each label's index among them."""
    spellings = {label: _canonical(label) for label in set(labels)}
    classes = sorted(set(spellings.values()))
    if len(classes) < 2:
        raise ValueError(
            f"every example of {path} has the same label, so there is nothing to learn."
        )
    if len(classes) > min(MAX_CLASSES, max(10, len(labels) // 2)):
        raise ValueError(
            f"{path} has {len(classes):,} different labels, which look like measurements and not "
            "like classes. If the label is not the last column, name it with --label."
        )
    if all(map(_text.is_number, classes)):
        classes.sort(key=float)
    index = {label: classes.index(name) for label, name in spellings.items()}
    return classes, torch.tensor([index[label] for label in labels])


def _test_classes(labels: list[str], classes: list[str], path: Path, notes: list[str]) -> Tensor:
    """Each label's index. Those of UCI Adult's test file end in a full stop."""
    bare, index = [name.rstrip(".") for name in classes], {}
    for label in sorted(set(labels)):
        if (name := _canonical(label)) in classes:
            index[label] = classes.index(name)
        elif name.rstrip(".") in bare:
            index[label] = bare.index(name.rstrip("."))
            notes.append(f"{path}: took the label {label!r} as {classes[index[label]]!r}.")
        else:
            raise ValueError(f"{path} has the label {name!r}, which the training file lacks.")
    return torch.tensor([index[label] for label in labels], dtype=torch.long)

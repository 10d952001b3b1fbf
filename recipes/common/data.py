"""The recipes' one loader: LIBSVM, CSV and IDX files, told apart by their content."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_matrix, issparse, vstack
from sklearn.datasets import load_digits
from torch import Tensor

from common import classes, features, idx, libsvm, scaling
from common.encoding import decode
from common.schema import MAX_BYTES, MAX_NUMBERS, Raw, Schema
from common.sites import Refusal, Sites
from common.table import Table
from torchdec import _text

MAX_SPARSE_WEIGHTS = 2 * 10**7


class Data(NamedTuple):
    """The local sites' scaled features, `(raw − mean) / scale`, and indices into `classes`.

    A missing number counts as the mean. The features of a LIBSVM file that is too large to be
    dense are in SciPy's matrices, and their `mean` is zero.

    Attributes:
        sites: Who holds the examples. Without `--own-data`, one site holds them all.
        sizes: Each site's number of training examples.
        first_index: What a LIBSVM file calls the first feature.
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
    left_out: Sequence[str]
    notes: Sequence[str]
    label: str | None
    sites: Sites
    sizes: list[int]
    first_index: int | None

    @property
    def is_sparse(self) -> bool:
        return issparse(self.x)

    @property
    def examples(self) -> int:
        """The training examples of all sites."""
        return sum(self.sizes)

    def rows_by_site(self) -> list[Tensor]:
        """The indices of each site's training examples. A site that is elsewhere has none here."""
        here = [size * (site in self.sites.local) for site, size in enumerate(self.sizes)]
        return list(torch.arange(len(self.y)).split(here))


@dataclass
class Source:
    """One site's files. `train` is a table until its columns have been settled."""

    path: Path | None
    test_path: Path | None
    train: Raw | Table
    test: Raw | None = None
    schema: Schema = field(default_factory=Schema)

    def digest(self) -> str:
        """Of the values, so that a copy with other line ends or another encoding has the same."""
        digest = hashlib.sha256()
        for x, labels in filter(None, (self.train, self.test)):
            digest.update(repr((x.shape, labels)).encode())
            for array in (x.data, x.indices, x.indptr) if issparse(x) else (x,):
                digest.update(np.ascontiguousarray(array))
        return digest.hexdigest()


def load(
    path: Path | None,
    test_path: Path | None,
    label: str | None,
    holdout: float | None,
    encoding: str | None = None,
) -> Data:
    """The examples of a single holder."""
    return assemble([read(path, test_path, label, encoding)], holdout, Sites())


def read(
    path: Path | None, test_path: Path | None, label: str | None, encoding: str | None
) -> Source:
    """A user's files, or else scikit-learn's digits."""
    if path is None:
        digits = load_digits()
        return Source(None, None, Raw(digits.images, list(map(str, digits.target))))
    source = begin(path, test_path, encoding)
    source.train = examples(source.train, source.path, label, source.schema)
    if source.test_path:
        test = parse(source.test_path, encoding, source.schema)
        source.test = examples(test, source.test_path, label, source.schema)
    return source


def begin(path: Path, test_path: Path | None, encoding: str | None) -> Source:
    """Find the files, and parse the one to train on."""
    if path.is_dir():
        test_path = test_path or idx.find(path, "t10k|test", needed=False)
        path = idx.find(path, "train")
    schema = Schema()
    return Source(path, test_path, parse(path, encoding, schema), schema=schema)


def parse(path: Path, encoding: str | None, schema: Schema) -> Raw | Table:
    data = _text.read_bytes(path, MAX_BYTES)
    if idx.recognises(data):
        return idx.read(data, path, schema.labelled)
    text = decode(data, path, encoding, schema)
    rows = text if schema.labelled or schema.columns else libsvm.with_labels(text)
    return libsvm.read(rows, path) if libsvm.recognises(rows) else Table(text, path, schema)


def examples(parsed: Raw | Table, path: Path, label: str | None, schema: Schema) -> Raw:
    if isinstance(parsed, Table):
        return features.read(parsed, label, schema)
    if label is not None:
        raise ValueError(f"--label names a column of a CSV file, which {path} is not.")
    return parsed


def assemble(sources: list[Source], holdout: float | None, sites: Sites) -> Data:
    """The local sites' examples one after another, with the classes and the scaling of all."""
    name = sources[0].path if sites.size == 1 else "the sites' data"
    names = classes.unite([source.train.labels for source in sources], name, sites)
    parts = sites.each(lambda source: _split(source, names, holdout), sources)
    xs, ys, test_xs, test_ys = zip(*parts, strict=True)
    sizes, first_index = sites.gather(list(map(len, ys))), None
    if issparse(xs[0]):
        x, test_x, first_index = _arrange_libsvm(xs, test_xs, len(names), name, sites)
    else:
        x, test_x = (np.concatenate(each) if each[1:] else each[0] for each in (xs, test_xs))
    image = x.shape[1:] if x.ndim > 2 else None
    scaler = scaling.by_magnitude if issparse(x) else scaling.standardise
    x, test_x, mean, scale = scaler(x, test_x, sites)
    schema = sources[0].schema
    left_out = [column for column in schema.names if column not in schema.columns]
    notes = [note for source in sources for note in source.schema.notes]
    scaled = x, torch.cat(ys), test_x, torch.cat(test_ys), names, mean, scale, image
    return Data(*scaled, schema.columns, left_out, notes, schema.label, sites, sizes, first_index)


def _split(source: Source, names: list[str], holdout: float | None) -> tuple:
    """A site's features and classes to train on, and those to test on."""
    path, test_path, notes = source.path, source.test_path, source.schema.notes
    x, y = source.train.x, classes.indices(source.train.labels, names, path, notes)
    if source.test is None:
        if holdout is None:
            holdout = 0 if path else 0.2  # of the digits
        order = np.random.default_rng(0).permutation(len(y))
        held, kept = map(np.sort, np.split(order, [round(holdout * len(y))]))
        if len(kept) < 2:
            raise ValueError(f"--holdout leaves {len(kept)} examples to train on.")
        return x[kept], y[kept], x[held], y[held]
    test_x, test_y = source.test.x, classes.indices(source.test.labels, names, test_path, notes)
    if issparse(x) != issparse(test_x):
        raise ValueError(f"of {path} and {test_path}, only one is LIBSVM. Give both in one format.")
    if not issparse(x):
        if (width := math.prod(test_x.shape[1:])) != (wanted := math.prod(x.shape[1:])):
            raise ValueError(f"{test_path} has {width} features, but {path} has {wanted}.")
        test_x = test_x.reshape(len(test_x), *x.shape[1:])
    return x, y, test_x, test_y


def _arrange_libsvm(
    xs: Sequence[csr_matrix], test_xs: Sequence[csr_matrix], count: int, name: object, sites: Sites
) -> tuple:
    """Both with the training files' features, and dense if they are small; and the first index."""
    width = max(sites.gather([x.shape[1] for x in xs]))
    # Features that no training file names have no weight.
    for part in (*xs, *test_xs):
        part.resize(part.shape[0], width)
    x, test_x = vstack(xs, "csr"), vstack(test_xs, "csr")
    own = torch.tensor([x.shape[0], test_x.shape[0], int(x[:, 0].count_nonzero() > 0)])
    *rows, uses_zero = sites.sum(own).tolist()
    dense = max(rows) * width <= MAX_NUMBERS
    if not dense and width * (count if count > 2 else 1) > MAX_SPARSE_WEIGHTS:
        raise Refusal(
            f"{name} has {width - 1:,} features and {count} classes, but the model is "
            f"dense, and may have up to {MAX_SPARSE_WEIGHTS:,} weights."
        )
    first = int(width > 1 and not uses_zero)
    x, test_x = x[:, first:], test_x[:, first:]
    return (x.toarray(), test_x.toarray(), first) if dense else (x, test_x, first)

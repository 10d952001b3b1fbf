"""LIBSVM files. scikit-learn parses them, once titles are gone and the lines are checked."""

import io
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from scipy.sparse import csr_matrix
from sklearn.datasets import load_svmlight_file

from common.schema import Raw
from torchdec import _text

_LINE = re.compile(r"([-+]?[\d.]+([eE][-+]?\d+)?)(\s+qid:\d+)?(\s+\d+:[-+.,\deE]+)*\s*(#.*)?")


def recognises(text: str) -> bool:
    lines = text[: 10**6].split("\n")[:100]
    return any(":" in line and _LINE.fullmatch(line.strip()) for line in lines)


def with_labels(text: str) -> str:
    """The text, with some label before each line that starts with a feature."""
    return re.sub(r"(?m)^(?=[ \t]*\d+:)", "0 ", text)


def read(text: str, path: Path) -> Raw:
    lines, labels = {}, []
    for number, line in enumerate(text.split("\n"), start=1):
        if (line := line.strip()) and not _text.is_comment(line):
            if match := _LINE.fullmatch(line):
                lines[number] = line.replace(",", ".")
                labels.append(match[1])
            elif lines or re.search(r"\d:", line) or _text.is_number(line.split()[0]):
                raise ValueError(
                    f"{path}, line {number}: {line[:40]!r} is not `label index:value …`."
                )
    try:
        return Raw(_parse(lines.values()), labels)
    except (ValueError, OverflowError):
        for number, line in lines.items():
            try:
                _parse([line])
            except (ValueError, OverflowError) as error:
                raise ValueError(f"{path}, line {number}: {error}") from None
        raise


def _parse(lines: Iterable[str]) -> csr_matrix:
    # Feature j is column j, in files that count from 0 and from 1 alike.
    x, _ = load_svmlight_file(io.BytesIO("\n".join(lines).encode()), zero_based=True)
    if not np.isfinite(x.data).all():
        raise ValueError("a number is too large.")
    return csr_matrix(x)

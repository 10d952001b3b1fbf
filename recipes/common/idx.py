"""IDX files, as MNIST has: one of images, and one of labels beside it."""

import math
import re
from pathlib import Path

import numpy as np

from common.schema import MAX_BYTES, MAX_NUMBERS, Raw
from torchdec import _text

_TYPES = {8: ">u1", 9: ">i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


def recognises(data: bytes) -> bool:
    return data[:2] == b"\0\0" and len(data) > 3 and data[2] in _TYPES and data[3] > 0


def read(data: bytes, path: Path, labelled: bool = True) -> Raw:
    images = _parse(data, path)
    stem = re.split(r"images", path.name)[0]
    partners = sorted(p for p in path.parent.iterdir() if p.name.startswith(f"{stem}labels"))
    if images.ndim < 2 or (labelled and not partners):
        raise ValueError(
            f"{path} must be a file of images with its labels beside it, such as "
            "train-images-idx3-ubyte with train-labels-idx1-ubyte."
        )
    if not np.isfinite(images).all():
        raise ValueError(f"{path} has a value that is infinite, or no number.")
    if not labelled:
        return Raw(images, [])
    labels = _parse(_text.read_bytes(partners[0], MAX_BYTES), partners[0])
    if labels.shape != images.shape[:1]:
        raise ValueError(
            f"{path} has {len(images)} images, but {partners[0]} {labels.size} labels."
        )
    return Raw(images, list(map(str, labels.tolist())))


def _parse(data: bytes, path: Path) -> np.ndarray:
    if not recognises(data) or len(data) < 4 + 4 * data[3]:
        raise ValueError(f"{path} is not an IDX file.")
    dtype, start = np.dtype(_TYPES[data[2]]), 4 + 4 * data[3]
    shape = np.frombuffer(data[4:start], ">u4").tolist()
    if len(data) - start != math.prod(shape) * dtype.itemsize:
        raise ValueError(f"{path} is cut short or damaged: it should hold the shape {shape}.")
    if math.prod(shape) > MAX_NUMBERS:
        raise ValueError(f"{path} has more than the limit of {MAX_NUMBERS:,} numbers.")
    return np.frombuffer(data, dtype, offset=start).reshape(shape).astype(dtype.newbyteorder("="))


def find(folder: Path, part: str, needed: bool = True) -> Path | None:
    found = sorted(
        p for p in folder.iterdir() if re.search(f"({part}).images", p.name) and p.is_file()
    )
    if needed and not found:
        raise ValueError(
            f"{folder} is a folder, but has no IDX file such as train-images-idx3-ubyte."
        )
    return found[0] if found else None

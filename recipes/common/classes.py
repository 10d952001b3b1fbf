"""The classes, from the labels of all sites."""

from pathlib import Path

import torch
from torch import Tensor

from common.sites import Refusal, Sites
from torchdec import _text

MAX_CLASSES = 1000


def unite(labels: list[list[str]], source: object, sites: Sites) -> list[str]:
    """The classes in order, from each local site's labels. Errors call the files `source`."""
    own = [sorted(set(map(_canonical, set(each)))) for each in labels]
    # Counts go first, so that a column of measurements or names is refused before it is sent.
    counts = sites.gather(
        [[len(names), len(each)] for names, each in zip(own, labels, strict=True)]
    )
    found, rows = max(count for count, _ in counts), sum(size for _, size in counts)
    if found <= _most_classes(rows) and any(n <= _most_classes(size) for n, size in counts):
        spelled = sites.gather(own)
        classes = sorted(set().union(*spelled))
        if len(classes) < 2:
            raise Refusal(
                f"every example of {source} has the same label, so there is nothing to learn."
            )
        if (found := len(classes)) <= _most_classes(rows):
            if sites.size > 1 and (doubt := doubtful_spelling(spelled)):
                raise Refusal(f"among the labels of {doubt}")
            return sorted(classes, key=float) if all(map(_text.is_number, classes)) else classes
    raise Refusal(
        f"{source} has {found:,} different labels, which look like measurements and not "
        "like classes. If the label is not the last column, name it with --label."
    )


def doubtful_spelling(words: list[list[str]]) -> str | None:
    """Which site has a word that may be another one typed differently, if any has."""
    try:
        _text.check_spellings(((i, w) for i, own in enumerate(words) for w in own), Path("site"))
    except ValueError as doubt:
        return str(doubt).replace(", line", "", 1)
    return None


def indices(labels: list[str], classes: list[str], path: Path | None, notes: list[str]) -> Tensor:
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


def _most_classes(rows: int) -> int:
    return min(MAX_CLASSES, max(10, rows // 2))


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

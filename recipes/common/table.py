"""Features and labels from a CSV file. Whatever is ambiguous is an error that gives the line."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from common.headings import GROUPED, MISSING, is_header, is_title, looks_numeric
from torchdec._text import check_spellings, is_number, split_table

MAX_CATEGORIES, MAX_NUMBERS = 100, 10**8
_LABELS = {"label", "class", "target"}


@dataclass
class Schema:
    """What the training file settles, for the test file and for users of the model.

    Attributes:
        columns: Each feature column's words, or `None` for numbers.
        decimal: The decimal mark, which holds for a second file that leaves it open.
    """

    columns: dict[str, list[str] | None] = field(default_factory=dict)
    decimal: str | None = None


class Table:
    """The rows under the title and the header, as named columns."""

    def __init__(self, text: str, path: Path, schema: Schema) -> None:
        self._path, self._schema = path, schema
        rows = split_table(text, path)
        # Where cells are parted by semicolons, 1.200 is as likely twelve hundred.
        self._european = ";" in text.split("\n")[rows[-1].line - 1]
        width = Counter(len(row.cells) for row in rows[::-1]).most_common(1)[0][0]
        if width < 2:
            raise ValueError(f"{path} has one column, but needs features and a label.")
        while len(rows) > 2 and is_title(rows[0], rows[1:], width):
            del rows[0]
        if len(rows[0].cells) == width - 1 and not any(map(is_number, rows[0].cells)):
            rows[0].cells.insert(0, "")  # R leaves the rows' names without a heading.
        for line, cells in rows:
            if len(cells) != width:
                raise self._error(line, f"it has {len(cells)} cells, where most rows have {width}")
        self.named = is_header(rows[0].cells, rows[1:])
        names = rows.pop(0).cells if self.named else [str(i + 1) for i in range(width)]
        if len(rows) < 2:
            raise ValueError(f"{path} needs at least two rows of data.")
        self._lines = [row.line for row in rows]
        columns = zip(names, zip(*(row.cells for row in rows), strict=True), strict=True)
        kept = {i + 1: column for i, column in enumerate(columns) if not _is_idle(*column)}
        if len(kept) < 2:
            raise ValueError(
                f"{path} needs a column of features beside the label and the rows' ids."
            )
        self._places, self._columns = list(kept), list(kept.values())
        self._decimal = schema.decimal = self._decimal_mark()

    def take_labels(self, name: str | None) -> list[str]:
        """Remove the column of that name or number, by default the last, and return it."""
        names = [other.casefold() for other, _ in self._columns]
        if name is None:
            index = len(names) - 1
            if names[-1] not in {*_LABELS, "y"} and (found := _LABELS.intersection(names)):
                raise ValueError(
                    f"{self._path}, line {self._lines[0] - 1}: the label may be the column "
                    f"{min(found)!r}, or the last one. Name it with --label."
                )
        elif names.count(name.casefold()) == 1:
            index = names.index(name.casefold())
        elif name.isdecimal() and int(name) in self._places:
            index = self._places.index(int(name))
        else:
            known = ", ".join(other for other, _ in self._columns[:30])
            raise ValueError(f"{self._path} has no single column {name!r}. It has: {known}.")
        _, cells = self._columns.pop(index)
        # "None" may well be a class, unless the others are numbers.
        numeric = 2 * sum(map(is_number, cells)) > len(cells)
        for line, cell in zip(self._lines, cells, strict=True):
            if MISSING.fullmatch(cell) and (numeric or cell.lower() not in ("none", "null", "-")):
                raise self._error(line, "the label is missing")
            if re.fullmatch(r"\d+:[-+.\d]+", cell):
                raise self._error(line, "this looks like LIBSVM, whose labels must be numbers")
        counts = Counter(cells)
        for end in (0, -1) if sum(count == 1 for count in counts.values()) <= 2 else ():
            word = cells[end]
            stray = (
                not is_number(word) if numeric else word.lower() in {*_LABELS, "total", "sum", "y"}
            )
            if stray and counts[word] == 1:
                raise self._error(
                    self._lines[end], f"{word!r} may be a heading or a total, and no class"
                )
        check_spellings(zip(self._lines, cells, strict=True), self._path)
        return list(cells)

    def features(self) -> np.ndarray:
        """The columns as numbers. One of words becomes a 0 or 1 for each word."""
        known, seen, columns = self._schema.columns, Counter(), {}
        for name, cells in self._columns:
            seen[name] += 1
            columns[name if seen[name] == 1 else f"{name} ({seen[name]})"] = cells
        if not known:
            known.update({name: self._words(name, cells) for name, cells in columns.items()})
        elif len(columns) != len(known) or (self.named and columns.keys() != known.keys()):
            raise ValueError(f"{self._path} has the columns {list(columns)}, not {list(known)}.")
        elif not self.named:
            columns = dict(zip(known, columns.values(), strict=True))
        if len(self._lines) * sum(len(words or "1") for words in known.values()) > MAX_NUMBERS:
            raise ValueError(f"{self._path} gives more than the limit of {MAX_NUMBERS:,} numbers.")
        return np.column_stack(
            [
                np.array(columns[name])[:, None] == words
                if words
                else self._numbers(name, columns[name])
                for name, words in known.items()
            ]
        ).astype(np.float64)

    def _words(self, name: str, cells: tuple[str, ...]) -> list[str] | None:
        present = [cell for cell in cells[:1000] if not MISSING.fullmatch(cell)]
        if 2 * sum(map(looks_numeric, present)) >= len(present):
            return None
        if "" in cells:
            raise self._error(
                self._lines[cells.index("")], f"the value in column {name} is missing"
            )
        words = sorted(set(cells))
        measured = sum(map(_starts_numeric, words)) > min(12, len(cells) // 2)
        if measured or len(words) > MAX_CATEGORIES:
            raise self._error(
                self._lines[0],
                f"column {name} has {len(words)} different texts, such as {cells[0]!r}. Make them "
                "plain numbers, or drop the column",
            )
        return words

    def _numbers(self, name: str, cells: tuple[str, ...]) -> np.ndarray:
        with suppress(ValueError):
            plain = np.array(cells, dtype=np.float64)
            if self._decimal == "." and (abs(plain) < 1e150).all() and "_" not in "".join(cells):
                return plain
        values = []
        for line, cell in zip(self._lines, cells, strict=True):
            text = cell
            if (grouped := GROUPED.fullmatch(cell)) and grouped["mark"] != self._decimal:
                text = cell.replace(grouped["mark"], "")
            if not is_number(text) or {",": ".", ".": ","}[self._decimal] in text:
                flaw = "is missing" if MISSING.fullmatch(cell) else f"is {cell!r}, and no number"
                if is_number(text):
                    flaw = f"is {cell!r}, but the file's decimal mark is {self._decimal!r}"
                raise self._error(line, f"the value in column {name} {flaw}")
            values.append(float(text.replace(",", ".")))
            if abs(values[-1]) > 1e150:
                raise self._error(line, f"{cell} in column {name} is too large")
        return np.array(values)

    def _decimal_mark(self) -> str:
        """The mark that most cells use where it cannot be one of thousands."""
        votes, doubtful = Counter(), None
        for name, cells in self._columns:
            for line, cell in zip(self._lines[:5000], cells, strict=False):
                if grouped := GROUPED.fullmatch(cell):
                    if grouped["rest"]:
                        votes[grouped["rest"][0]] += 1
                    elif grouped["mark"] == "," or (grouped["mark"] == "." and self._european):
                        doubtful = doubtful or (line, f"{cell} in column {name}")
                elif is_number(cell):
                    votes.update(mark for mark in ".," if mark in cell)
        if not votes and self._schema.decimal:
            return self._schema.decimal
        if doubtful and not votes:
            line, what = doubtful
            raise self._error(
                line, f"in {what}, the mark may be for decimals or thousands. Write it without"
            )
        return "," if votes[","] > votes["."] else "."

    def _error(self, line: int, flaw: str) -> ValueError:
        return ValueError(f"{self._path}, line {line}: {flaw}.")


def _starts_numeric(cell: str) -> bool:
    """As dates, prices and percentages do, which make no sense as categories."""
    return re.match(r"[-+(]?[$€£]?\s?\d", cell) is not None


def _is_idle(name: str, cells: tuple[str, ...]) -> bool:
    """An empty margin, or the rows' numbers, which would give away labels that are sorted."""
    index = name.lower() in ("", "unnamed: 0", "id", "index") and len(set(cells)) == len(cells)
    return index or not (any(cells) or name.strip("0123456789"))

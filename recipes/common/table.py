"""A CSV file's columns, as words or numbers. Whatever is ambiguous is an error with the line."""

import io
import warnings
from collections import Counter
from collections.abc import Collection
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from common import headings
from common.headings import GROUPED, HEAD, MISSING
from common.schema import Schema
from torchdec._text import Row, is_number, split_rows, trim

# Other spellings of a missing number only take longer.
_USUALLY_MISSING = ["", "?", "NA", "N/A", "NaN", "nan", "null", "NULL", "None", "#N/A"]


class Table:
    """The rows under the title and the header.

    Attributes:
        names: The header's cells, or the columns' numbers if it is not `named`.
        lines: The line on which each row starts.
        doubtful_point: Where a cell such as 1.200 is, if no other shows the decimal mark.
    """

    def __init__(self, text: str, path: Path, schema: Schema) -> None:
        self.path = path
        lines, self._separator = headings.uncomment(text, path, schema.notes)
        if not schema.labelled and [next(filter(None, lines), "").strip('" ')] == [*schema.columns]:
            self._separator = ";"  # The model's only column, whose blanks and commas part nothing.
        head = trim(list(islice(split_rows(lines, self._separator, path), HEAD)), path)
        if (width := headings.common_width(head)) < 2 and schema.labelled:
            raise ValueError(f"{path} has one column, but needs features and a label.")
        self.named = _find_header(head, width, schema)
        self.names = head.pop(0).cells if self.named else [str(i + 1) for i in range(width)]
        if len(head) < 1 + schema.labelled:
            wanted = "two rows" if schema.labelled else "one row"
            raise ValueError(f"{path} needs at least {wanted} of data.")
        self.doubtful_point: str | None = None
        given, start = lines, head[0].line - 1
        lines = [""] * start + self._tidy(given[start:])
        self._body = "\n".join(filter(None, lines)).encode()
        self.lines = self._check_widths(lines)
        if not schema.labelled:
            # Whoever pastes the predictions beside the rows must know of the gaps.
            inner = range(start, self.lines[-1])
            if empty := [i + 1 for i in inner if given[i].strip(" ") and not lines[i]]:
                schema.notes.append(
                    f"{path}: rows with only empty cells get no prediction: {len(empty):,}, "
                    f"starting with line {empty[0]}."
                )
        self._decimal = schema.decimal = self._decimal_mark(lines, schema.decimal)

        # Only numbers can be missing, so that NA stays a word. The last is usually the label.
        sample = zip(*(row.cells[: width - 1] for row in head[:20]), strict=False)
        numeric = [i for i, cells in enumerate(sample) if headings.holds_numbers(cells)]
        frame = self._parse(
            usecols=range(width),
            dtype=dict.fromkeys(set(range(width)).difference(numeric), object),
            na_values=dict.fromkeys(numeric, _USUALLY_MISSING),
        )
        self._words = {i: _stripped(frame.pop(i)) for i in set(range(width)).difference(numeric)}
        self.parsed = {i: c.to_numpy(float) for i, c in frame.items() if c.dtype.kind in "iuf"}
        self._read_words([i for i in numeric if i not in self.parsed])

    def respell(self, wanted: Collection[str]) -> None:
        """Give each column the wanted name that differs from its own only in case."""
        spellings = {name.casefold(): name for name in wanted if name not in self.names}
        self.names = [n if n in wanted else spellings.get(n.casefold(), n) for n in self.names]

    def words(self, column: int) -> list[str]:
        self._read_words([] if column in self._words else [column])
        return self._words[column]

    def numbers(self, column: int) -> np.ndarray:
        """With NaN for those that are missing."""
        if (values := self.parsed.get(column)) is None:
            cells = self.words(column)
            known = {cell: self._number(cell, column) for cell in dict.fromkeys(cells)}
            values = np.array([known[cell] for cell in cells])
        if (large := abs(values) > 1e150).any():
            raise self.error(
                large.argmax(), f"the value in column {self.names[column]} is too large"
            )
        return values

    def error(self, row: int, flaw: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.lines[row]}: {flaw}.")

    def _number(self, cell: str, column: int) -> float:
        text = cell
        if (grouped := GROUPED.fullmatch(cell)) and grouped["mark"] != self._decimal:
            text = cell.replace(grouped["mark"], "")
        if is_number(text) and {",": ".", ".": ","}[self._decimal] not in text:
            return float(text.replace(",", "."))
        if MISSING.fullmatch(cell):
            return np.nan
        flaw = f"but the decimal mark is {self._decimal!r}" if is_number(text) else "and no number"
        row = self.words(column).index(cell)
        raise self.error(row, f"the value in column {self.names[column]} is {cell!r}, {flaw}")

    def _tidy(self, lines: list[str]) -> list[str]:
        """The lines as pandas needs them, with nothing for those whose cells are all empty."""
        if self._separator == " ":
            lines = [" ".join(line.split()) for line in lines]
        filler = self._separator + ' \t"'
        return [line if line.strip(filler).strip() or line.count('"') % 2 else "" for line in lines]

    def _check_widths(self, lines: list[str]) -> list[int]:
        """The rows' lines. pandas does not tell them, and would pad a short row in silence."""
        width, mark, starts = len(self.names), self._separator, []
        if b'"' not in self._body and all(
            line.removesuffix(mark).count(mark) == width - 1 or line.count(mark) == width - 1
            for line in filter(None, lines)
        ):
            return [i for i, line in enumerate(lines, 1) if line]
        for line, cells in split_rows(lines, mark, self.path):
            if len(cells) < width or any(cells[width:]):
                flaw = f"it has {len(cells)} cells, where most rows have {width}"
                hint = ". Is a quote left open?" if lines[line - 1].count('"') % 2 else "."
                raise ValueError(f"{self.path}, line {line}: {flaw}{hint}")
            starts.append(line)
        return starts

    def _decimal_mark(self, lines: list[str], settled: str | None) -> str:
        """The mark that most cells use where it cannot be one of thousands."""
        # Where cells are parted by semicolons, 1.200 is as likely twelve hundred.
        european, votes, doubtful = ";" in lines[self.lines[-1] - 1], Counter(), None
        signs, point = set('.,"') - {self._separator}, None
        marked = (line if any(sign in line for sign in signs) else "" for line in lines)
        for line, cells in islice(split_rows(marked, self._separator, self.path), 5000):
            for name, cell in zip(self.names, cells, strict=False):
                if grouped := GROUPED.fullmatch(cell):
                    if grouped["rest"]:
                        votes[grouped["rest"][0]] += 1
                    elif grouped["mark"] == "," or (grouped["mark"] == "." and european):
                        doubtful = doubtful or f"line {line}: in {cell} in column {name}"
                    elif grouped["mark"] == "." and self._separator != ",":
                        point = point or f"line {line}: in {cell} in column {name}"
                elif is_number(cell):
                    votes.update(mark for mark in ".," if mark in cell)
            if votes.total() > 1000:
                break
        if doubtful and not votes and not settled:
            raise ValueError(
                f"{self.path}, {doubtful}, the mark may be for decimals or thousands. Write it "
                "without."
            )
        self.doubtful_point = None if votes else point
        return max(".,", key=votes.__getitem__) if votes else settled or "."

    def _read_words(self, columns: list[int]) -> None:
        if columns:
            frame = self._parse(usecols=columns, dtype=object)
            self._words |= {i: _stripped(cells) for i, cells in frame.items()}

    def _parse(self, **options: Any) -> pd.DataFrame:
        try:
            with warnings.catch_warnings():
                # A column of mixed types is read again, as words.
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                return pd.read_csv(
                    io.BytesIO(self._body),
                    sep=self._separator,
                    decimal=self._decimal,
                    header=None,
                    skipinitialspace=True,
                    keep_default_na=False,
                    **options,
                )
        except pd.errors.ParserError as error:
            raise self.error(-1, f"a quote may never be closed ({error})") from None


def _find_header(head: list[Row], width: int, schema: Schema) -> bool:
    """Drop the title from the first rows, and tell whether a header comes next."""
    if not (schema.labelled or schema.is_positional):
        # A model's names show the header, however few rows there are below it.
        for i, row in enumerate(head):
            if len(row.cells) == width and schema.columns.keys() <= set(row.cells):
                del head[:i]
                return True
    while len(head) > 2 and headings.is_title(head[0], head[1:], width):
        del head[0]
    if not head:
        return False
    first = head[0].cells
    if len(first) == width - 1 and not any(map(is_number, first)):
        first.insert(0, "")  # R leaves the rows' names without a heading.
    return len(first) == width and headings.is_header(first, head[1:])


def _stripped(cells: pd.Series) -> list[str]:
    return list(map(str.strip, cells.tolist()))

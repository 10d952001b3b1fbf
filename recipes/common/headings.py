"""Telling a table's comments, title and header from its data."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice, pairwise
from pathlib import Path

from torchdec._text import Row, find_separator, is_number, is_remark, split_rows

# So many rows show a table's shape.
HEAD = 300
LABELS = {"label", "class", "target"}
MISSING = re.compile(r"|[-?.]|n/?a|nan|null|none|#[A-Z/0]+[A!?]", re.IGNORECASE)
# Digits in groups of three, with the mark between the groups.
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[,. '’])\d{3}((?P=mark)\d{3})*(?P<rest>[.,]\d*)?")
_YEAR = re.compile(r"(18|19|20)\d\d|2100")
# A comment's mark that may be a part of a word, as in #1.
_TAG = re.compile(r'[ \t"]*(#|%|//)[^\s#%/]')


def looks_numeric(cell: str) -> bool:
    return is_number(cell) or GROUPED.fullmatch(cell) is not None


def holds_numbers(cells: Sequence[str]) -> bool:
    """Whether at least half of the cells that are not missing are numbers."""
    present = list(islice((cell for cell in cells if not MISSING.fullmatch(cell)), 1000))
    return 2 * sum(map(looks_numeric, present)) >= len(present) > 0


def common_width(rows: list[Row]) -> int:
    return Counter(len(row.cells) for row in rows[::-1]).most_common(1)[0][0] if rows else 0


def uncomment(text: str, path: Path, notes: list[str]) -> tuple[list[str], str]:
    """The lines, with blank ones for the comments, and the separator."""
    every = text.split("\n")
    lines = ["" if is_remark(line) else line for line in every]
    if lines[0].startswith("|") and "".join(lines[:HEAD]).count("|") == 1:
        lines[0] = ""  # a comment of C4.5, as in UCI Adult's test file
    tagged = {i: line for i, line in enumerate(every) if not lines[i] and _TAG.match(line)}
    few = sum(map(bool, lines)) < 2
    separator = find_separator([*lines, *tagged.values()] if few else lines, path)
    plain = list(islice(split_rows(lines, separator, path), HEAD))
    rows = [Row(i, next(split_rows([line], separator, path)).cells) for i, line in tagged.items()]
    width = common_width(plain or rows)
    if not (rows := [row for row in rows if len(row.cells) == width]):
        return lines, separator
    plain = [row for row in plain if len(row.cells) == width]
    firsts = [row.cells[0] for row in plain]
    _, *columns = zip(*(row.cells for row in plain + rows[:HEAD]), strict=True)
    numeric, doubtful = list(map(holds_numbers, columns)), {"rows": [], "comments": []}
    worded = not holds_numbers(firsts)
    for i, (first, *cells) in rows:
        others = list(zip(cells, columns, numeric, strict=True))
        fits = any(looks_numeric(c) if n else c and column.count(c) > 1 for c, column, n in others)
        clashes = any(not (looks_numeric(c) or MISSING.fullmatch(c)) for c, _, n in others if n)
        # Before a number, or a word that the column has without it, the mark is a comment's.
        value = worded and first.lstrip("#%/") not in firsts
        if value and not clashes and (fits or first[1:].isdecimal()):
            lines[i] = every[i]
            doubtful["rows"].append(i + 1)
        elif fits or (not clashes and plain and i >= plain[0].line):
            doubtful["comments"].append(i + 1)
    notes += [
        f"{path}: of the lines that may be rows or comments, took {len(found):,} as {kind}, "
        f"starting with line {found[0]}."
        for kind, found in doubtful.items()
        if found
    ]
    return lines, separator


def is_title(row: Row, below: list[Row], width: int) -> bool:
    filled = [cell for cell in row.cells if cell]
    if len(filled) == 1 and not is_number(filled[0]) and (width > 2 or row.cells[0]):
        # A class whose features are all missing comes back below.
        return len(row.cells) != width or not any(filled[0] in r.cells for r in below[1:])
    if all(map(is_number, filled)) or len(filled) >= width:
        return False
    # Above a header, anything short is a title. Without one, only words of another shape are.
    for i, (_, cells) in enumerate(below[:10]):
        rest = below[i + 1 :] if LABELS.intersection(map(str.lower, cells)) else below[-50:]
        if len(cells) == width and is_header(cells, rest):
            return True
    wordy = 2 * sum(map(is_number, filled)) < len(filled)
    return wordy and len(row.cells) not in (width, width - 1)


def _is_far_from(cell: str, column: Sequence[str]) -> bool:
    """Whether a number lies outside a column's range, by more than a sorted column's steps."""
    rest = [float(c.replace(",", ".")) for c in column if is_number(c)]
    if not is_number(cell) or len(set(rest)) < 2:
        return False
    own, step = float(cell.replace(",", ".")), (max(rest) - min(rest)) / len(rest)
    return not min(rest) - 3 * step <= own <= max(rest) + 3 * step


def is_header(cells: list[str], rows: list[Row]) -> bool:
    if not (sample := [row.cells for row in rows[:200] if len(row.cells) == len(cells)]):
        return False
    # pandas numbers the columns that have no names.
    counting = [cell for cell in cells if cell.isdecimal()]
    enough = len(counting) >= max(3 if cells[0] else 2, len(cells) - 2)
    if enough and counting == [str(i) for i in range(len(counting))]:
        return True
    over_numbers, repeats, years, far, named, classes = [], [], [], [], False, False
    for cell, column in zip(cells, zip(*sample, strict=True), strict=True):
        named |= cell.lower() in LABELS and cell not in column
        if looks_numeric(cell):
            years.append(_YEAR.fullmatch(cell) and not all(map(_YEAR.fullmatch, column)))
            far.append(_is_far_from(cell, column))
        if 2 * sum(map(looks_numeric, column)) > sum(not MISSING.fullmatch(c) for c in column):
            over_numbers.append(not looks_numeric(cell) and not MISSING.fullmatch(cell))
        elif cell:
            repeats.append(column.count(cell))
            classes |= 2 * len(set(column)) <= len(column)
    # Numbers in order are names beside a word such as "label", or as years over other numbers.
    numbers = [float(cell.replace(",", ".")) for cell in cells if is_number(cell)]
    ordered = sorted(numbers) in (numbers, numbers[::-1])
    # So are numbers far from those below them, as wavelengths are, beside a word over classes.
    even = len(numbers) > 2 and len({round(b - a, 9) for a, b in pairwise(numbers)}) == 1
    apart = classes and len(set(numbers)) == len(numbers) > 2 and (any if even else all)(far)
    if ordered and not any(repeats) and (named or apart or (len(years) > 1 and all(years))):
        return True
    # A word that comes back below is a class, and one word among numbers is a flaw in the data.
    if over_numbers:
        return max(repeats, default=0) < 2 and 2 * sum(over_numbers) >= len(over_numbers)
    return not any(repeats)

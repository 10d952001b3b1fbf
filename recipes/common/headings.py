"""Telling a table's title and header from its data."""

import re

from torchdec._text import Row, is_number

MISSING = re.compile(r"|-|\?|n/?a|nan|null|none|[-+]?inf(inity)?|#[A-Z/0]+[A!?]", re.IGNORECASE)
# Digits in groups of three, with the mark between the groups.
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[,. '’])\d{3}((?P=mark)\d{3})*(?P<rest>[.,]\d*)?")


def looks_numeric(cell: str) -> bool:
    return is_number(cell) or GROUPED.fullmatch(cell) is not None


def is_title(row: Row, below: list[Row], width: int) -> bool:
    filled = [cell for cell in row.cells if cell]
    if len(filled) == 1 and not is_number(filled[0]) and (width > 2 or row.cells[0]):
        return True
    if all(map(is_number, filled)) or len(filled) >= width:
        return False
    # Above a header, anything short is a title. Without one, only words of another shape are.
    if any(len(r.cells) == width and is_header(r.cells, below[-50:]) for r in below[:10]):
        return True
    wordy = 2 * sum(map(is_number, filled)) < len(filled)
    return wordy and len(row.cells) not in (width, width - 1)


def is_header(cells: list[str], rows: list[Row]) -> bool:
    if not (sample := [row.cells for row in rows[:200] if len(row.cells) == len(cells)]):
        return False
    # pandas numbers the columns that have no names.
    counting = [cell for cell in cells if cell.isdecimal()]
    enough = len(counting) >= max(3 if cells[0] else 2, len(cells) - 2)
    if enough and counting == [str(i) for i in range(len(counting))]:
        return True
    over_numbers, repeats = [], []
    for cell, column in zip(cells, zip(*sample, strict=True), strict=True):
        if 2 * sum(map(looks_numeric, column)) > len(column):
            over_numbers.append(not looks_numeric(cell) and not MISSING.fullmatch(cell))
        else:
            repeats.append(column.count(cell))
    # A word that comes back below is a class, and one word among numbers is a flaw in the data.
    if over_numbers:
        return max(repeats, default=0) < 2 and 2 * sum(over_numbers) >= len(over_numbers)
    return not any(repeats)

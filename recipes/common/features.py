"""Which columns of a table are the label and the features, and which are left out."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from common.headings import LABELS, MISSING, holds_numbers, looks_numeric
from common.schema import MAX_NUMBERS, Raw, Schema
from common.table import Table
from torchdec._text import check_spellings, is_number

MAX_CATEGORIES = 100
# A reason to leave a column out, and the words that put one of its cells into another reason.
COUNTS_ROWS, EXAMPLE = "it numbers the rows", ", such as "
_IDS, _TOTALS = {"", "unnamed: 0", "id", "index"}, {"total", "sum"}
_COUNTER = re.compile(r"(.*[ _.])?(no|nr|num|number|row|idx|rownames)\.?|.*id", re.IGNORECASE)
# A number with a sign of currency or a unit.
_AMOUNT = re.compile(r"[-+(]?[$€£]?\s?(?P<number>\d([\d.,' ]*\d)?)\D{0,8}")

_DATE = re.compile(
    r"\d{1,4}([-/. ])(\d{1,2}|[A-Za-z]{3,9})\1\d{2,4}|[A-Za-z]{3,9}\.? \d{1,2}, \d{4}"
)
_DATED = re.compile("date|day|time|datum", re.IGNORECASE)


class Layout(NamedTuple):
    """The place of each column but the label's, the places of ids, and the labels."""

    columns: dict[str, int]
    ids: list[int]
    labels: list[str]


def read(table: Table, label: str | None, schema: Schema) -> Raw:
    columns, ids, labels = layout = lay_out(table, label, schema)
    if schema.names:
        columns = _match(table, columns, ids, schema)
    elif reasons := choose(table, layout, schema):
        schema.notes.append(f"{table.path}: {left_out_note(reasons, columns)}")
        if not schema.columns:
            raise ValueError(f"{schema.notes[-1]} So no feature is left.")
    return Raw(encode(table, columns, schema), labels)


def read_unlabelled(table: Table, schema: Schema) -> np.ndarray:
    """The features of a saved model. Any other columns are ignored."""
    table.respell(schema.columns)
    columns = _by_name(table, list(range(len(table.names))))
    if schema.is_positional and not (table.named and schema.columns.keys() <= columns.keys()):
        names = sorted(schema.names, key=int)
        if len(columns) == len(names):
            columns = dict(zip(names, columns.values(), strict=True))
        elif len(columns) == len(names) + 1 >= int(names[-1]):  # with the label's
            columns = {name: int(name) - 1 for name in names}
        else:
            raise ValueError(
                f"{table.path} has {len(columns)} columns. The model's have no names, so it needs "
                f"the same {len(names)} in the same order, with or without the label."
            )
    elif missing := [name for name in schema.columns if name not in columns]:
        has = f"It has: {', '.join(table.names[:30])}." if table.named else "It has no header."
        raise ValueError(
            f"{table.path} lacks the model's column {', '.join(map(repr, missing[:30]))}. {has}"
        )
    _check_totals(table, list(columns.values()))
    x = encode(table, columns, schema)
    if np.isnan(x[0]).any() and not np.nan_to_num(x[0]).any():
        cells = {table.words(columns[name])[0] for name in schema.columns}
        if "-" in cells and all(map(MISSING.fullmatch, cells)):
            raise table.error(0, "this may be a row of units. Remove it, or write NA for '-'")
    return x


def label_name(table: Table, label: str | None) -> str:
    """The name of the column that `--label` or its absence stands for."""
    return _places(table, label, Schema())[3]


def lay_out(table: Table, label: str | None, schema: Schema) -> Layout:
    places, ids, target, name = _places(table, label, schema)
    schema.label = schema.label or name
    labels = _labels(table, target, schema.notes)
    _check_totals(table, places)
    return Layout(_by_name(table, [i for i in places if i != target]), ids, labels)


def left_out_note(reasons: dict[str, str], places: dict[str, int] | None = None) -> str:
    nameless = places[""] + 1 if places and "" in places else "''"
    parts = (f"column {name or nameless}, since {reason}" for name, reason in reasons.items())
    return f"left out {'; '.join(parts)}."


def _places(
    table: Table, label: str | None, schema: Schema
) -> tuple[list[int], list[int], int, str]:
    """Those of the columns, of the ids and of the label; and the label's name."""
    # In a test file as wide as the training file, an empty column is a feature that is missing.
    alike = len(table.names) == len(schema.names) + 1
    places = [i for i in range(len(table.names)) if alike or not _is_margin(table, i)]
    ids = [i for i in places if table.names[i].lower() in _IDS and _is_unique(table, i)]
    if len(places) - len(ids) < 2:
        raise ValueError(f"{table.path} needs a column of features beside the label and the ids.")
    target = _find_label(table, [i for i in places if i not in ids], label)
    return places, ids, target, table.names[target] or str(target + 1)


def _by_name(table: Table, places: list[int]) -> dict[str, int]:
    seen, columns = Counter(), {}
    for i in places:
        seen[name := table.names[i]] += 1
        columns[name if seen[name] == 1 else f"{name} ({seen[name]})"] = i
    return columns


def _check_totals(table: Table, places: list[int]) -> None:
    for cells in (table.words(i) for i in places if i not in table.parsed):
        if cells[-1].lower() in _TOTALS and cells.count(cells[-1]) == 1:
            raise table.error(-1, f"{cells[-1]!r} may be a total, and no example")


def choose(table: Table, layout: Layout, schema: Schema) -> dict[str, str]:
    """Settle which of the training file's columns are features, and say why the others are not."""
    schema.names, reasons = list(layout.columns), {}
    for name, i in layout.columns.items():
        counter = (name == schema.names[0] and name.isdecimal()) or _COUNTER.fullmatch(name)
        if i in layout.ids or (counter and _gives_away(table, i, layout.labels)):
            reasons[name] = COUNTS_ROWS
        elif i in table.parsed or holds_numbers(table.words(i)):
            schema.columns[name] = None
            if _holds_serial_dates(table, i):
                schema.notes.append(
                    f"{table.path}: took column {name} as numbers, though it may be a "
                    "spreadsheet's dates, which count days."
                )
        elif reason := unlike_categories(_categories(table, i), len(table.lines)):
            reasons[name] = reason
        else:
            schema.columns[name] = words = sorted(set(table.words(i)))
            if 2 * sum(bool(_DATE.match(word)) for word in words) > len(words):
                schema.notes.append(
                    f"{table.path}: column {name} holds dates, and gives a feature for each of "
                    f"its {len(words)}. Drop it, or make it a number."
                )
            try:
                _check_spellings(table, table.words(i))
            except ValueError as doubt:
                schema.notes.append(f"{doubt} They count as two words.")
    return reasons


def _find_label(table: Table, places: list[int], name: str | None) -> int:
    """The column of that name or number, by default the last."""
    names = [table.names[i].casefold() for i in places]
    if name is None:
        if names[-1] not in {*LABELS, "y"} and (found := LABELS.intersection(names)):
            raise ValueError(
                f"{table.path}, line {table.lines[0] - 1}: the label may be the column "
                f"{min(found)!r}, or the last one. Name it with --label."
            )
        return places[-1]
    if names.count(name.casefold()) == 1:
        return places[names.index(name.casefold())]
    if name.isdecimal() and int(name) - 1 in places:
        return int(name) - 1
    known = ", ".join(table.names[i] for i in places[:30])
    raise ValueError(f"{table.path} has no single column {name!r}. It has: {known}.")


def _labels(table: Table, column: int, notes: list[str]) -> list[str]:
    counts = Counter(cells := table.words(column))
    for word in counts:
        if MISSING.fullmatch(word):
            if word[:1] in "#":  # nothing, or a spreadsheet's error
                raise table.error(cells.index(word), "the label is missing")
            notes.append(f"{table.path}: the label {word!r} counts as a class.")
        if re.fullmatch(r"\d+:[-+.\d]+", word):
            raise table.error(
                cells.index(word), "this looks like LIBSVM, whose labels must be numbers"
            )
    numeric = holds_numbers(cells)
    for end in (0, -1) if sum(count == 1 for count in counts.values()) <= 2 else ():
        word = cells[end]
        if counts[word] == 1 and (word == "-" or not MISSING.fullmatch(word)):
            if not is_number(word) if numeric else word.lower() in {*LABELS, "y"}:
                raise table.error(end, f"{word!r} may be a heading or a total, and no class")
            if end == 0 and not table.named and len(cells) > 10:
                notes.append(
                    str(table.error(0, f"read as data, though only it has the class {word!r}"))
                )
    _check_spellings(table, cells)
    return cells


def _holds_serial_dates(table: Table, column: int) -> bool:
    """Between 1970 and 2050 under a name for a date; or under any name, within a few years."""
    if (values := table.parsed.get(column)) is None or np.isnan(values).all():
        return False
    first, last = np.nanmin(values), np.nanmax(values)
    recent = 36526 <= first < last <= min(first + 3653, 51136) and not np.nansum(values % 1)
    return bool(recent or (_DATED.search(table.names[column]) and 25569 <= first <= last < 54789))


def _categories(table: Table, column: int) -> list[str]:
    """A column's different words. To leave out amounts would be a loss, so they are an error."""
    words = sorted(set(cells := table.words(column)))
    amounts = [w for w in words if (m := _AMOUNT.fullmatch(w)) and looks_numeric(m["number"])]
    if len(amounts) > max(_many(len(cells)), len(words) // 2):
        raise table.error(
            cells.index(example := min(amounts, key=looks_numeric)),
            f"column {table.names[column]} has {len(words)} different texts, such as "
            f"{example!r}. Make them plain numbers, or drop the column",
        )
    return words


def unlike_categories(words: list[str], rows: int) -> str | None:
    """Why a column with these different words is left out, if it is."""
    if len(words) == 1 and MISSING.fullmatch(words[0]):
        return "it has no values"
    dates = sum(word[:1].isdigit() for word in words) > _many(rows) and 2 * len(words) > rows
    if dates or len(words) > MAX_CATEGORIES or len(words) == rows >= 10:
        return f"it has {len(words):,} different texts{EXAMPLE}{words[-1][:30]!r}"
    return None


def _many(rows: int) -> int:
    return min(12, rows // 2)


def _check_spellings(table: Table, cells: list[str]) -> None:
    firsts = dict(zip(cells[::-1], table.lines[::-1], strict=True))
    check_spellings(sorted((line, word) for word, line in firsts.items()), table.path)


def _gives_away(table: Table, column: int, labels: list[str]) -> bool:
    """Whether the column numbers the rows, and the classes come in runs when sorted by it."""
    values = table.parsed.get(column)
    if values is None or len(values) < 4 or (values != values.round()).any():
        return False
    # A long file may have been shuffled since, or have lost some rows.
    long = len(values) >= max(20, 0.8 * np.ptp(values)) and _is_unique(table, column)
    if not (long or (np.diff(values) == 1).all()):
        return False
    codes, classes = pd.factorize(np.array(labels, object)[values.argsort()])
    by_chance = len(codes) * (1 - np.square(np.bincount(codes) / len(codes)).sum())
    return np.count_nonzero(np.diff(codes)) <= max(len(classes) - 1, by_chance / 3)


def _match(table: Table, columns: dict[str, int], ids: list[int], schema: Schema) -> dict[str, int]:
    """A test file's columns, under the training file's names. Those left out may be absent."""
    if not table.named:
        for names in (schema.names, schema.columns):
            if len(names) == len(columns):
                return dict(zip(names, columns.values(), strict=True))
    elif {*schema.columns} <= {*columns} and all(
        n in schema.names or i in ids for n, i in columns.items()
    ):
        return columns
    raise ValueError(f"{table.path} has the columns {list(columns)}, not {list(schema.columns)}.")


def encode(table: Table, columns: dict[str, int], schema: Schema) -> np.ndarray:
    """The columns as numbers, with NaN for missing ones. One of words gives a 0 or 1 for each."""
    if len(table.lines) * sum(len(words or "1") for words in schema.columns.values()) > MAX_NUMBERS:
        raise ValueError(f"{table.path} gives more than the limit of {MAX_NUMBERS:,} numbers.")
    parts, gaps, empty, new = [], Counter(), Counter(), Counter()
    for name, words in schema.columns.items():
        if words:
            codes = pd.Index(words).get_indexer(cells := table.words(columns[name]))
            parts.append(np.arange(len(words))[:, None] == codes)
            empty[name], new[name] = cells.count("") * ("" in words), np.sum(codes < 0)
        else:
            parts.append(table.numbers(columns[name]))
            gaps[name] = np.isnan(parts[-1]).sum()
    for counts, what in (
        (+gaps, "filled in missing numbers with the training examples' mean"),
        (+empty, "filled in empty cells with a word of their own"),
        (+new, "ignored words that the training file lacks"),
    ):
        if counts:
            where = [f"{count:,} in column {name}" for name, count in counts.most_common(10)]
            schema.notes.append(
                f"{table.path}: {what}: {', '.join(where + ['…'] * (len(counts) > 10))}."
            )
    return np.vstack(parts, dtype=np.float64).T


def _is_margin(table: Table, column: int) -> bool:
    nameless = not table.names[column].strip("0123456789")
    return nameless and column not in table.parsed and not any(table.words(column))


def _is_unique(table: Table, column: int) -> bool:
    values = table.parsed[column] if column in table.parsed else table.words(column)
    return pd.Index(values).is_unique

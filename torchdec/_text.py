"""Text files as people save them: compressed or not, in any usual encoding, with any separator."""

import bz2
import codecs
import csv
import gzip
import lzma
import re
import unicodedata
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# In the order of preference. A space stands for any run of blanks.
_SEPARATORS = "\t;,| "
_COMMENT = ("#", "%", "//")
# Spreadsheets' errors and colours, whose rows must not vanish.
_HASHED_VALUE = re.compile(r"#(N/A|[A-Z/0]+[!?]|[\da-fA-F]{6}\b)")
_EXCEL_HINT = re.compile(r'"?sep=.?"?\s*')
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
# Look-alikes that word processors and spreadsheets put in.
_PLAIN = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_bytes(path: Path, limit: int) -> bytes:
    """A file's content, decompressed if need be."""
    try:
        with _open(path) as file:
            data = b"" if path.stat().st_size > limit else file.read(limit + 1)
    except (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"cannot read {path}: {getattr(error, 'strerror', 0) or error}.") from None
    if max(len(data), path.stat().st_size) > limit:
        raise ValueError(f"{path} holds more than the limit of {limit >> 20} MB.")
    return data


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
            if len(names) != 1:
                raise ValueError(f"{path} is an archive or a spreadsheet. Give a single text file.")
            return archive.open(names[0])
    opener = next((_OPENERS[magic] for magic in _OPENERS if start.startswith(magic)), open)
    return opener(path, "rb")


def decode(
    data: bytes,
    path: Path,
    code_page: Callable[[], str] = lambda: "cp1252",
    advice: str = "Save the file as UTF-8.",
) -> str:
    """Plain text. What is not Unicode is taken as `code_page()`, by default Windows' western."""
    encoding = next((_MARKS[mark] for mark in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 3 * data[:999].count(0) > len(data[:999]):
        little = data[1::2][:500].count(0) > data[::2][:500].count(0)
        encoding = "utf-16-le" if little else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8" or not data.decode("utf-8", "ignore").isascii():
            line = data[: error.start].decode(encoding, "ignore").count("\n") + 1
            raise ValueError(
                f"{path}, line {line}: the encoding is unknown or mixed. {advice}"
            ) from None
        # Every byte keeps a character of its own, so that different words stay different.
        text = data.decode(code_page(), "backslashreplace")
    return plain(text, path)


def plain(text: str, path: Path) -> str:
    """One spelling for line ends, blanks, minus signs and accents."""
    if "\0" in text:
        raise ValueError(f"{path} is not a text file.")
    text = text if text.isascii() else unicodedata.normalize("NFC", text.translate(_PLAIN))
    if not text or text.isspace():
        raise ValueError(f"{path} is empty.")
    return (text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text).rstrip("\x1a")


def is_number(cell: str) -> bool:
    """Whether it is a number, with a decimal point or a decimal comma."""
    return _NUMBER.fullmatch(cell) is not None


def is_comment(line: str) -> bool:
    start = line.lstrip(' \t"')
    return start.startswith(_COMMENT) and not _HASHED_VALUE.match(start)


def check_spellings(words: Iterable[tuple[int, str]], path: Path) -> None:
    """Raise if two names, given with their lines, may be one name typed in two ways."""
    first: dict[str, str] = {}
    for line, word in words:
        key = unicodedata.normalize("NFKC", word).casefold().rstrip(".")
        # Single letters, such as a and A, may well differ on purpose.
        if len(key) > 1 and not is_number(word) and first.setdefault(key, word) != word:
            raise ValueError(
                f"{path}, line {line}: {word!r} may be the same as {first[key]!r}. Spell them "
                "alike, or clearly apart."
            )


def split_table(text: str, path: Path) -> list[Row]:
    """The rows that are neither blank nor comments, without empty columns at the end."""
    lines = ["" if is_remark(line) else line for line in text.split("\n")]
    rows = list(split_rows(lines, find_separator(lines, path), path))
    if rows and "\n" in rows[-1].cells[-1] and "".join(lines[rows[-1].line - 1 :]).count('"') % 2:
        raise ValueError(f"{path}, line {rows[-1].line}: a quote is never closed.")
    return trim(rows, path)


def is_remark(line: str) -> bool:
    """A comment, or the line that tells Excel the separator."""
    return is_comment(line) or _EXCEL_HINT.fullmatch(line) is not None


def find_separator(lines: list[str], path: Path) -> str:
    filled = [line for line in lines if line.strip()]
    sample = filled[:: max(1, len(filled) // 200)]
    return max(_SEPARATORS, key=lambda separator: _plausibility(sample, separator, path))


def trim(rows: list[Row], path: Path) -> list[Row]:
    """The rows without empty columns at the end."""
    if not rows:
        raise ValueError(f"{path} has nothing but comments and blank rows.")
    width = max(max(i for i, cell in enumerate(row.cells) if cell) for row in rows) + 1
    return [Row(line, cells[:width]) for line, cells in rows]


def split_rows(lines: Iterable[str], separator: str, path: Path) -> Iterator[Row]:
    """The rows that are not blank."""
    blanks = separator == " "
    ended = ((" ".join(line.split()) if blanks else line) + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}.") from None


def _plausibility(lines: list[str], separator: str, path: Path) -> float:
    """High if the rows have one width, and cells that look like no further split was missed."""
    try:
        rows = [row.cells for row in split_rows(lines, separator, path)]
    except ValueError:
        return 0.0
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    if not widths:
        return 0.0
    cells = [cell for row in rows for cell in row]
    whole = sum(
        is_number(cell) or not re.search(r"[\t;,|]|\d [-+]?\d|^\d+ \w$", cell) for cell in cells
    )
    return round(max(widths.values()) / len(rows) + whole / len(cells), 2)

"""A file's bytes as text, in the encoding that is given, evident or guessed."""

import re
from pathlib import Path

from charset_normalizer import from_bytes

from common.schema import Schema
from torchdec import _text

# Windows' code pages for other scripts than the Latin. The first wins a tie.
_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]


def decode(data: bytes, path: Path, encoding: str | None, schema: Schema) -> str:
    def guess() -> str:
        words = re.findall(rb"[A-Za-z\x80-\xff]{2,}|[\x80-\xff]", data[: 10**6])
        words = [word for word in words if not word.isascii()][:1000]
        schema.code_page = schema.code_page or _code_page(b" ".join(words))
        example = max(words, key=len, default=b"").decode(schema.code_page, "replace")
        schema.notes.append(
            f"{path} is not UTF-8, and was read as {schema.code_page}, which gives {example!r}. "
            "If that is wrong, use --encoding."
        )
        return schema.code_page

    # Other encodings next to never pass for UTF-8, so one file of the two may be in that.
    if encoding is None or (not data.isascii() and data.decode(errors="ignore").encode() == data):
        return _text.decode(data, path, guess, advice="Save it as UTF-8, or use --encoding.")
    try:
        return _text.plain(data.decode(encoding), path)
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}. Try one such as cp1251.") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(
            f"{path}, line {line}: this is not {encoding}. Check --encoding."
        ) from None


def _code_page(words: bytes) -> str:
    """Western words have plain letters between their accents. Other scripts have none."""
    runs = re.findall(rb"[\x80-\xff]+", words)
    if 2 * sum(len(run) for run in runs if len(set(run)) > 2) <= sum(map(len, runs)):
        return "cp1252"
    best = from_bytes(words, cp_isolation=_SCRIPTS).best()
    return best.encoding if best else "cp1252"

"""Decode and split text as editors save it, and write files whole or not at all."""

import csv
import io
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from charset_normalizer import from_bytes

from carpm.base.errors import CarpmError, warn

_FORMULA = re.compile(r"'*\s*[=+@\t\r-]")
# Among all the code pages, a short file's could be almost any.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, with newlines made plain and no byte-order mark."""
    raw = path.read_bytes()
    if encoding is None and (found := from_bytes(raw, cp_isolation=_ENCODINGS, threshold=1).best()) is not None:
        encoding = found.encoding
        if encoding == "cp1252":
            warn(f"{path.name} is not UTF-8, so it was read as Windows-1252. If names look wrong, give its encoding.")
    try:
        text = raw.decode(encoding or "utf-8").rstrip("\x1a\0")  # old DOS programs mark or pad the end
    except (UnicodeError, LookupError) as error:
        mend = "Save it as UTF-8, or give its encoding."
        raise CarpmError(f"{path.name} cannot be read as text ({error}). {mend}") from None
    if "\0" in text:
        raise CarpmError(f"{path.name} is not a text file. Check the path, or save it as UTF-8 text.")
    return re.sub("\r?\r\n|\r", "\n", text.lstrip("\ufeff"))


def split_text(text: str) -> tuple[list[tuple[int, list[str]]], str]:
    """Each record's first line number and its cells; and the delimiter, which Excel's `sep=` line may give."""
    import clevercsv  # slow to import

    if declared := re.match(r'"?sep=(.)"?[^\S\n]*\n', text):
        text, delimiter = "\n" + text[declared.end() :], declared[1]
    else:
        sample = re.sub('"[^"]*"', "x", text[:20_000])  # what is quoted holds no delimiter
        delimiter = getattr(clevercsv.Detector().detect(sample, list("\t;|, ")), "delimiter", "") or " "
    text = re.sub(r"(?m)^ +| +$", "", text) if delimiter == " " else text
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    limit = csv.field_size_limit(2**31 - 1)  # a cell may hold a polygon
    try:
        records = [(reader.line_num, cells) for cells in reader]
    finally:
        csv.field_size_limit(limit)
    return [(end + 1, cells) for (end, _), (_, cells) in zip([(0, []), *records], records)], delimiter


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that takes the place of `path` if the block succeeds."""
    scratch = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield scratch
        os.replace(scratch, path)
    except OSError as error:
        raise CarpmError(f"Cannot write {str(path)!r}: {error.strerror}. Choose another place.") from None
    finally:
        scratch.unlink(missing_ok=True)


def as_text(cell: str) -> str:
    """The cell with a leading apostrophe, if a spreadsheet would run it as a formula."""
    return "'" + cell if _FORMULA.match(cell) and not re.fullmatch(r"-[0-9.]+", cell) else cell


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell

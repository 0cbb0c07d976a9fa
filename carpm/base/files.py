"""Decode text as editors save it, and write files whole or not at all."""

import codecs
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from carpm.base.errors import CarpmError, warn
from carpm.base.limits import check_file

_FORMULA = re.compile(r"'*\s*[=+@\t\r-]")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, with newlines made plain and no byte-order mark."""
    check_file(path)
    raw = path.read_bytes()
    try:
        text = raw.decode(encoding) if encoding else _decoded(raw, path.name)
    except (UnicodeError, LookupError) as error:
        raise CarpmError(f"{path.name} cannot be read as text ({error}). Save it as UTF-8.") from None
    text = text.rstrip("\x1a\0")  # old DOS programs mark or pad the end
    if "\0" in text:
        raise CarpmError(f"{path.name} is not a text file. Check the path, or save it as UTF-8 text.")
    return text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decoded(raw: bytes, name: str) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return raw.decode(encoding)
    head = raw[:2000]
    if head.count(0) > len(head) / 4:
        return raw.decode("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be")
    # Only the bytes that are not UTF-8 are taken from the code page, so a stray one spoils nothing else.
    text = raw.decode("utf-8", "surrogateescape")
    text, strays = re.subn("[\udc80-\udcff]", lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "replace"), text)
    if strays and "\0" not in text:
        warn(f"{name} is not all UTF-8, so it was read as Windows-1252. If names look wrong, give its encoding.")
    return text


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

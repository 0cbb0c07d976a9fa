"""Turn a grid of cells, as people type them, into a frame."""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from carpm.base import CarpmError, listing, warn

Row = tuple[int, list[Any]]  # a line's number, and its cells

MISSING = {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "null", "none", "nil", "missing", "(null)"}
MISSING |= {"\\n", ".", "..", "...", "-", "--", "–", "—", "?", "#div/0!", "#value!", "#null!", "#num!"}
_GROUPS = "[ '\u00a0\u202f\u2019]"
_WHOLE = {mark: rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:\{other}|{_GROUPS})\d{{3}})+)" for mark, other in (".,", ",.")}
# A number, for each decimal mark.
_NUMBER = {
    mark: rf"[-+]?(?:{whole}(?:\{mark}\d*)?|\{mark}\d+)(?:[eE][-+]?\d+)?|-?(?i:inf|infinity)"
    for mark, whole in _WHOLE.items()
}


def frame_of(
    rows: list[Row], name: str, as_text: Collection[str], decimal: str | None, likely: str | None
) -> pd.DataFrame:
    """`likely` is the decimal mark to assume where no number settles it; None leaves such numbers as text."""
    rows = [(number, cells) for number, cells in rows if any(not _is_blank(cell) for cell in cells)]
    start = _header_row(rows, name)
    header = ["" if _is_blank(cell) else _trimmed(str(cell)) for cell in rows[start][1]]
    body = _body(rows[start + 1 :], header, name)
    frame = pd.DataFrame([cells[: len(header)] for _, cells in body], columns=range(len(header)), dtype=object)
    frame = frame.rename(columns={j: title or f"column_{j + 1}" for j, title in enumerate(header)})
    named = [title for title in header if title]
    if len(set(named)) < len(named):
        twice = [title for title, count in Counter(named).items() if count > 1]
        raise CarpmError(f"{name} has the columns {listing(twice)} twice. Rename one of each.")
    return typed(frame, as_text, decimal, likely)


def typed(frame: pd.DataFrame, as_text: Collection[str], decimal: str | None, likely: str | None) -> pd.DataFrame:
    """Trim the text, mark what is missing, and make numbers of the columns that hold nothing else."""
    candidates = [name for name in frame.columns if frame[name].dtype.name in ("object", "str", "string")]
    textual = [name for name in candidates if not frame[name].map(_is_nested).any()]
    cells = {column: [_cleaned(cell, MISSING) for cell in frame[column]] for column in textual if column not in as_text}
    marks = {column: _possible_marks(own) for column, own in cells.items()}
    settled = {mark for mark in ".," if mark in marks.values()}
    frame = frame.copy()
    for column in textual:
        mark = _chosen_mark(marks.get(column, ""), decimal, settled, likely)
        if mark:
            frame[column] = _numbers(cells[column], mark)
        else:  # an id may well be "NA", and a category "none"
            absent = {""} if column in as_text else MISSING - {"none", "nil"}
            frame[column] = pd.Series([_cleaned(cell, absent) for cell in frame[column]], frame.index, dtype=object)
    return frame


def _possible_marks(cells: list[Any]) -> str:
    """The decimal marks under which all the cells are numbers; "whole" if it makes no difference.

    With both, the mark that occurs comes first. Digits with a leading zero are a code, not a number.
    """
    words = pd.Series([cell.replace("−", "-") for cell in set(cells) if isinstance(cell, str)], dtype=object)
    fitting = "".join(mark for mark in ".," if words.str.fullmatch(_NUMBER[mark]).all())
    if len(fitting) < 2:
        return fitting
    if words.str.contains("[.,]").any():
        return ",." if words.str.contains(",").any() else ".,"
    return "" if words.str.fullmatch("0[0-9]+").any() else "whole"


def _chosen_mark(possible: str, decimal: str | None, settled: set[str], likely: str | None) -> str | None:
    if possible == "whole":
        return "."
    if decimal is not None:
        return decimal if decimal in possible else None
    if len(possible) < 2:
        return possible or None
    # "1,234" could be either: only the file's other numbers, or the user, can say.
    if len(settled) == 1:
        return next(iter(settled))
    return likely if likely == possible[0] else None


def _numbers(cells: list[Any], mark: str) -> Any:
    plain = str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(_GROUPS[1:-1] + ".,".replace(mark, "")))
    try:
        texts = (cell.translate(plain) if isinstance(cell, str) else cell for cell in cells)
        values = np.array([np.nan if text is None else float(text) for text in texts])
    except TypeError:  # dates
        return np.array(cells, dtype=object)
    return values.astype("int64") if (np.abs(values) < 2**53).all() and (values == np.round(values)).all() else values


def _cleaned(cell: Any, absent: set[str]) -> Any:
    if not isinstance(cell, str):
        return None if pd.isna(cell) else cell
    cell = _trimmed(cell)
    if not cell.isascii() and re.fullmatch("[０-９．，－]+", cell):
        cell = normalize("NFKC", cell)
    if cell.startswith('="') and cell.endswith('"'):  # how exports keep a spreadsheet from dropping zeros
        cell = cell[2:-1]
    return None if cell.lower() in absent else cell


def _trimmed(text: str) -> str:
    text = text.strip().strip("\ufeff\u200b")
    return text if text.isascii() else normalize("NFC", text)


def _is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _is_nested(cell: Any) -> bool:
    return isinstance(cell, list | dict | np.ndarray | bytes)


def _filled(cells: list[Any]) -> int:
    return sum(not _is_blank(cell) for cell in cells)


def _header_row(rows: list[Row], name: str) -> int:
    """The first row that is about as full as the table, which skips any title."""
    if len(rows) < 2:
        raise CarpmError(f"{name} has no rows of data under a header.")
    fullest = max(_filled(cells) for _, cells in rows[:50])
    usual = Counter(_filled(cells) for _, cells in rows[:200]).most_common(1)[0][0]
    needed = max(min(2, fullest), usual - 1 if usual > 3 else usual)
    for i, (_, cells) in enumerate(rows[:50]):
        unnamed_index = _is_blank(cells[0]) and _filled(cells) == usual - 1
        if (_filled(cells) >= needed or unnamed_index) and not re.match(r"\s*#\s", str(cells[0])):
            return i
    raise CarpmError(f"{name} has no header row in its first 50 lines.")


def _is_footer(cells: list[Any]) -> bool:
    first = str(cells[0] or "").strip().lower()
    return (_filled(cells) == 1 and " " in first) or first.rstrip(":") in ("total", "totals", "grand total", "sum")


def _body(rows: list[Row], header: list[str], name: str) -> list[Row]:
    while header and not header[-1] and all(_filled(cells[len(header) - 1 :]) == 0 for _, cells in rows):
        header.pop()  # a delimiter at the end of each line
    notes = []
    while rows and len(header) > 1 and _is_footer(rows[-1][1]):
        notes.append(rows.pop()[0])
    if notes:
        warn(f"The lines {listing(notes[::-1])} of {name} were taken for notes or totals under the table, and skipped.")
    rows = [row for row in rows if row[1][: len(header)] != header]  # a header repeated on each page
    for number, cells in rows:
        if len(cells) != len(header) and (len(cells) < len(header) or _filled(cells[len(header) :])):
            raise CarpmError(
                f"Line {number} of {name} has {len(cells)} fields, and the header has {len(header)}. Mend that line; "
                "a value that holds the delimiter needs quotes."
            )
    return rows

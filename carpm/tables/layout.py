"""Find the table in a grid of cells: its header, and its rows without the titles and notes round them."""

import re
from collections import Counter
from typing import Any

import pandas as pd

from carpm.base import CarpmError, listing, warn
from carpm.tables import markers
from carpm.tables.cells import trimmed
from carpm.tables.options import ReadOptions

Row = tuple[int, list[Any]]  # a line's number, and its cells

_PERIOD = re.compile(r"(\d\d[./]){0,2}(19|20)\d\d([-/ ]?(Q[1-4]|\d\d(\d\d|-\d\d)?))?")
_NOTE = re.compile(r"(data )?(sources?|(foot)?notes?|caveats?|copyright)\b.*:|©|-{3,}$", re.I)


def frame_of(rows: list[Row], name: str, options: ReadOptions, may_name_rows: bool = False) -> pd.DataFrame:
    """The cells as they are. If `may_name_rows`, the rows may have one more field than the header, as R writes them."""
    rows = [row for row in rows if not all(map(_is_blank, row[1]))]
    start = _header_row(rows, name)
    header, rows = list(rows[start][1]), _without_footer(rows[start + 1 :], _width(rows[start][1]), name)
    rows = [row for row in rows if row[1] != header]  # a header repeated on each page
    if not rows:
        raise CarpmError(f"{name} has no rows of data under a header.")
    if may_name_rows and _have_row_names(rows, len(header)):
        if all(cells[0] == str(i) for i, (_, cells) in enumerate(rows, 1)):
            rows = [(number, cells[1:]) for number, cells in rows]
        else:
            header.insert(0, "")
    while header and _is_blank(header[-1]) and all(_width(cells) < len(header) for _, cells in rows):
        header.pop()  # a delimiter at the end of each line
    _check_widths(rows, len(header), name)
    headers = [_titles(header)]
    headers[0][0] = re.sub(r"^#\s+", "", headers[0][0])  # as NumPy writes a header
    while len(headers) < 3 and len(rows) > 1 and _is_header(rows[0][1], [cells for _, cells in rows[1:200]]):
        number, cells = rows.pop(0)
        headers.append(_titles(cells[: len(header)]))
        warn(
            f"Line {number} of {name} was taken for a further header ({listing([t for t in headers[-1] if t], 3)}), "
            "and left out. The columns are named from the header that has the names you use, or else the first."
        )
    headers[0] = _under_merged_cells(headers)
    titles = max(headers, key=lambda titles: sum(options.names(title) for title in titles if title))
    frame = pd.DataFrame([cells[: len(header)] for _, cells in rows], dtype=object)
    return _named(frame, [title or first for title, first in zip(titles, headers[0])], name, options)


def _is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _is_number(cell: Any) -> bool:
    return markers.decorated(cell.strip()) is not None if isinstance(cell, str) else isinstance(cell, int | float)


def _filled(cells: list[Any]) -> list[Any]:
    return [cell for cell in cells if not _is_blank(cell)]


def _width(cells: list[Any]) -> int:
    """Up to the last cell that is filled."""
    width = len(cells)
    while width and _is_blank(cells[width - 1]):
        width -= 1
    return width


def _titles(cells: list[Any]) -> list[str]:
    return ["" if _is_blank(cell) else trimmed(str(cell)).replace("\u00a0", " ") for cell in cells]


def _header_row(rows: list[Row], name: str) -> int:
    """The first row that is about as full as the table, which skips any title."""
    if len(rows) < 2:
        raise CarpmError(f"{name} has no rows of data under a header.")
    counts = [len(_filled(cells)) for _, cells in rows[:200]]
    usual = Counter([count for count in counts if count > 1] or [1]).most_common(1)[0][0]
    needed = usual - 1 if usual > 3 else usual
    for i, (_, cells) in enumerate(rows[:50]):
        lacks_first = _is_blank(cells[0]) or (len(cells) == counts[i] > 1 and _are_numbered(rows[i + 1 : i + 3]))
        is_full = counts[i] >= needed or (lacks_first and counts[i] == usual - 1)
        if is_full and not re.match(r"\s*#\s", str(cells[0])) and not (counts[i] == 2 and _is_label(cells[0])):
            return _top_of_header(rows, i) if _is_data(cells, [below for _, below in rows[i + 1 : i + 50]]) else i
    raise CarpmError(f"{name} has no header row in its first 50 lines.")


def _is_label(cell: Any) -> bool:
    """Such as "Date :", which has its value beside it."""
    return str(cell).strip().endswith(":")


def _is_data(cells: list[Any], below: list[list[Any]]) -> bool:
    """Whether a row has numbers wherever the rows under it do, and not just years."""
    below = [row for row in below if len(row) == len(cells)]
    over_numbers = [cell for cell, column in zip(cells, zip(*below)) if all(map(_is_number, column))]
    return all(map(_is_number, over_numbers)) and not _are_periods(over_numbers)


def _are_periods(cells: list[Any]) -> bool:
    return all(_PERIOD.fullmatch(str(cell).strip()) for cell in cells)


def _top_of_header(rows: list[Row], first_data: int) -> int:
    """A header with gaps, as merged cells leave, is less full than the data."""
    top = first_data
    while top > max(first_data - 3, 0) and _filled(rows[top - 1][1][1:]) and not _is_label(rows[top - 1][1][0]):
        top -= 1
    return top


def _under_merged_cells(headers: list[list[str]]) -> list[str]:
    """The first header. Where one title spans several columns, each also gets its name from the second."""
    first, second = headers[0], headers[1] if len(headers) > 1 else []
    titles, spanning = list(first), ""
    for j, below in enumerate(second):
        is_spanned = not first[j] or (first[j + 1 : j + 2] == [""] and bool(second[j + 1]))
        spanning = first[j] or spanning
        if below and is_spanned:
            titles[j] = f"{spanning} {below}".strip()
    return titles


def _are_numbered(rows: list[Row]) -> bool:
    return all(any(map(_is_number, cells)) for _, cells in rows)


def _is_header(cells: list[Any], below: list[list[Any]]) -> bool:
    """Whether a row has words, or only periods, in the columns that hold numbers. One stray word is not enough."""
    columns = [(cell, _filled(list(column))) for cell, column in zip(cells, zip(*below))]
    lacks_key = any(_is_blank(cell) and len(column) == len(below) for cell, column in columns[:1])
    if lacks_key and _are_periods(_filled(cells)):
        return True
    over_numbers = [
        str(cell).strip()
        for cell, column in columns
        if not _is_blank(cell) and (_holds_numbers(column) or (_are_codes(column) and not _are_codes([cell])))
    ]
    words = {word for word in over_numbers if not markers.is_value(word)}
    return len(words) > (0 if lacks_key else 1) and not any(map(_is_number, cells))


def _holds_numbers(column: list[Any]) -> bool:
    return any(map(_is_number, column)) and all(markers.is_value(str(cell).strip()) for cell in column)


def _are_codes(column: list[Any]) -> bool:
    return bool(column) and all(re.search(r"\d", str(cell)) for cell in column)


def _without_footer(rows: list[Row], width: int, name: str) -> list[Row]:
    """The footer runs from the first note after the last whole row with a number."""
    start = len(rows)
    for i in reversed(range(len(rows)) if width > 1 else []):
        cells, filled = rows[i][1], _filled(rows[i][1])
        first, has_number = str(filled[0]).strip(), any(map(_is_number, filled))
        is_alone = len(filled) == 1 or (len(cells) < width and not has_number)
        if _NOTE.match(first) or (is_alone and (" " in first or first.endswith(":"))):
            start = i
        elif len(cells) >= width and len(filled) > 1 and (has_number or " " not in first):
            break
        elif len(cells) == 1 and not any(map(str.isdigit, first)):
            start = i
    if start < len(rows):
        _check_no_rows_hidden(rows[start:], name)
        top, end = rows[start][0], rows[-1][0]
        lines = f"Line {top} of {name} was" if top == end else f"Lines {top} to {end} of {name} were"
        warn(f"{lines} taken for notes under the table, and left out.")
    return rows[:start]


def _check_no_rows_hidden(footer: list[Row], name: str) -> None:
    """CDC WONDER leaves out small counts' rows by default, and says so only here."""
    for number, cells in footer:
        if found := re.search(r"Rows with (suppressed|zero) .* are hidden", " ".join(map(str, cells))):
            raise CarpmError(
                f"Line {number} of {name} says {found[0]!r}. Without those rows the rates would be too high. Export "
                "it again from CDC WONDER, with Show Zero Values and Show Suppressed Values both ticked."
            )


def _have_row_names(rows: list[Row], width: int) -> bool:
    is_wider = all(len(cells) == width + 1 for _, cells in rows) and any(_width(cells) > width for _, cells in rows)
    return is_wider and len({cells[0] for _, cells in rows}) == len(rows)


def _check_widths(rows: list[Row], width: int, name: str) -> None:
    for number, cells in rows:
        if len(cells) < width or (len(cells) > width and _width(cells) > width):
            is_cut = number == rows[-1][0] and len(cells) < width
            mend = "The file may be truncated." if is_cut else "A value that holds the delimiter needs quotes."
            raise CarpmError(
                f"Line {number} of {name} has {len(cells)} fields, and the header has {width}. Mend that line. {mend}"
            )


def _named(frame: pd.DataFrame, titles: list[str], name: str, options: ReadOptions) -> pd.DataFrame:
    """Columns that share a name and differ are all renamed, so that none is used by mistake."""
    places: dict[str, list[int]] = {}
    for j, title in enumerate(titles):
        places.setdefault(title or f"column_{j + 1}", []).append(j)
    names, renamed = {}, []
    for title, own in places.items():
        if all(frame[j].equals(frame[own[0]]) for j in own[1:]):
            names[own[0]] = title
        elif options.names(title):
            raise CarpmError(f"{name} has {len(own)} different columns called {title!r}. Rename all but one.")
        else:
            numbers = (k for k in range(1, len(titles) + 1) if f"{title}_{k}" not in places)
            names |= {j: f"{title}_{k}" for j, k in zip(own, numbers)}
            renamed += [names[j] for j in own if options.may_use(names[j])]
    if renamed:
        warn(f"Some columns of {name} share a name, and were numbered: {listing(renamed)}.")
    return frame[sorted(names)].rename(columns=names)

"""Find the table in a grid of cells: the rows of data, the header directly above them, and the notes round them."""

import re
from collections import Counter
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

import pandas as pd

from carpm.base import CarpmError, listing, warn
from carpm.tables.cells import trimmed
from carpm.tables.kinds import Cells, Columns, Kind, filled, is_label, is_period, kind_of, text_of
from carpm.tables.options import ReadOptions

Line = tuple[int, Cells]  # its number in the file, and its cells
_NO_ROWS = "{} has no rows of data under a header. If its delimiter was mistaken, begin it with a line such as sep=;"


class Row(NamedTuple):
    line: int
    cells: Cells
    count: int  # type: ignore[assignment]  # of the cells that are filled
    follows_gap: bool


def frame_of(lines: list[Line], name: str, options: ReadOptions, may_name_rows: bool = False) -> pd.DataFrame:
    """The cells as they are. If `may_name_rows`, the rows may have one more field than the header, as R writes them."""
    counts = [len(filled(cells)) for _, cells in lines]
    rows = [Row(*line, count, not before) for line, count, before in zip(lines, counts, [1, *counts]) if count]
    header, data, columns = _parts(rows, name, options)
    titles = [[trimmed(text_of(cell)).replace("\u00a0", " ") for cell in row.cells] for row in header]
    titles[0][0] = re.sub(r"^#\s+", "", titles[0][0])  # as NumPy writes a header
    width = max(map(len, titles))
    is_wider = all(len(row.cells) == width + 1 for row in data) and any(text_of(row.cells[-1]) for row in data)
    if may_name_rows and is_wider and len({row.cells[0] for row in data}) == len(data):
        if all(row.cells[0] == str(i) for i, row in enumerate(data, 1)):
            data = [row._replace(cells=row.cells[1:]) for row in data]
        else:
            titles, width = [["", *row] for row in titles], width + 1
    while not any(filled(cells[width - 1 : width]) for cells in (*titles, *(row.cells for row in data))):
        width -= 1  # a delimiter at the end of each line
    for row in data:
        if len(row.cells) < width or filled(row.cells[width:]):
            is_cut = row is data[-1] and len(row.cells) < width
            mend = "The file may be truncated." if is_cut else "A value that holds the delimiter needs quotes."
            raise CarpmError(
                f"Line {row.line} of {name} has {len(row.cells)} fields, and the header has {width}. Mend that line. "
                f"{mend} If it is a note, say where the table is with header= and skip_footer=."
            )
    names = _names([(row + [""] * width)[:width] for row in titles], columns.measures, options)
    return _named(pd.DataFrame([row.cells[:width] for row in data], dtype=object), names, name, options)


def _parts(rows: list[Row], name: str, options: ReadOptions) -> tuple[list[Row], list[Row], Columns]:
    """The header, the data and its columns."""
    header = [row for row in rows if row.line in options.header]
    if absent := sorted(set(options.header) - {row.line for row in header}):
        raise CarpmError(f"header= names line {absent[0]} of {name}, which is empty. Lines count from 1.")
    below = [row for row in rows if row.line > max(options.header, default=0)]
    body = [row for row in below if row.line <= rows[-1].line - (options.skip_footer or 0)]
    if len(header) + len(body) < 2 or not body:
        raise CarpmError(_NO_ROWS.format(name))
    columns = Columns([row.cells for row in body])
    if not header:
        body = _only_table(body, columns, name)
        header = _header(body, columns, name, is_first_line=body[0] is rows[0])
        above, is_numeric = rows[: rows.index(header[0])], columns.is_all_numbers(header[0].cells)
        if header[1:] or is_numeric or any(columns.is_data(row.cells) or columns.names_all(row.cells) for row in above):
            warn(f"In {name} the header was found on {_lines(header)}. If that is wrong, add one or give header=.")
        body, below = (part[part.index(header[-1]) + 1 :] for part in (body, below))
    elif options.skip_footer is None:
        body = body[: next((i for i in _breaks(body, columns, header) if i), None)]
    repeats = [row.cells for row in header]  # on each page
    units = list(takewhile(lambda row: columns.is_heading(row.cells) and columns.lacks_key(row.cells), body))
    data = [row for row in body[len(units) :] if row.cells not in repeats]
    titles, ids = [row for row in data if row.count == 1], [text_of(row.cells[0]) for row in data if row.count > 1]
    begins_with_title = titles[1:] and titles[0] is data[0] and text_of(data[0].cells[0]) not in ids
    if begins_with_title and 0 < 2 * len(set(ids)) <= len(ids):
        raise CarpmError(f"{name} repeats its areas under the titles on {_lines(titles)}. Make those a column.")
    if options.skip_footer is None:
        data = [row for row in data[: _end(data, columns)] if row.count > 1 or not _is_note(row, columns)]
        last = str(data[-1:]).lower()
        if doubtful := [row for row in takewhile(lambda row: row.count == 1, data[::-1]) if " " in str(row.cells[0])]:
            warn(f"{name} ends with no values on {_lines(doubtful)}. If those are notes, give skip_footer=.")
        elif data[1:] and [row for row in data[1:] if row.follows_gap] == data[-1:] and "total" not in last:
            mend = f"give skip_footer={rows[-1].line - data[-1].line + 1}; if it is data, one less"
            raise CarpmError(f"Line {data[-1].line} of {name} stands apart. If it is a note, {mend}.")
    if not data:
        raise CarpmError(_NO_ROWS.format(name))
    if not options.header and columns.has_lone_word([row.cells for row in data[:1000]]):
        warn(f"Line {data[0].line} of {name} has a word above numbers, and was kept. If it holds units, delete it.")
    kept = {row.line for row in data}
    if notes := [row for row in below if row.line not in kept and row.cells not in repeats]:
        _check_no_rows_hidden(notes, name)
        if options.skip_footer is None:
            warn(f"Left out of {name}, as notes under the table or in it: {_lines(notes)}. If not, give skip_footer=.")
    return header, data, columns


def _lines(rows: list[Row]) -> str:
    return f"line{'s' * (len(rows) > 1)} {listing([row.line for row in rows], 8)}"


def _breaks(rows: list[Row], columns: Columns, known: list[Row]) -> list[int]:
    """Where a heading begins another table: after a blank line or a title. A page's repeated header does not."""
    found = []
    for i, (above, row) in enumerate(pairwise(rows), 1):
        is_title = above.count == 1 or len(above.cells) < columns.width or (row.follows_gap and is_label(above.cells))
        if (row.follows_gap or is_title) and columns.is_heading(row.cells):
            is_repeat = any(row.cells == earlier.cells for earlier in (*known, *rows[: min(i, 50)]))
            is_sure = is_repeat or columns.is_surely_heading(row.cells)
            if (is_title and is_sure) or (row.follows_gap and not is_repeat):
                found.append(i)
    return found


def _records(rows: list[Row], columns: Columns, most: int) -> list[int]:
    """The places of the first rows that can only be data."""
    places = (i for i, row in enumerate(rows) if columns.is_data(row.cells) and not columns.is_heading(row.cells))
    return list(islice(places, most))


def _only_table(rows: list[Row], columns: Columns, name: str) -> list[Row]:
    parts = [rows[start:end] for start, end in pairwise([0, *_breaks(rows, columns, []), None])]
    sizes = [len(_records(part, columns, 2)) for part in parts]
    if sizes.count(2) > 1:
        tables = [part for part, size in zip(parts, sizes) if size == 2]
        tops = [next((row for row in part if columns.is_heading(row.cells)), part[0]) for part in tables]
        raise CarpmError(f"{name} holds several tables, under {_lines(tops)}. Choose one, as in header={tops[0].line}.")
    best = max(range(len(parts)), key=lambda k: (sizes[k], len(parts[k])))
    return [row for part in parts[0 if not any(sizes[:best]) else best : best + 1] for row in part]


def _header(rows: list[Row], columns: Columns, name: str, is_first_line: bool) -> list[Row]:
    first = next(iter(_records(rows, columns, 1)), len(rows) - 1)
    end = next((i + 1 for i in reversed(range(first)) if columns.is_heading(rows[i].cells)), None)
    if end is None:  # nothing tells the header from the data, but for its place
        named = (row for row in rows[:first] if columns.names_all(row.cells) or 1 < row.count == columns.width - 1)
        top = next(named, rows[first])
        # One letter, such as n or x, is a marker, but likelier a name.
        has_values = columns.numbers(top.cells) or any(len(text) > 1 for text in columns.values(top.cells))
        is_data = not columns.misfits(top.cells) and has_values and not columns.counts_up(top.cells, 2)
        if is_data or (columns.has_id(top.cells) and not columns.misfits(top.cells)):
            mend = f"If it does name the columns, pass header={top.line}. If not, add a line of names"
            raise CarpmError(f"Line {top.line} of {name} looks like data, and has no header above it. {mend}.")
        return [top]
    block = rows[max(i for i in range(end) if not i or rows[i].follows_gap) : end]
    start = next((i for i, row in enumerate(block) if columns.names_all(row.cells)), None)
    if start is None:  # cells are merged, or blank over the ids
        merged = takewhile(lambda r: columns.is_heading(r.cells) and len(r.cells) >= len(block[-1].cells), block[::-1])
        header = list(merged)[::-1]
    else:
        header = [block[start], *takewhile(lambda row: columns.is_surely_heading(row.cells), block[start + 1 :])]
        if header[-1] is not block[-1] and not (is_first_line and header[0] is rows[0]):
            lines = _lines([row for row in block[start:] if columns.names_all(row.cells)])
            raise CarpmError(
                f"In {name}, any of {lines} could be the header. Say which, as in header={header[0].line}."
            )
    return header


def _is_note(row: Row, columns: Columns) -> bool:
    """Of a row with one cell."""
    is_short = len(row.cells) < columns.width and not columns.has_id(row.cells)
    is_date = is_period(text := filled(row.cells)[0]) and not text.isdecimal()
    is_prose = kind_of(text) == Kind.WORD and bool(columns.misfits(row.cells))
    return is_short or is_date or is_prose or is_label(row.cells)


def _end(rows: list[Row], columns: Columns) -> int:
    """Of the data. Rows with no values, or with a fault, go on from it while they look like its own."""

    def goes_on(row: Row) -> bool:
        first = filled(row.cells)[0]
        if row.follows_gap or is_label(row.cells):
            return False
        if columns.numbers(row.cells) or len(row.cells) < columns.width:
            return bool(columns.numbers(row.cells)) or columns.has_id(row.cells)
        if first.isdecimal() and any(" " in text for text in columns.misfits(row.cells)):
            return False  # a numbered footnote
        is_name = len(first.split()) < 4 and kind_of(first) == columns.kinds[columns.key]
        return is_name or row.count == len(columns.used) or (row.count > 1 and not columns.misfits(row.cells))

    labels = (i for i, row in enumerate(rows) if i and row.count == 1 and (row.follows_gap or is_label(row.cells)))
    last = next((i for i in labels if len(_records(rows[i:], columns, 2)) < 2), len(rows))
    end = next((i + 1 for i in reversed(range(last)) if columns.is_data(rows[i].cells)), 0)
    return end + len(list(takewhile(goes_on, rows[end:])))


def _check_no_rows_hidden(notes: list[Row], name: str) -> None:
    """CDC WONDER leaves out small counts' rows by default, and says so only here."""
    for row in notes:
        if found := re.search(r"Rows with (suppressed|zero) .* are hidden", " ".join(filled(row.cells))):
            raise CarpmError(
                f"Line {row.line} of {name} says {found[0]!r}. Without those rows the rates would be too high. Export "
                "it again from CDC WONDER, with Show Zero Values and Show Suppressed Values both ticked."
            )


def _names(titles: list[list[str]], measures: list[int], options: ReadOptions) -> list[str]:
    """Each column's titles from the top, until they tell it from the others; or the row that has the user's names."""
    paths, names = [""] * len(titles[0]), [""] * len(titles[0])
    for k, row in enumerate(titles):
        above, row = list(paths), list(row)
        for j in range(len(row)):
            is_spanned = j in measures and j - 1 in measures and any(lower[j] for lower in titles[k + 1 :])
            if is_spanned and not row[j] and above[j] == above[j - 1]:
                row[j] = row[j - 1]  # a merged cell
            paths[j] = f"{above[j]} {row[j]}".strip()
        counts = Counter(paths)
        names = [name or path * (counts[path] == 1) for name, path in zip(names, paths)]
    names = [name or path for name, path in zip(names, paths)]
    chosen = max([names, *titles], key=lambda row: sum(map(options.names, set(row) - {""})))
    return [title or name for title, name in zip(chosen, names)]


def _named(frame: pd.DataFrame, titles: list[str], name: str, options: ReadOptions) -> pd.DataFrame:
    """Columns that share a name and differ are all renamed, so that none is used by mistake."""
    names, renamed = pd.Series([title or f"column_{j}" for j, title in enumerate(titles, 1)]), list[str]()
    for title in names[names.duplicated()].unique():
        own = names.index[names == title]
        if all(frame[j].equals(frame[own[0]]) for j in own[1:]):
            names = names.drop(own[1:])
        elif options.names(title):
            raise CarpmError(f"{name} has {len(own)} different columns called {title!r}. Rename all but one.")
        else:
            numbered = pd.Index([f"{title}_{k}" for k in range(1, len(titles) + 1)])
            names[own] = numbered.difference(names, sort=False)[: len(own)]
            renamed += filter(options.may_use, names[own])
    if renamed:
        warn(f"Some columns of {name} share a name, and were numbered: {listing(renamed)}.")
    return frame[names.index].set_axis(names.tolist(), axis=1)

"""Find the table in a grid of cells: the rows of data, the header directly above them, and the notes round them."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise, takewhile

import pandas as pd

from carpm.base import CarpmError, listing, warn
from carpm.tables.cells import trimmed
from carpm.tables.kinds import Cells, Columns, Fit, Kind, filled, kind_of, text_of
from carpm.tables.options import ReadOptions

Line = tuple[int, Cells]  # its number in the file, and its cells
_NO_ROWS = "{} has no rows of data under a header. If its delimiter was mistaken, begin it with a line such as sep=;"


@dataclass(eq=False)
class Row:
    line: int
    cells: Cells
    count: int  # of the cells that are filled
    follows_gap: bool
    columns: Columns

    @cached_property
    def fit(self) -> Fit:  # most rows of a long table are never asked
        return Fit(self.cells, self.columns)


def frame_of(lines: list[Line], name: str, options: ReadOptions, may_name_rows: bool = False) -> pd.DataFrame:
    """The cells as they are. If `may_name_rows`, the rows may have one more field than the header, as R writes them."""
    header, data = _parts(lines, name, options)
    titles = [[trimmed(text_of(cell)).replace("\u00a0", " ") for cell in row.cells] for row in header]
    titles[0][0] = re.sub(r"^#\s+", "", titles[0][0])  # as NumPy writes a header
    width, grid = max(map(len, titles)), [row.cells for row in data]
    is_wider = all(len(cells) == width + 1 for cells in grid) and any(text_of(cells[-1]) for cells in grid)
    if may_name_rows and is_wider and len({cells[0] for cells in grid}) == len(grid):
        if all(cells[0] == str(i) for i, cells in enumerate(grid, 1)):
            grid = [cells[1:] for cells in grid]
        else:
            titles, width = [["", *row] for row in titles], width + 1
    while not any(filled(cells[width - 1 : width]) for cells in (*titles, *grid)):
        width -= 1  # a delimiter at the end of each line
    for row, cells in zip(data, grid):
        if len(cells) < width or filled(cells[width:]):
            is_cut = row is data[-1] and len(cells) < width
            mend = "The file may be truncated." if is_cut else "A value that holds the delimiter needs quotes."
            raise CarpmError(
                f"Line {row.line} of {name} has {len(cells)} fields, and the header has {width}. Mend that line. "
                f"{mend} If it is a note, say where the table is with header= and skip_footer=."
            )
    names = _names([(row + [""] * width)[:width] for row in titles], data[0].columns.measures, options)
    return _named(pd.DataFrame([cells[:width] for cells in grid], dtype=object), names, name, options)


def _parts(lines: list[Line], name: str, options: ReadOptions) -> tuple[list[Row], list[Row]]:
    """The header and the data."""
    counts = [len(filled(cells)) for _, cells in lines]
    written = {line: cells for (line, cells), count in zip(lines, counts) if count}
    if absent := sorted(set(options.header) - set(written)):
        raise CarpmError(f"header= names line {absent[0]} of {name}, which is empty. Lines count from 1.")
    span = range(max(options.header, default=0) + 1, max(written, default=0) + 1 - (options.skip_footer or 0))
    if len(grid := [cells for line, cells in written.items() if line in span]) < (1 if options.header else 2):
        raise CarpmError(_NO_ROWS.format(name))
    columns = Columns(grid)
    rows = [Row(*line, count, not before, columns) for line, count, before in zip(lines, counts, [1, *counts]) if count]
    header, body = [row for row in rows if row.line in options.header], [row for row in rows if row.line in span]
    if not header:
        body = _only_table(body, name)
        header = _header(body, name, is_first_line=body[0] is rows[0])
        body, above = body[body.index(header[-1]) + 1 :], rows[: rows.index(header[0])]
        if header[1:] or header[0].fit.is_all_numbers or any(row.fit.is_data or row.fit.names_all for row in above):
            warn(f"In {name} the header was found on {_lines(header)}. If that is wrong, add one or give header=.")
    elif options.skip_footer is None:
        body = body[: next(_breaks(body, header), None)]
    repeats = [row.cells for row in header]  # on each page
    units = list(takewhile(lambda row: row.fit.is_heading and row.fit.lacks_key, body))
    data = [row for row in body[len(units) :] if row.cells not in repeats]
    titles, ids = [row for row in data if row.count == 1], [text_of(row.cells[0]) for row in data if row.count > 1]
    begins_with_title = titles[1:] and titles[0] is data[0] and text_of(data[0].cells[0]) not in ids
    if begins_with_title and 0 < 2 * len(set(ids)) <= len(ids):
        raise CarpmError(f"{name} repeats its areas under the titles on {_lines(titles)}. Make those a column.")
    if not (data := _without_notes(data, name, rows[-1].line) if options.skip_footer is None else data):
        raise CarpmError(_NO_ROWS.format(name))
    words = {text for text in data[0].fit.values if kind_of(text) == Kind.WORD}
    if not options.header and data[2:] and words.difference(*(filled(row.cells) for row in data[1:1000])):
        warn(f"Line {data[0].line} of {name} has a word above numbers, and was kept. If it holds units, delete it.")
    kept = set(data)
    notes = [row for row in rows if row.line > header[-1].line and row not in kept and row.cells not in repeats]
    _check_no_rows_hidden(notes, name)
    if notes and options.skip_footer is None:
        warn(f"Left out of {name}, as notes under the table or in it: {_lines(notes)}. If not, give skip_footer=.")
    return header, data


def _lines(rows: list[Row]) -> str:
    return f"line{'s' * (len(rows) > 1)} {listing([row.line for row in rows], 8)}"


def _breaks(rows: list[Row], known: list[Row]) -> Iterator[int]:
    """Where a heading begins another table: after a blank line or a title. A page's repeated header does not."""
    for i, (above, row) in enumerate(pairwise(rows), 1):
        is_title = above.count == 1 or len(above.cells) < row.columns.width or (row.follows_gap and above.fit.is_label)
        if (row.follows_gap or is_title) and row.fit.is_heading:
            is_repeat = any(row.cells == earlier.cells for earlier in (*known, *rows[: min(i, 50)]))
            if is_title if is_repeat else row.follows_gap or row.fit.is_surely_heading:
                yield i


def _records(rows: list[Row]) -> list[Row]:
    """The first two rows that can only be data: fewer make no table."""
    return list(islice((row for row in rows if row.fit.is_data and not row.fit.is_heading), 2))


def _only_table(rows: list[Row], name: str) -> list[Row]:
    parts = [rows[start:end] for start, end in pairwise([0, *_breaks(rows, []), None])]
    if len(tables := [part for part in parts if _records(part)[1:]]) > 1:
        tops = [next((row for row in part if row.fit.is_heading), part[0]) for part in tables]
        raise CarpmError(f"{name} holds several tables, under {_lines(tops)}. Choose one, as in header={tops[0].line}.")
    best = max(parts, key=lambda part: (len(_records(part)), len(part)))
    return best if _records(rows[: rows.index(best[0])]) else rows[: rows.index(best[-1]) + 1]


def _header(rows: list[Row], name: str, is_first_line: bool) -> list[Row]:
    first = rows.index([*_records(rows), rows[-1]][0])
    end = next((i + 1 for i in reversed(range(first)) if rows[i].fit.is_heading), None)
    if end is None:  # nothing tells the header from the data, but for its place
        named = (row for row in rows[:first] if row.fit.names_all or 1 < row.count == row.columns.width - 1)
        fit = (top := next(named, rows[first])).fit
        # One letter, such as n or x, is a marker, but likelier a name. Beside numbers, one word may be a stray.
        has_values = (fit.numbers or any(len(text) > 1 for text in fit.values)) and not fit.counts_up
        if (fit.has_id and fit.numbers) or ((has_values or fit.has_id) and len(fit.misfits) <= bool(fit.numbers)):
            mend = f"If it does name the columns, pass header={top.line}. If not, add a line of names"
            raise CarpmError(f"Line {top.line} of {name} looks like data, and has no header above it. {mend}.")
        return [top]
    block = rows[max(i for i in range(end) if not i or rows[i].follows_gap) : end]
    if not (named_rows := [row for row in block if row.fit.names_all]):  # cells are merged, or blank over the ids
        return list(takewhile(lambda r: r.fit.is_heading and len(r.cells) >= len(block[-1].cells), block[::-1]))[::-1]
    top = named_rows[0]
    header = [top, *takewhile(lambda row: row.fit.is_surely_heading, block[block.index(top) + 1 :])]
    if header[-1] is not block[-1] and not (is_first_line and top is rows[0]):
        mend = f"Say which, as in header={top.line}"
        raise CarpmError(f"In {name}, any of {_lines(named_rows)} could be the header. {mend}.")
    return header


def _without_notes(rows: list[Row], name: str, last_line: int) -> list[Row]:
    labels = (i for i, row in enumerate(rows) if i and row.count == 1 and (row.follows_gap or row.fit.is_label))
    footer = next((i for i in labels if not _records(rows[i:])[1:]), len(rows))
    end = next((i + 1 for i in reversed(range(footer)) if rows[i].fit.is_data), 0)
    data = [row for row in rows[:end] if row.count > 1 or not row.fit.is_note]
    data += takewhile(lambda row: row.fit.may_be_data and not row.follows_gap, rows[end:])
    valueless = takewhile(lambda row: row.count == 1 or not row.fit.is_data, data[::-1])
    if doubtful := [row for row in valueless if " " in filled(row.cells)[-1]]:
        warn(f"{name} ends with no values on {_lines(doubtful)}. If those are notes, give skip_footer=.")
    elif data and [r for r in data[1:] if r.follows_gap] == [data[-1]] and "total" not in str(data[-1].cells).lower():
        mend = f"give skip_footer={last_line - data[-1].line + 1}; if it is data, one less"
        raise CarpmError(f"Line {data[-1].line} of {name} stands apart. If it is a note, {mend}.")
    return data


def _check_no_rows_hidden(notes: list[Row], name: str) -> None:
    """CDC WONDER leaves out small counts' rows by default, and says so only here."""
    for row in notes:
        if found := re.search(r"Rows with (suppressed|zero) .* are hidden", " ".join(filled(row.cells))):
            raise CarpmError(
                f"Line {row.line} of {name} says {found[0]!r}. Without those rows the rates would be too high. Export "
                "it again from CDC WONDER, with Show Zero Values and Show Suppressed Values both ticked."
            )


def _names(titles: list[list[str]], measures: set[int], options: ReadOptions) -> list[str]:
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

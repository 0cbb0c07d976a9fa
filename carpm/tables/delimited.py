"""Split text into rows of cells."""

import csv
import io
import re
from collections import Counter
from typing import NamedTuple

from carpm.tables.layout import Row


def split(text: str) -> tuple[list[Row], str]:
    """The rows, and the delimiter."""
    declared = re.match(r'"?sep=(.)"?[^\S\n]*\n', text)
    if declared:
        text = "\n" + text[declared.end() :]
    delimiter = declared[1] if declared else _delimiter(text[:200_000].split("\n")[:200])
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, cells) for cells in reader]
    if delimiter == "\t" and rows and rows[0][1] and re.fullmatch(r"\w+(,\w+)+\\\w+", rows[0][1][0]):
        rows[0][1][0] = rows[0][1][0].partition("\\")[0]  # Eurostat packs its keys into one field: unit,geo\TIME
        rows = [(number, cells[0].split(",") + cells[1:]) for number, cells in rows if cells]
    return rows, delimiter


def may_name_rows(text: str, delimiter: str) -> bool:
    """Whether a further field in every row can be a name, as R writes it, and not a value split by the delimiter."""
    starts = [line[:2] for line in text[:200_000].split("\n")[:3]]
    is_quoted = all(start.startswith('"') for start in starts if start)
    return is_quoted or delimiter == "\t" or (delimiter == " " and starts[1:] == ["1 ", "2 "])


class _Table(NamedTuple):
    """The lines that split into the same number of fields, more than one."""

    lines: int = 0
    width: int = 0
    start: int = 0


def _delimiter(lines: list[str]) -> str:
    tables = {mark: _table(lines, mark) for mark in "\t;|, "}
    best = max("\t;|,", key=lambda mark: tables[mark][:2])
    tabs, spaces = tables["\t"], tables[" "]
    if tabs.lines and (tabs.start <= tables[best].start or 2 * tabs.lines > tables[best].lines):
        return "\t"  # commas occur in names and notes, and tabs do not
    unquoted = re.sub(r'"[^"]*"|\d,(?=\d)', "", "\n".join(lines[spaces.start :][: spaces.lines]))
    return " " if spaces.lines > tables[best].lines and not (tables[best].lines and best in unquoted) else best


def _table(lines: list[str], delimiter: str) -> _Table:
    widths = [len(cells) for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]
    common = Counter(width for width in widths if width > 1).most_common(1)
    if not common:
        return _Table()
    width, count = common[0]
    start = widths.index(width)
    within = widths[start : len(widths) - widths[::-1].index(width)]  # without a title or a footer
    is_table = 2 * count > within.count(1) and (count > 2 or 2 * count > widths.count(1))
    return _Table(count if is_table else 0, width, start)

"""The kind of cell that each column holds, and by that whether a row is data, a heading or a note."""

import re
from enum import IntEnum
from functools import lru_cache
from statistics import median_low
from typing import Any

import numpy as np

from carpm.tables import markers

Cells = list[Any]

# How a setting or a note begins, as with "Date :" or "Source: a survey".
_LABEL = re.compile(r"(data )?(sources?|(foot)?notes?|caveats?|copyright)\b.*:.*|©.*|.*:", re.I | re.S)


class Kind(IntEnum):
    """A cell fits a column of its own kind, or of a later one."""

    NONE = 0  # a blank or a marker
    NUMBER = 1
    CODE = 2
    WORD = 3


def text_of(cell: Any) -> str:
    return "" if cell is None else str(cell).strip()


def filled(cells: Cells) -> list[str]:
    return [text for text in map(text_of, cells) if text]


@lru_cache(4096)
def kind_of(text: str) -> Kind:
    if markers.is_value(text):
        return Kind.NUMBER if markers.is_number(text) else Kind.NONE
    return Kind.CODE if 2 * sum(map(str.isdigit, text)) >= len(text) else Kind.WORD


def is_period(text: str) -> bool:
    return re.fullmatch(r"(\d\d[./]){0,2}(19|20)\d\d", text) is not None


class Columns:
    """As most of the rows that have numbers show them."""

    def __init__(self, rows: list[Cells]) -> None:
        sample = [[*map(text_of, cells)] for cells in rows[:100] + rows[100 :: len(rows) // 100 + 1]]
        weights = [sum(kind_of(text) == Kind.NUMBER for text in row[1:]) for row in sample]
        weights = weights if any(weights) else [len(filled(row)) ** 2 for row in sample]
        widths = [len(row) for row in sample]
        self.width = max(widths, key=np.bincount(widths, weights).item)
        columns = list(zip(*(row for row, weight in zip(sample, weights) if weight and len(row) == self.width)))
        self.used = {j for j, column in enumerate(columns) if any(column)}
        self.key = min((j for j in self.used if 2 * len(filled([*columns[j]])) > len(columns[j])), default=0)
        self.kinds = [median_low([*filter(None, map(kind_of, column))] or [Kind.WORD]) for column in columns]
        are_years = [np.mean([*map(is_period, column)]) > 0.5 for column in columns]
        self.measures = {j for j in range(1, self.width) if self.kinds[j] == Kind.NUMBER and not are_years[j]}


class Fit:
    """How one row fits the columns, and so what it may be."""

    def __init__(self, cells: Cells, columns: Columns) -> None:
        texts, (first, *others) = [*map(text_of, cells)], filled(cells)
        is_short, measures = len(cells) < columns.width, columns.measures
        self.misfits = misfits = {text for text, kind in zip(texts, columns.kinds) if kind_of(text) > kind}
        self.values = values = [text for j, text in enumerate(texts) if text and j in measures]
        # Those that could not name a column, as a year could.
        self.numbers = numbers = [text for text in values if kind_of(text) == Kind.NUMBER and not is_period(text)]
        steps = set(np.diff([*map(int, numbers)])) if all(map(str.isdecimal, numbers)) else set()
        self.counts_up = steps in ({1}, {5}, {10})  # as ages and months do
        self.is_all_numbers = not misfits and Kind.NUMBER in map(kind_of, values)
        self.is_label = _LABEL.fullmatch(texts[0]) is not None and texts[0] != ":"
        self.has_id = kind_of(texts[0]) == columns.kinds[0] < Kind.WORD and not (is_period(texts[0]) and misfits)
        self.lacks_key = not any(text for j, text in enumerate(texts) if j == columns.key or j not in measures)
        names = {text for j, text in enumerate(texts) if text and j in columns.used}
        self.names_all = len(names) == len(columns.used) and not (self.has_id or self.is_label)

        # Data have values where the table does. In a table with no numbers, any row that is about full is data.
        has_values = (numbers or (values and not misfits)) if measures else 2 * (1 + len(others)) > len(columns.used)
        self.is_data = bool(has_values) and not (is_short or self.is_label)

        # Over the numbers a heading has words, years, ranges or ages; or units, and no id. R's is one cell short.
        are_ages = misfits and (self.lacks_key or (self.counts_up and len(numbers) > 2))
        are_names = any(map(kind_of, values)) or len(set(filter(markers.count_range, values))) > 1
        is_from_r = is_short and measures and any(texts[1:]) and Kind.NUMBER not in map(kind_of, texts)
        has_titles = are_ages if numbers else are_names or is_from_r or (values and self.lacks_key)
        self.is_heading = bool(has_titles) and len(cells) >= columns.width - 1 and not (self.is_label or self.has_id)
        # One stray word, or a count that looks like a year, may be data.
        self.is_surely_heading = self.is_heading and (len(misfits) > 1 or not any(texts[columns.key :][:1]))

        is_remark = (is_period(first) and not first.isdecimal()) or (kind_of(first) == Kind.WORD and bool(misfits))
        is_footnote = not self.has_id if is_short else first.isdecimal() and any(" " in text for text in misfits)
        self.is_note = self.is_label or (is_remark and not others) or (is_footnote and not (numbers and others))
        # A row with no values, or with a fault, is the table's own while it looks like the others.
        is_name = len(first.split()) < 4 and kind_of(first) == columns.kinds[columns.key]
        is_alike = numbers or is_short or is_name or len(others) + 1 == len(columns.used) or (others and not misfits)
        self.may_be_data = bool(is_alike) and not self.is_note

"""The kind of cell that each column holds, and by that whether a row is data or a heading."""

import re
from collections import Counter
from enum import IntEnum
from functools import lru_cache
from statistics import median_low
from typing import Any

import numpy as np

from carpm.tables import markers

Cells = list[Any]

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


def is_label(cells: Cells) -> bool:
    """Whether a row begins as a setting or a note does, as with "Date :" or "Source: a survey"."""
    return _LABEL.fullmatch(text_of(cells[0])) is not None and text_of(cells[0]) != ":"


class Columns:
    """As most of the rows that have numbers show them."""

    def __init__(self, rows: list[Cells]) -> None:
        sample = [[*map(text_of, cells)] for cells in rows[:100] + rows[100 :: len(rows) // 100 + 1]]
        weights = [sum(kind_of(text) == Kind.NUMBER for text in row[1:]) for row in sample]
        weights = weights if any(weights) else [len(filled(row)) ** 2 for row in sample]
        widths: Counter[int] = Counter()
        for row, weight in zip(sample, weights):
            widths[len(row)] += weight
        self.width = widths.most_common(1)[0][0]
        columns = list(zip(*(row for row, weight in zip(sample, weights) if weight and len(row) == self.width)))
        self.used = [j for j, column in enumerate(columns) if any(column)]
        self.key = next((j for j in self.used if 2 * len(filled([*columns[j]])) > len(columns[j])), 0)
        self.kinds = [median_low([*filter(None, map(kind_of, column))] or [Kind.WORD]) for column in columns]
        are_years = [np.mean([*map(is_period, column)]) > 0.5 for column in columns]
        self.measures = [j for j in range(1, self.width) if self.kinds[j] == Kind.NUMBER and not are_years[j]]

    def misfits(self, cells: Cells) -> set[str]:
        return {text for text, kind in zip(map(text_of, cells), self.kinds) if kind_of(text) > kind}

    def has_lone_word(self, rows: list[Cells]) -> bool:
        """Whether the first row is the only one with a word in some column of numbers, as a row of units would be."""
        words = ([kind_of(text_of(row[j])) == Kind.WORD for row in rows if j < len(row)] for j in self.measures)
        return any(column[2:] and column[0] and not any(column[1:]) for column in words)

    def is_all_numbers(self, cells: Cells) -> bool:
        return not self.misfits(cells) and Kind.NUMBER in map(kind_of, self.values(cells))

    def has_id(self, cells: Cells) -> bool:
        is_year = is_period(text_of(cells[0])) and bool(self.misfits(cells))
        return kind_of(text_of(cells[0])) == self.kinds[0] < Kind.WORD and not is_year

    def lacks_key(self, cells: Cells) -> bool:
        return not filled([cell for j, cell in enumerate(cells) if j == self.key or j not in self.measures])

    def values(self, cells: Cells) -> list[str]:
        return filled([cells[j] for j in self.measures if j < len(cells)])

    def numbers(self, cells: Cells) -> list[str]:
        """Those that could not name a column, as a year could."""
        return [text for text in self.values(cells) if kind_of(text) == Kind.NUMBER and not is_period(text)]

    def is_heading(self, cells: Cells) -> bool:
        """Over the numbers it has words, years, ranges or ages; or units, and no id."""
        if len(cells) < self.width - 1 or is_label(cells) or self.has_id(cells):
            return False
        if 1 < len(cells) < self.width and Kind.NUMBER not in map(kind_of, filled(cells)):
            cells = cells if self.misfits(cells) & set(self.values(cells)) else ["", *cells]  # as R writes a header
        values, has_words = self.values(cells), bool(self.misfits(cells))
        if self.numbers(cells):
            return has_words and (self.lacks_key(cells) or self.counts_up(cells, 3))
        are_ranges = len(set(filter(markers.count_range, values))) > 1
        return any(map(kind_of, values)) or are_ranges or (bool(values) and self.lacks_key(cells))

    def counts_up(self, cells: Cells, least: int) -> bool:
        numbers = self.numbers(cells)
        steps = set(np.diff([*map(int, numbers)])) if all(map(str.isdecimal, numbers)) else set()
        return len(numbers) >= least and steps in ({1}, {5}, {10})

    def is_surely_heading(self, cells: Cells) -> bool:
        """One stray word, or a count that looks like a year, may be data."""
        return self.is_heading(cells) and (len(self.misfits(cells)) > 1 or not filled(cells[self.key :][:1]))

    def names_all(self, cells: Cells) -> bool:
        names = set(filled([cells[j] for j in self.used if j < len(cells)]))
        return len(names) == len(self.used) and not (self.has_id(cells) or is_label(cells))

    def is_data(self, cells: Cells) -> bool:
        """It has values where the table does. In a table with no numbers, any row that is about full."""
        if len(cells) < self.width or is_label(cells):
            return False
        if not self.measures:
            return 2 * len(filled(cells)) > len(self.used)
        return bool(self.numbers(cells) or (self.values(cells) and not self.misfits(cells)))

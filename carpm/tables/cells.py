"""Make numbers of the columns that hold numbers and markers, and say what was read as what."""

import re
from contextlib import suppress
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, listing, warn
from carpm.tables import markers
from carpm.tables.hidden import HIDDEN, hidden_name
from carpm.tables.numerals import Choice, Numerals, are_numbers, as_strings
from carpm.tables.options import ReadOptions


class _Cells:
    """The distinct cells of a column of text, or of a sheet's column. The last is an empty one."""

    def __init__(self, column: pd.Series, missing: set[str], zero: set[str]) -> None:
        self.zero = zero
        self.codes, distinct = pd.factorize(column.to_numpy(dtype=object))
        self.cells = np.array([*map(_cleaned, distinct), ""], dtype=object)
        self.is_text = np.array([isinstance(cell, str) for cell in self.cells])
        self.words = as_strings(np.where(self.is_text, self.cells, "0"))
        self.is_declared = self.words.str.lower().isin(missing).to_numpy(dtype=bool) & self.is_text
        self.is_marker, self.is_hidden = self.is_declared.copy(), np.zeros(len(self.cells), dtype=bool)
        self.signs: set[str] = set()  # units and flags that were taken off

    def numerals(self, plain_only: bool) -> Numerals | None:
        """The numbers, if every other cell is a marker."""
        if not all(isinstance(cell, int | float | np.number) for cell in self.cells[~self.is_text]):
            return None
        self.is_marker |= self.words.str.fullmatch(r"-(2{9}|3{9}|5{9}|6{9}|7{9}|8{9}|9{9})(\.0*)?").to_numpy(dtype=bool)
        digits, units, ranges = self.cells.copy(), np.full(len(self.cells), "", dtype=object), 0
        for i in np.flatnonzero(~are_numbers(self.words) & ~self.is_marker):
            word = self.cells[i]
            if word.lower() in self.zero:
                digits[i] = "0"
            elif word.lower() in (*markers.ABSENT, "none", "nil"):
                self.is_marker[i] = True
            elif plain_only:
                return None
            elif number := markers.decorated(word):
                digits[i], units[i] = number.digits, number.unit
                self.signs |= {number.unit, number.flag} - {""}
            elif markers.is_suppressed(word) or markers.count_range(word):
                self.is_marker[i] = self.is_hidden[i] = True
                ranges += not markers.is_suppressed(word)
            elif markers.is_unavailable(word):
                self.is_marker[i] = True
            else:
                return None
        found = Numerals(digits[self.is_text & ~self.is_marker])
        if not found.marks or found.are_codes or self._are_categories(ranges) or self._mixes(units):
            return None
        return found

    def _are_categories(self, ranges: int) -> bool:
        """Age groups are mostly ranges, and F or N with no number beside it is a level."""
        numbers = int((~self.is_marker).sum())
        has_letter = not numbers and any(len(word) == 1 and word.isalpha() for word in self.cells[~self.is_declared])
        return has_letter or numbers < min(ranges, 3)

    def _mixes(self, units: Array) -> bool:
        """Two currencies, or 0.125 beside 12.5%."""
        used = set(
            units[~self.is_marker & (self.cells != "0") & ~self.words.str.lower().isin(self.zero).to_numpy(dtype=bool)]
        )
        return len(used - {""}) > 1 or {"%", ""} <= used

    def numbers(self, values: Array) -> Array:
        whole = np.full(len(self.cells), np.nan)
        whole[self.is_text & ~self.is_marker] = values
        whole[~self.is_text] = self.cells[~self.is_text]
        return whole[self.codes]

    def mark_dashes(self, values: Array) -> None:
        """Among counts that have no zeros a dash may be one, so a model must ask."""
        known = values[~np.isnan(values)]
        if len(known) and ((known > 0) & (known % 1 == 0)).all():
            self.is_hidden |= self.words.isin(markers.DASHES).to_numpy(dtype=bool) & self.is_marker & ~self.is_declared

    def are_initials(self) -> bool:
        """Whether each row has its own code of two capitals, as countries and Italy's provinces do."""
        return len(self.cells) > len(self.codes) >= 10 and bool(self.words[:-1].str.fullmatch("[A-Z]{2}").all())

    def only(self, which: Array, other: str | None = None) -> Array:
        """The column, with `other` for the other cells."""
        kept = self.cells.copy()
        kept[~which] = other
        return kept[self.codes]

    def counts(self, which: Array) -> dict[str, int]:
        counts = np.bincount(self.codes[self.codes >= 0], minlength=len(self.cells))
        found = pd.Series(counts[which]).groupby(self.cells[which], sort=False).sum()
        return {word: count for word, count in found.items() if word}


def typed(frame: pd.DataFrame, options: ReadOptions, usual: str | None) -> pd.DataFrame:
    """`usual` is the decimal mark of this kind of file, for numbers that nothing else settles."""
    missing, zero = ({word.strip().lower() for word in words} for words in (options.missing, options.zero))
    if both := missing & zero:
        raise CarpmError(f"{min(both)!r} cannot mean both a missing value and zero. Give it as one of them.")
    # A table that was read and saved has its markers in columns of their own.
    marks = {name: frame[name].astype(object).fillna("") for name in frame.columns if str(name).endswith(HIDDEN)}
    cells = {name: _Cells(frame[name], missing, zero) for name in frame.columns if _is_textual(frame[name])}
    cells = {name: own for name, own in cells.items() if name not in marks}
    numerals = {
        name: found
        for name, own in cells.items()
        if name not in options.as_text and (found := own.numerals(options.is_factor(str(name))))
    }
    settled = {found.marks for found in numerals.values() if len(found.marks) == 1}
    notes, columns, hidden = _Notes(options), dict(marks), {}
    for name in frame.columns:
        own, found = cells.get(name), numerals.get(name)
        choice = _choice(found, options, settled, usual, str(name))
        if own and found and choice.mark:
            values = _without_codes(own.numbers(found.values(choice.mark)), name, missing, notes)
            is_whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
            columns[name] = values.astype("int64") if is_whole else values
            notes.of_numbers(name, own, found, choice)
            own.mark_dashes(values)
            if own.is_hidden.any():
                hidden[name] = own.only(own.is_hidden, "")
        elif own:
            is_id = name in options.as_text or own.are_initials()  # which may well be "NA"
            absent = own.words.str.lower().isin({""} if is_id else markers.ABSENT | missing)
            is_absent = absent.to_numpy(dtype=bool) & own.is_text
            columns[name] = pd.Series(own.only(~is_absent), frame.index, dtype=object)
            notes.add(notes.missing, name, own.counts(is_absent))
        elif frame[name].dtype.kind in "if" and name not in options.as_text:
            stored = frame[name].to_numpy(float, na_value=np.nan)
            if not np.array_equal(values := _without_codes(stored, name, missing, notes), stored, equal_nan=True):
                columns[name] = values
    notes.warn()
    return _with_columns(frame, columns, hidden)


def _choice(found: Numerals | None, options: ReadOptions, settled: set[str], usual: str | None, name: str) -> Choice:
    if found is None:
        return Choice(None)
    choice = Choice(options.decimal) if options.decimal and found.ambiguous else found.choice(settled, usual)
    if choice.mark and options.is_factor(name):
        values = found.values(choice.mark)
        if len(set(values[values % 1 != 0])) < (values % 1 != 0).sum():  # the levels 1.1 and 1.10
            return Choice(None)
    return choice


def _without_codes(values: Array, name: Any, missing: set[str], notes: "_Notes") -> Array:
    """NaN for the numbers that stand for a missing value."""
    codes = list(markers.CENSUS_CODES)
    for word in missing:
        with suppress(ValueError):
            codes.append(float(word))
    is_code = np.isin(values, [*codes, *np.array(codes, dtype="float32")])
    found = zip(*np.unique(values[is_code], return_counts=True))
    notes.add(notes.missing, name, {f"{code:.10g}": count for code, count in found})
    return np.where(is_code, np.nan, values)


def _with_columns(frame: pd.DataFrame, columns: dict[Any, Any], hidden: dict[Any, Array]) -> pd.DataFrame:
    whole = {name: columns.get(name, frame[name]) for name in frame.columns}
    whole |= {hidden_name(name): pd.Series(marks, frame.index, dtype=object) for name, marks in hidden.items()}
    geometry = getattr(frame, "active_geometry_name", None)
    table = pd.DataFrame(whole, frame.index)
    table = table if geometry is None else type(frame)(table, geometry=geometry)
    table.attrs = frame.attrs | ({HIDDEN: list(hidden)} if hidden else {})
    return table


class _Notes:
    """One warning of each kind for the whole table."""

    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.missing: list[str] = []
        self.hidden: list[str] = []
        self.signs: list[str] = []
        self.guesses: list[str] = []

    def add(self, notes: list[str], name: Any, counts: dict[str, int]) -> None:
        if self.options.may_use(str(name)):
            notes += [f"{count:,} × {word!r} in {name}" for word, count in counts.items()]

    def of_numbers(self, name: Any, own: _Cells, found: Numerals, choice: Choice) -> None:
        self.add(self.missing, name, own.counts(own.is_marker & ~own.is_hidden))
        self.add(self.hidden, name, own.counts(own.is_hidden))
        if not self.options.may_use(str(name)):
            return
        if own.signs:
            self.signs.append(f"{' '.join(sorted(own.signs))} in {name}")
        if choice.is_guess and choice.mark and found.ambiguous:
            self.guesses.append(
                f"{found.ambiguous} in {name} as {Numerals([found.ambiguous]).values(choice.mark)[0]:g}"
            )

    def warn(self) -> None:
        if self.missing:
            warn(f"These cells were read as missing: {listing(self.missing, 12)}.")
        if self.hidden:
            warn(f"These cells were read as missing, and marked as hiding a value: {listing(self.hidden, 12)}.")
        if self.signs:
            warn(f"Signs and flags were dropped, and the numbers kept as written: {listing(self.signs)}.")
        if self.guesses:
            warn(
                f"Some separators could mark decimals or thousands. carpm read {listing(self.guesses)}. If that is "
                "wrong, give the decimal mark with decimal=."
            )


def _is_textual(column: pd.Series) -> bool:
    if column.dtype.name not in ("object", "str", "string"):
        return False
    return not any(issubclass(kind, list | dict | np.ndarray | bytes) for kind in set(map(type, column.to_numpy())))


def _cleaned(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    cell = trimmed(cell)
    if not cell.isascii() and re.fullmatch("[０-９．，－]+", cell):
        cell = normalize("NFKC", cell)
    is_wrapped = cell.startswith('="') and cell.endswith('"')  # how exports keep a spreadsheet from dropping zeros
    return cell[2:-1] if is_wrapped else cell


def trimmed(text: str) -> str:
    text = text.strip().strip("\ufeff\u200b")
    return text if text.isascii() else normalize("NFC", text)

"""Make numbers of the columns that hold numbers and markers, and say what was read as what."""

import re
from collections import defaultdict
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd

from carpm.base import CarpmError, listing, warn
from carpm.tables import markers
from carpm.tables.hidden import HIDDEN, hidden_name
from carpm.tables.numerals import Numerals, are_numbers, as_strings
from carpm.tables.options import ReadOptions

MISSING = "These cells were read as missing: {}."
MARKED = "These cells were read as missing, and marked as hiding a value: {}."
SIGNS = "Signs and flags were dropped, and the numbers kept as written: {}."
GUESSES = "Some separators could mark decimals or thousands. carpm read {}. If that is wrong, give decimal=."
EXACT = "A controlled estimate has no sampling error, so ***** and its code were read as 0: {}."
Notes = dict[str, list[str]]  # what each of those messages lists
_NESTED = {list, dict, np.ndarray, bytes}  # cells of JSON or Parquet that are left as they are


class _Numbers(NamedTuple):
    """The distinct cells of a column of numbers, but for those that are plainly missing."""

    words: list[str]
    numerals: Numerals  # of the words
    stored: list[float]  # a sheet's own numbers
    hidden: list[str]
    signs: set[str]  # units and flags that were taken off


def typed(frame: pd.DataFrame, options: ReadOptions, usual: str | None) -> pd.DataFrame:
    """`usual` is the decimal mark of this kind of file, for numbers that nothing else settles."""
    missing, zero = ({word.strip().lower() for word in words} for words in (options.missing, options.zero))
    if both := missing & zero:
        raise CarpmError(f"{min(both)!r} cannot mean both a missing value and zero. Give it as one of them.")
    textual = (column for _, column in frame.items() if column.dtype.name in ("object", "str", "string"))
    texts = {column.name: _cleaned(column) for column in textual if _NESTED.isdisjoint(map(type, column.to_numpy()))}
    # A table that was read and saved has its markers in columns of their own.
    parsed = [name for name in texts if name not in options.as_text and not str(name).endswith(HIDDEN)]
    numbers = {name: _numbers(texts[name], missing, zero, options.is_factor(str(name))) for name in parsed}
    settled = {found.numerals.marks for found in numbers.values() if found and len(found.numerals.marks) == 1}
    table, hidden = frame.copy(), {}
    notes: Notes = defaultdict(list)
    for name, column in frame.items():
        column, found = texts.get(name, column), numbers.get(name)
        said = notes if options.may_use(str(name)) else defaultdict(list)
        if found and (values := _values(column, found, options, settled, usual, said)) is not None:
            is_hidden = column.isin(found.hidden)
            said[MISSING] += _counts(column[values.isna() & ~is_hidden])
            said[MARKED] += _counts(column[is_hidden])
            # Among counts that have no zeros a dash may be one, so a model must ask.
            if values.count() and ((values > 0) & (values % 1 == 0) | values.isna()).all():
                is_hidden |= column.isin(set(markers.DASHES) - missing - zero)
            if is_hidden.any():
                hidden[name] = column.where(is_hidden, "")
            column = values.astype("int64") if ((values % 1 == 0) & (values.abs() < 2**53)).all() else values
        elif str(name).endswith(HIDDEN):
            column = column.astype(object).fillna("")
        elif name in texts:
            # An id may well be "NA", as Namibia's and Naples' are.
            are_initials = len(column) >= 10 and column.is_unique and column.astype(str).str.fullmatch("[A-Z]{2}").all()
            absent = {""} if name in options.as_text or are_initials else markers.ABSENT | missing
            is_absent = column.isin([cell for cell in column.unique() if str(cell).lower() in absent])
            said[MISSING] += _counts(column[is_absent])
            column = column.mask(is_absent, None)
        is_numeric = column.dtype.kind in "if" and name not in options.as_text
        table[name] = _without_codes(column, missing, said) if is_numeric else column
    for note in filter(notes.get, notes):
        warn(note.format(listing(notes[note], 12)))
    table = pd.concat([table, *(marks.rename(hidden_name(name)) for name, marks in hidden.items())], axis=1)
    table.attrs = frame.attrs | ({HIDDEN: list(hidden)} if hidden else {})
    return table


def _counts(cells: pd.Series) -> list[str]:
    return [f"{count:,} × {word!r} in {cells.name}" for word, count in cells.value_counts(sort=False).items() if word]


def _without_codes(column: pd.Series, missing: set[str], notes: Notes) -> pd.Series:
    """NaN for the numbers that stand for a missing value, and 0 for the one that stands for no error."""
    given = pd.to_numeric(pd.Series(list(missing), dtype=object), errors="coerce").dropna()
    for note, codes, value in ((MISSING, [*markers.CENSUS_CODES, *given], np.nan), (EXACT, [markers.CONTROLLED], 0)):
        if (is_code := column.isin([*codes, *np.array(codes, "float32").tolist()])).any():
            notes[note] += _counts(column[is_code].sort_values().map("{:.10g}".format))
            column = column.astype(float).mask(is_code, value)
    return column


def _numbers(column: pd.Series, missing: set[str], zero: set[str], plain_only: bool) -> _Numbers | None:
    """None unless every cell is a number or a marker."""
    distinct = column.unique()
    stored = [cell for cell in distinct if not isinstance(cell, str)]
    if not all(isinstance(cell, int | float | np.number) for cell in stored):
        return None
    words = as_strings(cell for cell in distinct if isinstance(cell, str) and cell.lower() not in missing)
    is_plain = are_numbers(words)
    digits = {word: word for word in words[is_plain].tolist()}
    units, hidden = {""} if digits.keys() - {"0"} or stored else set(), []
    flags: set[str] = set()
    for word in words[~is_plain]:
        if word.lower() in zero:
            digits[word] = "0"
        elif word == "*****" and re.search(r"(^|\d)P?M$|(?i:moe|margin)", str(column.name)):
            digits[word] = str(markers.CONTROLLED)
        elif word.lower() in (*markers.ABSENT, "none", "nil"):
            continue
        elif plain_only or not markers.is_value(word):
            return None
        elif number := markers.decorated(word):
            digits[word], unit, flag = number
            units, flags = units | {unit}, flags | {flag}
        elif markers.is_suppressed(word) or markers.count_range(word):
            hidden.append(word)
    numerals, count = Numerals(digits.values()), len(digits) + len(stored)
    # Age groups are mostly ranges, and F or N with no number beside it is a level.
    are_levels = count < min(3, sum(not markers.is_suppressed(word) for word in hidden))
    are_levels |= not count and any(len(word) == 1 and word.isalpha() for word in words)
    mixes_units = len(units - {""}) > 1 or {"%", ""} <= units
    if are_levels or mixes_units or numerals.are_codes or not numerals.marks:
        return None
    return _Numbers(list(digits), numerals, stored, hidden, (units | flags) - {""})


def _values(
    column: pd.Series, found: _Numbers, options: ReadOptions, settled: set[str], usual: str | None, notes: Notes
) -> pd.Series | None:
    """None if only the user can give the decimal mark."""
    example = found.numerals.ambiguous
    mark, is_guess = (options.decimal, False) if options.decimal and example else found.numerals.choice(settled, usual)
    if mark is None:
        return None
    values = found.numerals.values(mark)
    if options.is_factor(str(column.name)) and not pd.Index(values[values % 1 != 0]).is_unique:  # 1.1 and 1.10
        return None
    if found.signs:
        notes[SIGNS].append(f"{' '.join(sorted(found.signs))} in {column.name}")
    if is_guess and example:
        notes[GUESSES].append(f"{example} in {column.name} as {Numerals([example]).values(mark)[0]:g}")
    cells = pd.Index([*found.words, *found.stored], dtype=object)
    return column.map(pd.Series(np.append(values, found.stored), cells, dtype=float))


def _cleaned(column: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(column.to_numpy(dtype=object))
    cells = np.array([*(trimmed(cell) if isinstance(cell, str) else cell for cell in distinct), ""], dtype=object)
    return pd.Series(cells[codes], column.index, object, column.name)


def trimmed(text: str) -> str:
    text = text.strip().strip("\ufeff\u200b")
    if not text.isascii():
        text = normalize("NFKC" if re.fullmatch("[０-９．，－]+", text) else "NFC", text)
    is_wrapped = text.startswith('="') and text.endswith('"')  # how exports keep a spreadsheet from dropping zeros
    return text[2:-1] if is_wrapped else text

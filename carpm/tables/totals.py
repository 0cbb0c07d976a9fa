"""Leave out the rows that sum other rows."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from carpm.base import Array, listing, warn
from carpm.neighbors import CENSUS_PREFIX
from carpm.tables.hidden import HIDDEN
from carpm.tables.numerals import as_strings

_TOTAL = (
    r"(?:Sum|(?i:(?:grand |sub-?|state |national |column )?total[se]?|insgesamt|statewide"
    r"|all (?:areas|counties|districts|regions))):?"
)
_WHOLE_GROUP = r"(?i:both sexes|(?:all )?persons|all (?:ages|races|people))"
_WHOLE_IF_SUM = r"(?i:_?t|both|all)"  # which may as well be levels like any other
ROUNDING = 0.02  # by which a total may differ from its parts' sum, as when each is rounded


def without_totals(frame: pd.DataFrame, name: str, ids: Collection[str]) -> pd.DataFrame:
    """Also takes the Census Bureau's prefix off the ids."""
    texts = {column: _texts(frame[column]) for column in frame.columns if _may_label(frame[column], column in ids)}
    is_total, labels = np.zeros(len(frame), dtype=bool), []
    for column, cells in texts.items():
        found = _by_word(frame, cells, column, column in ids) | _by_census_level(cells)
        if column in ids or re.search(r"fips|geo_?id|county([ _.]?(code|id))?$", str(column), re.I):
            found |= _by_county_code(cells)
        labels += cells[found & ~is_total].tolist()
        is_total |= found
    if is_total.any():
        count = f"{is_total.sum():,} rows of {name} were" if is_total.sum() > 1 else f"One row of {name} was"
        warn(f"{count} taken for totals, and left out: {listing(dict.fromkeys(labels))}.")
    kept = frame[~is_total]
    for column, cells in texts.items():
        prefixes = cells[~is_total].str.slice(0, 9)
        if prefixes.nunique() == 1 and re.fullmatch(CENSUS_PREFIX, prefixes.iloc[0]):
            kept = kept.assign(**{column: cells[~is_total].str.slice(9).to_numpy(dtype=object)})
    return kept.reset_index(drop=True) if isinstance(frame.index, pd.RangeIndex) else kept


def without_summed_levels(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Less the rows of a level such as "Total" or "Both sexes", where they are the sum of the other levels' rows."""
    for column in [column for column in table.columns if _may_label(table[column], False)]:
        cells = _texts(table[column])
        is_whole = cells.str.fullmatch(f"{_TOTAL}|{_WHOLE_GROUP}|{_WHOLE_IF_SUM}").to_numpy(dtype=bool)
        if not is_whole.any() or is_whole.all():
            continue
        is_sum = _sums_of_others(table, is_whole)
        if not is_sum.any() and cells[is_whole].str.fullmatch(_WHOLE_IF_SUM).all():
            continue
        rows = (
            f"{(is_sum if is_sum.any() else is_whole).sum():,} rows of {name} have {column} {cells[is_whole].iloc[0]!r}"
        )
        if not is_sum.any():
            warn(f"{rows}, beside {listing(cells[~is_whole].unique(), 3)}. They are no sum of those, and were kept.")
            continue
        warn(f"{rows} and are the sum of the other rows, so they were taken for totals, and left out.")
        table = table[~is_sum].reset_index(drop=True) if isinstance(table.index, pd.RangeIndex) else table[~is_sum]
    return table


def _sums_of_others(table: pd.DataFrame, is_whole: Array) -> Array:
    """Rows belong together if they agree in each column in which the parts have no value that the wholes lack."""
    wholes, parts = table[is_whole], table[~is_whole]
    names = [name for name in table.columns if not str(name).endswith(HIDDEN)]
    numbers = [name for name in names if table[name].dtype.kind in "iuf"]
    shared = [name for name in names if set(map(str, parts[name])) <= set(map(str, wholes[name]))]
    for measure in numbers:
        keys = [
            name for name in shared if name != measure and (name not in numbers or _labels_alike(table[name], is_whole))
        ]
        groups = table.astype(str).groupby(keys).ngroup().to_numpy() if keys else np.zeros(len(table), int)
        values = table[measure].to_numpy(float, na_value=np.nan)
        whole, summed = (np.bincount(groups[rows], values[rows], len(table)) for rows in (is_whole, ~is_whole))
        part_counts, whole_counts = (np.bincount(groups[rows], minlength=len(table)) for rows in (~is_whole, is_whole))
        is_compared = (part_counts > 1) & (whole_counts == 1) & np.isfinite(whole + summed)
        if np.abs(whole - summed)[is_compared].sum() < ROUNDING * whole[is_compared].sum():
            return is_whole & (part_counts > 0)[groups]
    return np.zeros(len(table), dtype=bool)


def _labels_alike(column: pd.Series, is_whole: Array) -> bool:
    """Whether numbers label the rows, as years do: their sizes do not depend on being a whole or a part."""
    return bool(abs(column[is_whole].mean() - column[~is_whole].mean()) <= 0.2 * abs(column.mean()))


def has_census_prefix(column: pd.Series) -> bool:
    return any(isinstance(cell, str) and re.match(CENSUS_PREFIX, cell.strip()) for cell in column.iloc[:3])


def _may_label(column: pd.Series, is_id: bool) -> bool:
    is_code = column.dtype.kind in "if" and (is_id or "fips" in str(column.name).lower())
    return is_code or column.dtype.name in ("object", "str", "string", "category")


def _texts(column: pd.Series) -> pd.Series:
    cells = column.to_numpy(dtype=object, na_value="")
    return as_strings(cells if pd.api.types.infer_dtype(cells) == "string" else map(str, cells)).str.strip()


def _by_word(frame: pd.DataFrame, cells: pd.Series, column: str, is_id: bool) -> Array:
    """A "Total" is no total of rows where it is a level like any other, as in a column for sex."""
    is_level = cells.str.fullmatch(_WHOLE_GROUP).to_numpy(dtype=bool)
    is_phrase = cells.str.fullmatch("(?i:total) .+").to_numpy(dtype=bool)  # more than one would name variables
    found = cells.str.fullmatch(_TOTAL).to_numpy(dtype=bool) | is_level | (is_phrase & (is_phrase.sum() == 1))
    if not found.any() or found.all():
        return np.zeros(len(cells), dtype=bool)
    others = cells[~found]
    is_note = (others == "").all() and str(column).lower().startswith("note")
    names_areas = others.nunique() > max(found.sum(), (others == "").sum())
    if (is_id or is_note or names_areas) and not is_level.any():
        return found
    blanks = np.column_stack([_texts(frame[name]) == "" for name in frame.columns]).astype(bool)
    return found & blanks[:, ~blanks[~found].any(axis=0)].any(axis=1)


def _by_census_level(cells: pd.Series) -> Array:
    """A state's 0400000US01 among the counties' 0500000US01001."""
    if not cells.str.match(CENSUS_PREFIX).mean() > 0.5:
        return np.zeros(len(cells), dtype=bool)
    lengths = cells.str.len()
    return (cells.str.match(CENSUS_PREFIX) & (lengths < lengths.mode().max())).to_numpy(dtype=bool)


def _by_county_code(cells: pd.Series) -> Array:
    """The nation's 00000 and a state's 01000 among FIPS codes, which unlike other numbers are mostly odd."""
    is_code = cells.str.fullmatch(r"\d{1,5}(?:\.0)?").to_numpy(dtype=bool)
    codes = np.full(len(cells), -1)
    codes[is_code] = np.array(cells[is_code].tolist(), dtype=float)
    counties = codes[is_code & (codes % 1000 > 0)]
    if not len(counties) or counties.min() < 1000 or (counties % 2).mean() < 2 / 3:
        return np.zeros(len(cells), dtype=bool)
    return np.isin(codes, [0, *np.unique(counties // 1000 * 1000)])

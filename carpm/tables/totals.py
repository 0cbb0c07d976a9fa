"""Leave out the rows that sum other rows."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, listing, warn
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


def without_totals(frame: pd.DataFrame, name: str, ids: Collection[str]) -> tuple[pd.DataFrame, list[str]]:
    """Less the rows that a label or a code shows to be totals; and the columns that lost the Census Bureau's prefix."""
    is_total, labels, unprefixed = np.zeros(len(frame), dtype=bool), [], {}
    for column in frame.columns:
        is_id = column in ids or re.search(r"fips|geo_?id|county([ _.]?(code|id))?$", str(column), re.I)
        if frame[column].dtype.kind != "O" and not is_id:
            continue
        cells = _texts(frame[column])
        found = _by_word(frame, cells, column, column in ids) | (bool(is_id) and _by_county_code(frame, cells, column))
        if (is_prefixed := cells.str.match(CENSUS_PREFIX).to_numpy(dtype=bool)).mean() > 0.5:
            # A state's 0400000US01 among the counties' 0500000US01001.
            found |= is_prefixed & (cells.str.len() < cells.str.len().mode().max()).to_numpy(dtype=bool)
            is_one_kind = cells[~found].str.slice(0, 9).nunique() == 1
            unprefixed[column] = cells.str.slice(9 * is_one_kind).to_numpy(dtype=object)
        labels += cells[found & ~is_total].tolist()
        is_total |= found
    if is_total.any():
        warn(f"Rows of {name} were taken for totals, and left out: {listing(dict.fromkeys(labels))}.")
    return frame.assign(**unprefixed)[~is_total], list(unprefixed)


def without_summed_levels(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Less the rows of a level such as "Total" or "Both sexes", where they are the sum of the other levels' rows."""
    for column in [column for column in table.columns if table[column].dtype.kind == "O"]:
        cells = _texts(table[column])
        is_whole = cells.str.fullmatch(f"(?:{_TOTAL}|{_WHOLE_GROUP}|{_WHOLE_IF_SUM})").to_numpy(dtype=bool)
        if not is_whole.any() or is_whole.all():
            continue
        is_sum = _sums_of_others(table, is_whole)
        rows = f"rows of {name} with {column} {cells[is_whole].iloc[0]!r}"
        if is_sum.any():
            warn(f"{is_sum.sum():,} {rows} are the sum of the other rows, so they were taken for totals, and left out.")
            table = table[~is_sum]
        elif not cells[is_whole].str.fullmatch(_WHOLE_IF_SUM).all():
            raise CarpmError(
                f"The {rows} are not the sum of those with {listing(cells[~is_whole].unique(), 3)}, and may count "
                "the same people again. Delete the rows that you do not want, or keep all with keep_totals=True."
            )
    return table


def _sums_of_others(table: pd.DataFrame, is_whole: Array) -> Array:
    """Rows belong together if they agree in each column in which the parts have no value that the wholes lack."""
    wholes, parts = table[is_whole], table[~is_whole]
    names = [name for name in table.columns if not str(name).endswith(HIDDEN)]
    numbers = [name for name in names if table[name].dtype.kind in "iuf"]
    shared = [name for name in names if set(map(str, parts[name])) <= set(map(str, wholes[name]))]
    # Numbers label the rows, as years do, if their sizes do not depend on being a whole or a part.
    gaps = {name: abs(wholes[name].mean() - parts[name].mean()) - 0.2 * abs(table[name].mean()) for name in numbers}
    for measure in numbers:
        keys = [name for name in shared if name != measure and gaps.get(name, 0) <= 0]
        groups = table.astype(str).groupby(keys).ngroup().to_numpy() if keys else np.zeros(len(table), int)
        values = table[measure].to_numpy(float, na_value=np.nan)
        whole, summed = (np.bincount(groups[rows], values[rows], len(table)) for rows in (is_whole, ~is_whole))
        part_counts, whole_counts = (np.bincount(groups[rows], minlength=len(table)) for rows in (~is_whole, is_whole))
        is_compared = (part_counts > 1) & (whole_counts == 1) & np.isfinite(whole + summed)
        if np.abs(whole - summed)[is_compared].sum() < ROUNDING * whole[is_compared].sum():
            return is_whole & (part_counts > 0)[groups]
    return np.zeros(len(table), dtype=bool)


def _texts(column: pd.Series) -> pd.Series:
    return as_strings(map(str, column.to_numpy(dtype=object, na_value=""))).str.strip()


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


def _by_county_code(frame: pd.DataFrame, cells: pd.Series, column: str) -> Array:
    """The nation's 00000 and a state's 01000, where the column says that it holds FIPS codes, or they are sums."""
    codes = pd.to_numeric(cells.where(cells.str.fullmatch(r"\d{1,5}(?:\.0)?"), "-1")).to_numpy(int)
    is_county = (codes > 0) & (codes % 1000 > 0)
    is_state = np.isin(codes, codes[is_county] // 1000 * 1000)
    if not is_county.any() or codes[is_county].min() < 1000 or not (is_state | (codes == 0)).any():
        return np.zeros(len(cells), dtype=bool)
    is_part = is_county & np.isin(codes // 1000 * 1000, codes[is_state])
    texts = (_texts(frame[name]).str.replace(",", "") for name in frame.columns if name != column)
    numbers = (pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan) for text in texts)
    sums = ((np.nansum(values[is_state]), np.nansum(values[is_part])) for values in numbers)
    is_sum = is_part.sum() >= 2 * is_state.sum() and any(abs(whole - parts) < ROUNDING * whole for whole, parts in sums)
    return (is_state | (codes == 0)) & bool(is_sum or re.search("fips|geo_?id", str(column), re.I))

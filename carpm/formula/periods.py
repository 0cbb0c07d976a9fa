"""Columns that are laid out like time, and rows in periods that have no data at all, such as forecasts."""

from collections.abc import Collection, Hashable
from itertools import permutations

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, joint_codes, listing
from carpm.formula.design import Design, is_constant_within
from carpm.formula.levels import groups_of


def future_rows(design: Design) -> Array:
    """Those that come after the last period with data, in a term's time or in a covariate that is laid out like one."""
    known, found = design.has_data, np.zeros(len(design.rows), dtype=bool)
    if known.all():
        return found
    over_time = [call for call in design.calls if call.kind in ("rw", "ar", "spacetime")]
    times = [time for call in over_time for time in (*call.args[:1], call.kwargs.get("t"))]
    times += [design.table[name] for name in forecast_rows(design, known, ())]
    for time in times:
        if isinstance(time, pd.Series):
            codes = groups_of(time).codes
            found |= codes > codes[known].max()
    return found


def forecast_rows(design: Design, used: Array, times: Collection[Hashable]) -> dict[Hashable, Array]:
    """By the formula's columns that have any: the `times` of its terms, and any covariate that is laid out like one."""
    found = {}
    for name in () if used.all() or design.labels.is_unique else design.covariate_columns:
        codes = pd.factorize(design.table[name], use_na_sentinel=False)[0]
        is_time = name in times or is_like_time(design.positions[used], codes[used])
        is_empty = (_is_widespread(design.positions, codes) | is_time) & (np.bincount(codes, used) == 0)
        if is_empty.any():
            found[name] = is_empty[codes]
    return found


def strata_in(design: Design) -> list[Array]:
    """The codes of the table's columns, in the formula or not, that split each area's rows as age or year does."""
    sizes = (*design.reading.response.side.variables, *design.reading.sizes.values())
    columns = [column for name, column in design.table.items() if name not in sizes and not design.labels.is_unique]
    codes = (pd.factorize(column.astype(str), use_na_sentinel=False)[0] for column in columns)
    return [values for values in codes if is_like_time(design.positions, values)]


def doubt_of_forecasts(design: Design, used: Array, is_averaged: Array) -> str:
    """What to say if some rows that are averaged with the data look like forecasts."""
    for name, column in () if not is_averaged[~used].any() else design.table.items():
        try:
            codes = pd.factorize(column)[0]
        except TypeError:  # its cells are lists or the like
            continue
        is_empty = ~np.isin(codes, codes[used]) & is_averaged
        # A column with one value in all the data may only mark the missing rows.
        is_candidate = is_empty.any() and codes.min() >= 0 and np.ptp(codes[used])
        areas = design.positions[used]
        if is_candidate and (is_like_time(areas, codes[used]) or _comes_later(column, is_empty, used, areas)):
            return (
                f"The rows with {name} {listing(column[is_empty].unique())} have no data, and are averaged with those "
                "that do. If they are forecasts, they distort each area's overall result. Read the results with "
                f"by={name!r}, or drop those rows and use carpm.predict."
            )
    return ""


def refuse_censored_forecasts(design: Design, used: Array, times: Collection[Hashable]) -> None:
    """One range for every missing count reaches the rows that were added as forecasts."""
    exact = design.has_response
    if not exact.any() or not (used & ~exact).any():
        return
    for name, column in () if design.labels.is_unique else design.table.items():
        order = pd.Series(groups_of(column).codes) if name in times else column
        # A column with one value in all the data may only mark the hidden rows.
        if order.dtype.kind not in "iufM" or order.isna().any() or (name not in times and order[exact].nunique() < 2):
            continue
        rows = ~order.isin(order[exact]).to_numpy()
        is_widespread = design.labels[rows].nunique() > design.labels.nunique() / 2
        if is_widespread and used[rows].all() and _comes_later(order, rows, exact, design.positions[exact]):
            raise CarpmError(
                f"No count with {name} {listing(column[rows].unique())} is known, so those rows may be forecasts, "
                "which a range would distort. Give censored= two columns, with NaN in any rows that are forecasts."
            )


def check_apart_from_levels(
    design: Design, levels: Array, columns: Collection[Hashable], times: Collection[Hashable]
) -> None:
    """Refuse to adjust for columns whose values cannot be moved from one level to another."""
    mend = "Name the columns to adjust for in adjusted=, or pass adjusted=False."
    codes = {name: groups_of(design.table[name]).codes for name in columns}
    strata = {name: values for name, values in codes.items() if name in times or is_like_time(design.positions, values)}
    for name, values in codes.items():
        is_nested = name in strata and is_constant_within(values, levels)
        is_cut = not is_constant_within(design.positions, values) and _has_a_range_by_level(values, levels)
        if levels.any() and (is_nested or is_cut):
            raise CarpmError(
                f"Each level of by= has its own values of {name}, so adjusting for {name} would hide the differences "
                f"between the levels. {mend}"
            )
    for (first, values), (second, derived) in permutations(strata.items(), 2):
        pairs = joint_codes(levels, values)
        if (
            pairs.max() < len(pairs) / 2
            and is_constant_within(pairs, derived)
            and not is_constant_within(values, derived)
        ):
            raise CarpmError(
                f"{second} follows from {first} and the column of by=, as a cohort does from age and year, so "
                f"adjusting for both would hide the differences between the levels of by=. {mend}"
            )


def _has_a_range_by_level(codes: Array, levels: Array) -> bool:
    """Most rows have a value that is in one level only, and in order those values make one run for each level."""
    own = pd.Series(levels).groupby(codes).agg(["nunique", "first", "size"]).query("`nunique` == 1")
    runs = np.count_nonzero(np.diff(own["first"])) + 1
    return bool(own["size"].sum() > len(codes) / 2 and runs == own["first"].nunique() > 1)


def _comes_later(column: pd.Series, is_empty: Array, used: Array, areas: Array) -> bool:
    """The empty rows lie past all the data, in a column whose values many areas share, as a rotating panel's years."""
    if column.dtype.kind not in "iufM" or column[is_empty].min() <= column[used].max():
        return False
    areas_by_value = pd.Series(areas).groupby(column[used].to_numpy()).nunique()
    return bool(areas_by_value.median() >= max(3, len(np.unique(areas)) / 10))


def is_like_time(areas: Array, codes: Array) -> bool:
    """Most of a column's values occur in most of the areas."""
    return bool(_is_widespread(areas, codes).mean() > 0.5)


def _is_widespread(areas: Array, codes: Array) -> Array:
    """For each value that occurs."""
    return pd.Series(areas).groupby(codes).nunique().to_numpy() > len(np.unique(areas)) / 2

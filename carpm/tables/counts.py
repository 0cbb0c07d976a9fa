"""Checks on counts, and expected counts by internal standardisation."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln, softmax

from carpm.base import Array, CarpmError, Column, listing, suggestion, warn
from carpm.tables.columns import numeric_column
from carpm.tables.cut_off import check_not_cut_off
from carpm.tables.frames import Table, as_frame
from carpm.tables.hidden import Censored, censoring_ranges
from carpm.tables.matching import row_labels

WIDEST_RANGE = 1000
_FILL_IN = "Fill it in, or make their counts missing too."


def check_counts(
    y: Array, labels: pd.Index, exposure: Array | None = None, trials: Array | None = None, are_whole: bool = True
) -> None:
    """Refuse impossible counts, by row. A NaN count passes, with or without its exposure or trials."""
    known = ~np.isnan(y)
    faults = [
        (y < 0, "The counts are negative", "Use NaN for a missing count."),
        (
            are_whole & (np.nan_to_num(y, posinf=0.5) % 1 != 0),
            "The counts are not whole numbers",
            "Pass counts, not rates.",
        ),
        (y > 2**53, "The counts are too large to hold exactly", "Model their logarithm as a measurement."),
    ]
    if exposure is not None:
        valid = np.isfinite(exposure) & (exposure >= 0)
        faults += [
            (~valid & (known | ~np.isnan(exposure)), "The exposure is missing or negative", _FILL_IN),
            ((y > 0) & (exposure == 0), "A positive count has zero exposure", "Mend one or the other."),
        ]
    if trials is not None:
        valid = (trials >= 0) & (trials <= 2**53) & ((np.floor(trials) == trials) | (not are_whole))
        invalid = ~valid & (known | ~np.isnan(trials))
        faults += [
            (invalid, "The trials are missing, negative or not whole numbers", "Mend them."),
            (y > trials, "The counts are above the trials", "Mend one or the other, or pass trials=."),
        ]
    for bad, fault, mend in faults:
        if bad.any():
            raise CarpmError(f"{fault} in the rows of the areas {listing(labels[bad])}. {mend}")


def censoring_ends(censored: Censored) -> dict[str, Any]:
    """The argument `censored`, as two that each give a number for each row."""
    if censored is None or censored is False:
        return {}
    if not isinstance(censored, tuple | list) or len(censored) != 2 or any(end is None for end in censored):
        raise CarpmError("censored must be a pair (low, high), such as (0, 9), or False.")
    return {"censored[0]": censored[0], "censored[1]": censored[1]}


def check_blanks(
    y: Array, low: Array, size: Array, X: Array, strata: Sequence[Array], censored: Censored, column: Hashable
) -> None:
    """That `censored` suits the counts `y`. `low` is NaN for those of which nothing is known."""
    if censored is None:
        is_ranged = np.isnan(y) & ~np.isnan(low)
        check_not_cut_off(y, np.where(is_ranged, 0, size), X, strata, column)
    elif censored is not False and not (np.isnan(y) & ~np.isnan(low)).any():
        warn(
            f"censored= has no effect: no count of {column} is missing. If the file leaves out the rows of its hidden "
            "counts, the rates will be too high: add those rows, with their exposure and a NaN count."
        )


def count_ranges(y: Array, low: Array, high: Array, size: Array, labels: pd.Index) -> tuple[Array, Array]:
    """The least and the most that each count can be, given the range of a missing one; NaN where nothing is known."""
    hidden = np.isnan(y) & (size > 0)
    low, high = np.where(hidden, low, y), np.where(hidden, high, y)
    bad = hidden & ~((low <= high) & (high - low <= WIDEST_RANGE)) & ~(np.isnan(low) & np.isnan(high))
    if bad.any():
        raise CarpmError(
            f"The censoring ranges of the areas {listing(labels[bad])} need two ends, in "
            f"order and at most {WIDEST_RANGE:,} apart."
        )
    check_counts(high, labels)
    return low, high


def expected_counts(
    data: Table,
    count: Column,
    population: Column,
    strata: str | Sequence[str] | None = None,
    area: Hashable = None,
    *,
    censored: Censored = None,
) -> pd.Series:
    """Expected counts by internal standardisation: each row's population at its stratum's overall rate.

    Parameters
    ----------
    data : DataFrame
    count, population : str or array
        A row with a missing count gets an expected count. It enters the rates only if it is `censored`.
    strata : str or list of str, optional
        Columns such as age and sex.
    area : str, optional
        Sum the rows of each area.
    censored : (low, high) or False, optional
        As in `carpm.models.glmm`. With a range for the suppressed counts, the rates are those of maximum likelihood.

    Returns
    -------
    Series
        On the frame's index, or by area if `area` is given.

    Notes
    -----
    `exposure=` matches a Series by area to the rows by id. To make it a column, use ``table["FIPS"].map(expected)``.
    """
    data = as_frame(data)
    cases, people = numeric_column(data, count, "count", area), numeric_column(data, population, "population", area)
    sources = censoring_ends(censored).values()
    ranges: Any = tuple(numeric_column(data, end, "censored", area) for end in sources) or None
    column = count if isinstance(count, str) else getattr(count, "name", None)
    if column in data.columns and np.array_equal(np.isnan(cases), data[column].isna()):
        ranges = censoring_ranges(data, column, row_labels(data, area), ranges, censored, people)
    low = high = cases
    if ranges is not None:
        low, high = count_ranges(cases, ranges[0], ranges[1], people, data.index)
    check_counts(low, data.index, exposure=people)
    group = np.zeros(len(data), dtype=int)
    if strata is not None:
        names = [strata] if isinstance(strata, str) else list(strata)
        for name in names:
            if name not in data.columns:
                raise CarpmError(f"strata names {name!r}, which is not a column.{suggestion(name, data.columns)}")
            lacking = data[name].isna().to_numpy() & ~np.isnan(people)
            if lacking.any():
                raise CarpmError(f"{name} is missing in the rows {listing(data.index[lacking])}. Fill it in.")
        group = data.groupby(names, observed=True, dropna=False).ngroup().to_numpy()
    splits = [group, *(_codes_of_periods(data) if np.isnan(cases).any() else [])]
    check_blanks(cases, low, people, np.empty((len(data), 0)), splits, censored, column or "count")
    counted = ~np.isnan(low) & (people > 0)
    if ranges is None and censored is None and (~counted & (people > 0)).any():
        warn(
            f"The rows {listing(data.index[~counted & (people > 0)])} have no count, so the rates come from the "
            "others. If small counts were suppressed, that makes the expected counts too high: give their range, as "
            "in censored=(0, 9). If not, pass censored=False."
            + ("" if area is None else " Each area's sum covers those rows too, which a sum of its counts does not.")
        )
    at_risk = np.bincount(group[counted], people[counted], len(data))
    if ((at_risk[group] == 0) & (people > 0)).any():
        rows = listing(data.index[(at_risk[group] == 0) & (people > 0)])
        raise CarpmError(f"The strata of the rows {rows} have no known counts. Merge them with others.")
    rates = _stratum_rates(low[counted], high[counted], people[counted], group[counted], at_risk)
    hidden = (high > low) & counted & (rates[group] == 0)
    if hidden.any():
        raise CarpmError(
            f"In the strata of the rows {listing(data.index[hidden])} every count may be zero, so their rate cannot "
            "be estimated. Merge them with others."
        )
    expected = pd.Series(people * rates[group], data.index, name="expected")
    return expected if area is None else expected.groupby(row_labels(data, area), sort=False).sum(min_count=1)


def _stratum_rates(low: Array, high: Array, people: Array, group: Array, at_risk: Array) -> Array:
    """Poisson maximum likelihood: the rate that the counts give when each hidden one is at its mean for that rate."""
    at_risk = np.where(at_risk > 0, at_risk, 1)
    least, most = (np.bincount(group, ends, len(at_risk)) / at_risk for ends in (low, high))
    hidden = high > low
    if not hidden.any():
        return least
    lower, upper, steps = least, np.where(least > 0, most, 0), np.arange((high - low).max() + 1)[:, None]
    values = low[hidden] + steps
    log_base = np.where(values <= high[hidden], -gammaln(values + 1), -np.inf)
    for _ in range(50):  # bisection, since the likelihood is concave in the log rate
        rates = (lower + upper) / 2
        probabilities = softmax(log_base + values * np.log(people[hidden] * rates[group[hidden]] + 1e-300), axis=0)
        above_least = np.bincount(group[hidden], (steps * probabilities).sum(axis=0), len(at_risk))
        too_low = least + above_least / at_risk > rates
        lower, upper = np.where(too_low, rates, lower), np.where(too_low, upper, rates)
    return rates


def _codes_of_periods(data: pd.DataFrame) -> list[Array]:
    """Of the full columns with few values, as a year has. One of those may mark the forecasts."""
    columns = [column for _, column in data.items() if column.dtype.name != "geometry" and column.notna().all()]
    codes = (pd.factorize(column.astype(str))[0] for column in columns)
    return [values for values in codes if (values.max() + 1) ** 2 <= len(data)]

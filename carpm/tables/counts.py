"""Checks on counts, and expected counts by internal standardisation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from carpm.base.errors import CarpmError, listing, suggestion
from carpm.base.types import Array
from carpm.tables.design import numeric_column
from carpm.tables.matching import row_labels


def check_counts(y: Array, labels: pd.Index, exposure: Array | None = None, trials: Array | None = None) -> None:
    """Refuse impossible counts, by row. A NaN count passes."""
    faults = [
        (y < 0, "The counts are negative", "Use NaN for a missing count."),
        (
            np.nan_to_num(y, posinf=0.5) % 1 != 0,
            "The counts are not whole numbers",
            "Pass counts, not rates.",
        ),
    ]
    if exposure is not None:
        faults += [
            (
                ~(np.isfinite(exposure) & (exposure >= 0)),
                "The exposure is missing or negative",
                "Fill it in.",
            ),
            ((y > 0) & (exposure == 0), "A positive count has zero exposure", "Mend one or the other."),
        ]
    if trials is not None:
        whole = np.isfinite(trials) & (trials >= 0) & (np.floor(trials) == trials)
        faults += [
            (~whole, "The trials are missing, negative or not whole numbers", "Mend them."),
            (y > trials, "The counts are above the trials", "Mend one or the other, or pass trials=."),
        ]
    for bad, fault, mend in faults:
        if bad.any():
            raise CarpmError(f"{fault} in the rows of the areas {listing(labels[bad])}. {mend}")


def expected_counts(
    data: pd.DataFrame,
    count: Any,
    population: Any,
    strata: str | Sequence[str] | None = None,
    area: Any = None,
) -> pd.Series:
    """Expected counts by internal standardisation: each row's population at its stratum's overall rate.

    Parameters
    ----------
    data : DataFrame
    count, population : str or array
        Rows with a missing count get an expected count, and do not enter the rates.
    strata : str or list of str, optional
        Columns such as age and sex.
    area : str, optional
        Sum the rows of each area.

    Returns
    -------
    Series
        On the frame's index, or by area if `area` is given.
    """
    cases, people = numeric_column(data, count, "count"), numeric_column(data, population, "population")
    check_counts(cases, data.index, exposure=people)
    group = np.zeros(len(data), dtype=int)
    if strata is not None:
        names = [strata] if isinstance(strata, str) else list(strata)
        for name in names:
            if name not in data.columns:
                raise CarpmError(f"strata names {name!r}, which is not a column.{suggestion(name, data.columns)}")
            if data[name].isna().any():
                raise CarpmError(f"{name} is missing in the rows {listing(data.index[data[name].isna()])}. Fill it in.")
        group = data.groupby(names, observed=True).ngroup().to_numpy()
    at_risk = np.bincount(group, people * ~np.isnan(cases))[group]
    if ((at_risk == 0) & (people > 0)).any():
        rows = listing(data.index[(at_risk == 0) & (people > 0)])
        raise CarpmError(f"The strata of the rows {rows} have no known counts. Merge them with others.")
    rates = np.bincount(group, np.nan_to_num(cases))[group] / np.where(at_risk > 0, at_risk, 1)
    expected = pd.Series(people * rates, data.index, name="expected")
    return expected if area is None else expected.groupby(row_labels(data, area), sort=False).sum()

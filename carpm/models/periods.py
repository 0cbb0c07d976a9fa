"""Rows in periods that have no data at all, such as forecasts."""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

from carpm.base import Array, listing
from carpm.tables.design import Design


def forecast_rows(design: Design, used: Array, times: Collection[Hashable]) -> Array:
    """By the formula's columns: the `times` of its terms, and any covariate that is laid out like one."""
    found = np.zeros_like(used)
    for name in () if used.all() or design.labels.is_unique else design.covariate_columns:
        codes = pd.factorize(design.table[name], use_na_sentinel=False)[0]
        is_period = _is_widespread(design.positions, codes) | (name in times or _is_like_time(design, used, codes))
        found |= (is_period & (np.bincount(codes, used) == 0))[codes]
    return found


def doubt_of_forecasts(design: Design, used: Array, is_averaged: Array) -> str:
    """What to say if some rows that are averaged with the data look like forecasts, by a column outside the formula."""
    for name, column in () if not is_averaged[~used].any() else design.table.items():
        try:
            codes = pd.factorize(column, sort=True)[0]
        except TypeError:  # its values have no order
            continue
        is_later = (codes > codes[used].max()) & is_averaged
        if is_later.any() and codes.min() >= 0 and np.ptp(codes[used]) and _is_like_time(design, used, codes):
            return (
                f"The rows with {name} {listing(column[is_later].unique())} have no data, and are averaged with those "
                f"that do, since {name} is not in the formula. If they are forecasts, they distort each area's overall "
                f"result. Read the results with by={name!r}, or drop those rows and use carpm.predict."
            )
    return ""


def _is_like_time(design: Design, used: Array, codes: Array) -> bool:
    return bool(_is_widespread(design.positions[used], codes[used]).mean() > 0.5)


def _is_widespread(areas: Array, codes: Array) -> Array:
    """For each value that occurs: whether most of the areas have it."""
    return pd.Series(areas).groupby(codes).nunique().to_numpy() > len(np.unique(areas)) / 2

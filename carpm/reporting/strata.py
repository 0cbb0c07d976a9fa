"""The columns, such as age or year, by which an area has several rows; and whether the areas are alike in them."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from carpm.base import Array
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import Samples
from carpm.reporting.verdict import NO_DRAWS, Check, Status
from carpm.reporting.wording import joined, significant

MOST_LEVELS = 100  # of a column that is not time; with more it is a measurement
# The mix matters where it alone moves an area's rate by this factor, or its mean by this many standard deviations.
LEAST_RATIO, LEAST_SHIFT = 1.1, 0.25


def strata_of(recipe: GLMMRecipe, by: Hashable) -> dict[Hashable, Array]:
    """Each row's level, for the formula's columns and `by`."""
    design, found = recipe.design, {}
    times = [term.time for term in recipe.description.terms]
    for name in dict.fromkeys([*design.covariate_columns, *([] if by is None else [by])]):
        codes, levels = pd.factorize(design.table[name], use_na_sentinel=False)
        cells = len(np.unique(design.positions * len(levels) + codes))
        is_few = name in times or len(levels) <= min(MOST_LEVELS, len(codes) / 3)
        if is_few and cells > len(np.unique(design.positions)):
            found[name] = codes
    return found


def comparability(recipe: GLMMRecipe, strata: dict[Hashable, Array], samples: Samples | None) -> Check:
    """What each area's result would be if its strata had the whole map's rates, as in indirect standardisation."""
    name, rows, used = "Comparability", recipe.rows, recipe.used
    observed, positions = rows.low.astype(float), recipe.design.positions
    if rows.is_censored.any():
        if samples is None:
            return Check(name, Status.NOT_RUN, NO_DRAWS)
        observed[rows.is_censored] = recipe.hidden_counts(samples).mean(axis=0)
    size = recipe.size if recipe.has_risks else np.ones(len(used))
    ranges = {}
    for column, codes in strata.items():
        totals, sizes = (np.bincount(codes[used], values, codes.max() + 1) for values in (observed, size[used]))
        weights = size * (sizes[codes] > 0) * ~recipe.is_forecast
        rates, by_area = (totals / (sizes + 1e-300))[codes], np.bincount(positions, weights)
        overall = np.average(rates, weights=weights * recipe.is_reference)
        of_mix = np.bincount(positions, weights * rates)[by_area > 0] / by_area[by_area > 0]
        ends = np.array([of_mix.min(), of_mix.max()])
        if recipe.has_risks and overall > 0 and (ends[1] > LEAST_RATIO * overall or LEAST_RATIO * ends[0] < overall):
            ranges[column] = ends / overall
        elif not recipe.has_risks and np.abs(ends - overall).max() > LEAST_SHIFT * _spread_of_areas(recipe):
            ranges[column] = ends
    if not ranges:
        return Check(name, Status.PASSED, f"The areas have much the same mix of {joined(list(strata))}.")
    quantity = "rates of" if recipe.has_risks else "means of"
    scale = " times the overall rate" if recipe.has_risks else ""
    details = [
        f"The mix of {column} alone would give {quantity} {significant(low)} to {significant(high)}{scale}."
        for column, (low, high) in ranges.items()
    ]
    absent = [column for column in ranges if column not in recipe.design.covariate_columns]
    first = f"add {joined(absent)} to the formula, and " if absent else ""
    mend = f"For risks with one mix in every area, {first}make the report with adjusted=True, or --adjusted."
    gist = f"The areas differ in their mix of {joined(list(ranges))}, and the results by area include that difference."
    return Check(name, Status.CAUTION, gist, " ".join([*details, mend] if recipe.has_risks else details))


def forecasts(recipe: GLMMRecipe) -> list[Check]:
    doubt = recipe.doubt_of_forecasts(recipe.rates)
    gist = "The areas' overall results may include forecasts."
    return [Check("Forecasts", Status.CAUTION, gist, doubt)] if doubt else []


def _spread_of_areas(recipe: GLMMRecipe) -> float:
    return float(pd.Series(recipe.rows.low).groupby(recipe.rows.areas).mean().std())

"""The columns, such as age or year, by which an area has several rows; and whether the areas are alike in them."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from carpm.base import Array, joint_codes
from carpm.formula.design import is_constant_within
from carpm.formula.periods import is_like_time
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import Samples
from carpm.rates.area_rates import AreaRates
from carpm.rates.map_rates import rates_of
from carpm.reporting.verdict import NO_DRAWS, Check, Status
from carpm.reporting.wording import joined, significant

TIME = re.compile(r"(.*[ _])?(year|quarter|month|week|day|date|period|time)", re.IGNORECASE)
MOST_LEVELS = 100  # of a column that is not time; with more it is a measurement
# The mix matters where it alone moves an area's rate by this factor, or its mean by this many standard deviations.
LEAST_RATIO, LEAST_SHIFT = 1.1, 0.25


def step_of(recipe: GLMMRecipe, by: Hashable) -> Hashable:
    """The column that the map steps through: `by`, or else a panel's time.

    That is a term's, or else a column of the formula that holds dates or is called like "year".
    """
    if by is not None or recipe.design.labels.is_unique:
        return by
    terms = sorted(recipe.terms, key=lambda term: not term.is_by_area)
    table = recipe.design.table
    times = [term.time for term in terms if term.time in table]
    times = times or [name for name in strata_of(recipe, None) if _is_time(table[name])]
    return next(iter(times), None)


def is_compared_within(recipe: GLMMRecipe, by: Hashable) -> bool:
    """Periods share the overall rate, so that a trend shows. An age or a sex has its own, or all areas would differ."""
    if by is None or by in [term.time for term in recipe.terms]:
        return False
    return not _is_time(recipe.design.column("by", by))


def _is_time(column: pd.Series) -> bool:
    has_dates = column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)
    return has_dates or TIME.fullmatch(str(column.name)) is not None


def strata_of(recipe: GLMMRecipe, by: Hashable) -> dict[Hashable, Array]:
    """Each row's level, for the formula's columns and `by`."""
    design, found = recipe.design, {}
    times = [term.time for term in recipe.terms]
    for name in dict.fromkeys([*design.covariate_columns, *([] if by is None else [by])]):
        codes, levels = pd.factorize(design.table[name], use_na_sentinel=False)
        cells = len(np.unique(design.positions * len(levels) + codes))
        is_few = name in times or len(levels) <= min(MOST_LEVELS, len(codes) / 3)
        if is_few and cells > len(np.unique(design.positions)):
            found[name] = codes
    # A column that area and year fix, such as a policy or a temperature, splits the rows no further.
    for name in [name for name in found if name not in (by, *times)]:
        others = [codes for other, codes in found.items() if other != name and is_like_time(design.positions, codes)]
        if any(_is_measured_by(design.positions, codes, found[name]) for codes in others):
            del found[name]
    return found


def _is_measured_by(areas: Array, strata: Array, values: Array) -> bool:
    """The values are fixed by the area and the stratum together, but not by the stratum alone."""
    return is_constant_within(joint_codes(areas, strata), values) and not is_constant_within(strata, values)


def comparability(
    recipe: GLMMRecipe, strata: dict[Hashable, Array], samples: Samples | None, step: Hashable = None
) -> Check:
    """What each result would be if its strata had the whole map's rates, as in indirect standardisation.

    The results are those of the areas, and of the areas at each value of the column `step`.
    """
    name, rows, design = "Comparability", recipe.rows, recipe.design
    observed = rows.low.astype(float)
    if rows.is_censored.any():
        if samples is None:
            return Check(name, Status.NOT_RUN, NO_DRAWS)
        observed[rows.is_censored] = rows.hidden_counts(samples).mean(axis=0)
    ranges, by_step = {}, []
    for column, codes in strata.items():
        if ends := _telling_range(recipe, column, codes, observed, rates_of(recipe).by_area):
            ranges[column] = ends
    if step is not None:
        steps = pd.factorize(design.table[step], use_na_sentinel=False)[0]
        cells = rates_of(recipe).by(steps)
        for column, codes in strata.items():
            is_crossed = not (is_constant_within(cells.cells, codes) or is_constant_within(codes, steps))
            if column not in ranges and is_crossed and (ends := _telling_range(recipe, column, codes, observed, cells)):
                ranges[column] = ends
                by_step.append(column)
    if not ranges:
        return Check(name, Status.PASSED, f"The areas have much the same mix of {joined(list(strata))}.")
    quantity = "rates of" if recipe.has_risks else "means of"
    scale = " times the overall rate" if recipe.has_risks else ""
    details = [
        f"The mix of {column} alone would give {quantity} {significant(low)} to {significant(high)}{scale}."
        for column, (low, high) in ranges.items()
    ]
    absent = [column for column in ranges if column not in recipe.design.covariate_columns]
    how = f"add {joined(absent)} to the formula" if absent else "leave the adjustment at its default"
    mend = f"For risks with one mix in every area, {how}."
    gist = f"The areas differ in their mix of {joined(list(ranges))}, and the results by area include that difference."
    if len(by_step) == len(ranges):
        gist = f"An area's mix of {joined(by_step)} changes with {step}, and the results by {step} include that change."
    advice = mend if recipe.has_risks else "Compare areas within one level at a time."
    return Check(name, Status.CAUTION, gist, " ".join(details), advice=advice)


def _telling_range(
    recipe: GLMMRecipe, column: Hashable, codes: Array, observed: Array, rates: AreaRates
) -> tuple[float, float] | None:
    """The lowest and the highest result that the mix of one column would give the cells, if they are far apart."""
    used = recipe.used
    size = rates_of(recipe).population
    totals, sizes = (
        np.bincount(codes[used], values, codes.max() + 1) for values in (observed * recipe.rows.weights, size[used])
    )
    # A missing row stands for its stratum only if the formula knows the strata.
    is_known = sizes[codes] > 0 if column in recipe.design.covariate_columns else used
    weights, of_stratum = size * is_known * rates.is_counted, (totals / (sizes + 1e-300))[codes]
    overall, by_cell = (
        np.average(of_stratum, weights=weights * rates_of(recipe).is_reference),
        np.bincount(rates.cells, weights),
    )
    of_mix = np.bincount(rates.cells, weights * of_stratum)[by_cell > 0] / by_cell[by_cell > 0]
    low, high = of_mix.min(), of_mix.max()
    if not recipe.has_risks:
        return (low, high) if max(high - overall, overall - low) > LEAST_SHIFT * _spread_of_areas(recipe) else None
    is_telling = overall > 0 and (high > LEAST_RATIO * overall or LEAST_RATIO * low < overall)
    return (low / overall, high / overall) if is_telling else None


def forecasts(recipe: GLMMRecipe) -> list[Check]:
    doubt = rates_of(recipe).by_area.doubt_of_forecasts()
    gist = "The areas' overall results may include forecasts."
    return [Check("Forecasts", Status.CAUTION, gist, doubt, advice="Read the results by period.")] if doubt else []


def _spread_of_areas(recipe: GLMMRecipe) -> float:
    return float(pd.Series(recipe.rows.low).groupby(recipe.rows.areas).mean().std())

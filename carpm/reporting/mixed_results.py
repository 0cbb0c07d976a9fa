"""A mixed model's risks or means by area and period, beside the data that they smooth."""

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from carpm.base import Array, CarpmError, warn
from carpm.compat import Fit
from carpm.formula.levels import groups_of, period_texts
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.neighbors import as_index, locate
from carpm.rates.map_rates import rates_of
from carpm.reporting.area_values import ESTIMATES, MOST_CELLS, RATES, AreaResults, Wanted
from carpm.reporting.description import size_name
from carpm.reporting.findings import Findings
from carpm.reporting.masking import mask_small_counts
from carpm.reporting.strata import is_compared_within, step_of
from carpm.reporting.wording import capitalised, joined, significant


class _Cells(NamedTuple):
    """Areas by steps. The first step is all the rows, and each later one is a period."""

    recipe: GLMMRecipe
    by: Hashable
    codes: Array  # each row's period, or −1
    periods: pd.Index

    def sums(self, by_used_row: Array) -> Array:
        areas, codes, n = self.recipe.rows.areas, self.codes[self.recipe.used], len(self.recipe.design.ids)
        by_period = np.bincount((codes + 1) * n + areas, by_used_row, (len(self.periods) + 1) * n).reshape(-1, n)
        return np.vstack([by_period.sum(axis=0), by_period[1:]])

    def filled(self, overall: pd.DataFrame, by_period: pd.DataFrame | None, column: str) -> Array:
        found = np.full((len(self.periods) + 1, len(self.recipe.design.ids)), np.nan)
        found[0] = overall[column]
        if by_period is not None:
            steps = self.periods.get_indexer(by_period.index.get_level_values(-1)) + 1
            areas = locate(as_index(by_period.index.droplevel(-1)), self.recipe.design.ids)
            found[steps[steps > 0], areas[steps > 0]] = by_period[column].to_numpy()[steps > 0]
        return found


def _cells(recipe: GLMMRecipe, fit: Fit, wanted: Wanted) -> _Cells:
    by = wanted.by
    design, none = recipe.design, _Cells(recipe, None, np.full(len(recipe.used), -1), pd.Index([]))
    has_draws = all(effect.name in fit.posterior for effect in recipe.effects)
    if by is None:
        if (by := step_of(recipe, None)) is None:
            return none
        if not has_draws:
            warn(f"The report has no results by {by}, since the fit kept no draws by area. Fit with per_area=True.")
            return none
        try:
            if recipe.has_risks:
                rates_of(recipe).by(design.groups(by).codes).adjustment(wanted.adjusted)
        except CarpmError as error:  # nobody asked for these steps, so the rest of the report stands
            warn(f"The report has no results by {by}. {error}")
            return none
    codes, periods = groups_of(design.column("by", by))
    if (dropped := len(periods) - max(MOST_CELLS // len(design.ids) - 1, 0)) > 0:
        warn(f"To keep its size down, the report steps through only the last {len(periods) - dropped} values of {by}.")
        codes, periods = np.maximum(codes - dropped, -1), periods[dropped:]
    return _Cells(recipe, by, codes, periods) if len(periods) else none


def mixed_results(model: pm.Model, fit: Fit, recipe: GLMMRecipe, wanted: Wanted, findings: Findings) -> AreaResults:
    if wanted.adjusted is True and not recipe.design.covariate_columns:
        warn("The risks are not adjusted, since the formula has no covariates. Add those to adjust for, such as age.")
        wanted = wanted._replace(adjusted=None)
    cells, rows, response = _cells(recipe, fit, wanted), recipe.rows, recipe.design.responses[0]

    def tables(baseline: float | None) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        rates = partial(findings.rates, model, fit, wanted.threshold, wanted.adjusted, baseline)
        return rates(), None if cells.by is None else rates(cells.by)

    overall, by_period = tables(wanted.baseline)
    values = {column: cells.filled(overall, by_period, column) for column in ESTIMATES}
    found = AreaResults(recipe.design.ids, values, overall.attrs["quantity"], threshold=overall.attrs["threshold"])
    found.adjusted_for = overall.attrs["adjusted_for"]
    if recipe.has_risks:
        is_within = wanted.baseline is None and is_compared_within(recipe, cells.by)
        is_varying = is_within or (wanted.baseline is None and rates_of(recipe).overall_rate_varies)
        absolute = tables(1.0) if is_varying else None
        rates = absolute and {key: cells.filled(*absolute, column) for key, column in RATES.items()}
        is_adjusted = all(table.attrs["adjusted_for"] for table in (overall, by_period) if table is not None)
        _add_counts(found, cells, wanted, rates, is_adjusted)
        if is_within:
            found.explanation += f" At one value of {cells.by}, areas are compared with the whole map at that value."
        mask_small_counts(found, values["observed"], wanted.mask_below)
    else:
        counts = cells.sums(np.ones(len(rows.low)))
        found.values["raw"] = cells.sums(rows.low) / np.where(counts > 0, counts, np.nan)
        found.quantity, found.raw_name = f"estimated {response}", f"observed {response}"
        found.explanation = "An area's estimate is its mean response under the model, without the sampling error."
    if cells.by is not None:
        has_data = cells.sums(np.ones(len(rows.low))).sum(axis=1)[1:] > 0
        texts = [text if known else f"{text} (no data)" for text, known in zip(period_texts(cells.periods), has_data)]
        found.steps, found.step_name = ["All together", *texts], str(cells.by)
        found.courses = {"": range(1, len(found.steps))}
    found.has_data = np.isin(np.arange(len(recipe.design.ids)), rows.areas)
    found.has_own_effects = any(effect.is_of_place for effect in recipe.effects)
    found.explanation = " ".join([found.explanation, *_caveats(recipe, found, by_period)])
    return found


def _caveats(recipe: GLMMRecipe, results: AreaResults, by_period: pd.DataFrame | None) -> list[str]:
    found, adjusted = [], results.adjusted_for
    if not results.has_own_effects:
        found.append("Here an area's estimate comes from its covariates alone.")
    elif recipe.has_risks:
        found.append("A raw rate is unstable where counts are small, and the estimate allows for that.")
    if adjusted:
        found.append(f"The estimates are adjusted for {joined(adjusted)}: every area is given the whole map's mix.")
        if by_period is not None and (within := by_period.attrs["adjusted_for"]) != adjusted:
            how = f"adjusted for {joined(within)}" if within else "not adjusted"
            found.append(f"Those for one {results.step_name} are {how}.")
        found.append("Raw values and expected counts are crude: an area's own mix is part of them.")
    if recipe.has_risks and (kept := [name for name in rates_of(recipe).by_area.adjustable if name not in adjusted]):
        found.append(f"Any difference that goes with {joined(kept)} is part of an area's estimate.")
    absent = len(recipe.design.ids) - len(np.unique(recipe.design.positions))
    if absent and set(rates_of(recipe).by_area.adjustable) - set(adjusted):
        found.append(
            f"The areas with no row in the table ({absent:,}) are given the whole map's covariates. Their own may "
            "differ, and their intervals do not allow for that."
        )
    if recipe.family.zeros == "inflated":
        found.append("The model takes some of the zeros for extra ones, which the estimates leave out.")
    if recipe.family.zeros == "hurdle":
        found.append("The model sets the zeros apart, and the estimates rest on the positive counts alone.")
    if "weights" in recipe.design.columns:
        found.append("The estimates use the rows' weights, and the raw values do not.")
    if not recipe.design.labels.is_unique:
        found.append("Where an area has several rows, they are averaged.")
        if recipe.is_forecast.any():
            found.append("Periods with no data, such as forecasts, are left out of that average.")
        if (~recipe.used & ~recipe.is_forecast & (recipe.all_rows.size > 0)).any():
            found.append("The estimate also covers rows whose response is missing, which the raw values cannot.")
    return found


def _add_counts(
    found: AreaResults, cells: _Cells, wanted: Wanted, rates: dict[str, Array] | None, is_adjusted: bool
) -> None:
    """`is_adjusted` says whether the estimates of every step are."""
    recipe, rows, values = cells.recipe, cells.recipe.rows, found.values
    if rates is None:
        baseline = float(rates_of(recipe).overall_rate({})) if wanted.baseline is None else wanted.baseline
        rates, by_step = {key: values[column] * baseline for key, column in RATES.items()}, np.array([[baseline]])
    else:
        by_step = np.nanmedian(rates["rate"] / values["median"], axis=1, keepdims=True)
        baseline = float(by_step[0, 0])
    hidden, size = cells.sums(rows.is_censored * 1.0) > 0, cells.sums(rows.size)
    size = np.where(size > 0, size, np.nan)
    observed = np.where(hidden | np.isnan(size), np.nan, cells.sums(rows.low))
    values |= {"observed": observed, "expected": size * by_step, "raw": observed / size / by_step, "hidden": hidden}
    # Beside adjusted estimates, "observed ÷ expected" would be read as a standardised ratio.
    found.raw_name, found.is_ratio = "crude rate ratio" if found.adjusted_for else "observed ÷ expected", True
    reference = "overall rate" if wanted.baseline is None else "baseline"
    found.details = {"observed": capitalised(recipe.design.responses[0]), "expected": f"Expected at the {reference}"}
    whose = "the overall rate of all the data" if wanted.baseline is None else "a baseline that the author chose"
    has_size = bool({"exposure", "trials"} & set(recipe.design.columns)) or recipe.all_rows.predictor.offset.any()
    if baseline > 0.3 and rows.family.link.name == "log":  # as with expected counts
        source = size_name(recipe) if has_size else "the number of its rows"
        amount = f"At that rate an area's expected count is {significant(baseline)} times {source}."
    else:
        per = 100 if baseline > 0.01 else 1000 if baseline > 0.001 else 100_000
        values |= {"raw_rate": per * observed / size} | {key: per * rate for key, rate in rates.items()}
        kind = "Adjusted" if is_adjusted else "Estimated"
        found.details |= {"raw_rate": f"Raw rate per {per:,}", "rate": f"{kind} rate per {per:,}"}
        found.details["rate_lower"] = f"{kind} rate per {per:,}: 95% interval"
        unit = f"of {size_name(recipe)}" if has_size else "rows"
        amount = f"That rate is {significant(per * baseline)} per {per:,} {unit}."
    found.explanation = (
        f"An area's relative risk is its rate divided by {whose}, so 1.5 means a rate that is half as high again. "
        f"{amount}"
    )
    if not recipe.has_size:
        found.raw_name, found.details["expected"] = "observed ÷ average", "At the average"
        found.explanation = (
            f"An area's relative count is its count divided by {significant(baseline)} for each row. It is not a risk: "
            "the model was given no population, so a large area has a high count."
        )

"""What a report shows of each area, over all the data and in each period."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from carpm.base import Array, CarpmError, warn
from carpm.compat import Fit
from carpm.inference import fits
from carpm.inference.alignment import label_places, posterior_for
from carpm.inference.area_means import area_means
from carpm.inference.area_summary import area_summary
from carpm.inference.fits import PER_AREA_UP_TO
from carpm.inference.relative_risk import relative_risk
from carpm.inference.summary import exceedance_table
from carpm.models.gaussian_recipe import GaussianRecipe
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import Recipe
from carpm.neighbors import as_index, locate
from carpm.reporting.description import size_name
from carpm.reporting.wording import capitalised, counted, significant
from carpm.tables.levels import groups_of, level_texts

ESTIMATES = ["median", "lower", "upper", "exceedance"]
MOST_CELLS = 100_000  # areas × periods, at about 50 bytes each


class Wanted(NamedTuple):
    threshold: float | None
    baseline: float | None
    by: Hashable
    var_name: str | None


@dataclass
class AreaResults:
    ids: pd.Index
    values: dict[str, Array]  # by step and area: any of "raw", the ESTIMATES, "hidden" and the `details`
    quantity: str
    raw_name: str = ""
    threshold: float = 0.0
    is_ratio: bool = False
    explanation: str = ""
    steps: list[str] = field(default_factory=lambda: [""])
    step_name: str = ""
    details: dict[str, str] = field(default_factory=dict)  # the labels of further columns


def area_results(model: pm.Model, fit: Fit, recipe: Recipe | None, wanted: Wanted) -> AreaResults | None:
    is_mixed = isinstance(recipe, GLMMRecipe) and wanted.var_name is None
    if wanted.by is not None and not is_mixed:
        raise CarpmError("by= steps through the risks or means of a glmm. Leave it out.")
    if wanted.baseline is not None and not (is_mixed and recipe and recipe.has_risks):
        raise CarpmError("baseline= is for the relative risks of a glmm of counts. Leave it out.")
    if wanted.var_name is not None:
        return _of_variable(fit, wanted.var_name, wanted.threshold or 0.0)
    if isinstance(recipe, GLMMRecipe):
        return _of_mixed_model(model, fit, recipe, wanted)
    if isinstance(recipe, GaussianRecipe):
        return _of_regression(model, fit, recipe, wanted.threshold)
    if wanted.threshold is not None:
        raise CarpmError("This model has no estimate by area for threshold= to apply to. Name one with var_name=.")
    return None if recipe is None else _of_responses(recipe)


def _of_variable(fit: Fit, name: str, threshold: float) -> AreaResults:
    table = area_summary(fit, name, threshold)
    further = fits.posterior_of(fit)[name].ndim - 3 if name in fit.posterior else table.index.nlevels - 1
    ids, steps, step_name = table.index, [""], ""
    if further:
        labels = as_index(ids.droplevel(list(range(ids.nlevels - further))))
        ids, steps, step_name = ids.droplevel(list(range(-further, 0))).unique(), level_texts(labels.unique()), "Level"
        step_name = labels.name if isinstance(labels.name, str) else step_name
    values = {column: table[column].to_numpy().reshape(len(ids), -1).T for column in ESTIMATES}
    quantity = table.attrs["quantity"]
    return AreaResults(as_index(ids), values, quantity, threshold=threshold, steps=steps, step_name=step_name)


def _of_responses(recipe: Recipe) -> AreaResults:
    design, explanation = recipe.design, "This model gives no estimate for each area, so these are the data themselves."
    values = {"raw": design.over_areas(design.Y, np.nan).T}
    name = "observed value" if design.responses[1:] else f"observed {design.responses[0]}"
    return AreaResults(design.ids, values, "", name, 0, False, explanation, design.responses, "Response")


def _of_regression(model: pm.Model, fit: Fit, recipe: GaussianRecipe, threshold: float | None) -> AreaResults:
    design, posterior, found = recipe.design, posterior_for(model, fit), _of_responses(recipe)
    found.threshold = _usual_value(design.y[recipe.used]) if threshold is None else threshold
    if posterior.sizes["chain"] * posterior.sizes["draw"] * len(design.ids) > PER_AREA_UP_TO:
        found.explanation = "The map is too large for an estimate of each area, so these are the data themselves."
        return found
    if "spatial" in posterior and recipe.has_field:
        posterior = posterior.isel(area=label_places(design.ids, posterior.get_index("area"), "area"))
    samples = fits.flattened(posterior, [rv.name for rv in model.free_RVs])
    table = exceedance_table(recipe.expected_values(samples, np.random.default_rng(0)), None, 0.95, found.threshold)
    found.values |= {column: design.over_areas(table[column].to_numpy(), np.nan)[None] for column in ESTIMATES}
    source = "its covariates"
    if recipe.dependence:
        source += " and the smooth map" if recipe.has_field else " and the other areas' observed values"
    found.quantity = f"expected {design.responses[0]}"
    found.explanation = (
        f"An area's estimate is what the model expects there, from {source}. The interval is for that expectation: "
        "observed values scatter round it, and often lie outside."
    )
    return found


def _usual_value(y: Array) -> float:
    """The mean, rounded so that the text can give it exactly."""
    return float(np.round(y.mean(), 2 - int(np.floor(np.log10(y.std() or 1)))))


class _Cells(NamedTuple):
    """Areas by steps. The first step is all the rows, and each later one is a period."""

    recipe: GLMMRecipe
    by: Hashable
    codes: Array  # each row's period, or −1
    periods: pd.Index

    def sums(self, by_used_row: Array) -> Array:
        areas, codes, n = self.recipe.rows.areas, self.codes[self.recipe.used], self.recipe.rows.n
        by_period = np.bincount((codes + 1) * n + areas, by_used_row, (len(self.periods) + 1) * n).reshape(-1, n)
        return np.vstack([by_period.sum(axis=0), by_period[1:]])

    def filled(self, overall: pd.DataFrame, by_period: pd.DataFrame | None, column: str) -> Array:
        found = np.full((len(self.periods) + 1, self.recipe.rows.n), np.nan)
        found[0] = overall[column]
        if by_period is not None:
            steps = self.periods.get_indexer(by_period.index.get_level_values(-1)) + 1
            areas = locate(as_index(by_period.index.droplevel(-1)), self.recipe.design.ids)
            found[steps[steps > 0], areas[steps > 0]] = by_period[column].to_numpy()[steps > 0]
        return found


def _cells(recipe: GLMMRecipe, fit: Fit, by: Hashable) -> _Cells:
    design, none = recipe.design, _Cells(recipe, None, np.full(len(recipe.used), -1), pd.Index([]))
    has_draws = all(effect.name in fit.posterior for effect in recipe.effects)
    if by is None:
        terms = sorted(recipe.description.terms, key=lambda term: not term.is_by_area)
        by = next((term.time for term in terms if term.time in design.table), None)
        if by is None or design.labels.is_unique:
            return none
        if not has_draws:
            warn(f"The report has no results by {by}, since the fit kept no draws by area. Fit with per_area=True.")
            return none
    codes, periods = groups_of(design.column("by", by))
    if (dropped := len(periods) - max(MOST_CELLS // len(design.ids) - 1, 0)) > 0:
        warn(f"To keep its size down, the report steps through only the last {len(periods) - dropped} values of {by}.")
        codes, periods = np.maximum(codes - dropped, -1), periods[dropped:]
    return _Cells(recipe, by, codes, periods) if len(periods) else none


def _of_mixed_model(model: pm.Model, fit: Fit, recipe: GLMMRecipe, wanted: Wanted) -> AreaResults:
    cells, rows, response = _cells(recipe, fit, wanted.by), recipe.rows, recipe.design.responses[0]
    threshold = wanted.threshold
    if threshold is None:
        threshold = 1.0 if recipe.has_risks else _usual_value(rows.low)

    def estimates(are_risks: bool) -> dict[str, Array]:
        call = partial(relative_risk, baseline=wanted.baseline) if are_risks else area_means
        overall = call(model, fit, threshold)
        by_period = None if cells.by is None else call(model, fit, threshold, by=cells.by)
        return {column: cells.filled(overall, by_period, column) for column in ESTIMATES}

    found = AreaResults(recipe.design.ids, estimates(recipe.has_risks), "", threshold=threshold)
    if recipe.has_risks:
        is_varying = wanted.baseline is None and rows.is_censored.any()  # the overall rate, from draw to draw
        _add_counts(found, cells, wanted.baseline, estimates(False)["median"] if is_varying else None)
    else:
        counts = cells.sums(np.ones(len(rows.low)))
        found.values["raw"] = cells.sums(rows.low) / np.where(counts > 0, counts, np.nan)
        found.quantity, found.raw_name = f"estimated {response}", f"observed {response}"
        found.explanation = "An area's estimate is its mean response under the model, without the sampling error."
    if cells.by is not None:
        has_data = cells.sums(np.ones(len(rows.low))).sum(axis=1)[1:] > 0
        texts = [text if known else f"{text} (no data)" for text, known in zip(level_texts(cells.periods), has_data)]
        found.steps, found.step_name = ["All together", *texts], str(cells.by)
    if not recipe.design.labels.is_unique:
        found.explanation += " Where an area has several rows, they are averaged."
        found.explanation += "" if recipe.used.all() else " That includes rows with no data, such as forecasts."
    return found


def _add_counts(found: AreaResults, cells: _Cells, baseline: float | None, rates: Array | None) -> None:
    recipe, rows, values = cells.recipe, cells.recipe.rows, found.values
    reference = "the overall rate of all the data" if baseline is None else "the baseline that the author chose"
    if rates is None:
        baseline = float(recipe.overall_rate({})) if baseline is None else baseline
        rates = values["median"] * baseline
    else:
        baseline = float(np.nanmedian(rates[0] / values["median"][0]))
    hidden, size = cells.sums(rows.is_censored * 1.0) > 0, cells.sums(rows.size)
    size = np.where(size > 0, size, np.nan)
    observed = np.where(hidden | np.isnan(size), np.nan, cells.sums(rows.low))
    values |= {"observed": observed, "expected": size * baseline, "raw": observed / size / baseline, "hidden": hidden}
    found.quantity, found.raw_name, found.is_ratio = "relative risk", "observed ÷ expected", True
    found.details = {"observed": capitalised(recipe.design.responses[0]), "expected": "Expected"}
    per = 100 if baseline > 0.01 else 1000 if baseline > 0.001 else 100_000
    if baseline > 0.5 and rows.family.link == "log":  # as with expected counts
        per = 1
    has_size = {"exposure", "trials"} & set(recipe.design.columns)
    unit = f"{per:,} of {size_name(recipe)}" if has_size else counted(per, "row")
    if per > 1:
        values |= {"raw_rate": per * observed / size, "rate": per * rates}
        found.details |= {"raw_rate": f"Raw rate per {per:,}", "rate": f"Estimated rate per {per:,}"}
    found.explanation = (
        f"An area's relative risk is its rate over {reference}, which is {significant(per * baseline)} per {unit}. So "
        "1.5 means a rate that is half as high again. The expected count is what that rate would give. A raw rate is "
        "unstable where counts are small, and the estimate allows for that."
    )
    if np.ptp(recipe.design.X, axis=0).any():
        found.explanation += " Risks are not adjusted for the covariates: an area's risk includes their part."

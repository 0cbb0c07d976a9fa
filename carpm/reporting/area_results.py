"""Choose what a report shows of each area, by the kind of model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from carpm.base import Array, CarpmError
from carpm.compat import Fit
from carpm.formula.design import Design
from carpm.formula.levels import level_texts, period_texts
from carpm.inference import fits
from carpm.inference.alignment import label_places, posterior_for
from carpm.inference.fits import PER_AREA_UP_TO
from carpm.models.gaussian_recipe import GaussianRecipe
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.joint_recipe import JointRecipe
from carpm.models.lag_probit import ProbitRecipe
from carpm.models.recipe import Recipe, kept_variables
from carpm.models.simultaneous import SimultaneousRecipe
from carpm.neighbors import as_index
from carpm.reporting.area_values import ESTIMATES, AreaResults, Wanted, usual_value
from carpm.reporting.findings import Findings
from carpm.reporting.joint_results import side_by_side
from carpm.reporting.masking import mask_small_counts
from carpm.reporting.mixed_results import mixed_results
from carpm.results.area_summary import area_summary
from carpm.results.observed_rows import graph_of
from carpm.results.outcomes import for_each_outcome, one_outcome
from carpm.results.summary import exceedance_table

Regression = GaussianRecipe | SimultaneousRecipe | ProbitRecipe


def area_results(
    model: pm.Model,
    fit: Fit,
    recipe: Recipe | None,
    wanted: Wanted,
    shapes: pd.DataFrame | pd.Series | None,
    findings: Findings,
) -> AreaResults | None:
    if wanted.outcome is not None:
        own, its_fit = one_outcome(model, fit, wanted.outcome)
        results = area_results(own, its_fit, own.recipe, wanted._replace(outcome=None), shapes, findings)
        return results and replace(results, explanation=f"These are for {wanted.outcome}. {results.explanation}")
    if isinstance(recipe, JointRecipe) and wanted.var_name is None:
        by_outcome: Any = for_each_outcome(
            model, fit, lambda own, its: area_results(own, its, own.recipe, wanted, shapes, findings)
        )
        return side_by_side(by_outcome)
    is_mixed = isinstance(recipe, GLMMRecipe) and wanted.var_name is None
    if wanted.by is not None and not is_mixed:
        raise CarpmError("by= steps through the risks or means of a glmm. Leave it out.")
    if (wanted.baseline is not None or wanted.adjusted) and not (is_mixed and recipe and recipe.has_risks):
        argument = "baseline" if wanted.baseline is not None else "adjusted"
        raise CarpmError(f"{argument}= is for the relative risks of a glmm of counts. Leave it out.")
    if wanted.var_name is not None:
        found = _of_variable(fit, wanted.var_name, wanted.threshold, shapes)
        graph = graph_of(model)
        is_on_map = graph is not None and graph.n == len(found.ids)
        return found if is_on_map else replace(found, dimension=_other_dimension(fit, wanted.var_name))
    if isinstance(recipe, GLMMRecipe):
        return mixed_results(model, fit, recipe, wanted, findings)
    if isinstance(recipe, Regression):
        return _of_regression(model, fit, recipe, wanted.threshold)
    if wanted.threshold is not None:
        raise CarpmError("This model has no estimate by area for threshold= to apply to. Name one with var_name=.")
    if recipe is None:
        return None
    found = _of_responses(recipe)
    if recipe.settings.template == "auto_poisson" or "trials" in recipe.design.columns:
        mask_small_counts(found, found.values["raw"], wanted.mask_below)
    return found


def _of_variable(fit: Fit, name: str, threshold: float | None, shapes: pd.DataFrame | pd.Series | None) -> AreaResults:
    table = area_summary(fit, name, threshold or 0.0)
    if shapes is not None and name in fit.posterior:
        _check_first_dimension(fit.posterior[name], len(shapes))
    if threshold is None and (table["exceedance"] == 1).all():
        table = area_summary(fit, name, usual_value(table["median"].to_numpy()))
    further = fits.posterior_of(fit)[name].ndim - 3 if name in fit.posterior else table.index.nlevels - 1
    ids, steps, step_name = table.index, [""], ""
    if further:
        labels = as_index(ids.droplevel(list(range(ids.nlevels - further))))
        ids, steps, step_name = ids.droplevel(list(range(-further, 0))).unique(), level_texts(labels.unique()), "Level"
        step_name = labels.name if isinstance(labels.name, str) else step_name
    values = {column: table[column].to_numpy().reshape(len(ids), -1).T for column in ESTIMATES}
    quantity, threshold = table.attrs["quantity"], table.attrs["threshold"]
    quantity = f"value of {name}" if quantity == name else quantity
    found = AreaResults(as_index(ids), values, quantity, threshold=threshold, steps=steps, step_name=step_name)
    return replace(found, courses={"": range(len(steps))} if further == 1 else {})


def _other_dimension(fit: Fit, name: str) -> str | None:
    """The variable's first, unless it has one called "area"."""
    dims = [str(dim) for dim in fit.posterior[name].dims[2:]] if name in fit.posterior else ["area"]
    if "area" in dims:
        return None
    return "index" if dims[0].startswith(f"{name}_dim_") else dims[0]


def _check_first_dimension(variable: xr.DataArray, shape_count: int) -> None:
    sizes = {dim: size for dim, size in variable.sizes.items() if dim not in ("chain", "draw")}
    first, *others = sizes
    fitting = [dim for dim in others if sizes[dim] == shape_count]
    if fitting and "area" not in sizes and sizes[first] != shape_count:
        raise CarpmError(
            f"carpm takes the first dimension of {variable.name}, {first}, for the areas, but the map seems to be of "
            f"{fitting[0]}. Call that dimension 'area', or put it first."
        )


def _of_responses(recipe: Recipe) -> AreaResults:
    design, explanation = recipe.design, "This model gives no estimate for each area, so these are the data themselves."
    values = {"raw": _by_step(design, design.Y)}
    name = "observed value" if design.responses[1:] else f"observed {design.responses[0]}"
    steps, step_name = design.responses, "Response"
    if design.panel is not None:
        steps, step_name = period_texts(design.panel.periods), str(design.panel.periods.name)
    found = AreaResults(design.ids, values, "", name, explanation=explanation, steps=steps, step_name=step_name)
    return replace(found, courses={} if design.panel is None else {"": range(len(steps))})


def _by_step(design: Design, by_row: Array) -> Array:
    """The steps are a panel's periods, or else the columns."""
    return (design.over_areas(by_row, np.nan) if design.panel is None else by_row.reshape(len(design.ids), -1)).T


def _of_regression(model: pm.Model, fit: Fit, recipe: Regression, threshold: float | None) -> AreaResults:
    design, posterior, found = recipe.design, posterior_for(model, fit), _of_responses(recipe)
    found.threshold = usual_value(design.y[recipe.used]) if threshold is None else threshold
    if posterior.sizes["chain"] * posterior.sizes["draw"] * len(design.rows) > PER_AREA_UP_TO:
        found.explanation = "The map is too large for an estimate of each area, so these are the data themselves."
        return found
    if "spatial" in posterior and recipe.has_field:
        posterior = posterior.isel(area=label_places(design.ids, posterior.get_index("area"), "area"))
    samples = fits.flattened(posterior, kept_variables(model))
    table = exceedance_table(recipe.expected_values(samples, np.random.default_rng(0)), None, 0.95, found.threshold)
    found.values |= {column: _by_step(design, table[[column]].to_numpy()) for column in ESTIMATES}
    source = "its covariates"
    if isinstance(recipe, ProbitRecipe):
        source += " and those of the other areas"
    elif design.panel is not None:
        source += " and the panel's other observed values"
    elif recipe.dependence:
        source += " and the smooth map" if recipe.has_field else " and the other areas' observed values"
    found.quantity = f"expected {design.responses[0]}"
    found.explanation = (
        f"An area's estimate is what the model expects there, from {source}. The interval is for that expectation: "
        "observed values scatter round it, and often lie outside."
    )
    return found

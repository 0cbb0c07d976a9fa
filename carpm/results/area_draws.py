"""The draws behind the tables of risks and rates."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from carpm import compat
from carpm.base import CarpmError, check_choice
from carpm.compat import Fit
from carpm.inference import fits
from carpm.inference.alignment import posterior_for
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import recipe_as
from carpm.neighbors import as_coordinate, as_index
from carpm.rates.area_rates import Adjusted
from carpm.results.cell_rates import Baseline, CellRates, Request
from carpm.results.outcomes import by_outcome
from carpm.results.regions import Regions, Weights


def area_draws(
    model: pm.Model,
    fit: Fit,
    quantity: str | None = None,
    *,
    baseline: Baseline = None,
    adjusted: Adjusted = None,
    standard: pd.Series | None = None,
    by: Hashable = None,
    regions: Regions | str | None = None,
    weights: Weights | str | None = None,
    group: str | None = None,
) -> xr.DataArray:
    """The draws behind `relative_risk` or `area_means`, from which any other summary can be worked out.

    Parameters
    ----------
    model : pm.Model
        From `glmm` or `joint`.
    fit
        The model's own; or its prior draws, from ``pm.sample_prior_predictive``.
    quantity : {"risk", "mean"}, optional
        That of `relative_risk` or of `area_means`. By default it is the risk for counts, and otherwise the mean.
    baseline, adjusted, standard, by, regions, weights
        As in `relative_risk`.
    group : {"posterior", "prior"}, optional
        By default the posterior, if the fit has one.

    Returns
    -------
    DataArray
        With the dimensions `chain` and `draw`; any `outcome`; `area`, or the regions' name; and any `by`. An area with
        no row at some value of `by` has NaN there.

    Examples
    --------
    >>> risk = carpm.area_draws(model, fit)
    >>> (risk.quantile(0.9, "area") / risk.quantile(0.1, "area")).median()
    """
    group = group or ("prior" if compat.group(fit, "posterior") is None and compat.group(fit, "prior") else "posterior")
    check_choice("group", group, ("posterior", "prior"))
    if group == "prior":
        if (prior := compat.group(fit, "prior")) is None:
            raise CarpmError("The fit has no prior draws. Pass those of pm.sample_prior_predictive(model=model).")
        fit = compat.new_fit({"posterior": prior})
    return _draws(model, fit, quantity, Request(baseline, adjusted, by, regions, weights, standard))


@by_outcome
def _draws(model: pm.Model, fit: Fit, quantity: str | None, request: Request) -> xr.DataArray:
    recipe = recipe_as(model, GLMMRecipe, "carpm.models.glmm or joint")
    quantity = quantity or ("risk" if recipe.has_risks else "mean")
    check_choice("quantity", quantity, ("risk", "mean"))
    if quantity == "mean" and request.baseline is not None:
        raise CarpmError("baseline= is for quantity='risk'. Leave it out.")
    # A vague prior's draws would overflow in single precision.
    cells = CellRates(recipe, request if quantity == "risk" else request.for_means(), may_round=False)
    posterior, index = posterior_for(model, fit), cells.index
    draws = cells.draws(cells.samples_of(model, posterior))
    places = "area" if request.regions is None else index.names[0]
    levels = (
        {places: index} if request.by is None else {places: index.droplevel(-1), request.by: index.get_level_values(-1)}
    )
    codes, labels = zip(*(as_index(level).factorize() for level in levels.values()))
    if request.by is not None:  # the first area may lack some levels
        order = cells.levels.get_indexer(labels[1]).argsort()
        codes, labels = (codes[0], order.argsort()[codes[1]]), (labels[0], labels[1][order])
    values = np.full((len(draws), *map(len, labels)), np.nan)
    values[(slice(None), *codes)] = draws
    dims = tuple(map(str, levels))
    array = fits.dataset({quantity: (values, dims)}, dict(zip(dims, map(as_coordinate, labels))), posterior)[quantity]
    return array.assign_attrs(adjusted_for=[*map(str, cells.columns)])

"""Each area's rate over a baseline."""

from collections.abc import Hashable

import pandas as pd
import pymc as pm

from carpm.base import CarpmError
from carpm.compat import Fit
from carpm.inference.rate_table import Request, rate_table
from carpm.inference.regions import Regions, Weights
from carpm.inference.summary import titled
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import recipe_as


def relative_risk(
    model: pm.Model,
    fit: Fit,
    threshold: float | pd.Series = 1.0,
    level: float = 0.95,
    baseline: float | pd.Series | None = None,
    *,
    adjusted: bool = False,
    by: Hashable = None,
    regions: Regions | str | None = None,
    weights: Weights | str | None = None,
) -> pd.DataFrame:
    """Each area's rate over a baseline rate, from a `glmm` of counts; indexed by id.

    Parameters
    ----------
    model : pm.Model
    fit
    threshold : float or Series
        One for all, or one for each area id, value of `by` or row of the result.
    level : float
    baseline : float or Series, optional
        By default the map's overall rate, Σ counts / Σ exposure, which is 1 for expected counts from
        `expected_counts`. A censored count enters at its posterior mean, draw by draw, and so does a missing one in
        an area that has other data. Pass 1 for expected counts from an outside standard, or for the rates themselves.
        A Series is indexed as `threshold` may be.
    adjusted : bool
        Give every area the whole map's mix of covariates, as direct standardisation does for age. Risks
        then differ only by the areas' own effects, and by the value of `by`.
    by : str, optional
        A column of the model's table, such as the year. The result then has a row for each area and value that
        have a row in the table, and the default baseline is still that of all the rows.
    regions : str, Series or dict, optional
        A column of the model's table, or the region of each area id. Each draw is then averaged over each region.
    weights : str, Series or float, optional
        With `regions`, the populations: a column, which weighs each row, or a Series by id. By default
        the exposure, which gives each region's own risk.

    Returns
    -------
    DataFrame
        As from `area_summary`, and `rows`: how many the area has in the likelihood. An area with several
        rows averages their rates by exposure, leaving out periods that have no data at all, such as forecasts. One
        with no row averages over the whole map's rows.
    """
    recipe = recipe_as(model, GLMMRecipe, "carpm.models.glmm")
    if isinstance(adjusted, str | list):
        raise CarpmError(f"adjusted must be True or False, not {adjusted!r}. It adjusts for every covariate at once.")
    if not recipe.has_risks:
        raise CarpmError("A Gaussian response has no relative risk. Use carpm.area_means or carpm.area_summary.")
    if baseline is None and not recipe.rows.high.any():
        raise CarpmError("Every count is zero, so the map has no rate to compare with. Pass one as baseline=.")
    table = rate_table(model, recipe, fit, Request(threshold, level, baseline, adjusted, by, regions, weights))
    return titled(table, "adjusted relative risk" if adjusted else "relative risk", threshold)

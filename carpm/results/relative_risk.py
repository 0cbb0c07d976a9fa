"""Each area's rate over a baseline."""

from collections.abc import Hashable

import pandas as pd
import pymc as pm

from carpm.base import CarpmError
from carpm.compat import Fit
from carpm.models.area_rates import Adjusted
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import recipe_as
from carpm.results.rate_table import Request, rate_table
from carpm.results.regions import Regions, Weights
from carpm.results.summary import titled


def relative_risk(
    model: pm.Model,
    fit: Fit,
    threshold: float | pd.Series = 1.0,
    level: float = 0.95,
    baseline: float | pd.Series | None = None,
    *,
    adjusted: Adjusted = None,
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
        an area that has other data. Under the negative binomial and zero-inflated families all rows enter at their
        fitted rates. Pass 1 for expected counts from an outside standard, or for the rates themselves. A Series is
        indexed as `threshold` may be.
    adjusted : list of str or bool, optional
        The formula's columns of which every result gets the whole map's mix, as in direct standardisation. By default
        they are those that vary among the rows of one result, such as age or year, so a covariate of the whole area
        stays in its risk. True takes them all, and False none.
    by : str, optional
        A column of the model's table, such as the year. The result then has a row for each area and value that
        have a row in the table, and the default baseline is still that of all the rows.
    regions : str, Series or dict, optional
        A column of the model's table, or the region of each area id. Each draw is then averaged over each region.
    weights : str, Series or float, optional
        With `regions`, the populations: a column, which weighs each row, in the map's mix too; or a Series by id. By
        default the exposure, which gives each region's own risk.

    Returns
    -------
    DataFrame
        As from `area_summary`, and `rows`: how many the area has in the likelihood. `attrs["adjusted_for"]` lists the
        columns. Periods that have no data at all, such as forecasts, are left out of averages. An area with no row is
        adjusted for every column.
    """
    recipe = recipe_as(model, GLMMRecipe, "carpm.models.glmm")
    if not recipe.has_risks:
        raise CarpmError("A Gaussian response has no relative risk. Use carpm.area_means or carpm.area_summary.")
    if baseline is None and not recipe.rows.high.any():
        raise CarpmError("Every count is zero, so the map has no rate to compare with. Pass one as baseline=.")
    table = rate_table(model, recipe, fit, Request(threshold, level, baseline, adjusted, by, regions, weights))
    quantity = "relative risk" if recipe.has_size else "relative count"
    is_asked = adjusted is True or (adjusted is not None and table.attrs["adjusted_for"])
    return titled(table, f"adjusted {quantity}" if is_asked else quantity, threshold)

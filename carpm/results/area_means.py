"""Each area's mean response."""

from collections.abc import Hashable

import pandas as pd
import pymc as pm

from carpm.compat import Fit
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import recipe_as
from carpm.results.rate_table import Request, rate_table
from carpm.results.regions import Regions, Weights
from carpm.results.summary import titled


def area_means(
    model: pm.Model,
    fit: Fit,
    threshold: float | pd.Series = 0.0,
    level: float = 0.95,
    *,
    by: Hashable = None,
    regions: Regions | str | None = None,
    weights: Weights | str | None = None,
) -> pd.DataFrame:
    """Each area's mean response under a `glmm`, without the sampling error: its small-area estimate.

    For counts it is the rate for one unit of exposure, or for one trial, without any extra zeros. It keeps the area's
    own mix of rows. An area whose rows have no response gets its estimate from their covariates and its neighbours.

    Parameters
    ----------
    model : pm.Model
    fit
    threshold, level, by, regions, weights
        As in `relative_risk`. A Gaussian response has no exposure to stand for the `weights`.

    Returns
    -------
    DataFrame
        As from `relative_risk`.
    """
    recipe = recipe_as(model, GLMMRecipe, "carpm.models.glmm")
    table = rate_table(model, recipe, fit, Request(threshold, level, 1.0, False, by, regions, weights))
    return titled(table, f"{'rate of' if recipe.has_risks else 'mean'} {recipe.design.responses[0]}", threshold)

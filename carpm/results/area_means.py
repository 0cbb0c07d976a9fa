"""Each area's mean response."""

from collections.abc import Hashable

import pandas as pd
import pymc as pm

from carpm.compat import Fit
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import recipe_as
from carpm.results.cell_rates import CellRates, Request
from carpm.results.outcomes import by_outcome
from carpm.results.rate_table import rate_table
from carpm.results.regions import Regions, Weights
from carpm.results.summary import titled


@by_outcome
def area_means(
    model: pm.Model,
    fit: Fit,
    threshold: float | pd.Series = 0.0,
    level: float = 0.95,
    *,
    by: Hashable = None,
    regions: Regions | str | None = None,
    weights: Weights | str | None = None,
    standard: pd.Series | None = None,
    rank: bool = False,
) -> pd.DataFrame:
    """Each area's mean response under a `glmm`, without the sampling error: its small-area estimate.

    For counts it is the rate for one unit of exposure, or for one trial, without any extra zeros. It keeps the area's
    own mix of rows. An area whose rows have no response gets its estimate from their covariates and its neighbours.

    Parameters
    ----------
    model : pm.Model
    fit
    threshold, level, by, regions, weights, rank
        As in `relative_risk`. A Gaussian response has no exposure to stand for the `weights`.
    standard : Series, optional
        As in `relative_risk`. The results are then directly standardised rates.

    Returns
    -------
    DataFrame
        As from `relative_risk`.
    """
    recipe = recipe_as(model, GLMMRecipe, "carpm.models.glmm or joint")
    cells = CellRates(recipe, Request(None, None, by, regions, weights, standard).for_means())
    quantity = f"{'rate of' if recipe.has_risks else 'mean'} {recipe.design.responses[0]}"
    table = rate_table(model, fit, cells, threshold, level, rank)
    return titled(table, quantity if standard is None else f"standardised {quantity}", threshold)

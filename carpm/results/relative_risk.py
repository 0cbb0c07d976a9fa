"""Each area's rate over a baseline."""

from collections.abc import Hashable

import pandas as pd
import pymc as pm

from carpm.compat import Fit
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import recipe_as
from carpm.rates.area_rates import Adjusted
from carpm.results.cell_rates import Baseline, CellRates, Request
from carpm.results.outcomes import by_outcome
from carpm.results.rate_table import rate_table
from carpm.results.regions import Regions, Weights
from carpm.results.summary import titled


@by_outcome
def relative_risk(
    model: pm.Model,
    fit: Fit,
    threshold: float | pd.Series = 1.0,
    level: float = 0.95,
    baseline: Baseline = None,
    *,
    adjusted: Adjusted = None,
    by: Hashable = None,
    regions: Regions | str | None = None,
    weights: Weights | str | None = None,
    standard: pd.Series | None = None,
    rank: bool = False,
) -> pd.DataFrame:
    """Each area's rate over a baseline rate, from a `glmm` of counts; indexed by id.

    From a `joint` model it is indexed by outcome and id, and each outcome has its own baseline.

    Parameters
    ----------
    model : pm.Model
    fit
    threshold : float or Series
        One for all, or one for each area id, value of `by` or row of the result.
    level : float
    baseline : float, Series or "within", optional
        By default the map's overall rate, Σ counts / Σ exposure, which is 1 for expected counts from
        `expected_counts`. A censored count enters at its posterior mean, draw by draw, and so does a missing one in
        an area that has other data. Under the negative binomial and zero-inflated families all rows enter at their
        fitted rates. Pass 1 for expected counts from an outside standard, or for the rates themselves. A Series is
        indexed as `threshold` may be. "within" takes the whole map's rate at the same value of `by`.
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
    standard : Series, optional
        A standard population, whose index is named after the columns to adjust for. The default baseline is then the
        standardised rate of the whole map. See `carpm.datasets.standard_population`.
    rank : bool
        Add `rank`, `rank_lower` and `rank_upper`, among the results at one value of `by`. The highest has rank 1.

    Returns
    -------
    DataFrame
        As from `area_summary`, and `rows`: how many the area has in the likelihood. `attrs["adjusted_for"]` lists the
        columns. Periods that have no data at all, such as forecasts, are left out of averages. An area with no row is
        adjusted for every column.

    Notes
    -----
    A Series of `regions` or `weights` that is indexed by row is refused, even if its row numbers could be ids. An index
    named "id" or "area" says that it holds ids. With `by`, a region covers only the areas that have a row at that
    value, and the column `areas` counts them.
    """
    recipe = recipe_as(model, GLMMRecipe, "carpm.models.glmm or joint")
    cells = CellRates(recipe, Request(baseline, adjusted, by, regions, weights, standard))
    table = rate_table(model, fit, cells, threshold, level, rank)
    quantity = "relative risk" if recipe.has_size else "relative count"
    is_asked = adjusted is True or standard is not None or (adjusted is not None and table.attrs["adjusted_for"])
    return titled(table, f"adjusted {quantity}" if is_asked else quantity, threshold)

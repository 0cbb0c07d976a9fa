"""The table that `relative_risk` and `area_means` share."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.stats import rankdata

from carpm import compat
from carpm.base import Array, CarpmError, listing
from carpm.compat import Fit
from carpm.inference import fits, stored_marginals
from carpm.inference.alignment import label_places, posterior_for
from carpm.inference.fits import PER_AREA_UP_TO
from carpm.linalg.marginals import Marginal
from carpm.rates.map_rates import marginals
from carpm.results.by_label import one_threshold
from carpm.results.cell_rates import CellRates
from carpm.results.summary import marginal_table, posterior_table, with_exceedance


def rate_table(model: pm.Model, fit: Fit, cells: CellRates, threshold: Any, level: float, rank: bool) -> pd.DataFrame:
    if not isinstance(rank, bool | np.bool_):
        raise CarpmError(f"rank must be True or False, not {rank!r}.")
    threshold = cells.by_cell("threshold", one_threshold(threshold, "With regions=") if cells.regions else threshold)
    posterior, needed, is_plain = posterior_for(model, fit), cells.needed(model), cells.is_plain and not rank
    if is_plain and (marginal := _marginal(cells, fit, posterior, needed)) is not None:
        table = marginal_table(marginal, cells.index, level, threshold, np.inf)
        table.loc[cells.rates.is_unknown] = np.nan
    elif is_plain and cells.columns and compat.group(fit, "marginals") and not set(needed) <= set(posterior):
        raise CarpmError(
            f"The fit keeps no draws by area, and its marginals are not adjusted for {listing(list(cells.columns))}. "
            "Sample with per_area=True, or pass adjusted=False."
        )
    else:
        draws = cells.draws(cells.samples_of(model, posterior))
        chances = np.where(np.isnan(draws[0]), np.nan, (draws > threshold).mean(axis=0))
        table = with_exceedance(posterior_table(draws, cells.index, level), chances, threshold)
        table = table.assign(**_ranks(draws, cells, level)) if rank else table
    table.attrs["adjusted_for"] = list(cells.columns)
    rows = np.bincount(cells.rates.cells[cells.recipe.used], minlength=len(cells.rates.areas))
    if cells.regions is None:
        return table.assign(rows=rows)
    return table.assign(rows=(cells.regions.shares > 0) @ rows, areas=cells.regions.area_counts())


def _ranks(draws: Array, cells: CellRates, level: float) -> dict[str, Any]:
    """In each draw the results at one value of `by` are ranked, from the highest."""
    levels = np.zeros(len(cells.index)) if cells.request.by is None else cells.index.codes[-1]
    quantiles = np.full((3, len(levels)), np.nan)
    for code in np.unique(levels):
        among = np.flatnonzero((levels == code) & ~np.isnan(draws[0]))
        ranks = rankdata(-draws[:, among], "min", axis=1)
        quantiles[:, among] = np.quantile(ranks, [0.5, 0.5 - level / 2, 0.5 + level / 2], 0, method="inverted_cdf")
    return dict(
        zip(("rank", "rank_lower", "rank_upper"), quantiles if np.isnan(quantiles).any() else quantiles.astype(int))
    )


def _marginal(cells: CellRates, fit: Fit, posterior: xr.Dataset, needed: list[str]) -> Marginal | None:
    """Return it where the fit has no draws by area, or they would be too many."""
    recipe, whole, count = cells.recipe, cells.whole, posterior.sizes["chain"] * posterior.sizes["draw"]
    by_draw, marginal = cells.baseline is None and whole.overall_rate_varies, None
    has_draws = set(needed) <= set(posterior)
    if (
        has_draws and (recipe.has_field or count * len(cells.index) <= PER_AREA_UP_TO)
    ) or cells.columns not in whole.kept:
        return None
    name = whole.kept[cells.columns] + ("risk" if by_draw else "rate")
    if has_draws:
        marginal = marginals(recipe, fits.flattened(posterior)).get(name)
    elif group := stored_marginals.holding(fit, name):
        places = label_places(recipe.design.ids, group.get_index("area"), "area")
        marginal = stored_marginals.read(group.isel(area=places), name)
    if marginal is None or by_draw:
        return marginal
    return marginal.divided(whole.overall_rate({}) if cells.baseline is None else cells.baseline)

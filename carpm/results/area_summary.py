"""A table of one variable by area."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from carpm.base import CarpmError
from carpm.compat import Fit
from carpm.inference import fits, stored_marginals
from carpm.inference.records import index_of, moment_orders
from carpm.results.by_label import one_threshold, values_at
from carpm.results.regions import Regions, Weights, roll_up
from carpm.results.summary import exceedance_table, marginal_table, rounding, titled

QUANTITIES = {"spatial": "spatial effect", "y_missing": "predicted response"}


def area_summary(
    fit: Fit,
    var_name: str = "spatial",
    threshold: float | pd.Series = 0.0,
    level: float = 0.95,
    *,
    regions: Regions | None = None,
    weights: Weights | None = None,
) -> pd.DataFrame:
    """The posterior of a variable in each area, indexed by id so that it joins to the map.

    Parameters
    ----------
    fit
    var_name : str
        Its dimension "area", or else its first, holds the areas. Any others become further levels of the index.
    threshold : float or Series
        One for all, or one for each area id or row of the result.
    level : float
    regions : Series or dict, optional
        The region of each area id. Each draw is then averaged over each region's areas.
    weights : Series or float, optional
        With `regions`, each area's population, by id or indexed as the table by area is; or 1 for a plain mean.

    Returns
    -------
    DataFrame
        `median`, `lower`, `upper`, `mean`, `sd`, and `exceedance`: the probability of being above `threshold`.
        As in `summary`, a mean or standard deviation that does not exist is NaN. A fit that does not keep the
        draws by area gives the same from its `marginals`, but not by region.
    """
    posterior, quantity = fits.posterior_of(fit), QUANTITIES.get(var_name, var_name)
    if regions is None and weights is not None:
        raise CarpmError("weights= is for averaging areas into regions. Give regions= too.")
    if regions is None and var_name not in posterior and (group := stored_marginals.holding(fit, var_name)):
        means, marginal = group[f"{var_name}_mean"], stored_marginals.read(group, var_name)
        index = _index(group.assign_attrs(posterior.attrs), means.dims)
        orders = moment_orders(posterior, var_name, means)
        limits = values_at("threshold", threshold, index, means.ndim - 1)
        table = marginal_table(marginal, index, level, limits + rounding(marginal.sd), orders)
        return titled(table, quantity, limits)
    fits.require(posterior, [var_name])
    dims = sorted((dim for dim in posterior[var_name].dims if dim not in ("chain", "draw")), key=lambda d: d != "area")
    if not dims:
        raise CarpmError(f"{var_name} must have a value for each area. For the rest, use carpm.summary.")
    variable = posterior[var_name].transpose("chain", "draw", *dims)
    index, orders = _index(posterior, dims), moment_orders(posterior, var_name, variable[0, 0])
    draws = variable.to_numpy().reshape(-1, len(index))
    if regions is None:
        limits = values_at("threshold", threshold, index, len(dims) - 1)
        return titled(exceedance_table(draws, index, level, limits, orders), quantity, limits)
    rolled, limit = roll_up(index, len(dims) - 1, regions, weights), one_threshold(threshold, "With regions=")
    orders = np.minimum.reduceat(orders[rolled.shares.indices], rolled.shares.indptr[:-1])
    table = exceedance_table(rolled.of(draws), rolled.index, level, limit, orders)
    return titled(table.assign(areas=rolled.area_counts()), quantity, limit)


def _index(group: xr.Dataset, dims: Sequence[Hashable]) -> pd.Index:
    indexes = [index_of(group, str(dim)) for dim in dims]
    if len(indexes) == 1:
        return indexes[0]
    places = np.indices([len(index) for index in indexes]).reshape(len(indexes), -1)
    levels = [index.get_level_values(k)[at] for index, at in zip(indexes, places) for k in range(index.nlevels)]
    return pd.MultiIndex.from_arrays(levels)

"""A table of a fit's parameters."""

from itertools import product
from typing import Any

import arviz as az
import numpy as np
import pandas as pd

from carpm.base import Array, check_level, listing, warn
from carpm.compat import Fit
from carpm.inference import fits
from carpm.inference.records import moment_orders
from carpm.linalg.quadrature import shortest_interval


def summary(fit: Fit, var_names: list[str] | None = None, level: float = 0.95) -> pd.DataFrame:
    """The posterior of a fit's parameters.

    Intervals are equal-tailed, but for τ_c's, which is the highest-density one. A mean or a standard
    deviation that the posterior does not have is NaN: τ_c's under the reference prior, and a weighted CAR
    or SAR model's intercept's under the flat one.

    Parameters
    ----------
    fit
    var_names : list of str, optional
        By default every variable that is not by area.
    level : float

    Returns
    -------
    DataFrame
        `median`, `lower`, `upper`, `mean`, `sd`, `ess_bulk` and `r_hat`.
    """
    posterior = fits.posterior_of(fit)
    if var_names is None:
        by_area = {"area", "missing_area", "missing_row", "predicted_area"}
        var_names = [name for name, v in posterior.data_vars.items() if not by_area & set(v.dims) and name != "factor"]
        var_names.sort(key=lambda name: (name != "beta", name != "sigma"))
    var_names = [var_names] if isinstance(var_names, str) else var_names
    samples, tables = fits.flattened(posterior, var_names), []
    with np.errstate(all="ignore"):  # a constant, such as a correlation's diagonal, has no R-hat
        ess, r_hat = az.ess(posterior[var_names]), az.rhat(posterior[var_names])
    for name in var_names:
        axes = [posterior[dim].values for dim in posterior[name].dims if dim not in ("chain", "draw")]
        labels = [f"{name}[{', '.join(map(str, key))}]" for key in product(*axes)] if axes else [name]
        orders = moment_orders(posterior, name)
        table = posterior_table(samples[name].reshape(len(samples[name]), -1), labels, level, orders)
        if name == "tau_c" and not axes:
            table.loc[name, ["lower", "upper"]] = shortest_interval(samples[name], level)
        if name == "beta" and (orders <= 2).any():
            warn(
                f"The posterior of {listing(table.index[orders <= 2])} has tails too heavy for a "
                f"{'mean or ' if (orders <= 1).any() else ''}standard deviation: report the median and the interval. "
                "A proper prior gives it both, as in priors={'beta': pm.Normal.dist(0, 100)}."
            )
        tables.append(table.assign(ess_bulk=np.ravel(ess[name]), r_hat=np.ravel(r_hat[name])))
    return pd.concat(tables)


def posterior_table(draws: Array, index: Any, level: float, orders: Array | float = np.inf) -> pd.DataFrame:
    """Moments are finite only below their `orders`."""
    check_level(level)
    ordered = np.array(draws.T, dtype=float, order="C")
    mean, sd = ordered.mean(axis=1), ordered.std(axis=1)
    ordered.sort(axis=1)  # several times quicker than np.quantile's partition
    quantiles = []
    for probability in (0.5, 0.5 - level / 2, 0.5 + level / 2):
        left, share = divmod(probability * (len(draws) - 1), 1)
        below, above = ordered[:, int(left)], ordered[:, min(int(left) + 1, len(draws) - 1)]
        quantiles.append(np.where(np.isnan(ordered[:, -1]), np.nan, below + share * (above - below)))
    return table_of(quantiles, mean, sd, index, orders)


def table_of(quantiles: list[Array], mean: Array, sd: Array, index: Any, orders: Array | float) -> pd.DataFrame:
    moments = {"mean": np.where(orders > 1, mean, np.nan), "sd": np.where(orders > 2, sd, np.nan)}
    return pd.DataFrame(dict(zip(("median", "lower", "upper"), quantiles)) | moments, index)

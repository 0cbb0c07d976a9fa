"""A table of a fit's parameters."""

from contextlib import nullcontext
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from carpm.base import Array, CarpmError, Workers, check_level, listing, usable_cores, warn
from carpm.compat import Fit
from carpm.inference import fits
from carpm.inference.mle import MaximumLikelihood
from carpm.inference.records import moment_orders
from carpm.linalg.marginals import Marginal
from carpm.linalg.quadrature import shortest_interval
from carpm.results.by_label import is_one_value


def summary(fit: Fit | MaximumLikelihood, var_names: list[str] | None = None, level: float = 0.95) -> pd.DataFrame:
    """The posterior of a fit's parameters.

    Intervals are equal-tailed, but for τ_c's, which is the highest-density one. A mean or a standard
    deviation that the posterior does not have is NaN: τ_c's under the reference prior, and a weighted CAR
    or SAR model's intercept's under the flat one.

    Parameters
    ----------
    fit
        Or the result of `mle`, which gives its own `summary`.
    var_names : list of str, optional
        By default every variable that is neither by area nor a term's effect.
    level : float

    Returns
    -------
    DataFrame
        `median`, `lower`, `upper`, `mean`, `sd`, `ess_bulk` and `r_hat`.
    """
    if isinstance(fit, MaximumLikelihood):
        return _of_estimate(fit, var_names, level)
    tables = estimates_by_variable(fit, var_names, level)
    if "beta" in tables and ((orders := moment_orders(fits.posterior_of(fit), "beta")) <= 2).any():
        warn(
            f"The posterior of {listing(tables['beta'].index[orders <= 2])} has tails too heavy for a "
            f"{'mean or ' if (orders <= 1).any() else ''}standard deviation: report the median and the interval. "
            "A proper prior gives it both, as in priors={'beta': pm.Normal.dist(0, 100)}."
        )
    return with_diagnostics(fit, tables)


def with_diagnostics(fit: Fit, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    import arviz as az  # slow to import

    posterior = fits.posterior_of(fit)[list(tables)]
    with np.errstate(all="ignore"):  # a constant, such as a correlation's diagonal, has no R-hat
        ess, r_hat = az.ess(posterior), az.rhat(posterior)
    return pd.concat(t.assign(ess_bulk=np.ravel(ess[name]), r_hat=np.ravel(r_hat[name])) for name, t in tables.items())


def _of_estimate(estimate: MaximumLikelihood, var_names: list[str] | None, level: float) -> pd.DataFrame:
    table, count = estimate.summary(level), len(estimate.beta)
    table.index = pd.Index([*(f"beta[{name}]" for name in estimate.beta.index), *table.index[count:]])
    variables = table.index.str.partition("[", expand=True).get_level_values(0)
    wanted = list(variables.unique()) if var_names is None else np.atleast_1d(var_names).tolist()
    if absent := [name for name in wanted if name not in variables]:
        raise CarpmError(f"The estimate has no {listing(absent)}; it holds {listing(variables.unique())}.")
    return pd.concat(table[variables == name] for name in wanted)


def spread(draws: Array) -> Array:
    """Return half the width of the central 68% interval. It is a normal's standard deviation, and always exists."""
    return np.diff(np.quantile(draws, ndtr(np.array([-1, 1])), axis=0), axis=0)[0] / 2


def estimates_by_variable(fit: Fit, var_names: list[str] | None = None, level: float = 0.95) -> dict[str, pd.DataFrame]:
    """The summary without its diagnostics, which independent draws do not need."""
    posterior = fits.posterior_of(fit)
    var_names = parameter_names(posterior) if var_names is None else var_names
    var_names = [var_names] if isinstance(var_names, str) else var_names
    samples, tables = fits.flattened(posterior, var_names), {}
    for name in var_names:
        axes = [posterior[dim].values for dim in posterior[name].dims if dim not in ("chain", "draw")]
        labels = [f"{name}[{', '.join(map(str, key))}]" for key in product(*axes)] if axes else [name]
        orders = moment_orders(posterior, name)
        table = posterior_table(samples[name].reshape(len(samples[name]), -1), labels, level, orders)
        if name == "tau_c" and not axes:
            table.loc[name, ["lower", "upper"]] = shortest_interval(samples[name], level)
        tables[name] = table
    return tables


def parameter_names(posterior: xr.Dataset) -> list[str]:
    """The variables that are neither by area nor a term's effect."""
    by_area = ("area", "missing_area", "missing_row", "predicted_area", "predicted_row")
    terms, parts = (
        str(posterior.attrs.get("terms", "")).split(),
        ("structured", "unstructured", "field", "true", "trend", "part_level"),
    )
    effects = {"factor", *terms, *(f"{term}_{part}" for term in terms for part in parts)}
    if "between" in posterior.attrs:  # these are the sampler's forms of the correlations and loadings
        effects |= {str(name) for name in posterior if str(name).endswith(("partial", "log_loading"))}
    ends = tuple(f"_{dim}" for dim in by_area[1:] if "between" in posterior.attrs)
    names = [
        str(name)
        for name, values in posterior.data_vars.items()
        if name not in effects and not any(dim in by_area or str(dim).endswith(ends) for dim in values.dims)
    ]
    return sorted(names, key=lambda name: (name != "beta", name != "sigma"))


def posterior_table(draws: Array, index: Any, level: float, orders: Array | float = np.inf) -> pd.DataFrame:
    """Moments are finite only below their `orders`."""
    check_level(level)
    probabilities = np.array([0.5, 0.5 - level / 2, 0.5 + level / 2])
    blocks = np.array_split(draws.T, 1 + draws.size // 2**17)
    with Workers(usable_cores()) if len(blocks) > 8 else nullcontext() as workers:
        describe = partial(_described, probabilities)
        parts = workers.map_here(describe, blocks, "Summarising") if workers else map(describe, blocks)
        *quantiles, mean, sd = np.hstack(list(parts))
    return table_of(quantiles, mean, sd, index, orders)


def exceedance_table(
    draws: Array, index: Any, level: float, threshold: Array | float, orders: Array | float = np.inf
) -> pd.DataFrame:
    table = posterior_table(draws, index, level, orders)
    return with_exceedance(
        table,
        (draws > threshold + 1e-13 * np.abs(threshold) + rounding(table.upper - table.lower)).mean(axis=0),
        threshold,
    )


def with_exceedance(table: pd.DataFrame, probabilities: Array, threshold: Array | float) -> pd.DataFrame:
    """No draw is above a threshold of NaN, but that is no probability of zero."""
    return table.assign(exceedance=np.where(np.isnan(threshold), np.nan, probabilities))


def titled(table: pd.DataFrame, quantity: str, threshold: Any) -> pd.DataFrame:
    """Note what a table holds, for the titles of its maps. A threshold that differs by area is None."""
    table.attrs.update(quantity=quantity, threshold=float(np.ravel(threshold)[0]) if is_one_value(threshold) else None)
    return table


def rounding(spreads: Array | pd.Series) -> float:
    """A constraint holds an island's effect at zero only to within this."""
    return 1e-10 * float(np.median(spreads))


def _described(probabilities: Array, rows: Array) -> Array:
    """Each row's quantiles, mean and standard deviation. A sort is several times quicker than np.quantile."""
    ordered, last = np.array(rows, order="C"), rows.shape[1] - 1
    ordered.sort(axis=1)
    ordered = np.asarray(ordered, float)
    left, share = np.divmod(probabilities * last, 1)
    below, above = (ordered[:, np.minimum(left.astype(int) + step, last)] for step in (0, 1))
    quantiles = np.where(np.isnan(ordered[:, -1:]), np.nan, below + share * (above - below))
    return np.vstack([quantiles.T, ordered.mean(axis=1), ordered.std(axis=1)])


def table_of(quantiles: list[Array], mean: Array, sd: Array, index: Any, orders: Array | float) -> pd.DataFrame:
    moments = {"mean": np.where(orders > 1, mean, np.nan), "sd": np.where(orders > 2, sd, np.nan)}
    return pd.DataFrame(dict(zip(("median", "lower", "upper"), quantiles)) | moments, index)


def marginal_table(
    marginal: Marginal, index: pd.Index, level: float, threshold: Array | float, orders: Array | float
) -> pd.DataFrame:
    check_level(level)
    quantiles = [marginal.quantile(probability) for probability in (0.5, 0.5 - level / 2, 0.5 + level / 2)]
    table = table_of(quantiles, marginal.mean, marginal.sd, index, orders)
    return with_exceedance(table, marginal.exceedance(threshold), threshold)

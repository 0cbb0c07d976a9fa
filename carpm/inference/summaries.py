"""Tables from a fit."""

from itertools import product
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import ndtri

from carpm.base.errors import CarpmError, check_level, listing, warn
from carpm.base.types import Array, Fit
from carpm.inference import fits
from carpm.inference.alignment import check_data, check_settings, label_places, samples_for
from carpm.inference.likelihood import MaximumLikelihood
from carpm.inference.records import index_of, moment_orders
from carpm.models.linear import Linear
from carpm.models.mixed_results import Mixed
from carpm.models.recipe import recipe_as
from carpm.neighbors.ids import as_table_index
from carpm.posterior.calibration import shortest_interval
from carpm.posterior.impacts import multipliers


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
    samples, tables = fits.samples_of(fit, var_names), []
    with np.errstate(all="ignore"):  # a constant, such as a correlation's diagonal, has no R-hat
        ess, r_hat = az.ess(posterior[var_names]), az.rhat(posterior[var_names])
    for name in var_names:
        axes = [posterior[dim].values for dim in posterior[name].dims if dim not in ("chain", "draw")]
        labels = [f"{name}[{', '.join(map(str, key))}]" for key in product(*axes)] if axes else [name]
        orders = moment_orders(posterior, name)
        table = _described(samples[name].reshape(len(samples[name]), -1), labels, level, orders)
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


def area_summary(fit: Fit, var_name: str = "spatial", threshold: float = 0.0, level: float = 0.95) -> pd.DataFrame:
    """The posterior of a variable in each area, indexed by id so that it joins to the map.

    Returns
    -------
    DataFrame
        `median`, `lower`, `upper`, `mean`, `sd`, and `exceedance`: the probability of being above `threshold`.
        As in `summary`, a mean or standard deviation that does not exist is NaN.
    """
    values, posterior = fits.samples_of(fit, [var_name])[var_name], fits.posterior_of(fit)
    if values.ndim != 2:
        raise CarpmError(f"{var_name} must have one value for each area. For the rest, use carpm.summary.")
    (dim,) = set(posterior[var_name].dims) - {"chain", "draw"}
    table = _described(values, index_of(posterior, dim), level, moment_orders(posterior, var_name))
    return table.assign(exceedance=(values > threshold).mean(axis=0))


def relative_risk(
    model: pm.Model,
    fit: Fit,
    threshold: float = 1.0,
    level: float = 0.95,
    baseline: float | None = None,
    *,
    adjusted: bool = False,
) -> pd.DataFrame:
    """Each area's rate over a baseline rate, from a `glmm` of counts; indexed by id.

    Parameters
    ----------
    model : pm.Model
    fit
    threshold : float
    level : float
    baseline : float, optional
        By default the map's overall rate, Σ counts / Σ exposure, which is 1 for expected counts from
        `expected_counts`. A censored count enters at its posterior mean, draw by draw. Pass 1 for expected
        counts from an outside standard, or for the rates themselves.
    adjusted : bool
        Give every area the whole map's mix of covariates, as direct standardisation does for age. Risks
        then differ only by the areas' own effects.

    Returns
    -------
    DataFrame
        As from `area_summary`, and `rows`: how many the area has in the likelihood. An area with several
        rows averages their rates by exposure. One with no row averages over the whole map's rows.
    """
    recipe = recipe_as(model, Mixed, "carpm.models.glmm")
    rows = recipe.rows
    if not rows.family.counts:
        raise CarpmError("A Gaussian response has no relative risk. Use carpm.area_summary.")
    if baseline is None and not rows.high.any():
        raise CarpmError("Every count is zero, so the map has no rate to compare with. Pass one as baseline=.")
    if baseline is not None and not np.all((np.asarray(baseline) > 0) & np.isfinite(baseline)):
        raise CarpmError(f"baseline must be a positive rate, not {baseline!r}.")
    samples = samples_for(model, fit)
    risk = recipe.area_rates(samples, adjusted) / (recipe.overall_rate(samples) if baseline is None else baseline)
    table = _described(risk, as_table_index(recipe.design.ids), level)
    return table.assign(exceedance=(risk > threshold).mean(axis=0), rows=np.bincount(rows.areas, minlength=rows.n))


def impacts(model: pm.Model, fit: Any, level: float = 0.95) -> pd.DataFrame:
    """The average direct, indirect and total effect of each covariate in a lag model.

    Parameters
    ----------
    model : pm.Model
        From `carpm.models.spatial_lag`.
    fit
        From `sample`, which gives posterior medians and equal-tailed intervals; or from `mle`, which gives
        the effects at the estimate, with errors by the delta method.
    level : float

    Returns
    -------
    DataFrame
        By effect and covariate: `estimate`, `sd`, `lower` and `upper`. The effects are infinite at ρ's upper
        bound, so a posterior `sd` is NaN if that bound is within four of ρ's standard deviations.

    References
    ----------
    LeSage and Pace (2009).
    """
    check_level(level)
    recipe = recipe_as(model, Linear, "carpm.models.spatial_lag")
    if recipe.template != "spatial_lag":
        raise CarpmError(f"In a {recipe.template} model β is the whole effect. Impacts belong to spatial_lag.")
    structure: Any = recipe.regression.structure
    design = recipe.design
    original = sum(map(len, design.terms.values()))
    varying = np.flatnonzero(np.ptp(design.X[:, :original], axis=0) > 0)
    index = pd.MultiIndex.from_product(
        [["direct", "indirect", "total"], [design.coefficients[j] for j in varying]], names=["effect", "coef"]
    )

    def effects(beta: Array, rho: Array) -> Array:
        lagged = beta[:, original:] if recipe.attrs["durbin"] else 0
        direct, total = (
            m[:, :1] * beta[:, varying] + m[:, 1:] * lagged
            for m in multipliers(getattr(structure, "whole", structure), rho)
        )
        return np.hstack([direct, total - direct, total])

    if not isinstance(fit, MaximumLikelihood):
        samples = samples_for(model, fit)
        near_bound = structure.link.upper - np.median(samples["rho"]) < 4 * samples["rho"].std()
        table = _described(effects(samples["beta"], samples["rho"]), index, level, 2 if near_bound else np.inf)
        return table.rename(columns={"median": "estimate"})[["estimate", "sd", "lower", "upper"]]
    check_settings(recipe, fit.attrs)
    kept = [*label_places(design.coefficients, fit.beta.index, "coef"), -1]
    check_data(recipe, fit.attrs)
    if fit.on_bound:
        raise CarpmError("The estimate of rho is on a bound, where the effects are undefined. Use the posterior.")
    point, cov = np.append(fit.beta, fit.rho)[kept], fit.cov.to_numpy()[np.ix_(kept, kept)]
    steps = 1e-3 * np.sqrt(np.diag(cov))
    points = np.vstack([point, point + np.diag(steps), point - np.diag(steps)])
    estimate, *moved = effects(points[:, :-1], points[:, -1])
    slopes = np.subtract(*np.split(np.array(moved), 2)) / (2 * steps[:, None])
    sd = np.sqrt(np.einsum("ik,ij,jk->k", slopes, cov, slopes))
    reach = ndtri(0.5 + level / 2) * sd
    return pd.DataFrame({"estimate": estimate, "sd": sd, "lower": estimate - reach, "upper": estimate + reach}, index)


def _described(draws: Array, index: Any, level: float, orders: Array | float = np.inf) -> pd.DataFrame:
    """Moments are finite only below their `orders`."""
    check_level(level)
    median, lower, upper = np.quantile(draws, [0.5, 0.5 - level / 2, 0.5 + level / 2], axis=0)
    columns = {
        "median": median,
        "lower": lower,
        "upper": upper,
        "mean": np.where(orders > 1, draws.mean(axis=0), np.nan),
        "sd": np.where(orders > 2, draws.std(axis=0), np.nan),
    }
    return pd.DataFrame(columns, index)

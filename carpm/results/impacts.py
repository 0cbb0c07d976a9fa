"""The effects of covariates, with their spillovers."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import ndtri

from carpm.base import Array, CarpmError, check_level
from carpm.compat import Fit
from carpm.inference.alignment import samples_for
from carpm.inference.mle import MaximumLikelihood, coefficient_places
from carpm.linalg.interpolant import lagrange_groups
from carpm.models.lag_probit import ProbitRecipe
from carpm.models.recipe import Recipe, Samples, recipe_as
from carpm.results.summary import spread
from carpm.structures.autoregression import SARStructure


def impacts(model: pm.Model, fit: Fit | MaximumLikelihood, level: float = 0.95) -> pd.DataFrame:
    """The average direct, indirect and total effect of each covariate, in a model with lags.

    In the lag probit they are effects on the probability, at the fitted covariates.

    Parameters
    ----------
    model : pm.Model
        From `carpm.models.spatial_lag`, or from `independent` or `sar` with lagged covariates.
    fit
        From `sample`, which gives posterior medians and equal-tailed intervals; or from `mle`, which gives
        the effects at the estimate, with errors by the delta method.
    level : float

    Returns
    -------
    DataFrame
        By effect and covariate: `estimate`, `sd`, `lower` and `upper`. The effects are infinite at ρ's upper bound,
        and so is their variance. So a posterior's `sd` is half the width of its central 68% interval.

    References
    ----------
    LeSage and Pace (2009); LeSage, Pace, Lam, Campanella and Liu (2011).
    """
    check_level(level)
    recipe = recipe_as(model, Recipe, "carpm.models.spatial_lag, or one with durbin=")
    design, structure = recipe.design, recipe.lag_structure
    if not recipe.has_impacts:
        raise CarpmError(
            f"In this {recipe.settings.template} model β is the whole effect. Impacts belong to spatial_lag, and to "
            "models with durbin=."
        )
    original = len(design.coefficients) - len(design.lagged)
    varying = np.flatnonzero(np.ptp(design.X[:, :original], axis=0) > 0)
    names = [design.coefficients[j] for j in varying]
    index = pd.MultiIndex.from_product([["direct", "indirect", "total"], names], names=["effect", "coef"])

    def effects(samples: Samples) -> Array:
        beta, lagged = samples["beta"], np.zeros((len(samples["beta"]), len(varying)))
        lagged[:, np.isin(varying, design.lagged)] = beta[:, original:]
        if isinstance(recipe, ProbitRecipe):
            factors = recipe.multipliers(samples)
        elif structure is not None:
            factors = multipliers(structure, samples["rho"])
        else:
            factors = np.array([[1.0, 0]]), np.array([[1, design.lag_weights.sum() / len(design.ids)]])  # type: ignore[union-attr]
        direct, total = (m[:, :1] * beta[:, varying] + m[:, 1:] * lagged for m in factors)
        return np.hstack([direct, total - direct, total])

    if not isinstance(fit, MaximumLikelihood):
        draws = effects(samples_for(model, fit))
        estimate, lower, upper = np.quantile(draws, [0.5, 0.5 - level / 2, 0.5 + level / 2], axis=0)
        return pd.DataFrame({"estimate": estimate, "sd": spread(draws), "lower": lower, "upper": upper}, index)
    count = len(design.coefficients)
    kept = [*coefficient_places(model, fit), *[count + 1] * (structure is not None)]
    if fit.on_bound and structure is not None:
        raise CarpmError("The estimate of rho is on a bound, where the effects are undefined. Use the posterior.")
    point, cov = fit.summary()["estimate"].to_numpy()[kept], fit.cov.to_numpy()[np.ix_(kept, kept)]
    steps = 1e-3 * np.sqrt(np.diag(cov))
    points = np.vstack([point, point + np.diag(steps), point - np.diag(steps)])
    estimate, *perturbed = effects({"beta": points[:, :count], "rho": points[:, -1]})
    slopes = np.subtract(*np.split(np.array(perturbed), 2)) / (2 * steps[:, None])
    sd = np.sqrt(np.einsum("ik,ij,jk->k", slopes, cov, slopes))
    lower, upper = estimate + np.outer([-1, 1], ndtri(0.5 + level / 2) * sd)
    return pd.DataFrame({"estimate": estimate, "sd": sd, "lower": lower, "upper": upper}, index)


def multipliers(model: SARStructure, rho: Array) -> tuple[Array, Array]:
    """The mean diagonal entry and the mean row sum of A⁻¹ and of A⁻¹B, for A = I − ρB; each (draws, 2)."""
    u = model.link.forward(rho)
    lagged = model.determinant.traces(u)[0] / model.link.jacobian(rho) / model.n
    right = np.array([np.ones(model.n), model.lag.sum(axis=1)])
    totals = np.empty((len(u), 2))
    for members, points, lagrange_weights in lagrange_groups(u):
        totals[members] = lagrange_weights @ [model.propagate(point, right).mean(axis=1) for point in points]
    return np.column_stack([1 + rho * lagged, lagged]), totals

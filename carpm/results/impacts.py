"""The effects of a lag model's covariates, with their spillovers."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import ndtri

from carpm.base import Array, CarpmError, check_level
from carpm.compat import Fit
from carpm.inference.alignment import check_data, check_settings, label_places, samples_for
from carpm.inference.mle import MaximumLikelihood
from carpm.linalg.interpolant import lagrange_groups
from carpm.models.gaussian_recipe import GaussianRecipe
from carpm.models.recipe import recipe_as
from carpm.results.summary import posterior_table
from carpm.structures.autoregression import LagStructure, SARStructure


def impacts(model: pm.Model, fit: Fit | MaximumLikelihood, level: float = 0.95) -> pd.DataFrame:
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
    recipe = recipe_as(model, GaussianRecipe, "carpm.models.spatial_lag")
    design, structure = recipe.design, recipe.regression.structure.complete
    if not isinstance(structure, LagStructure):
        raise CarpmError(f"In a {recipe.settings.template} model β is the whole effect. Impacts belong to spatial_lag.")
    original = sum(map(len, design.terms.values()))
    varying = np.flatnonzero(np.ptp(design.X[:, :original], axis=0) > 0)
    names = [design.coefficients[j] for j in varying]
    index = pd.MultiIndex.from_product([["direct", "indirect", "total"], names], names=["effect", "coef"])

    def effects(beta: Array, rho: Array) -> Array:
        lagged = np.zeros((len(beta), len(varying)))
        lagged[:, np.isin(varying, design.lagged)] = beta[:, original:]
        direct, total = (m[:, :1] * beta[:, varying] + m[:, 1:] * lagged for m in multipliers(structure, rho))
        return np.hstack([direct, total - direct, total])

    if not isinstance(fit, MaximumLikelihood):
        samples = samples_for(model, fit)
        near_bound = structure.link.upper - np.median(samples["rho"]) < 4 * samples["rho"].std()
        table = posterior_table(effects(samples["beta"], samples["rho"]), index, level, 2 if near_bound else np.inf)
        return table.rename(columns={"median": "estimate"})[["estimate", "sd", "lower", "upper"]]
    check_settings(recipe, fit.attrs)
    kept = [*label_places(design.coefficients, fit.beta.index, "coef"), -1]
    check_data(recipe, fit.attrs)
    if fit.on_bound:
        raise CarpmError("The estimate of rho is on a bound, where the effects are undefined. Use the posterior.")
    point, cov = np.array([*fit.beta, fit.rho])[kept], fit.cov.to_numpy()[np.ix_(kept, kept)]
    steps = 1e-3 * np.sqrt(np.diag(cov))
    points = np.vstack([point, point + np.diag(steps), point - np.diag(steps)])
    estimate, *perturbed = effects(points[:, :-1], points[:, -1])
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

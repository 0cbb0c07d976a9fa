"""How much of the variation each part of a mixed model explains."""

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse as sp

from carpm.base import Array, Sparse
from carpm.compat import Fit
from carpm.inference import fits
from carpm.inference.alignment import posterior_for
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import recipe_as
from carpm.results.outcomes import by_outcome
from carpm.results.summary import posterior_table


@by_outcome
def variance_shares(model: pm.Model, fit: Fit, level: float = 0.95) -> pd.DataFrame:
    """The share of the variance that the covariates and each effect of a `glmm` explain, on the scale of the link.

    In each draw, a part's variance is that of what it adds to the rows in the likelihood, and its share is of the sum
    of those. Covariances between the parts are left out. A smooth or a second-order walk includes its straight line.
    An interaction's constraints are taken over the periods that have data, so that forecasts hardly shift the shares.
    That needs the random effects by area that it leaves out, and warns without them.

    Parameters
    ----------
    model : pm.Model
    fit
    level : float

    Returns
    -------
    DataFrame
        `median`, `lower`, `upper`, `mean` and `sd`, for "covariates", each effect, and the Gaussian family's "noise".
    """
    recipe = recipe_as(model, GLMMRecipe, "carpm.models.glmm")
    samples = fits.flattened(posterior_for(model, fit), ["beta", *(effect.name for effect in recipe.effects)])
    for effect in recipe.effects:
        samples = {**samples, **effect.centred_on(recipe.used, recipe.effects, samples)}
    X, beta = recipe.rows.predictor.X - recipe.rows.predictor.X.mean(axis=0), samples["beta"]
    left, variances = np.ptp(X, axis=0) > 0, {}
    for effect in recipe.effects:
        is_own = effect.carries(recipe.design.X) & left & (effect.by is None)
        design = sp.hstack([recipe.rows.predictor.designs[effect.name], sp.csr_array(X[:, is_own])], format="csr")
        variances[effect.name] = _over_rows(design, samples[effect.name].reshape(len(beta), -1), beta[:, is_own])
        left &= ~is_own
    if left.any() or not variances:
        variances = {"covariates": _over_rows(sp.csr_array(X[:, left]), beta[:, left])} | variances
    if "noise" in samples and "nu" not in samples:
        variances["noise"] = samples["noise"] ** 2
    parts = np.transpose(list(variances.values()))
    return posterior_table(parts / (parts.sum(axis=1, keepdims=True) + 1e-300), list(variances), level)


def _over_rows(design: Sparse, *draws: Array) -> Array:
    """The variance of design · x, for each draw of x, which comes in pieces."""
    gram, mean, found = design.T @ design / design.shape[0], design.mean(axis=0), []
    for start in range(0, len(draws[0]), 100):
        x = np.vstack([piece[start : start + 100].T for piece in draws])
        found.append((x * (gram @ x)).sum(axis=0) - (mean @ x) ** 2)
    return np.maximum(np.concatenate(found), 0)

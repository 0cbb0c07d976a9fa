"""Lagrange multiplier tests of an ordinary regression, against a spatial lag and spatial errors."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import chdtrc

from carpm.base import CarpmError, orthonormal
from carpm.models.recipe import Recipe, recipe_as
from carpm.neighbors import row_standardized


def lm_tests(model: pm.Model) -> pd.DataFrame:
    """Test the least-squares fit of a regression for the spatial dependence that it leaves out.

    A robust test allows for some dependence of the other kind. The weights are row-standardised. A panel is tested on
    the contrasts that its effects leave.

    Parameters
    ----------
    model : pm.Model
        From `carpm.models.independent`, with a graph and no missing response.

    Returns
    -------
    DataFrame
        The `statistic`, `df` and `pvalue` of the tests `error`, `lag`, `robust_error`, `robust_lag`, and `sarma`, which
        is of both together. The last three are NaN where the covariates cannot tell a lag from spatial errors.

    References
    ----------
    Anselin, Bera, Florax and Yoon (1996); Debarsy and Ertur (2010).
    """
    recipe = recipe_as(model, Recipe, "carpm.models.independent")
    design, panel = recipe.design, recipe.design.layout
    if recipe.settings.template != "independent":
        raise CarpmError("The tests are of a regression with no dependence. Build it with carpm.models.independent.")
    B = row_standardized(design.require_graph().sparse)
    design.require_complete("lm_tests")
    if not B.nnz or (panel.by_period and np.ptp(B.sum(axis=1)) > 1e-9):
        raise CarpmError("The tests need a graph with links, and with effects of time one with no islands.")
    basis, y = orthonormal(panel.within(design.X))[0], panel.within(design.y)
    fitted = basis @ (basis.T @ y)
    residuals, lagged_fit = y - fitted, panel.within(panel.times(B, fitted))
    variance = residuals @ residuals / panel.contrasts
    # The periods' effects take the eigenvalue 1 with them, so the trace of what is left is not zero.
    trace = -panel.maps * panel.by_period
    information = panel.maps * ((B * B + B * B.T).sum() - panel.by_period * (1 + np.square(B.sum(axis=0)).mean()))
    information -= 2 * trace**2 / panel.contrasts
    of_error, of_lag = (residuals @ panel.times(B, values) / variance - trace for values in (residuals, y))
    of_mean = np.square(lagged_fit - basis @ (basis.T @ lagged_fit)).sum() / variance
    error, lag = of_error**2 / information, of_lag**2 / (information + of_mean)
    robust_lag = (of_lag - of_error) ** 2 / of_mean if of_mean > 1e-12 * information else np.nan
    statistics = np.array([error, lag, error + robust_lag - lag, robust_lag, error + robust_lag])
    freedom, names = np.array([1, 1, 1, 1, 2]), ["error", "lag", "robust_error", "robust_lag", "sarma"]
    return pd.DataFrame({"statistic": statistics, "df": freedom, "pvalue": chdtrc(freedom, statistics)}, names)

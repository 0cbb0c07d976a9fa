"""New rows under the Gaussian templates."""

import numpy as np

from carpm.base import Array, CarpmError, listing
from carpm.exact.posterior import ParameterDraws
from carpm.exact.prediction import Conditional, field_draws, given_other_areas, spillovers
from carpm.formula.new_rows import NewRows
from carpm.regression.reduced import ReducedRegression
from carpm.structures.autoregression import LagStructure


def conditional_of(
    regression: ReducedRegression,
    parameters: ParameterDraws,
    spatial: Array | None,
    rows: NewRows,
    rng: np.random.Generator,
    is_mean: bool,
) -> Conditional:
    """`spatial` is the fit's draws of the field, if it has them."""
    structure, X, (_, sigma, beta) = regression.structure.complete, rows.covariates(), parameters
    if structure.link.name is None:
        return Conditional(beta @ X.T, sigma[:, None])
    areas = rows.areas
    if structure.has_field:
        field = field_draws(regression, parameters, areas, rng) if spatial is None else spatial[:, areas]
        return Conditional(beta @ X.T + field, sigma[:, None])
    if not isinstance(structure, LagStructure):
        centre, sd = given_other_areas(regression, parameters, areas, rng, is_mean)
        return with_new_covariates(Conditional(centre - beta @ regression.X[areas].T, sd), beta @ X.T, rows, areas)
    if len(repeated := np.flatnonzero(np.bincount(areas) > 1)):
        raise CarpmError(
            f"In a lag model the new rows are one scenario for the map, and {listing(rows.design.ids[repeated])} have "
            "several rows in it. Predict each scenario on its own."
        )
    change = np.zeros((structure.n, X.shape[1]))
    change[areas] = X - regression.X[areas, : X.shape[1]]
    change = np.hstack([change, structure.lag @ change[:, list(rows.design.lagged)]])
    centre, sd = given_other_areas(regression, parameters, areas, rng, is_mean)
    return Conditional(centre + spillovers(structure, parameters, change, areas), sd)


def with_new_covariates(error: Conditional, trend: Array, rows: NewRows, areas: Array) -> Conditional:
    """A rate's error scales as one over the root of its exposure."""
    fitted, exposure = rows.design.exposure_over_areas(), rows.size("exposure")
    if fitted is None or exposure is None:
        return Conditional(trend + error.centre, error.sd)
    if not exposure.all():
        raise CarpmError(
            f"A rate needs a positive exposure. Drop the new rows {listing(rows.data.index[exposure == 0])}."
        )
    ratio = np.sqrt(fitted[areas] / exposure)
    return Conditional(trend + ratio * error.centre, ratio * error.sd)


def drawn(conditional: Conditional, rng: np.random.Generator, is_mean: bool) -> Array:
    centre, sd = conditional
    return centre if is_mean else centre + sd * rng.standard_normal(centre.shape)

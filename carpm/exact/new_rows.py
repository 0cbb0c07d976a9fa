"""New rows under the Gaussian templates."""

import numpy as np

from carpm.base import Array, CarpmError, listing
from carpm.exact.posterior import ParameterDraws
from carpm.exact.prediction import Conditional, field_draws, given_other_areas
from carpm.formula import durbin
from carpm.formula.new_rows import NewRows
from carpm.regression.reduced import ReducedRegression
from carpm.structures.autoregression import LagStructure
from carpm.structures.simultaneous import Filter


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
    if isinstance(structure, LagStructure) or rows.design.lagged:
        change = durbin.changes(rows.design, X, rows.areas)
        X = regression.X[rows.areas] + change[rows.areas]
    if structure.link.name is None:
        return Conditional(beta @ X.T, sigma[:, None])
    areas = rows.areas
    if structure.has_field:
        field = field_draws(regression, parameters, areas, rng) if spatial is None else spatial[:, areas]
        return Conditional(beta @ X.T + field, sigma[:, None])
    centre, sd = given_other_areas(regression, parameters, areas, rng, is_mean)
    if not isinstance(structure, LagStructure):
        return with_new_covariates(Conditional(centre - beta @ regression.X[areas].T, sd), beta @ X.T, rows, areas)
    lag = Filter(rows.design.layout, structure)
    return Conditional(centre + lag.spread(lag.value(parameters.u), change, beta, areas), sd)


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

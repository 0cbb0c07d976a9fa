"""What a fitted autoregression says of an area, given the other areas' responses."""

from typing import NamedTuple

import numpy as np

from carpm.base import Array, track
from carpm.exact.per_area import conditional_draws
from carpm.exact.posterior import ParameterDraws
from carpm.linalg.interpolant import lagrange_groups
from carpm.regression.reduced import ReducedRegression


class Conditional(NamedTuple):
    """By draw and row. A missing response is already drawn, together with the others, and has no `sd` left."""

    centre: Array
    sd: Array


def given_other_areas(
    regression: ReducedRegression, parameters: ParameterDraws, areas: Array, rng: np.random.Generator, is_mean: bool
) -> Conditional:
    observed = regression.structure.observed
    is_observed = observed[areas]
    centre, sd = np.zeros((2, len(parameters.u), len(areas)))
    if is_observed.any():
        shifts, sd[:, is_observed] = _of_observed(regression, parameters, (np.cumsum(observed) - 1)[areas[is_observed]])
        centre[:, is_observed] = regression.y[areas[is_observed]] - shifts
    if not is_observed.all():
        noiseless = parameters._replace(sigma=0 * parameters.sigma)
        missing = conditional_draws(regression, noiseless if is_mean else parameters, rng, field=False)["missing"]
        centre[:, ~is_observed] = missing[:, (np.cumsum(~observed) - 1)[areas[~is_observed]]]
    return Conditional(centre, sd)


def _of_observed(regression: ReducedRegression, parameters: ParameterDraws, places: Array) -> tuple[Array, Array]:
    """(Qr)_i/Q_ii and σ/√Q_ii."""
    draws = regression.scaled(*parameters)
    shifts, sd = np.zeros((2, len(draws.u), len(places)))
    for members, points, lagrange_weights in lagrange_groups(draws.u):
        for u, weights in zip(track(points, "Predicting", len(points)), lagrange_weights.T):
            score, diagonal = (part[places] for part in regression.structure.full_conditionals(u, regression.columns))
            shifts[members] += (weights[:, None] * draws.weights[members]) @ (score.T / diagonal)
            sd[members] += np.outer(weights, diagonal**-0.5)
    return regression.y_scale * shifts, parameters.sigma[:, None] * sd


def field_draws(
    regression: ReducedRegression, parameters: ParameterDraws, areas: Array, rng: np.random.Generator
) -> Array:
    """At some areas, a few draws at a time so that the whole field is never held."""
    count = len(parameters.u)
    blocks = np.array_split(np.arange(count), min(count, 1 + count * regression.structure.n // 2**23))
    parts = (ParameterDraws(*(values[block] for values in parameters)) for block in blocks)
    return np.vstack([conditional_draws(regression, part, rng, field=True)["spatial"][:, areas] for part in parts])

"""Results with a value for each draw and area."""

from collections.abc import Iterator

import numpy as np

from carpm.base import Array, track
from carpm.exact.posterior import ParameterDraws
from carpm.linalg.interpolant import lagrange_groups
from carpm.linalg.marginals import Marginal, student_mixture
from carpm.regression.reduced import ReducedRegression
from carpm.structures.base import ScaledDraws

GROUP_WIDTH = 0.4  # in u


def log_likelihood(regression: ReducedRegression, parameters: ParameterDraws) -> Array:
    """log p(y_i | y_−i, θ), for each draw and observed area."""
    draws = regression.scaled(*parameters)
    result = np.empty((len(draws.u), regression.n))
    constants = np.log(parameters.sigma * np.sqrt(2 * np.pi))
    for members, points, lagrange_weights in lagrange_groups(draws.u):
        tracked = track(points, "Leave-one-out", len(points))
        scores, diagonals = zip(*(regression.structure.full_conditionals(u, regression.columns) for u in tracked))
        # Both factors are interpolated whole, so that a draw costs two matrix products.
        standardised = np.vstack([score.T / np.sqrt(2 * diagonal) for score, diagonal in zip(scores, diagonals)])
        half_log = np.log(diagonals) / 2
        for rows in _blocks(len(members), regression.n):
            which = members[rows]
            weights = lagrange_weights[rows, :, None] * (draws.weights[which] / draws.sigma[which, None])[:, None]
            square = weights.reshape(len(which), -1) @ standardised
            block = lagrange_weights[rows] @ half_log
            block -= np.square(square, out=square)
            block -= constants[which, None]
            result[which] = block
    return result


def conditional_draws(
    regression: ReducedRegression, parameters: ParameterDraws, rng: np.random.Generator, field: bool
) -> dict[str, Array]:
    """Draws of the "missing" responses and, if asked, the "spatial" field, on the data's scale."""
    structure, draws = regression.structure, regression.scaled(*parameters)
    found = structure.conditional_draws(draws, regression.columns, rng, field)
    for values in found.values():
        values *= regression.y_scale
    if "missing" in found:
        found["missing"] += regression.X[~structure.observed] @ regression.offset
    return found


def field_marginal(regression: ReducedRegression, parameters: ParameterDraws) -> Marginal:
    """Each area's marginal posterior, with no draws of the field.

    Given u it is Student's t. The draws are put in narrow groups by u, and those are mixed.
    """
    draws = regression.scaled(*parameters)
    labels = np.round((np.clip(draws.u, *np.quantile(draws.u, [0.003, 0.997])) - np.median(draws.u)) / GROUP_WIDTH)
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    components = [_given_u(regression, draws, members) for members in track(groups, "Summarising", len(groups))]
    shares = np.array([len(members) for members in groups]) / len(labels)
    centres, scales, variances, freedoms = map(np.array, zip(*components))
    mean = shares @ centres
    sd = np.sqrt(shares @ (variances + (centres - mean) ** 2))
    quantiles = student_mixture(shares, centres, scales, freedoms)
    return Marginal(quantiles, mean, sd, is_positive=False).divided(1 / regression.y_scale)


def _given_u(regression: ReducedRegression, draws: ScaledDraws, members: Array) -> tuple[Array, Array, Array, float]:
    """The centre, scale, variance and degrees of freedom, which the spread of log σ gives."""
    u, sigma, weights = (part[members] for part in draws)
    loadings, variance = regression.structure.field_moments(float(u.mean()), regression.columns)
    standardised = (weights - weights.mean(axis=0)) / sigma[:, None]
    variance = variance + (loadings @ (standardised.T @ standardised / len(u)) * loadings).sum(axis=1)
    freedom = 1 + 0.5 / max(np.log(sigma).var(), 1e-9)
    return (
        loadings @ weights.mean(axis=0),
        np.sqrt(variance / np.mean(sigma**-2)),
        variance * np.mean(sigma**2),
        freedom,
    )


def _blocks(count: int, width: int) -> Iterator[slice]:
    size = max(64, 2**18 // width)
    return (slice(start, start + size) for start in range(0, count, size))

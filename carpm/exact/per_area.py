"""Results with a value for each draw and area."""

from collections.abc import Iterator

import numpy as np

from carpm.base import Array, track
from carpm.exact.posterior import ParameterDraws
from carpm.linalg.interpolant import lagrange_groups
from carpm.regression.reduced import ReducedRegression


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


def _blocks(count: int, width: int) -> Iterator[slice]:
    size = max(64, 2**18 // width)
    return (slice(start, start + size) for start in range(0, count, size))

"""Results with a value for each draw and area."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from carpm.base.progress import track
from carpm.base.types import Array
from carpm.linalg.curve import interpolation
from carpm.posterior.exact import Parameters
from carpm.posterior.regression import Regression


def conditional_log_density(score: Array, precision: Array) -> Array:
    """log p(y_i | y_−i) from P(y − μ) and the diagonal of the precision P (Bürkner, Gabry and Vehtari 2021)."""
    return (np.log(precision / (2 * np.pi)) - score**2 / precision) / 2


def log_likelihood(regression: Regression, parameters: Parameters) -> Array:
    """log p(y_i | y_−i, θ), for each draw and observed area."""
    draws = regression.scaled(*parameters)
    result = np.empty((len(draws.u), regression.n))
    constants = np.log(parameters.sigma * np.sqrt(2 * np.pi))
    for members, points, blend in interpolation(draws.u):
        scores, diagonals = zip(
            *(
                regression.structure.conditionals(u, regression.columns)
                for u in track(points, "Leave-one-out", len(points))
            )
        )
        # Both factors are interpolated whole, so that a draw costs two matrix products.
        standardised = np.vstack([score.T / np.sqrt(2 * diagonal) for score, diagonal in zip(scores, diagonals)])
        half_log = np.log(diagonals) / 2
        for rows in _blocks(len(members), regression.n):
            which = members[rows]
            weights = blend[rows, :, None] * (draws.weights[which] / draws.sigma[which, None])[:, None]
            square = weights.reshape(len(which), -1) @ standardised
            block = blend[rows] @ half_log
            block -= np.square(square, out=square)
            block -= constants[which, None]
            result[which] = block
    return result


def latent(regression: Regression, parameters: Parameters, rng: Generator, field: bool) -> dict[str, Array]:
    """Draws of the "missing" responses and, if asked, the "spatial" field, on the data's scale."""
    structure, draws = regression.structure, regression.scaled(*parameters)
    found = structure.latent(draws, regression.columns, rng, field)
    for values in found.values():
        values *= regression.spread
    if "missing" in found:
        found["missing"] += regression.X[~structure.observed] @ regression.offset
    return found


def _blocks(count: int, width: int) -> Iterator[slice]:
    size = max(64, 2**18 // width)
    return (slice(start, start + size) for start in range(0, count, size))

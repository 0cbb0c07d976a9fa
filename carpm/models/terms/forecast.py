"""Carry an effect over time past its last period."""

from collections.abc import Callable, Sequence

import numpy as np

from carpm.base import Array
from carpm.distributions.gmrf import GMRF

LONGEST_MEMORY = 2  # periods, of a second-order walk


def at_periods(
    courses: Array,
    which: Array,
    periods: Array,
    along: GMRF,
    theta: Sequence[Array],
    shocks: Callable[[], Array],
) -> Array:
    """For each row, the value of its course in its period. `courses` are by draw, course and fitted period.

    The last row of a Markov field's precision gives a period from those before it, so it serves for later ones too.
    `shocks` gives σ times a standard innovation, by draw and course.
    """
    count = courses.shape[2]
    found = courses[:, which, np.minimum(periods, count - 1)]
    memory = min(LONGEST_MEMORY, count - 1)
    ends = np.array([matrix[[-1]].toarray()[0, count - 1 - memory :] for matrix in along.terms])
    last_row = np.column_stack(np.broadcast_arrays(*along.coefficients(*theta))) @ ends
    weights, precision = -last_row[:, None, :-1] / last_row[:, None, -1:], last_row[:, -1:]
    recent = courses[:, :, count - memory :]
    for period in range(count, periods.max() + 1):
        following = (weights * recent).sum(axis=2) + shocks() / np.sqrt(precision)
        found[:, periods == period] = following[:, which[periods == period]]
        recent = np.dstack([recent, following])[:, :, 1:]
    return found

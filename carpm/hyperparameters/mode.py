"""The mode of a function that is costly, a little noisy, and best evaluated at several points at once."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from carpm.base import Array

FIRST_SPACING, WIDEST_SPACING = 0.15, 0.6  # of the differences
LONGEST_STEP, WIDEST_SD = 1.5, 2.0
MOST_STEPS = 40


class Mode(NamedTuple):
    u: Array
    value: float
    root: Array  # of the covariance of the normal with the same curvature


def first_guess(function: Callable[[Array], Array], u: Array) -> Mode:
    return Mode(u, float(function(u[None])[0]), FIRST_SPACING * np.eye(len(u)))


def find_mode(function: Callable[[Array], Array], guess: Mode, blocks: Sequence[Array]) -> Mode:
    """Newton's method, with differences about one standard deviation long. It stops within one of the mode.

    The curvature between two `blocks` of the coordinates is taken to be zero.
    """
    (u, value, root), d = guess, len(guess.u)
    unit, pairs = np.eye(d), [pair for block in blocks for pair in combinations(block, 2)]
    stencil = np.vstack([unit, -unit, *(unit[i] + unit[j] for i, j in pairs)])
    axes = _spacings(root)
    for _ in range(MOST_STEPS if d and np.isfinite(value) else 0):
        rises = function(u + stencil @ axes.T) - value
        if not np.isfinite(rises).all():
            axes = axes / 3
            continue
        up, down, corners = np.split(rises, [d, 2 * d])
        hessian, inverse = np.diag(up + down), np.linalg.inv(axes)
        for (i, j), corner in zip(pairs, corners):
            hessian[i, j] = hessian[j, i] = corner - up[i] - up[j]
        curvature, curvatures, directions = -inverse.T @ hessian @ inverse, np.empty(d), np.zeros((d, d))
        for block in blocks:
            curvatures[block], directions[np.ix_(block, block)] = np.linalg.eigh(curvature[np.ix_(block, block)])
        sd = np.maximum(np.abs(curvatures), WIDEST_SD**-2) ** -0.5
        root = directions * sd
        axes = _spacings(root)
        standard_step = root.T @ inverse.T @ (up - down) / 2
        is_valley = (curvatures < -(WIDEST_SD**-2)) & (np.abs(standard_step) < 1)  # whose floor is level too
        standard_step[is_valley] = np.copysign(1, standard_step[is_valley])
        if np.linalg.norm(standard_step) < 1 and np.abs(up + down).max() < 10:
            break
        step = root @ standard_step
        step *= min(1, LONGEST_STEP / np.abs(step).max())
        for shrinkage in (1, 0.3, 0.1):
            if (reached := function(u[None] + shrinkage * step)[0]) > value:
                u, value = u + shrinkage * step, reached
                break
        else:
            if np.abs(up + down).max() < 10:
                break
    return Mode(u, float(value), root)


def _spacings(root: Array) -> Array:
    return root * np.minimum(1, WIDEST_SPACING / np.linalg.norm(root, axis=0))

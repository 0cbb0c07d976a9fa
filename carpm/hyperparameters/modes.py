"""Find the modes of a costly log density, by climbing from several starts."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from carpm.base import Array

LogDensity = Callable[[Array], tuple[Array, Array]]  # its value and its gradient at each row

# Distances along each axis from the first mode, with the fall in the log density at which the scan ends there.
SCAN = {2.0: 200.0, 4.5: 200.0, 8.0: 12.0, 13.0: 0.0}
NEGLIGIBLE = 12.0  # fall, past which a mode does not matter
WIDEST_SD = 2.0  # of a log or a logit


class Mode(NamedTuple):
    u: Array
    value: float
    root: Array  # of the covariance of the normal with the same curvature

    def holds(self, u: Array, value: float) -> bool:
        return bool(value < self.value + 0.5 and np.linalg.norm(np.linalg.solve(self.root, u - self.u)) < 3)


def find_modes(log_density: LogDensity, start: Array, is_signed: Array) -> list[Mode]:
    """Return the modes that matter, with the highest first.

    It climbs from the start; from zero, where every scale is one; from wherever a scan along an axis rises again; and
    from the highest mode's mirror image, since the data may not tell a loading's sign.
    """
    modes: list[Mode] = []
    for u in (start, np.where(is_signed, start, 0)):
        modes += climb(log_density, u, modes)
    if not modes:
        return []
    for u in _rises(log_density, max(modes, key=lambda mode: mode.value)):
        modes += climb(log_density, u, modes)
    top = max(modes, key=lambda mode: mode.value)
    mirror = np.where(is_signed, -top.u, top.u)
    if is_signed.any() and log_density(mirror[None])[0][0] > top.value - 2 * NEGLIGIBLE:
        modes += climb(log_density, mirror, modes)
    return ranked(modes)


def ranked(modes: list[Mode]) -> list[Mode]:
    """Return those that matter, with the highest first."""
    modes = sorted(modes, key=lambda mode: -mode.value)
    return [mode for mode in modes if mode.value > modes[0].value - NEGLIGIBLE]


def climb(log_density: LogDensity, u: Array, known: Sequence[Mode]) -> list[Mode]:
    """Climb by BFGS within a trust region. Return the mode in a list, which is empty if it is among the `known`."""
    (value,), (gradient,) = log_density(u[None])
    covariance, longest = np.eye(len(u)), 1.0
    if not np.isfinite(value):
        return []
    for _ in range(30 + 5 * len(u)):
        if any(mode.holds(u, value) for mode in known):
            return []
        step = covariance @ gradient
        if step @ gradient < 0.03:
            break
        shrinkage = min(1, longest / np.abs(step).max())
        step *= shrinkage
        (reached,), (slope,) = log_density((u + step)[None])
        if np.isfinite(reached):
            covariance = _updated(covariance, step, gradient - slope)
        if reached > value:
            u, value, gradient, longest = u + step, reached, slope, longest * (1.5 if shrinkage < 1 else 1)
        elif step @ gradient < 0.03:
            break
        else:
            longest = np.abs(step).max() / 3
    return [Mode(u, value, _root(log_density, u, gradient, covariance))]


def _updated(covariance: Array, step: Array, change: Array) -> Array:
    if not (curvature := step @ change) > 0:
        return 2 * covariance
    projection = np.eye(len(step)) - np.outer(step, change) / curvature
    return projection @ covariance @ projection.T + np.outer(step, step) / curvature


def _root(log_density: LogDensity, u: Array, gradient: Array, covariance: Array) -> Array:
    """Measure the curvature along the axes of BFGS's own estimate of the covariance."""
    variances, axes = np.linalg.eigh(covariance)
    axes = axes * np.minimum(np.sqrt(np.abs(variances) + 1e-30), WIDEST_SD)
    values, slopes = log_density(u + 0.3 * axes.T)
    curvature = np.where(np.isfinite(values)[:, None], (gradient - slopes) @ axes / 0.3, np.eye(len(u)))
    curvatures, directions = np.linalg.eigh((curvature + curvature.T) / 2)
    root = axes @ directions / np.sqrt(np.abs(curvatures) + 1e-6)
    return root * np.minimum(1, WIDEST_SD / np.linalg.norm(root, axis=0))


def _rises(log_density: LogDensity, mode: Mode) -> list[Array]:
    """Return, for each way along each axis, the first point of the scan that is past a valley."""
    ways, starts = np.vstack([np.eye(len(mode.u)), -np.eye(len(mode.u))]), []
    before = np.full(len(ways), mode.value)
    for distance, deepest in SCAN.items():
        points = mode.u + distance * ways
        values, slopes = log_density(points)
        has_risen = (values > before) | ((slopes * ways).sum(axis=1) > 0)
        starts += list(points[has_risen])
        if not (goes_on := ~has_risen & (values > mode.value - deepest)).any():
            break
        ways, before = ways[goes_on], values[goes_on]
    return starts

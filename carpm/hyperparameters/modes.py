"""Find the modes of a costly log density, by climbing from several starts."""

from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from carpm.base import Array
from carpm.hyperparameters.target import Record, Target, differences, stencil

LogDensity = Callable[[Array], tuple[Array, Array]]  # its value and its gradient at each row

# Distances along each axis from the first mode, with the fall in the log density at which the scan ends there.
SCAN = {2.0: 200.0, 4.5: 200.0, 8.0: 12.0, 13.0: 0.0}
NEGLIGIBLE = 12.0  # fall, past which a mode does not matter
PRIOR_POWERS = (0.0, 0.02, 0.15)
FINE, ROUGH = 0.03, 0.1  # twice the gain that is left when a climb stops
FIRST_STEP = 0.5
WIDEST_SD = 2.0  # of a log or a logit


class Mode(NamedTuple):
    u: Array
    value: float
    root: Array  # of the covariance of the normal with the same curvature

    def is_near(self, u: Array) -> bool:
        return bool(np.linalg.norm(np.linalg.solve(self.root, u - self.u)) < 3)


class _Top(NamedTuple):
    u: Array
    value: float
    gradient: Array
    covariance: Array  # as BFGS estimates it


Climb = Generator[Array, Any, _Top | None]


def find_modes(record: Record) -> list[Mode]:
    """Return the modes that matter, with the highest first.

    It climbs from the prior's mode; from the likelihood's, as the prior is brought in by degrees; from wherever a scan
    along an axis rises again; and from the highest mode's mirror image, since the data may not tell a loading's sign.
    """
    log_density, start, is_signed = record.evaluate, record.target.start, record.target.is_signed
    u, powers = np.where(is_signed, start, 0), np.array([1.0, PRIOR_POWERS[0]])
    climbs = [_climbing(_prior_mode(record.target), [], FINE), _climbing(u, [], ROUGH)]
    top, reached = _side_by_side(lambda points, which: log_density(points, powers[which, None]), climbs)
    modes = _as_modes(log_density, top) or climb(log_density, start, [])
    for power in PRIOR_POWERS:
        if power != PRIOR_POWERS[0]:
            reached = _ascent(partial(log_density, prior_power=power), u, [], ROUGH)
        u = u if reached is None else reached.u
        if any(mode.is_near(u) for mode in modes):
            break
    else:
        modes += climb(log_density, u, modes)
    if not modes:
        return []
    for u in _rises(log_density, max(modes, key=lambda mode: mode.value)):
        modes += climb(log_density, u, modes)
    highest = max(modes, key=lambda mode: mode.value)
    mirror = np.where(is_signed, -highest.u, highest.u)
    if is_signed.any() and log_density(mirror[None])[0][0] > highest.value - 2 * NEGLIGIBLE:
        modes += climb(log_density, mirror, modes)
    return ranked(modes)


def _prior_mode(target: Target) -> Array:
    """An improper prior has none, nor has a funnel. Those coordinates stay at the start."""

    def log_prior(u: Array) -> tuple[Array, Array]:
        around = target.log_prior(stencil(u))[None]
        return np.where(np.isfinite(around).all(), around[:, 0], -np.inf), differences(np.nan_to_num(around, neginf=0))

    top = _ascent(log_prior, target.start, [], ROUGH)
    return target.start if top is None else np.where(np.abs(top.u - target.start) < 5, top.u, target.start)


def ranked(modes: list[Mode]) -> list[Mode]:
    """Return those that matter, with the highest first."""
    modes = sorted(modes, key=lambda mode: -mode.value)
    return [mode for mode in modes if mode.value > modes[0].value - NEGLIGIBLE]


def climb(log_density: LogDensity, u: Array, known: Sequence[Mode]) -> list[Mode]:
    """Return the mode in a list, which is empty if it is among the `known`."""
    return _as_modes(log_density, _ascent(log_density, u, known, FINE))


def _as_modes(log_density: LogDensity, top: _Top | None) -> list[Mode]:
    return [] if top is None else [Mode(top.u, top.value, _root(log_density, top.u, top.gradient, top.covariance))]


def _ascent(log_density: LogDensity, u: Array, known: Sequence[Mode], tolerance: float) -> _Top | None:
    return _side_by_side(lambda points, _: log_density(points), [_climbing(u, known, tolerance)])[0]


def _side_by_side(log_density: Callable[[Array, Array], tuple[Array, Array]], climbs: list[Climb]) -> list[_Top | None]:
    """Evaluate the climbs' next points together. The function is told whose they are."""
    points, tops = {k: next(own) for k, own in enumerate(climbs)}, {}
    while points:
        for k, *result in zip(list(points), *log_density(np.array([*points.values()]), np.array([*points]))):
            try:
                points[k] = climbs[k].send(result)
            except StopIteration as end:
                tops[k] = end.value
                del points[k]
    return [tops[k] for k in range(len(climbs))]


def _climbing(u: Array, known: Sequence[Mode], tolerance: float) -> Climb:
    """Climb by BFGS within a trust region. It yields each point, and is sent the value and the gradient there."""
    value, gradient = yield u
    covariance, longest = np.eye(len(u)), 1.0
    if not np.isfinite(value):
        return None
    for count in range(30 + 5 * len(u)):
        if any(value < mode.value + 0.5 and mode.is_near(u) for mode in known):
            return None
        step = covariance @ gradient
        if step @ gradient < tolerance:
            break
        shrinkage = min(1, longest / np.abs(step).max())
        step = shrinkage * step if count else np.clip(gradient, -FIRST_STEP, FIRST_STEP)
        reached, slope = yield u + step
        if np.isfinite(reached):
            if not count:  # the first step moves along every axis, and so shows the scale of each
                covariance = np.diag(np.clip(np.abs(step) / (np.abs(gradient - slope) + 1e-9), 1e-12, 1))
            covariance = _updated(covariance, step, gradient - slope)
        if reached > value:
            u, value, gradient, longest = u + step, reached, slope, longest * (1.5 if shrinkage < 1 else 1)
        elif step @ gradient < tolerance:
            break
        else:
            longest = np.abs(step).max() / 3
    return _Top(u, value, gradient, covariance)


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

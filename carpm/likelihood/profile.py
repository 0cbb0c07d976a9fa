"""Maximum likelihood and REML, by the profile in u."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar

from carpm.base import Array, back_substitute
from carpm.linalg.interpolant import LIMIT
from carpm.linalg.quadrature import likelihood_support
from carpm.regression.reduced import ReducedRegression


class Estimate(NamedTuple):
    beta: Array
    sigma: float
    dependence: Array  # ρ or τ; empty for the independent model
    log_likelihood: float
    cov: Array  # of β, σ and the dependence; NaN where it is undefined
    on_bound: bool = False
    information: str = "expected"


def profiled(
    logdet: Array | float, log_gram: Array | float, log_rss: Array | float, n: int, p: int, reml: bool
) -> Array:
    """The log likelihood at the best β and σ², from log|Q|, log|X'QX| and log S²."""
    m = n - p if reml else n
    return (logdet - (log_gram if reml else 0) - m * (log_rss + np.log(2 * np.pi / m) + 1)) / 2


def profile(regression: ReducedRegression, u: Array, reml: bool, exact: bool = False) -> Array:
    """The profile log likelihood at each u: equation 12 of Cressie, Perrin and Thomas-Agnan (2005)."""
    logdet, log_gram, log_rss = regression.statistics(u, exact)
    log_gram, log_rss = log_gram - 2 * regression.log_volume, log_rss + 2 * np.log(regression.y_scale)
    return profiled(logdet, log_gram, log_rss, regression.n, regression.p, reml)


def maximize(regression: ReducedRegression, reml: bool = False) -> Estimate:
    """The profile's highest local maximum, or a bound if it has none."""

    function = partial(profile, regression, reml=reml)
    if regression.structure.link.name is None:
        return estimate_at(regression, 0.0, function(np.zeros(1))[0], reml)
    start, stop = likelihood_support(function, regression.structure.n)
    grid = np.linspace(max(start, -LIMIT) + 1e-9, min(stop, LIMIT) - 1e-9, 201)
    values = function(grid)
    # Toward a bound the profile may level off. Heights within rounding noise of that level are the bound's.
    inside, peaks, unbounded = np.ones(len(grid), dtype=bool), [], []
    for side, end, order in ((-1, start, slice(None)), (1, stop, slice(None, None, -1))):
        if side * end < LIMIT:
            continue
        inward = values[order]
        first = int(np.argmax(np.abs(inward - inward[0]) > 1e-5))
        inside[order][: max(first, 1)] = False
        # The ICAR likelihood with an intercept grows without limit as τ → 0, which is no estimate
        # while there is a finite maximum.
        if inward[0] - inward[1] > 0.1 * (grid[1] - grid[0]):
            unbounded.append((np.inf, side * LIMIT))
        elif inward[first] <= inward[0]:
            peaks.append((inward[0], side * LIMIT))
    padded = np.pad(values, 1, constant_values=-np.inf)
    local_maxima = np.flatnonzero(inside & (values >= padded[:-2]) & (values >= padded[2:])).tolist()
    peaks += [_refine_maximum(function, grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)]) for i in local_maxima]
    maximum, u = max(peaks or unbounded)
    return estimate_at(regression, u, maximum, reml, on_bound=abs(u) == LIMIT)


def _refine_maximum(function: Callable[[Array], Array], start: float, stop: float) -> tuple[float, float]:
    """The height and place of the peak, by zooming in and ending on a parabola."""
    for _ in range(3):
        grid = np.linspace(start, stop, 21)
        values = function(grid)
        i = int(np.clip(values.argmax(), 1, 19))
        start, stop = grid[i - 1], grid[i + 1]
    before, top, after = values[i - 1 : i + 2]
    shift = np.clip((after - before) / 2 / max(2 * top - before - after, 1e-300), -1, 1)
    return float(top + shift * (after - before) / 4), float(grid[i] + shift * (grid[1] - grid[0]))


def maximize_with(
    regression: ReducedRegression, logdet: Callable[[float], float], limits: tuple[float, float], reml: bool
) -> Estimate:
    """The same with a costly stand-in for log|Q| as a function of ρ, valid within `limits`."""
    link = regression.structure.link

    def loss(rho: float) -> float:
        log_statistics = regression.log_statistics(link.forward(rho))
        log_gram, log_rss = log_statistics + 2 * np.array([-regression.log_volume, np.log(regression.y_scale)])
        return -float(profiled(logdet(rho), log_gram, log_rss, regression.n, regression.p, reml))

    width = limits[1] - limits[0]
    inside = limits[0] + 1e-6 * width, limits[1] - 1e-6 * width
    best = minimize_scalar(loss, bounds=inside, method="bounded", options={"xatol": 1e-6 * width})
    estimate = estimate_at(regression, link.forward(best.x), -best.fun, reml)
    return estimate._replace(on_bound=min(best.x - limits[0], limits[1] - best.x) < 1e-5 * width)


def estimate_at(
    regression: ReducedRegression, u: float, maximum: float, reml: bool, on_bound: bool = False
) -> Estimate:
    """Generalised least squares at u, with the inverse information carried to (β, σ, ρ) by the delta method."""
    link, p = regression.structure.link, regression.p
    m = regression.n - p if reml else regression.n
    factor = regression.cholesky_factors(np.array([u]))[0]
    gamma = back_substitute(factor[:-1, :-1], factor[:-1, -1])
    sigma = factor[-1, -1] / np.sqrt(m)
    value = link.bounds[1 if u > 0 else 0] if on_bound else float(link.backward(u))
    # The information in (γ, log σ, u); with nothing to say of u, the rest is taken given u.
    information = block_diag(factor[:-1, :-1].T @ factor[:-1, :-1] / sigma**2, 2.0 * m, 1.0)
    free, source = link.name is not None and not on_bound, "expected"
    if free:
        last_row, source = _information_on_u(regression, u, gamma, sigma)
        information[-1], information[:, -1] = last_row, last_row
    scale = np.sqrt(np.abs(np.diag(information)))
    inverse = np.linalg.inv(information / np.outer(scale, scale)) / np.outer(scale, scale)
    slope = link.jacobian(value) if free else 0
    jacobian = block_diag(regression.y_scale * regression.T, regression.y_scale * sigma, slope)
    cov = jacobian @ inverse @ jacobian.T
    if not free:
        cov[-1], cov[:, -1] = np.nan, np.nan
    size = p + 2 if link.name else p + 1
    dependence = np.array([value] if link.name else [])
    beta, sigma = regression.beta(gamma), sigma * regression.y_scale
    return Estimate(beta, sigma, dependence, float(maximum), cov[:size, :size], on_bound, source)


def _information_on_u(regression: ReducedRegression, u: float, gamma: Array, sigma: float) -> tuple[Array, str]:
    """The last row of the information: Cressie et al.'s equation 26, or else the observed one."""
    structure, columns = regression.structure, regression.columns
    traces = structure.information(u)
    if traces is not None:
        design = (columns.levels if columns.shocks is None else columns.shocks)[:, :-1]
        mean_derivative = structure.mean_slope(u, design @ gamma) / sigma
        on_u = traces[1] / 2 + mean_derivative @ mean_derivative
        return np.array([*design.T @ mean_derivative / sigma, traces[0], on_u]), "expected"
    step, weights = 2e-3, np.append(-gamma, 1) / sigma
    factors = regression.cholesky_factors(u + step * np.array([-1.0, 0, 1]))
    forms = np.swapaxes(factors, 1, 2) @ factors @ weights
    slope, second_difference = (forms[2] - forms[0]) / (2 * step), np.diff(forms, 2, axis=0)[0] / step**2
    curvature = (second_difference @ weights - structure.logdet(u, 2)[0]) / 2
    return np.array([*-slope[:-1] / sigma, -slope @ weights, curvature]), "observed"

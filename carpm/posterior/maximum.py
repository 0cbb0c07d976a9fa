"""Maximum likelihood and REML, by the profile in u."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar

from carpm.base.bases import back_substitute
from carpm.base.types import Array
from carpm.linalg.curve import LIMIT
from carpm.posterior.quadrature import support
from carpm.posterior.regression import Regression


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
    m = n - reml * p
    return (logdet - reml * log_gram - m * (log_rss + np.log(2 * np.pi / m) + 1)) / 2


def profile(regression: Regression, u: Array, reml: bool, exact: bool = False) -> Array:
    logdet, log_gram, log_rss = regression.statistics(u, exact)
    log_gram, log_rss = log_gram - 2 * regression.log_volume, log_rss + 2 * np.log(regression.spread)
    return profiled(logdet, log_gram, log_rss, regression.n, regression.p, reml)


def maximize(regression: Regression, reml: bool = False) -> Estimate:
    def function(u: Array) -> Array:
        return profile(regression, u, reml)

    if regression.structure.link.name is None:
        return estimate_at(regression, 0.0, function(np.zeros(1))[0], reml)
    start, stop = support(lambda u: profile(regression, u, reml, exact=True), function, regression.structure.n)
    grid = np.linspace(max(start, -LIMIT) + 1e-9, min(stop, LIMIT) - 1e-9, 201)
    heights = function(grid)
    # Toward a bound the profile may level off. Heights within rounding noise of that level are the bound's.
    inside, peaks, runaway = np.ones(len(grid), dtype=bool), [], []
    for side, end, order in ((-1, start, slice(None)), (1, stop, slice(None, None, -1))):
        if side * end < LIMIT:
            continue
        inward = heights[order]
        first = int(np.argmax(np.abs(inward - inward[0]) > 1e-5))
        inside[order][: max(first, 1)] = False
        # The ICAR likelihood with an intercept grows without limit as τ → 0, which is no estimate
        # while there is a finite maximum.
        if inward[0] - inward[1] > 0.1 * (grid[1] - grid[0]):
            runaway.append((np.inf, side * LIMIT))
        elif inward[first] <= inward[0]:
            peaks.append((inward[0], side * LIMIT))
    padded = np.pad(heights, 1, constant_values=-np.inf)
    tops = np.flatnonzero(inside & (heights >= padded[:-2]) & (heights >= padded[2:])).tolist()
    peaks += [_climb(function, grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)]) for i in tops]
    height, u = max(peaks or runaway)
    return estimate_at(regression, u, height, reml, on_bound=abs(u) == LIMIT)


def _climb(function: Callable[[Array], Array], start: float, stop: float) -> tuple[float, float]:
    """The height and place of the peak, by zooming in and ending on a parabola."""
    for _ in range(3):
        grid = np.linspace(start, stop, 21)
        heights = function(grid)
        i = int(np.clip(heights.argmax(), 1, 19))
        start, stop = grid[i - 1], grid[i + 1]
    before, top, after = heights[i - 1 : i + 2]
    shift = np.clip((after - before) / 2 / max(2 * top - before - after, 1e-300), -1, 1)
    return float(top + shift * (after - before) / 4), float(grid[i] + shift * (grid[1] - grid[0]))


def maximize_with(
    regression: Regression, logdet: Callable[[float], float], limits: tuple[float, float], reml: bool
) -> Estimate:
    """The same with a costly stand-in for log|Q| as a function of ρ, valid within `limits`."""
    link = regression.structure.link

    def loss(rho: float) -> float:
        scalars = regression.scalars(link.position(rho))
        log_gram, log_rss = scalars[0] - 2 * regression.log_volume, scalars[1] + 2 * np.log(regression.spread)
        return -float(profiled(logdet(rho), log_gram, log_rss, regression.n, regression.p, reml))

    width = limits[1] - limits[0]
    inside = limits[0] + 1e-6 * width, limits[1] - 1e-6 * width
    best = minimize_scalar(loss, bounds=inside, method="bounded", options={"xatol": 1e-6 * width})
    estimate = estimate_at(regression, link.position(best.x), -best.fun, reml)
    return estimate._replace(on_bound=min(best.x - limits[0], limits[1] - best.x) < 1e-5 * width)


def estimate_at(regression: Regression, u: float, height: float, reml: bool, on_bound: bool = False) -> Estimate:
    link, p = regression.structure.link, regression.p
    root = regression.roots(np.array([u]))[0]
    gamma = back_substitute(root[:-1, :-1], root[:-1, -1])
    sigma = root[-1, -1] / np.sqrt(regression.n - reml * p)
    value = link.bounds[u > 0] if on_bound else float(link.value(u))
    # The information in (γ, log σ, u); with nothing to say of u, the rest is taken given u.
    information = block_diag(root[:-1, :-1].T @ root[:-1, :-1] / sigma**2, 2.0 * (regression.n - reml * p), 1.0)
    free, source = link.name is not None and not on_bound, "expected"
    if free:
        edge, source = _information_on_u(regression, u, gamma, sigma)
        information[-1], information[:, -1] = edge, edge
    scale = np.sqrt(np.abs(np.diag(information)))
    inverse = np.linalg.inv(information / np.outer(scale, scale)) / np.outer(scale, scale)
    jacobian = block_diag(regression.spread * regression.T, regression.spread * sigma, link.slope(value) if free else 0)
    cov = jacobian @ inverse @ jacobian.T
    if not free:
        cov[-1], cov[:, -1] = np.nan, np.nan
    size = p + 1 + (link.name is not None)
    dependence = np.array([value] if link.name else [])
    return Estimate(
        regression.beta(gamma),
        sigma * regression.spread,
        dependence,
        float(height),
        cov[:size, :size],
        on_bound,
        source,
    )


def _information_on_u(regression: Regression, u: float, gamma: Array, sigma: float) -> tuple[Array, str]:
    """The last row of the information: Cressie et al.'s equation 26, or else the observed one."""
    structure, columns = regression.structure, regression.columns
    traces = structure.information(u)
    if traces is not None:
        design = (columns.levels if columns.shocks is None else columns.shocks)[:, :-1]
        moved = structure.mean_slope(u, design @ gamma) / sigma
        return np.array([*design.T @ moved / sigma, traces[0], traces[1] / 2 + moved @ moved]), "expected"
    step, weights = 2e-3, np.append(-gamma, 1) / sigma
    roots = regression.roots(u + step * np.array([-1.0, 0, 1]))
    forms = np.swapaxes(roots, 1, 2) @ roots @ weights
    slope, bend = (forms[2] - forms[0]) / (2 * step), np.diff(forms, 2, axis=0)[0] / step**2
    curvature = (bend @ weights - structure.logdet(u, 2)[0]) / 2
    return np.array([*-slope[:-1] / sigma, -slope @ weights, curvature]), "observed"

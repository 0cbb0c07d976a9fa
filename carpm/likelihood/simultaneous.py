"""Maximum likelihood and REML for a simultaneous model, with the expected information (Anselin 1988, chapter 6)."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.ndimage import maximum_filter
from scipy.optimize import minimize

from carpm.base import Array, back_substitute
from carpm.likelihood.profile import Estimate, profiled
from carpm.linalg.factor import Pencil, selected_inverse
from carpm.linalg.interpolant import LIMIT
from carpm.regression.simultaneous import SimultaneousRegression
from carpm.structures.simultaneous import Filter, Simultaneous

GRID, MOST_STARTS = 161, 4
AT_BOUND = 14.0  # in u, which is within a millionth of the range


def profile(regression: SimultaneousRegression, u: Array, v: Array, reml: bool) -> Array:
    """Return the profile log likelihood, by u and v."""
    lag, error, squares = regression.structure.lag, regression.structure.error, regression.squares(v)
    logdet, log_rss = (
        2 * (lag.log_jacobian(u)[:, None] + error.log_jacobian(v)),
        np.log(squares.at(lag.value(u)[:, None])),
    )
    return profiled(logdet, squares.log_gram, log_rss, regression.n, regression.p, reml)


def maximize(regression: SimultaneousRegression, reml: bool) -> Estimate:
    """Climb from each of the highest peaks of a grid, since with both parameters there may be two."""
    structure, p = regression.structure, regression.p
    is_free = np.array([bool(structure.lag), bool(structure.error)])
    spans = np.clip(regression.spans, -LIMIT + 1e-9, LIMIT - 1e-9)
    axes = [np.linspace(span[0], span[1], GRID) if free else np.zeros(1) for span, free in zip(spans, is_free)]
    heights = profile(regression, axes[0], axes[1], reml)
    peaks = np.argwhere(heights == maximum_filter(heights, 3))
    place = np.zeros(2)

    def loss(free: Array) -> float:
        place[is_free] = free
        return -profile(regression, place[:1], place[1:], reml).item()

    climbs, steps = [], np.diag(np.ptp(spans[is_free], axis=1) / GRID)
    for i, j in peaks[np.argsort(-heights[tuple(peaks.T)])[: MOST_STARTS * is_free.any()]]:
        start = np.array([axes[0][i], axes[1][j]])[is_free]
        simplex = np.vstack([start, start - steps * np.where(start > spans[is_free].mean(axis=1), 1, -1)])
        options = {"xatol": 1e-7, "fatol": np.inf, "initial_simplex": simplex, "maxfev": 2000}
        climbs.append(minimize(loss, start, method="Nelder-Mead", bounds=spans[is_free], options=options))
    maximum = -loss(min(climbs, key=lambda climb: climb.fun).x if climbs else np.empty(0))
    factor, freedom = regression.factors(place[1:])[0], regression.n - reml * p
    rho, lam = structure.lag.value(place[0]), structure.error.value(place[1])
    target = factor[:, -1] - rho * factor[:, -2]
    gamma, sigma = back_substitute(factor[:p, :p], target[:p]), np.linalg.norm(target[p:]) / freedom**0.5
    on_bound = bool((np.abs(place) > AT_BOUND).any())
    information = block_diag(factor[:p, :p].T @ factor[:p, :p] / sigma**2, 2.0 * freedom, np.eye(2))
    if is_free.any() and not on_bound:
        information[-2:] = _information_on_dependence(regression, float(rho), float(lam), gamma / sigma, sigma)
        information[:, -2:] = information[-2:].T
    kept = np.append(np.ones(p + 1, dtype=bool), is_free)
    information, jacobian = information[kept][:, kept], block_diag(regression.T, sigma, np.eye(is_free.sum()))
    scales = np.outer(*[np.sqrt(np.diag(information))] * 2)
    cov = jacobian @ (np.linalg.pinv(information / scales, 1e-13) / scales) @ jacobian.T
    if on_bound:
        cov[p + 1 :] = cov[:, p + 1 :] = np.nan
    return Estimate(regression.T @ gamma, float(sigma), np.array([rho, lam])[is_free], maximum, cov, on_bound)


def _information_on_dependence(
    regression: SimultaneousRegression, rho: float, lam: float, standardised: Array, sigma: float
) -> Array:
    """Return the rows of ρ and λ, in the order γ, log σ, ρ, λ. The coefficients come `standardised`, as γ/σ."""
    structure, p, panel = regression.structure, regression.p, regression.structure.panel
    lagged = panel.times(structure.lag.matrix, regression.columns[:, :p] @ standardised[:, None])
    moved = structure.lag.solve(np.array([rho]), lagged)[:, 0]
    mean_slope = panel.within(moved - lam * panel.times(structure.error.matrix, moved))
    first, second = traces(structure, rho, lam)
    rows = np.column_stack([np.zeros((2, p)), 2 * first, second])
    rows[0, :p] = mean_slope @ regression.filtered(lam)[:, :p] / sigma
    rows[0, -2] += mean_slope @ mean_slope
    return rows


def traces(structure: Simultaneous, rho: float, lam: float) -> tuple[Array, Array]:
    """Return tr H_a and tr(H_a H_b + H_a'H_b) over the contrasts, where H_a = −(∂G/∂a)G⁻¹ for a = ρ, λ."""
    panel, B, M, G = structure.panel, structure.lag.matrix, structure.error.matrix, structure.matrix(rho, lam)
    slopes, reach = [B - lam * M @ B, M - rho * M @ B], sp.csr_array(sum(map(abs, structure.terms)))
    factor = Pencil([G.T @ G, reach.T @ reach]).factor([1.0, 0.0])
    covariance = selected_inverse(factor)

    def trace(left: sp.csr_array, right: sp.csr_array) -> float:
        return float(((left.T @ right) * covariance).sum())

    first, squares = np.transpose(
        [_own_traces(own, value) for own, value in ((structure.lag, rho), (structure.error, lam))]
    )
    second = np.array([[trace(a, b) for a in slopes] for b in slopes]) + np.diag(squares)
    second += trace(G, M @ B) * (1 - np.eye(2))
    if panel.by_period:
        sums = np.array([structure.lag.row_sum, structure.error.row_sum])
        levels = sums / (1 - sums * [rho, lam])
        column_sums = G @ factor.solve(np.column_stack([slope.sum(axis=0) for slope in slopes]))
        first, second = first - levels, second - np.outer(levels, levels) - column_sums.T @ column_sums / panel.n
    return panel.maps * first, panel.maps * second


def _own_traces(own: Filter, rho: float) -> Array:
    """Return tr S and tr S², for S = B(I − ρB)⁻¹."""
    if own.structure is None:
        return np.zeros(2)
    link = own.structure.link
    return np.array(own.structure.determinant.traces(link.forward(np.array(rho)))) / link.jacobian(rho) ** np.array(
        [1, 2]
    )

"""The posterior of a simultaneous model with β and σ integrated out, over the whole plane of (u, v).

For each v, u is integrated on nodes of its own, so a ridge or a second mode needs no special care. A draw takes v from
that marginal and then u given v, each by inverting its distribution function.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gammaln, logsumexp

from carpm.base import Array, CarpmError, back_substitute
from carpm.exact.cross_validation import FoldPredictions
from carpm.linalg.interpolant import LIMIT
from carpm.linalg.quadrature import NEGLIGIBLE, TabulatedDensity
from carpm.prior_densities.density import PriorDensity
from carpm.regression.simultaneous import FARTHEST, SimultaneousRegression
from carpm.structures.simultaneous import Filter
from carpm.validation.folds import Folds
from carpm.validation.mixture import HeldOut, Mixture

NODES, HELD_OUT_NODES = 129, 29  # along one parameter
ZOOMS, SCANNED = 4, 25


class Nodes(NamedTuple):
    """Of the trapezoid rule in t, where the parameter is centre + width · sinh t. There is a column for each case."""

    t: Array
    centre: Array
    width: Array
    log_weights: Array

    def places(self, t: Array) -> Array:
        return self.centre + self.width * np.sinh(t)

    def quantiles(self, probabilities: Array) -> Array:
        """The density is taken to be log-linear in t between the nodes."""
        weights, cases = np.exp(self.log_weights - self.log_weights.max(axis=0)), np.arange(len(probabilities))
        masses = weights[1:] + weights[:-1]
        cdf = np.cumsum(masses, axis=0)
        cell = (cdf < probabilities * cdf[-1]).sum(axis=0)
        share = np.clip(1 - (cdf[cell, cases] - probabilities * cdf[-1]) / masses[cell, cases], 0, 1)
        rise = np.clip(self.log_weights[cell + 1, cases] - self.log_weights[cell, cases], -30, 30) + 1e-30
        return self.places(self.t[cell, cases] + (self.t[1] - self.t[0]) * np.log1p(share * np.expm1(rise)) / rise)


def nodes_of(log_density: Callable[[Array], Array], span: Array, cases: int, count: int) -> Nodes:
    """Zoom in on where each of several densities has its mass."""
    (low, high), columns = np.tile(span[:, None], cases), np.arange(cases)
    for _ in range(ZOOMS):
        grid = np.linspace(low, high, SCANNED)
        heights = log_density(grid)
        heights -= heights.max(axis=0)
        is_high = heights > -NEGLIGIBLE
        low = grid[np.maximum(is_high.argmax(axis=0) - 1, 0), columns]
        high = grid[np.minimum(SCANNED - is_high[::-1].argmax(axis=0), SCANNED - 1), columns]
        if (is_high.sum(axis=0) > SCANNED / 3).all():
            break
    centre, width = grid[heights.argmax(axis=0), columns], np.exp(heights).sum(axis=0) * (grid[1] - grid[0]) / 2
    t = np.linspace(np.arcsinh((low - centre) / width), np.arcsinh((high - centre) / width), count)
    log_weights = log_density(centre + width * np.sinh(t)) + np.log(width * np.cosh(t) * (t[1] - t[0]))
    return Nodes(t, centre, width, log_weights)


class SimultaneousPosterior:
    """Under π(β, σ) ∝ 1/σ, but that the last `shrunk` coefficients have Zellner's prior. That is for the evidence."""

    def __init__(
        self, regression: SimultaneousRegression, priors: tuple[PriorDensity | None, ...], shrunk: int = 0
    ) -> None:
        self.regression, self.priors, self.shrunk = regression, priors, shrunk
        self.lag, self.error = regression.structure.lag, regression.structure.error
        self.degrees_of_freedom = regression.n - regression.p + shrunk
        self.shape = self.degrees_of_freedom / 2

    @cached_property
    def _own_terms(self) -> list[Callable[[Array], Array]]:
        """Each parameter's log prior and log Jacobian, in a form that is quick to evaluate."""

        def tabulated(own: Filter, prior: PriorDensity | None, span: Array) -> Callable[[Array], Array]:
            if prior is None:
                return np.zeros_like
            grid = np.linspace(span[0], span[1], int(np.ptp(span) * 50))
            return CubicSpline(grid, own.log_jacobian(grid) + prior.log_density(grid))

        return list(map(tabulated, (self.lag, self.error), self.priors, self.regression.spans))

    def given(self, v: Array, count: int = NODES) -> Nodes:
        """Return nodes in u for each v, with the weights of the joint density."""
        squares = self.regression.squares(v, self.shrunk)
        of_v = self._own_terms[1](v) - squares.log_gram / 2

        def log_density(u: Array) -> Array:
            return self._own_terms[0](u) - self.shape * np.log(squares.at(self.lag.value(u))) + of_v

        if self.lag:
            return nodes_of(log_density, self.regression.spans[0], len(v), count)
        return Nodes(np.zeros((1, len(v))), 0 * v, 0 * v, log_density(np.zeros((1, len(v)))))

    def log_marginal(self, v: Array) -> Array:
        return logsumexp(self.given(v.ravel()).log_weights, axis=0).reshape(v.shape)

    @cached_property
    def density(self) -> TabulatedDensity:
        """Of v."""
        return TabulatedDensity(self.log_marginal, *self.regression.spans[1])

    def log_evidence(self) -> float:
        total = self.density.log_total if self.error else self.log_marginal(np.zeros(1))[0]
        normalizers = sum(prior.log_normalizer() for prior in self.priors if prior)
        return float(total + gammaln(self.shape) - self.shape * np.log(np.pi) - normalizers)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array, Array]:
        """Return β, σ, ρ and λ."""
        regression, p = self.regression, self.regression.p
        v = self.density.quantile(rng.random(count)) if self.error else np.zeros(count)
        probabilities, squares = rng.random(count), 2 * rng.standard_gamma(self.shape, count)
        u, sigma, gamma = np.zeros(count), np.empty(count), rng.standard_normal((count, p))
        for some in np.array_split(np.arange(count), min(count, 1 + count * max((p + 2) ** 2, NODES) // 2**17)):
            if self.lag:
                u[some] = self.given(v[some]).quantiles(probabilities[some])
            factors = regression.factors(v[some])
            target = factors[..., -1] - self.lag.value(u[some])[:, None] * factors[..., -2]
            sigma[some] = np.sqrt(np.square(target[:, p:]).sum(axis=1) / squares[some])
            gamma[some] = back_substitute(factors[:, :p, :p], target[:, :p] + sigma[some, None] * gamma[some])
        if (np.abs([u, v]) > FARTHEST - 3).mean() > 0.005:
            raise CarpmError(
                "The posterior of the dependence lies closer to a bound than floating point can follow. Add an "
                "intercept or a trend to the formula, or use prior='uniform'."
            )
        return gamma @ regression.T.T, sigma, self.lag.value(u), self.error.value(v)

    def moment_orders(self) -> Array:
        """Return the order from which each coefficient's moments are infinite, as `regression.moments` finds it."""
        orders = np.full(self.regression.p, float(self.degrees_of_freedom))
        for side in (-1, 1) if (prior := self.priors[1]) else ():
            v, p = side * np.array([LIMIT - 2, LIMIT]), self.regression.p
            variances = np.square(self.regression.T @ np.linalg.inv(self.regression.factors(v)[:, :p, :p])).sum(axis=2)
            heights = self.error.log_jacobian(v, exact=True) - self.regression.squares(v).log_gram / 2
            growth, fall = np.round(np.diff(np.log(variances), axis=0)[0] / 2), np.round((heights[0] - heights[1]) / 2)
            if prior and growth.any():
                orders = np.minimum(
                    orders, np.where(growth > 0, 2 * (fall + prior.weights[-1]), np.inf) / growth.clip(1)
                )
        return orders

    def cross_validate(self, folds: Folds) -> HeldOut:
        """Each row is a unit. The posterior without a fold is the whole one over the fold's density."""
        regression, structure, p = self.regression, self.regression.structure, self.regression.p
        is_possible = ~folds.lose_rank(regression.columns[:, :p]) & (folds.sizes < self.degrees_of_freedom)
        predictions, mixture = (
            FoldPredictions(folds, is_possible, self.shape, regression.y, 1.0),
            Mixture(len(folds.units)),
        )
        count = HELD_OUT_NODES * (1 if self.lag and self.error else 2)
        v, log_steps = np.zeros(1), np.zeros(1)
        if self.error:
            outer = nodes_of(self.log_marginal, self.density.u[[0, -1]], 1, count)
            v, log_steps = outer.places(outer.t)[:, 0], np.log(np.cosh(outer.t[:, 0]))
        inner = self.given(v, count)
        log_weights, rhos = inner.log_weights + log_steps, self.lag.value(inner.places(inner.t))
        lams, factors = self.error.value(v), regression.factors(v)
        for i, j in zip(*np.nonzero(log_weights > log_weights.max() - NEGLIGIBLE)):
            rho, lam, combination = rhos[i, j], lams[j], np.delete(np.eye(p + 2), p, axis=1)
            combination[p, p] = -rho
            scores = structure.panel.times(structure.matrix(rho, lam).T, regression.filtered(lam) @ combination)
            root, diagonal = np.linalg.qr(factors[j] @ combination, "r"), structure.diagonals(rho[None], lam[None])[0]
            with np.errstate(invalid="ignore"):
                joint, given = predictions(root, scores, diagonal, lambda a, b: structure.precisions(rho, lam, a, b))  # noqa: B023
                mixture.add(log_weights[i, j] - joint, given)
        return mixture.result()

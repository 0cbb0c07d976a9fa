"""A regression on simultaneous maps, reduced to a few small matrices. u is the logit of ρ, and v that of λ."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from carpm.base import Array, orthonormal, qr_r
from carpm.linalg.interpolant import INNER_EDGES, LIMIT
from carpm.linalg.links import between_bounds
from carpm.structures.simultaneous import Simultaneous

FARTHEST = 30.0  # in u and v; a span that reaches the last of the `INNER_EDGES` goes on to here
INSET = 1e-9  # keeps a span off the next panel of an interpolant


class Squares(NamedTuple):
    """For each v, the least sum of squares is floor + curvature · (ρ − centre)²."""

    floor: Array
    curvature: Array
    centre: Array
    log_gram: Array

    def at(self, rho: Array) -> Array:
        return self.floor + self.curvature * (rho - self.centre) ** 2


class SimultaneousRegression:
    """X has the orthonormal basis U = XT. The innovations are (C − λMC)w, with C = P[U, By, y] and w = (−γ, −ρ, 1)."""

    def __init__(self, structure: Simultaneous, X: Array, y: Array) -> None:
        self.structure, self.X, self.y, panel = structure, X, y, structure.panel
        self.n, self.p, within = panel.contrasts, X.shape[1], panel.within(y)
        U, self.T, self.T_inverse = orthonormal(panel.within(X))
        self.log_volume = float(np.linalg.slogdet(self.T)[1])
        C = np.column_stack([U, panel.within(panel.times(structure.lag.matrix, within)), within])
        self.columns = np.hstack([C, panel.within(panel.times(structure.error.matrix, C))])
        at_bounds = np.hstack([self.filtered(bound) for bound in structure.error.bounds])
        self._at_bounds = np.array(np.hsplit(qr_r(at_bounds), 2))

    def filtered(self, lam: float) -> Array:
        """Return C − λMC."""
        return self.columns[:, : self.p + 2] - lam * self.columns[:, self.p + 2 :]

    def factors(self, v: Array) -> Array:
        """Return the upper Cholesky factor of its Gram matrix, at each v."""
        return qr_r(between_bounds(v, self._at_bounds))

    def squares(self, v: Array, shrunk: int = 0) -> Squares:
        """The last `shrunk` coefficients have Zellner's prior with g = n, and the rest a flat one."""
        factors, flat = self.factors(v), self.p - shrunk
        weights = np.where(np.arange(flat, self.p + 2) < self.p, (1 + self.n) ** -0.5, 1.0)
        lagged, own = (factors[:, flat:, k] * weights for k in (-2, -1))
        curvature = np.square(lagged).sum(axis=1)
        centre = (lagged * own).sum(axis=1) / np.where(curvature > 0, curvature, 1)
        log_gram = 2 * np.log(np.diagonal(factors, axis1=1, axis2=2)[:, :flat]).sum(axis=1)
        log_gram += 2 * np.log(np.abs(np.diag(self.T_inverse)[:flat])).sum() + shrunk * np.log1p(self.n)
        return Squares(np.square(own - centre[:, None] * lagged).sum(axis=1), curvature, centre, log_gram)

    @cached_property
    def spans(self) -> tuple[Array, Array]:
        """The ranges of u and of v outside which the likelihood is negligible.

        A log-determinant may cost a factorisation, so the scan takes a spline through a few, and allows for its error.
        """
        filters, grid = (self.structure.lag, self.structure.error), np.linspace(-LIMIT, LIMIT, 401)
        of_lag, of_error = (CubicSpline(INNER_EDGES, f.log_jacobian(INNER_EDGES, exact=True))(grid) for f in filters)
        squares = self.squares(grid)
        heights = of_lag[:, None] + of_error - self.n / 2 * np.log(squares.at(filters[0].value(grid)[:, None]))
        either = heights, heights - squares.log_gram / 2  # with β at its best, and integrated out
        is_high = np.any([own > own.max() - 35 - 0.05 * self.n for own in either], axis=0)
        spans = []
        for places in (grid[is_high.any(axis=1)], grid[is_high.any(axis=0)]):
            ends = 2 * np.array([np.floor(places[0] / 2 - 0.05), np.ceil(places[-1] / 2 + 0.05)])
            spans.append(np.where(np.abs(ends) > grid[-1], np.sign(ends) * FARTHEST, ends) + np.array([INSET, -INSET]))
        return spans[0], spans[1]

    def weights(self, beta: Array, rho: Array, lam: Array) -> Array:
        """Return those of the `columns` in the innovations, by draw."""
        own = np.column_stack([-beta @ self.T_inverse.T, -rho, np.ones(len(rho))])
        return np.hstack([own, -lam[:, None] * own])

    @cached_property
    def _score_columns(self) -> Array:
        return np.hstack([self.structure.panel.times(term.T, self.columns) for term in self.structure.terms])

    def full_conditionals(self, beta: Array, rho: Array, lam: Array) -> tuple[Array, Array]:
        """Return Q(y − its mean) and the diagonal of Q, by draw and row."""
        products = self.structure.weights(rho, lam).T[:, :, None] * self.weights(beta, rho, lam)[:, None]
        return products.reshape(len(rho), -1) @ self._score_columns.T, self.structure.diagonals(rho, lam)

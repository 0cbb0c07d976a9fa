"""A regression reduced to sufficient statistics that are smooth functions of u."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, qr

from carpm.base import Array, centred, orthonormal
from carpm.linalg.interpolant import Interpolant
from carpm.structures.base import AugmentedDesign, ScaledDraws, Structure


class Statistics(NamedTuple):
    """What the integrated likelihood needs, at each u."""

    logdet: Array  # log|Q|
    log_gram: Array  # log|U'QU|
    log_rss: Array  # log S², in the scaled response


class ReducedRegression:
    """y on X under a structure, in well-conditioned coordinates: y = X·offset + spread·(Uγ + error).

    U = XT spans X's columns, so β = offset + spread·Tγ. X and y cover the whole map; their values
    at unobserved areas must be finite, and y's are ignored.
    """

    def __init__(self, structure: Structure, X: Array, y: Array) -> None:
        self.structure, self.X, self.y = structure, X, y
        observed = structure.observed
        self.n, self.p = int(observed.sum()), X.shape[1]
        self.U, self._change, self._change_back = orthonormal(X, observed)
        self.offset, residuals = np.zeros(self.p), np.where(observed, y, 0.0)
        if structure.linear_mean:
            intercept = centred(X, observed).intercept
            if intercept is not None:
                self.offset[intercept] = y[observed].mean() / X[observed][0, intercept]
                residuals = (residuals - X[:, intercept] * self.offset[intercept]) * observed
            fit = self.U.T @ residuals
            self.offset += self._change @ fit
            residuals = (residuals - self.U @ fit) * observed
        self.y_scale = float(np.abs(residuals).max())
        self.y_scale *= float(np.linalg.norm(residuals / self.y_scale))
        self._residuals = residuals / self.y_scale
        self.interpolant = Interpolant(self._packed)
        self.log_statistics = Interpolant(self._log_statistics, 2 * self.interpolant.tolerance * max(self.p, 1))

    @cached_property
    def _rotation(self) -> Array:
        """Give an axis of its own to each direction in which U'QU vanishes at a bound."""
        lower, upper = self.structure.gram_at_bounds(self.structure.columns(self.U, self._residuals)[:, :-1])
        shares, vectors = eigh(upper, lower + upper)
        rotation, free = np.eye(self.p), np.arange(self.p)
        # Every choice here is canonical, so that a seed's draws do not depend on the order of the areas.
        for vanishing in (vectors[:, shares < 1e-6], vectors[:, shares > 1 - 1e-6]):
            if vanishing.size:
                space = np.linalg.qr(vanishing)[0]
                within = np.linalg.solve(rotation, space)[free]
                axes = np.sort(qr(within.T, mode="r", pivoting=True)[1][: space.shape[1]])
                rotation[:, free[axes]] = space @ np.linalg.inv(within[axes])
                free = np.delete(free, axes)
        return rotation

    @cached_property
    def T(self) -> Array:
        return self._change @ self._rotation

    @cached_property
    def T_inverse(self) -> Array:
        return np.linalg.solve(self._rotation, self._change_back)

    @cached_property
    def log_volume(self) -> float:
        """log|det T|."""
        return float(np.linalg.slogdet(self._rotation)[1] - np.linalg.slogdet(self._change_back)[1])

    @cached_property
    def columns(self) -> AugmentedDesign:
        return self.structure.columns(self.U @ self._rotation, self._residuals)

    @cached_property
    def _gram_cholesky(self) -> Callable[[Array], Array]:
        return self.structure.gram_cholesky(self.columns)

    def statistics(self, u: Array, exact: bool = False) -> Statistics:
        """Interpolated, or with `exact` from one evaluation at each point."""
        # The Gram matrix goes first, since a structure may get its determinant on the way.
        log_statistics = self.log_statistics.exact(u) if exact else self.log_statistics(u)
        logdet = self.structure.logdet.exact(u) if exact else self.structure.logdet(u)
        return Statistics(logdet[..., 0], log_statistics[..., 0], log_statistics[..., 1])

    def cholesky_factors(self, u: Array, exact: bool = False) -> Array:
        """The upper Cholesky factors of Z'QZ, for Z = [U, scaled y]."""
        q, packed = self.p + 1, self.interpolant.exact(u) if exact else self.interpolant(u)
        factors = np.zeros((len(u), q, q))
        rows, columns = np.triu_indices(q, 1)
        factors[:, rows, columns] = packed[:, 2 * q :] * np.exp(packed[:, q : 2 * q])[:, columns]
        factors[:, np.arange(q), np.arange(q)] = np.exp(packed[:, :q])
        return factors

    def beta(self, gamma: Array) -> Array:
        return self.offset + self.y_scale * gamma @ self.T.T

    def scaled(self, u: Array, sigma: Array, beta: Array) -> ScaledDraws:
        """Draws of the parameters, in the coordinates of `columns`."""
        gamma = (beta - self.offset) @ self.T_inverse.T / self.y_scale
        return ScaledDraws(u, sigma / self.y_scale, np.column_stack([-gamma, np.ones(len(u))]))

    def _packed(self, u: Array) -> Array:
        """The factor's log diagonal, its columns' log lengths, and their directions: all tame in u."""
        factors = self._gram_cholesky(u)
        lengths = np.linalg.norm(factors, axis=1)
        rows, columns = np.triu_indices(self.p + 1, 1)
        diagonal = np.diagonal(factors, axis1=1, axis2=2)
        return np.hstack([np.log(diagonal), np.log(lengths), factors[:, rows, columns] / lengths[:, columns]])

    def _log_statistics(self, u: Array) -> Array:
        logs = 2 * self.interpolant.exact(u)
        return np.column_stack([logs[:, : self.p].sum(axis=1), logs[:, self.p]])

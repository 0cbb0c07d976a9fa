"""A regression reduced to sufficient statistics that are smooth curves in u."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, qr

from carpm.base.bases import centred, orthonormal
from carpm.base.types import Array
from carpm.linalg.curve import Curve
from carpm.structures.base import Columns, Draws, Structure


class Statistics(NamedTuple):
    """What the integrated likelihood needs, at each u."""

    logdet: Array  # log|Q|
    log_gram: Array  # log|U'QU|
    log_rss: Array  # log S², in the scaled response


class Regression:
    """y on X under a structure, in well-conditioned coordinates: y = X·offset + spread·(Uγ + error).

    U = XT spans X's columns, so β = offset + spread·Tγ. X and y cover the whole map; their values
    at unobserved areas must be finite, and y's are ignored.
    """

    def __init__(self, structure: Structure, X: Array, y: Array) -> None:
        self.structure, self.X, self.y = structure, X, y
        seen = structure.observed
        self.n, self.p = int(seen.sum()), X.shape[1]
        self.U, self._change, self._change_back = orthonormal(X, seen)
        self.offset, residuals = np.zeros(self.p), np.where(seen, y, 0.0)
        if structure.linear_mean:
            intercept = centred(X, seen).intercept
            if intercept is not None:
                self.offset[intercept] = y[seen].mean() / X[seen][0, intercept]
                residuals = (residuals - X[:, intercept] * self.offset[intercept]) * seen
            fit = self.U.T @ residuals
            self.offset += self._change @ fit
            residuals = (residuals - self.U @ fit) * seen
        self.spread = float(np.abs(residuals).max())
        self.spread *= float(np.linalg.norm(residuals / self.spread))
        self._residuals = residuals / self.spread
        self.curve = Curve(self._packed)
        self.scalars = Curve(self._scalars, 2 * self.curve.tolerance * max(self.p, 1))

    @cached_property
    def _rotation(self) -> Array:
        """Give an axis of its own to each direction in which U'QU vanishes at a bound."""
        lower, upper = self.structure.ends(self.structure.columns(self.U, self._residuals)[:, :-1])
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
    def columns(self) -> Columns:
        return self.structure.columns(self.U @ self._rotation, self._residuals)

    @cached_property
    def _root(self) -> Callable[[Array], Array]:
        return self.structure.root(self.columns)

    def statistics(self, u: Array, exact: bool = False) -> Statistics:
        """Interpolated, or with `exact` from one evaluation at each point."""
        # The Gram matrix goes first, since a structure may get its determinant on the way.
        scalars = self.scalars.exact(u) if exact else self.scalars(u)
        logdet = self.structure.logdet.exact(u) if exact else self.structure.logdet(u)
        return Statistics(logdet[..., 0], scalars[..., 0], scalars[..., 1])

    def roots(self, u: Array, exact: bool = False) -> Array:
        """The upper Cholesky factors of Z'QZ, for Z = [U, scaled y]."""
        q, packed = self.p + 1, self.curve.exact(u) if exact else self.curve(u)
        roots = np.zeros((len(u), q, q))
        rows, columns = np.triu_indices(q, 1)
        roots[:, rows, columns] = packed[:, 2 * q :] * np.exp(packed[:, q : 2 * q])[:, columns]
        roots[:, np.arange(q), np.arange(q)] = np.exp(packed[:, :q])
        return roots

    def beta(self, gamma: Array) -> Array:
        return self.offset + self.spread * gamma @ self.T.T

    def scaled(self, u: Array, sigma: Array, beta: Array) -> Draws:
        """Draws of the parameters, in the coordinates of `columns`."""
        gamma = (beta - self.offset) @ self.T_inverse.T / self.spread
        return Draws(u, sigma / self.spread, np.column_stack([-gamma, np.ones(len(u))]))

    def _packed(self, u: Array) -> Array:
        """The factor's log diagonal, its columns' log lengths, and their directions: all tame in u."""
        roots = self._root(u)
        lengths = np.linalg.norm(roots, axis=1)
        rows, columns = np.triu_indices(self.p + 1, 1)
        diagonal = np.diagonal(roots, axis1=1, axis2=2)
        return np.hstack([np.log(diagonal), np.log(lengths), roots[:, rows, columns] / lengths[:, columns]])

    def _scalars(self, u: Array) -> Array:
        logs = 2 * self.curve.exact(u)
        return np.column_stack([logs[:, : self.p].sum(axis=1), logs[:, self.p]])

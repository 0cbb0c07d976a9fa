"""Maps with a spatial lag, spatial errors, or both: in each period (I − λM)((I − ρB)y − Xβ − effects) = ε.

With G = (I − λM)(I − ρB), and P the projection that removes the effects, σ² × the precision of y is Q = G'PG.
Arrays over the rows have them on their first axis.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from carpm.base import Array, CarpmError, Sparse
from carpm.formula.panel import Panel
from carpm.linalg.interpolant import lagrange_groups
from carpm.linalg.links import between_bounds
from carpm.structures.autoregression import SARStructure


class Filter:
    """I − ρB over a panel. With no structure, ρ is zero."""

    def __init__(self, panel: Panel, structure: SARStructure | None) -> None:
        self.panel, self.structure = panel, structure
        self.matrix = sp.csr_array((panel.n, panel.n)) if structure is None else structure.lag
        sums = self.matrix.sum(axis=1)
        self.row_sum, self.bounds = float(sums.mean()), (0.0, 0.0) if structure is None else structure.link.bounds
        if panel.by_period and np.ptp(sums) > 1e-9 * self.row_sum:
            raise CarpmError(
                "Effects of time can be taken out only if every area's weights have the same sum, and here there are "
                "islands, or weights that are not row-standardised. Put the periods in the formula instead, as in "
                f"C({panel.periods.name}), with effects={'area' if panel.by_area else 'none'!r}."
            )

    def __bool__(self) -> bool:
        return self.structure is not None

    def value(self, u: Array) -> Array:
        return between_bounds(u, np.array(self.bounds))

    def place(self, rho: Array) -> Array:
        """Return u."""
        return 0 * rho if self.structure is None else self.structure.link.forward(rho)

    def log_jacobian(self, u: Array, exact: bool = False) -> Array:
        """Return that of the contrasts. The periods' effects take the eigenvalue of the level with them."""
        if self.structure is None:
            return np.zeros_like(u)
        interpolant = self.structure.determinant.interpolant
        logdet = (interpolant.exact(u) if exact else interpolant(u))[..., 0]
        if self.panel.by_period:
            ends = 1 - self.row_sum * np.array(self.bounds)
            logdet = logdet - np.log(between_bounds(u, np.where(ends < 1e-9, 0, ends)))
        return self.panel.maps * logdet

    def solve(self, rho: Array, right: Array) -> Array:
        """Return (I − ρB)⁻¹ times each column, with a ρ for each."""
        if self.structure is None:
            return right
        solved = np.zeros_like(right)
        for members, points, weights in lagrange_groups(self.place(rho)):
            for u, own in zip(points, weights.T):
                some, own = members[own != 0], own[own != 0]
                maps = right[:, some].reshape(self.panel.n, -1)
                solved[:, some] += own * self.structure.propagate(u, maps.T).T.reshape(len(right), -1)
        return solved

    def spread(self, rho: Array, X: Array, beta: Array, rows: Array | slice = slice(None)) -> Array:
        """Return (I − ρB)⁻¹Xβ at some rows, by draw."""
        result, moved = np.zeros((len(rho), len(X[rows]))), X.any(axis=0)
        for members, points, weights in lagrange_groups(self.place(rho)) if moved.any() else ():
            for point, own in zip(self.value(points), weights.T):
                solved = self.solve(np.full(moved.sum(), point), X[:, moved])[rows]
                result[members] += (own[:, None] * beta[members][:, moved]) @ solved.T
        return result


class Simultaneous:
    def __init__(self, panel: Panel, lag: SARStructure | None, error: SARStructure | None) -> None:
        self.panel, self.lag, self.error = panel, Filter(panel, lag), Filter(panel, error)
        B, M = self.lag.matrix, self.error.matrix
        self.terms = [sp.eye_array(panel.n, format="csr"), -B, -M, sp.csr_array(M @ B)]

    @staticmethod
    def weights(rho: Array | float, lam: Array | float) -> Array:
        """Return those of the `terms` in G, on a first axis."""
        return np.array([1 + 0 * rho, rho, lam, rho * lam])

    def matrix(self, rho: float, lam: float) -> Sparse:
        """Return G."""
        return sp.csr_array(sum(c * term for c, term in zip(self.weights(rho, lam), self.terms)))

    @cached_property
    def _diagonal_terms(self) -> Array:
        panel, sums = self.panel, [term.sum(axis=0) for term in self.terms]
        parts = [
            (a * b).sum(axis=0) - panel.by_period * a_sums * b_sums / panel.n
            for a, a_sums in zip(self.terms, sums)
            for b, b_sums in zip(self.terms, sums)
        ]
        return np.array(parts) * panel.maps / len(panel.periods)

    def diagonals(self, rho: Array, lam: Array) -> Array:
        """Return Q's, by draw and row."""
        weights = self.weights(rho, lam)
        by_area = (weights[:, None] * weights).reshape(16, -1).T @ self._diagonal_terms
        return np.repeat(by_area, len(self.panel.periods), axis=1)

    def precisions(self, rho: float, lam: float, i: Array, j: Array) -> Array:
        """Return the entries (i, j) of Q."""
        panel, G, count = self.panel, self.matrix(rho, lam), len(self.panel.periods)
        (a, s), (b, t), sums = np.divmod(i, count), np.divmod(j, count), G.sum(axis=0)
        in_space = sp.csr_array(G.T @ G)[a, b] - panel.by_period * sums[a] * sums[b] / panel.n
        return in_space * ((s == t) - panel.by_area / count)

    def responses(self, rho: Array, lam: Array, trend: Array | float, innovations: Array) -> Array:
        """Return a column for each draw, with no effects in it."""
        return self.panel.within(self.lag.solve(rho, trend + self.error.solve(lam, innovations)))

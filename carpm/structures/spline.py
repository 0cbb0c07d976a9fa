"""A natural cubic spline, as a function of its values at the knots (Wood 2017, section 5.3.1)."""

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import BSpline

from carpm.base import Array, Sparse
from carpm.structures.intrinsic import IntrinsicStructure

WORST_CONDITION = 1e10  # of the penalty


def quantile_knots(x: Array, most: int) -> Array:
    """At the quantiles of the distinct values."""
    distinct = np.unique(x)
    return np.quantile(distinct, np.linspace(0, 1, min(most, len(distinct))))


def well_spaced(knots: Array) -> Array:
    """Less any that lie so close to another that the penalty would be ill-conditioned."""
    first, *inner, last = knots
    for closest in np.ptp(knots) * np.geomspace(1e-7, 1e-2, 11):
        kept = [first]
        for knot in inner:
            if min(knot - kept[-1], last - knot) > closest:
                kept.append(knot)
        knots = np.array([*kept, last])
        if len(knots) < 4:
            break
        eigenvalues = np.linalg.eigvalsh(_penalty(knots))
        if eigenvalues[-1] < WORST_CONDITION * eigenvalues[2]:
            break
    return knots


def _penalty(knots: Array) -> Array:
    gaps = np.diff(knots) / np.ptp(knots)
    slope_changes = np.diff(np.diff(np.eye(len(knots)), axis=0) / gaps[:, None], axis=0)
    overlaps = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, 1) + np.diag(gaps[1:-1] / 6, -1)
    penalty = slope_changes.T @ np.linalg.solve(overlaps, slope_changes)
    return (penalty + penalty.T) / (2 * penalty.max())


class CubicSpline:
    """Its `structure` is a multiple of the penalty ∫f''², which leaves straight lines free.

    A row touches every knot's value, but only four `local` coefficients, of which the values are `to_values` times.
    """

    def __init__(self, knots: Array) -> None:
        self.knots, unit = knots, (knots - knots[0]) / np.ptp(knots)
        self._padded, k = np.pad(unit, 3, mode="edge"), len(knots)
        # The second derivative is zero at each end, which fixes the outermost B-spline there.
        first, last = BSpline(self._padded, np.eye(k + 2), 3).derivative(2)([0, 1])
        self._natural = sp.csr_array(np.vstack([-first[1:-1] / first[0], np.eye(k), -last[1:-1] / last[-1]]))
        self.to_values = self.local(knots).toarray()
        self.structure = IntrinsicStructure(_penalty(knots), np.vander(unit, 2))

    def local(self, x: Array) -> Sparse:
        unit = np.clip((x - self.knots[0]) / np.ptp(self.knots), 0, 1)
        return sp.csr_array(BSpline.design_matrix(unit, self._padded, 3) @ self._natural)

    def basis(self, x: Array) -> Array:
        """It carries the values at the knots to x. Past them a natural spline is straight."""
        unit = (x - self.knots[0]) / np.ptp(self.knots)
        end_slopes = BSpline(self._padded, self._natural.toarray(), 3)([0, 1], 1)
        beyond = np.column_stack([np.minimum(unit, 0), np.maximum(unit - 1, 0)]) @ end_slopes
        return (self.local(x) + beyond) @ np.linalg.inv(self.to_values)

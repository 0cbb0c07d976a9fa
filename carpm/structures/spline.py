"""A natural cubic spline, as a function of its values at the knots (Wood 2017, section 5.3.1)."""

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import BSpline

from carpm.base import Array, Sparse
from carpm.structures.intrinsic import IntrinsicStructure

CLOSEST = 1e-3  # of the range; knots any closer would make the penalty ill-conditioned


def knots_for(x: Array, most: int) -> Array:
    """At the quantiles of the distinct values."""
    distinct = np.unique(x)
    first, *inner, last = np.quantile(distinct, np.linspace(0, 1, max(min(most, len(distinct)), 2)))
    knots = [first]
    for knot in inner:
        if min(knot - knots[-1], last - knot) > CLOSEST * (last - first):
            knots.append(knot)
    return np.array([*knots, last])


class CubicSpline:
    """Its `structure` is the penalty ∫f''², which leaves straight lines free.

    A row touches every knot's value, but only four `local` coefficients, of which the values are `to_values` times.
    """

    def __init__(self, knots: Array) -> None:
        self.knots, unit = knots, (knots - knots[0]) / np.ptp(knots)
        self._padded, k = np.pad(unit, 3, mode="edge"), len(knots)
        # The second derivative is zero at each end, which fixes the outermost B-spline there.
        first, last = BSpline(self._padded, np.eye(k + 2), 3).derivative(2)([0, 1])
        self._natural = sp.csr_array(np.vstack([-first[1:-1] / first[0], np.eye(k), -last[1:-1] / last[-1]]))
        self.to_values = self.local(knots).toarray()
        gaps = np.diff(unit)
        slope_changes = np.diff(np.diff(np.eye(k), axis=0) / gaps[:, None], axis=0)
        overlaps = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, 1) + np.diag(gaps[1:-1] / 6, -1)
        penalty = slope_changes.T @ np.linalg.solve(overlaps, slope_changes)
        self.structure = IntrinsicStructure((penalty + penalty.T) / 2, np.vander(unit, 2))

    def local(self, x: Array) -> Sparse:
        unit = np.clip((x - self.knots[0]) / np.ptp(self.knots), 0, 1)
        return sp.csr_array(BSpline.design_matrix(unit, self._padded, 3) @ self._natural)

    def basis(self, x: Array) -> Array:
        """It carries the values at the knots to x, which lies within them."""
        return self.local(x) @ np.linalg.inv(self.to_values)

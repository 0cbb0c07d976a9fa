"""A polyharmonic spline in a few dimensions, which may be nearly a sum over blocks of them."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.linalg import lu_factor, lu_solve

from carpm.base import Array

NUGGET = 1e-4  # lets nodes that nearly coincide differ by their noise


class Views(NamedTuple):
    """The kernel is −Σ weight·r⁵, where each r is the distance in some columns of the places times `axes`."""

    axes: Array
    ends: Array  # of those runs of columns
    weights: Array


class Spline:
    """It is exact for a quadratic."""

    def __init__(self, places: Array, views: Views) -> None:
        self.views, self.count, self._seen = views, len(places), np.ascontiguousarray((places @ views.axes).T)
        rows = self._basis(places)
        matrix = np.zeros((rows.shape[1], rows.shape[1]))
        matrix[: self.count], matrix[:, : self.count] = rows, rows.T
        matrix[np.diag_indices(self.count)] += NUGGET
        if np.linalg.matrix_rank(rows[:, self.count :]) < rows.shape[1] - self.count:
            raise np.linalg.LinAlgError("The nodes do not determine a quadratic.")
        self._factor = lu_factor(matrix)

    def coefficients(self, values: Array) -> Array:
        """For these values at the nodes, or columns of them."""
        return lu_solve(
            self._factor, np.concatenate([values, np.zeros((len(self._factor[1]) - self.count, *values.shape[1:]))])
        )

    def __call__(self, places: Array, coefficients: Array) -> Array:
        parts = np.array_split(places, 1 + len(places) * self.count // 2**17)
        return np.concatenate([self._basis(part) @ coefficients for part in parts])

    def _basis(self, places: Array) -> Array:
        extended = np.column_stack([np.ones(len(places)), places])
        i, j = np.transpose(list(combinations_with_replacement(range(extended.shape[1]), 2)))
        rows = np.zeros((len(places), self.count + len(i)))
        rows[:, self.count :] = extended[:, i] * extended[:, j]
        _add_kernel(places @ self.views.axes, self._seen, self.views.ends, self.views.weights, rows)
        return rows


@njit(cache=True, nogil=True, error_model="numpy", fastmath=True)
def _add_kernel(points: Array, nodes: Array, ends: Array, weights: Array, rows: Array) -> None:
    """The nodes are columns."""
    count = nodes.shape[1]
    squares = np.empty(count)
    for i in range(len(points)):
        row, start = rows[i], 0
        for view in range(len(ends)):
            for j in range(count):
                squares[j] = 0.0
            for k in range(start, ends[view]):
                here, there = points[i, k], nodes[k]
                for j in range(count):
                    squares[j] += (here - there[j]) ** 2
            start, weight = ends[view], weights[view]
            for j in range(count):
                row[j] -= weight * squares[j] ** 2 * np.sqrt(squares[j])

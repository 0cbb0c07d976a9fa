"""A polyharmonic spline in a few dimensions, which may be nearly a sum over blocks of them."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve, null_space

from carpm.base import Array
from carpm.base.compiling import compiled

WEIGHING_NODES, WEIGHING_STEPS, LEAST_WEIGHT = 300, 5, 1e-7


class Views(NamedTuple):
    """The kernel is −Σ weight·r⁵, where each r is the distance in some columns of the places times `axes`."""

    axes: Array
    ends: Array  # of those runs of columns


class Spline:
    """It is exact for a quadratic. The `values` at the nodes decide only how much each view weighs."""

    def __init__(self, places: Array, views: Views, values: Array, noise: Array) -> None:
        """`noise` is the variance by which it may miss each node."""
        self.views, self.count, self._seen = views, len(places), np.ascontiguousarray((places @ views.axes).T)
        self.weights = np.ones(len(views.ends))
        polynomial = self._basis(places, 0 * self.weights)[:, self.count :]
        if np.linalg.matrix_rank(polynomial) < polynomial.shape[1]:
            raise np.linalg.LinAlgError("The nodes do not determine a quadratic.")
        if len(views.ends) > 1:
            self._fit_weights(places, polynomial, values, noise)
        kernel = self._basis(places, self.weights)[:, : self.count] + np.diag(noise)
        self._factor = lu_factor(np.block([[kernel, polynomial], [polynomial.T, np.zeros([polynomial.shape[1]] * 2)]]))

    def _fit_weights(self, places: Array, polynomial: Array, values: Array, noise: Array) -> None:
        """By restricted maximum likelihood, with the kernels as covariances (MacKay's fixed point)."""
        some = np.unique(np.linspace(0, self.count - 1, WEIGHING_NODES).astype(int))
        kernels = np.array([self._basis(places[some], view)[:, some] for view in np.eye(len(self.weights))])
        contrasts, self.weights = null_space(polynomial[some].T), np.append(1e-5, 1e-3 * self.weights[1:])
        kernels, errors = contrasts.T @ kernels @ contrasts, (contrasts.T * noise[some]) @ contrasts
        for _ in range(WEIGHING_STEPS if contrasts.shape[1] else 0):
            precision = np.linalg.inv(np.tensordot(self.weights, kernels, 1) + errors)
            scores = precision @ (contrasts.T @ values[some])
            ratios = (kernels @ scores @ scores) / np.tensordot(kernels, precision, 2)
            self.weights = np.maximum(self.weights * ratios, LEAST_WEIGHT)

    def coefficients(self, values: Array) -> Array:
        """For these values at the nodes, or columns of them."""
        return lu_solve(
            self._factor, np.concatenate([values, np.zeros((len(self._factor[1]) - self.count, *values.shape[1:]))])
        )

    def __call__(self, places: Array, coefficients: Array) -> Array:
        parts = np.array_split(places, 1 + len(places) * self.count // 2**17)
        return np.concatenate([self._basis(part, self.weights) @ coefficients for part in parts])

    def _basis(self, places: Array, weights: Array) -> Array:
        extended = np.column_stack([np.ones(len(places)), places])
        i, j = np.transpose(list(combinations_with_replacement(range(extended.shape[1]), 2)))
        rows = np.zeros((len(places), self.count + len(i)))
        rows[:, self.count :] = extended[:, i] * extended[:, j]
        _add_kernel(places @ self.views.axes, self._seen, self.views.ends, weights, rows)
        return rows


@compiled(fastmath=True)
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

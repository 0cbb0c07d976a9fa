"""Small dense steps on tall matrices."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from carpm.base.types import Array


class Centred(NamedTuple):
    columns: Array  # X @ change
    change: Array
    intercept: int | None  # the constant column


def centred(X: Array, rows: Array | slice = slice(None)) -> Centred:
    """Take the means over `rows` out through the constant column, if there is one.

    That loses nothing, where a QR decomposition of columns near 1e9 would lose nine digits.
    """
    used, change = X[rows], np.eye(X.shape[1])
    constant = np.flatnonzero((used == used[0]).all(axis=0) & (used[0] != 0))
    if not len(constant):
        return Centred(X, change, None)
    j = int(constant[0])
    shift = used.mean(axis=0) / used[0, j]
    shift[j] = 0
    change[j] -= shift
    return Centred(X - X[:, [j]] * shift, change, j)


def orthonormal(X: Array, rows: Array | slice = slice(None)) -> tuple[Array, Array, Array]:
    """U = XT with orthonormal columns over `rows`; T; and T⁻¹."""
    columns, change, _ = centred(X, rows)
    root = qr_r(columns[rows])
    inverse = solve_triangular(root, np.eye(len(root)))
    return columns @ inverse, change @ inverse, root @ (2 * np.eye(len(root)) - change)


def qr_r(stack: Array) -> Array:
    """R with R'R = A'A and no negative diagonal, for each matrix A."""
    root = np.linalg.qr(stack, mode="r")
    return root * np.where(np.diagonal(root, axis1=-2, axis2=-1) < 0, -1.0, 1.0)[..., None]


def cholesky_or_nan(gram: Array) -> Array:
    """The upper Cholesky factor of each matrix; NaN throughout if one has none."""
    try:
        return np.linalg.cholesky(gram, upper=True)
    except np.linalg.LinAlgError:
        return np.full_like(gram, np.nan)


def back_substitute(roots: Array, right: Array) -> Array:
    """R⁻¹b for a stack of upper triangular R and one b each."""
    solved = np.array(right, dtype=float)
    for j in reversed(range(solved.shape[-1])):
        solved[..., j] /= roots[..., j, j]
        solved[..., :j] -= roots[..., :j, j] * solved[..., j, None]
    return solved

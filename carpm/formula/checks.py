"""Refuse a design or a response from which nothing can be estimated."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import linprog

from carpm.base import Array, CarpmError, centred, listing, orthonormal, qr_r


def check_enough_rows(rows: int, coefficients: int, spare: int) -> None:
    if rows < coefficients + spare:
        raise CarpmError(
            f"Too few rows: {rows:,} with a response, for {coefficients:,} coefficients. This model needs at "
            f"least {coefficients + spare:,}. Add rows, or drop terms."
        )


def null_direction(X: Array) -> Array | None:
    """A d with Xd = 0, whose last non-zero entry is at the first column that the ones before it determine."""
    columns, change, _ = centred(X)
    root, lengths = qr_r(columns), np.linalg.norm(columns, axis=0)
    # A column's own rounding error grows with its distance from zero.
    noise = 1e-9 * lengths + 2e-15 * np.linalg.norm(X, axis=0)
    for j in range(X.shape[1]):
        weights = solve_triangular(root[:j, :j], root[:j, j])
        if root[j, j] <= noise[j] + np.abs(weights) @ noise[:j]:
            return change[:, j] - change[:, :j] @ weights
    return None


def involved(X: Array, direction: Array, names: Sequence[str]) -> list[str]:
    """The varying columns that take part in a direction of the coefficients."""
    shares = np.abs(direction) * X.std(axis=0) * (np.ptp(X, axis=0) > 0)
    return [name for name, share in zip(names, shares) if share > 1e-6 * shares.max()]


def check_rank(X: Array, names: Sequence[str]) -> None:
    """Name the first column that the ones before it determine, and those that do so."""
    direction = null_direction(X)
    if direction is None:
        return
    j = np.flatnonzero(direction)[-1]
    if np.ptp(X[:, j]) <= 2e-15 * np.linalg.norm(X[:, j]):
        raise CarpmError(f"The column {names[j]} is constant, so it is collinear with the intercept. Drop it.")
    partners = [name for name in involved(X, direction, names) if name != names[j]]
    raise CarpmError(f"The column {names[j]} is collinear with {listing(partners)}. Drop one of them.")


def separating_direction(X: Array, rises: Array, falls: Array) -> Array | None:
    """A direction of the coefficients along which no row's likelihood vanishes, if there is one.

    A row's predictor may go to +∞ only if it `rises`, and to −∞ only if it `falls`. A linear program
    searches the directions that the other rows leave free.
    """
    basis, change, _ = orthonormal(X)
    bounding = rises != falls
    free = _null_space(basis[~rises & ~falls])
    slopes = (basis @ free * np.where(rises, 1, -1)[:, None])[bounding] * np.sqrt(len(X))
    if not free.shape[1]:
        return None
    unseen = _null_space(slopes / np.sqrt(len(X)))
    if unseen.shape[1]:
        return change @ free @ unseen[:, 0]
    # More rows only narrow the directions, so a sample of them often settles it.
    for rows in (slopes[:: 1 + len(slopes) // 2000], slopes):
        best = linprog(-rows.sum(axis=0), -rows, np.zeros(len(rows)), bounds=(-1, 1))
        if best.success and -best.fun < 1e-6 and not _null_space(rows).shape[1]:
            return None
    return change @ free @ best.x if best.success else None


def _null_space(rows: Array) -> Array:
    """Of some rows of a matrix with orthonormal columns."""
    values, vectors = np.linalg.eigh(rows.T @ rows)
    return vectors[:, values < 1e-13 * max(1, values.max(initial=0))]


def check_response(X: Array, y: Array, name: str) -> None:
    if np.ptp(y) == 0:
        raise CarpmError(f"The response {name} is constant ({y[0]:g} in every row). Check the column.")
    basis = orthonormal(X)[0]
    varying = y if centred(X).intercept is None else y - y.mean()
    left = varying - basis @ (basis.T @ varying)
    if np.abs(left).max() <= 1e-11 * np.abs(varying).max() + 4e-16 * np.abs(y).max():
        raise CarpmError(
            f"The covariates fit the response {name} perfectly, so there is no error to model. Drop the term "
            "that is made from the response."
        )

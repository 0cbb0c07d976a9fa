"""Refuse a design or a response from which nothing can be estimated."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from carpm.base.bases import centred, orthonormal, triangular
from carpm.base.errors import CarpmError, listing
from carpm.base.types import Array


def check_enough_rows(rows: int, coefficients: int, spare: int) -> None:
    if rows < coefficients + spare:
        raise CarpmError(
            f"Too few rows: {rows:,} with a response, for {coefficients:,} coefficients. This model needs at "
            f"least {coefficients + spare:,}. Add rows, or drop terms."
        )


def check_rank(X: Array, names: Sequence[str]) -> None:
    """Name the first column that the ones before it determine, and those that do so."""
    columns = centred(X).columns
    root, lengths = triangular(columns), np.linalg.norm(columns, axis=0)
    # A column's own rounding error grows with its distance from zero.
    noise = 1e-9 * lengths + 2e-15 * np.linalg.norm(X, axis=0)
    for j in range(X.shape[1]):
        weights = solve_triangular(root[:j, :j], root[:j, j])
        if root[j, j] > noise[j] + np.abs(weights) @ noise[:j]:
            continue
        if np.ptp(X[:, j]) <= noise[j]:
            raise CarpmError(f"The column {names[j]} is constant, so it is collinear with the intercept. Drop it.")
        partners = [names[i] for i in range(j) if abs(weights[i]) * lengths[i] > 1e-6 * lengths[j]]
        raise CarpmError(f"The column {names[j]} is collinear with {listing(partners)}. Drop one of them.")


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

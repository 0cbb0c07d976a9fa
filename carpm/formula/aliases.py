"""The columns that empty cells and nested factors make redundant, which R's `lm` calls aliased."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from carpm.base import Array, CarpmError, listing
from carpm.formula.model_matrix import ModelMatrix


class Aliases(NamedTuple):
    kept: Array  # a mask of the matrix's columns
    names: list[str]  # of those
    terms: dict[str, list[int]]  # each term's places among those
    dropped: list[str]
    weights: Array  # in the fitted rows, the dropped columns are the kept ones times these
    ties: list[set[str]]  # for each dropped column, its term and those that determine it

    def without(self, values: Array, rows: pd.Index) -> Array:
        """The kept columns of new rows, provided that they still determine the others."""
        kept, dropped = values[:, self.kept], values[:, ~self.kept]
        is_unseen = (np.abs(kept @ self.weights - dropped) > 1e-6 * (1 + np.abs(kept) @ np.abs(self.weights))).any(1)
        if is_unseen.any():
            raise CarpmError(
                f"The rows {listing(rows[is_unseen])} have a combination of levels that no fitted row has, so "
                f"{listing(self.dropped)} would be needed. Leave those rows out, or drop the interaction."
            )
        return kept


def aliases_of(matrix: ModelMatrix) -> Aliases:
    """Only terms that differ in nothing but their factors are compared, so a collinear covariate is still refused."""
    families: dict[frozenset[str], list[int]] = {}
    for term, columns in matrix.encodings[0].spec.term_indices.items():
        numeric = frozenset(factor.expr for factor in term.factors) - {"1", *matrix.factors}
        families.setdefault(numeric, []).extend(columns)
    count = len(matrix.names)
    kept, weights = np.ones(count, dtype=bool), {}
    for columns in families.values() if len(matrix.factors) > 1 else ():
        for j, combination in _dependent_columns(matrix.values[:, columns]).items():
            kept[columns[j]] = False
            weights[columns[j]] = np.bincount(columns, combination, count)
    places, names = np.cumsum(kept) - 1, np.array(matrix.names, dtype=object)
    terms = {term: [int(places[j]) for j in columns if kept[j]] for term, columns in matrix.terms.items()}
    stacked = np.reshape([weights[j] for j in sorted(weights)], (len(weights), count)).T[kept]
    owners = {j: term for term, columns in matrix.terms.items() for j in columns}
    ties = [{owners[k] for k in (j, *np.flatnonzero(np.abs(weights[j]) > 1e-6))} for j in weights]
    return Aliases(kept, list(names[kept]), {t: c for t, c in terms.items() if c}, list(names[~kept]), stacked, ties)


def _dependent_columns(X: Array) -> dict[int, Array]:
    """Each column that those before it determine, with its weights on them: a Cholesky factorisation that skips it."""
    gram, found = X.T @ X, {}
    root = np.zeros_like(gram)
    kept: list[int] = []
    for j in range(len(gram)):
        size = len(kept)
        projection = solve_triangular(root[:size, :size], gram[j].take(kept), lower=True, check_finite=False)
        left = gram[j, j] - projection @ projection
        if left > 1e-10 * gram[j, j]:
            root[size, : size + 1] = *projection, np.sqrt(left)
            kept.append(j)
        else:
            found[j] = np.zeros(len(gram))
            found[j][kept] = solve_triangular(root[:size, :size], projection, lower=True, trans="T")
    return found

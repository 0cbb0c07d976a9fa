"""Leave-one-out by area, where an area has several effects of its own.

Given all else, its effects have a Gaussian prior. If its likelihood L were a Gaussian g, they would integrate out to
some Z. The posterior mean of g/(L·Z) is 1/p(y_area | the other areas) for any g (Gelfand and Dey 1994), so L·Z/g serves
importance sampling in place of the integral. With g the expansion at the posterior mean, L/g hardly varies.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from carpm.base import Array, Sparse
from carpm.latent.observations import Observations
from carpm.linalg.in_place import add_sparse_product
from carpm.linalg.small_matrices import SharedPattern
from carpm.neighbors import indicators


class LocalTerm(NamedTuple):
    """A part of η whose values each belong to one area."""

    design: Sparse
    matrices: Sequence[Sparse]
    places: Array  # of each area's values among the term's, padded with −1
    leverage: Array  # for each area: how far a unit move of it shifts its component back, to keep the sum at zero
    level: Array  # how far a flat coefficient moves the whole map, to undo that


class TermDraws(NamedTuple):
    values: Array  # with a row for each draw
    coefficients: list[Array]  # of the term's matrices in its precision, by draw


class HeldOutAreas:
    """Arrays run by area, by an area's own values or the `pattern`'s entries for them, and last by draw."""

    def __init__(self, rows: Observations, terms: Sequence[LocalTerm], components: Array, centre: Array) -> None:
        self.rows, self.terms, self.centre, self.components = rows, terms, centre, components
        self.by_component = indicators(components, int(components.max()) + 1)
        ends = np.cumsum([0, *(local.places.shape[1] for local in terms)])
        self.slots, self.width = [slice(*pair) for pair in pairwise(ends)], int(ends[-1])
        self.leverage = np.repeat([local.leverage for local in terms], np.diff(ends), axis=0).T
        self.level = np.repeat([local.level for local in terms], np.diff(ends), axis=0).T
        self.is_unused = np.hstack([local.places < 0 for local in terms])
        loadings = sp.hstack([_loadings(local) for local in terms], format="csr")
        is_shared, blocks = (abs(loadings.T) @ abs(loadings)).toarray() > 0, self._prior_blocks()
        self.pattern = SharedPattern(is_shared | blocks.any(axis=(0, 3)))
        i, j = self.pattern.i, self.pattern.j
        self.blocks, shared = np.ascontiguousarray(blocks[:, i, j]), np.flatnonzero(is_shared[i, j])
        self.to_scores = self._by_area(loadings.tocoo(), np.arange(self.width), self.width)
        self.to_weights = self._by_area(loadings[:, i[shared]].multiply(loadings[:, j[shared]]).tocoo(), shared, len(i))
        self.fixed_weights = None if rows.family.auxiliary else self._weights(self._expansion(1.0, 1)[1])

    def log_densities(self, eta: Array, auxiliary: Any, draws: Sequence[TermDraws]) -> Array:
        """For each draw and area."""
        rows, count = self.rows, len(eta)
        score, weight = self._expansion(auxiliary, count if rows.family.auxiliary else 1)
        own_weights, other_weights = self.fixed_weights or self._weights(weight)
        own_scores = self._scores(score - weight * (eta - self.centre))
        own_scores *= (1 - self.leverage + self.level)[..., None]
        precision, gradient = self._given_others(eta, auxiliary, draws, other_weights)
        without = self.pattern.log_integrals(precision, gradient)
        precision += own_weights
        gradient += own_scores
        with_own = self.pattern.log_integrals(precision, gradient)
        return rows.sum_by_area(rows.log_density(eta, auxiliary)) + (with_own - without).T

    def shifts(self, eta: Array, auxiliary: Any, draws: Sequence[TermDraws], rng: np.random.Generator) -> Array:
        """Of each row's η, by draw, as its area's effects are drawn from that Gaussian prior."""
        weights = self.fixed_weights or self._weights(self._expansion(auxiliary, len(eta))[1])
        entries, gradient = self._given_others(eta, auxiliary, draws, weights[1])
        precision, gradient = self.pattern.dense(entries), np.moveaxis(gradient, -1, 0)
        noise = np.linalg.cholesky(precision) @ rng.standard_normal((*gradient.shape, 1))
        moves = np.linalg.solve(precision, gradient[..., None] + noise)[..., 0] * (1 - self.leverage + self.level)
        return moves.reshape(len(eta), -1) @ self.to_scores

    def _given_others(
        self, eta: Array, auxiliary: Any, draws: Sequence[TermDraws], other_weights: Array
    ) -> tuple[Array, Array]:
        """The precision and the gradient of each area's moves, without its own likelihood."""
        rows, count = self.rows, len(eta)
        gradient = np.zeros((rows.n, self.width, count))
        if self.leverage.any():
            near, far = self._of_others(self._scores(rows.score_and_information(eta, auxiliary)[0]))
            gradient += (self.level - self.leverage)[..., None] * near + self.level[..., None] * far
        coefficients = []
        for term, (values, own), slots in zip(self.terms, draws, self.slots):
            columns = np.ascontiguousarray(values.T)
            force, scaled = np.zeros((len(columns) + 1, count)), np.empty_like(columns)  # the last row is for padding
            for c, M in zip(own, term.matrices):
                add_sparse_product(force[:-1], M, np.multiply(c, columns, out=scaled))
            gradient[:, slots] -= force[term.places]
            coefficients += own
        precision = self.blocks @ np.array(coefficients)
        precision += other_weights
        return precision, gradient

    def _prior_blocks(self) -> Array:
        """Each area's part of each of the terms' matrices, which are on the last axis."""
        parts = [(M, local.places, slots) for local, slots in zip(self.terms, self.slots) for M in local.matrices]
        found = np.zeros((self.rows.n, self.width, self.width, len(parts)))
        for k, (matrix, places, slots) in enumerate(parts):
            found[:, slots, slots, k] = _blocks(matrix, places)
        return found

    def _expansion(self, auxiliary: Any, count: int) -> tuple[Array, Array]:
        return self.rows.score_and_information(np.tile(self.centre, (count, 1)), auxiliary)

    def _scores(self, by_row: Array) -> Array:
        return (self.to_scores @ by_row.T).reshape(self.rows.n, self.width, -1)

    def _weights(self, by_row: Array) -> tuple[Array, Array]:
        """The curvature of an area's own likelihood in its moves, and of the others' as the constraints shift them."""
        i, j = self.pattern.i, self.pattern.j

        def outer(loading: Array) -> Array:
            return loading[:, i, None] * loading[:, j, None]

        weights = (self.to_weights @ by_row.T).reshape(self.rows.n, len(i), -1)
        others = outer(self.is_unused) * (i == j)[:, None]
        if self.leverage.any():
            near, far = self._of_others(weights)
            others = others + outer(self.level - self.leverage) * near + outer(self.level) * far
        return outer(1 - self.leverage + self.level) * weights, others

    def _of_others(self, by_area: Array) -> tuple[Array, Array]:
        """Sums over the rest of an area's component, and over the other components."""
        totals = (self.by_component @ by_area.reshape(len(by_area), -1)).reshape(-1, *by_area.shape[1:])
        return totals[self.components] - by_area, (totals.sum(axis=0) - totals)[self.components]

    def _by_area(self, by_row: sp.coo_array, slots: Array, width: int) -> sp.csr_array:
        places = self.rows.areas[by_row.row] * width + slots[by_row.col]
        return sp.csr_array((by_row.data, (places, by_row.row)), (self.rows.n * width, by_row.shape[0]))


def _loadings(local: LocalTerm) -> sp.csr_array:
    """Of each row on its own area's values."""
    areas, slots = np.nonzero(local.places >= 0)
    shape = local.design.shape[1], local.places.shape[1]
    return local.design @ sp.csr_array((np.ones(len(areas)), (local.places[areas, slots], slots)), shape)


def _blocks(matrix: sp.csr_array, places: Array) -> Array:
    i, j = np.broadcast_arrays(places[:, :, None], places[:, None, :])
    return sp.csr_array(matrix)[i.ravel(), j.ravel()].reshape(i.shape) * ((i >= 0) & (j >= 0))

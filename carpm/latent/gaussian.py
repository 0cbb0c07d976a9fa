"""The Gaussian posterior of all the blocks and coefficients, when each row's likelihood is a Gaussian site.

The blocks and their constraints are one sparse saddle-point matrix. The coefficients β are a dense border, which a
Schur complement takes out. An intrinsic block with no data would be singular before its constraints are met, so
each pin gets a companion variable, a noisy copy that is eliminated after them and that changes no one's distribution.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from carpm.base import Array, Sparse
from carpm.base.compiling import compiled
from carpm.base.qr import centred, qr_r
from carpm.latent.pairs import RowPairs
from carpm.latent.predictor import Field, Predictor
from carpm.linalg.factor import NotPositiveDefinite, Pencil
from carpm.linalg.in_place import add_product, add_sparse_product, set_products
from carpm.linalg.saddle_point import SaddleFactor, SaddlePattern

SMALLEST_VARIANCE = 1e-14  # of a row's η, which a constraint may fix
COMMON_DRAWS = 32


class Sites(NamedTuple):
    """Each row's stand-in for its likelihood, exp(information · η − precision · η²/2)."""

    precision: Array
    information: Array

    def score(self, eta: Array | float) -> Array:
        return self.information - self.precision * eta


class LatentSystem:
    """What does not change with θ or the sites. It holds only arrays, so that it can go to another process.

    The sparse variables are each block's values and companions, and last the multipliers. The coefficients are
    on an orthonormal `basis`, and β is `to_beta` times them.
    """

    def __init__(
        self,
        fields: Sequence[Field],
        designs: Sequence[Predictor],
        X: Array,
        is_flat: Array,
        pairs: RowPairs | None = None,
        linked_rows: Sparse | None = None,
    ) -> None:
        """The coefficients of X are flat or standard normal. The selected inverse covers each set of `linked_rows`."""
        self.linked_rows, self.pairs = linked_rows, pairs
        sizes = [field.matrices[0].shape[0] for field in fields]
        ends = np.cumsum([0, *(size + len(field.pins) for size, field in zip(sizes, fields))])
        self.blocks = [slice(start, stop) for start, stop in pairwise(ends)]
        self.values = [slice(start, start + size) for start, size in zip(ends, sizes)]
        self.size = size = int(ends[-1]) + sum(len(field.pins) for field in fields)
        self.matrices, self.log_constant, identity = list[Sparse](), 0.0, sp.eye_array(size).tocsr()
        constraints, is_companion = [sp.csr_array((0, size))], np.zeros(size, bool)
        for field, values, block in zip(fields, self.values, self.blocks):
            place, weight = identity[values], field.matrices[0].diagonal().mean() or 1.0
            copying_error = place[field.pins] - identity[values.stop : block.stop]
            self.matrices += [place.T @ M @ place for M in field.matrices] + [weight * copying_error.T @ copying_error]
            constraints.append(field.constraints @ place)
            is_companion[values.stop : block.stop] = True
            self.log_constant += len(field.pins) * np.log(weight) / 2
        C = sp.vstack(constraints, format="csr")
        if C.shape[0]:
            self.log_constant += Pencil([C @ C.T], "qdldl").factor([1.0]).logdet() / 2
        counts = [len(field.pins) for field in fields]
        turns = -np.repeat(2 * counts, [*np.diff(ends), *counts]) if fields else 0  # the most constraints go first
        empty = Predictor(sp.csr_array((len(X), 0)), *np.empty((2, 0), dtype=int))
        shifted = (design._replace(columns=design.columns + start) for design, start in zip(designs, ends))
        self._set_design(Predictor.joined([empty, *shifted]))
        self._lay_out(self.matrices, identity[ends[-1] :].T @ C, np.arange(size) >= ends[-1], is_companion, turns)
        self._set_border(X, is_flat)

    def _set_design(self, design: Predictor) -> None:
        """Find Z's pattern, and the linear map from the loadings to its entries."""
        terms = design.matrix.tocoo()
        keys, entries = np.unique(terms.row * np.int64(self.size) + design.columns[terms.col], return_inverse=True)
        shape = len(keys), design.loadings.max(initial=0) + 1
        self.to_entries = sp.csr_array((terms.data, (entries, design.loadings[terms.col])), shape)
        values = (abs(self.to_entries) if design.loadings.any() else self.to_entries).sum(axis=1)
        self.Z = sp.csr_array((values, np.divmod(keys, max(self.size, 1))), (terms.shape[0], self.size))
        self.Z_T = self.Z.T

    def _lay_out(
        self,
        matrices: list[Sparse],
        constraint_rows: Sparse,
        is_multiplier: Array,
        is_companion: Array,
        turns: Array | int,
    ) -> None:
        """Find the linear maps from the prior's coefficients and the sites' precisions to the matrix's entries."""
        parts = [*matrices, constraint_rows + constraint_rows.T]
        whole = sp.csr_array(sum(map(abs, parts), abs(self.Z_T) @ abs(self.Z) + sp.eye_array(self.size)))
        if self.linked_rows is not None:
            read = self.linked_rows @ abs(self.Z)
            whole += read.T @ read
        self.pattern = SaddlePattern(whole, is_multiplier, is_companion, turns)
        i, j = (index.astype("int64") for index in sp.triu(whole, format="coo").coords)
        self.entries = i, j
        self.places, self.multiplicity = self.pattern.places(i, j), 2.0 - (i == j)
        self.prior_entries = _entries(parts, i, j)
        self.prior_pattern = sp.csr_array(sum(map(abs, matrices), sp.csr_array((self.size, self.size))))
        self.prior_values = _entries(matrices, *self.prior_pattern.tocoo().coords)
        rows, first, second = _row_pairs(self.Z)
        columns = self.Z.indices.astype("int64")
        keys = i * self.size + j
        order = np.argsort(keys)
        entries = order[np.searchsorted(keys, columns[first] * self.size + columns[second], sorter=order)]
        starts, products = (
            np.searchsorted(rows, np.arange(self.Z.shape[0] + 1)),
            self.Z.data[first] * self.Z.data[second],
        )
        self.site_entries_T = sp.csr_array((products, entries, starts), (self.Z.shape[0], len(keys)))
        self.site_entries = self.site_entries_T.T
        self.factors = np.array([first, second]) if self.to_entries.shape[1] > 1 else None

    def at(self, loadings: Array) -> "LatentSystem":
        """Return it with these loadings, if it has any."""
        if self.factors is None:
            return self
        system, entries = copy(self), self.to_entries @ loadings
        system.Z, system.Z_T = _with_entries(self.Z, entries), _with_entries(self.Z_T, entries)
        products = entries[self.factors[0]] * entries[self.factors[1]]
        system.site_entries = _with_entries(self.site_entries, products)
        system.site_entries_T = _with_entries(self.site_entries_T, products)
        return system

    def _set_border(self, X: Array, is_flat: Array) -> None:
        """The basis is orthonormal over the rows and the proper priors together, so it exists if the posterior does."""
        columns, change, _ = centred(X)
        root = qr_r(np.vstack([columns, change[~is_flat], np.zeros_like(change)]))
        if not (root.diagonal() > 1e-13 * np.linalg.norm(root, axis=0)).all():
            raise NotPositiveDefinite
        inverse = solve_triangular(root, np.eye(len(root)))
        self.basis, self.to_beta = columns @ inverse, change @ inverse
        self.border_precision = self.to_beta[~is_flat].T @ self.to_beta[~is_flat]
        self.log_constant += is_flat.sum() * np.log(2 * np.pi) / 2 - np.log(root.diagonal()).sum()

    @property
    def common_noise(self) -> Array:
        """For draws that must change smoothly with θ."""
        return _noise(self.basis.shape[1] + self.size)

    def prior_precision(self, coefficients: Array) -> Sparse:
        """Of the sparse variables."""
        return _with_entries(self.prior_pattern, self.prior_values @ coefficients)


def _with_entries(pattern: Sparse, entries: Array) -> Sparse:
    matrix = copy(pattern)  # which spares checking the indices again
    matrix.data = entries
    return matrix


@lru_cache(1)
def _noise(size: int) -> Array:
    return np.random.default_rng(0).standard_normal((size, COMMON_DRAWS))


def _row_pairs(Z: Sparse) -> tuple[Array, Array, Array]:
    """Return, for each pair of entries in a row, the row and the places of the earlier entry and of the later."""
    rows = np.repeat(np.arange(Z.shape[0]), np.diff(Z.indptr))
    remaining = Z.indptr[rows + 1] - np.arange(Z.nnz)
    first = np.repeat(np.arange(Z.nnz), remaining)
    return rows[first], first, first + np.arange(len(first)) - (np.cumsum(remaining) - remaining)[first]


def _entries(matrices: list[Sparse], i: Array, j: Array) -> Sparse:
    """A column for each matrix."""
    entries = np.array([sp.csr_array(M)[i, j] if len(i) else i for M in matrices], float)
    return sp.csr_array(entries.reshape(len(matrices), len(i))).T


@compiled()
def _entry_slopes(
    indptr: Array, indices: Array, entries: Array, pairs: Array, precision: Array, by_row: Array, by_variable: Array
) -> Array:
    """For each entry of Z, E[score of its row × its variable].

    The means' and the coefficients' part is `by_row` times `by_variable`. The rest is from the covariances of the
    `pairs` of entries in a row, which are in the order of `_row_pairs`, and doubled off the diagonal.
    """
    slopes, pair = np.zeros(len(entries)), 0
    for row in range(len(precision)):
        for first in range(indptr[row], indptr[row + 1]):
            for k in range(by_row.shape[1]):
                slopes[first] += by_row[row, k] * by_variable[indices[first], k]
            for second in range(first, indptr[row + 1]):
                half = precision[row] * pairs[pair] / 2
                slopes[first] -= half * entries[second]
                slopes[second] -= half * entries[first]
                pair += 1
    return slopes


class LatentGaussian:
    """The posterior for some sites, and for the `coefficients` of the system's matrices.

    A vector of all the variables is a pair: the sparse ones, and the coefficients on the basis.
    """

    def __init__(self, system: LatentSystem, coefficients: Array, offset: Array, sites: Sites) -> None:
        self.system, self.prior_precision, self.sites = system, system.prior_precision(coefficients), sites
        entries = system.prior_entries @ np.append(coefficients, 1) + system.site_entries @ sites.precision
        self.factor = SaddleFactor(system.pattern, system.places, entries)
        self.offset, scores = offset, sites.score(offset)
        weighted = np.column_stack([system.basis * sites.precision[:, None], scores])
        solved = self.factor.solve(system.Z_T @ weighted)
        # The blocks absorb part of each covariate. This form of the Schur complement has no cancellation.
        self.absorbed = np.ascontiguousarray(solved[:, :-1])
        self.residual_basis = system.basis - system.Z @ self.absorbed
        schur = (self.residual_basis.T * sites.precision) @ self.residual_basis + system.border_precision
        schur += self.absorbed.T @ (self.prior_precision @ self.absorbed)
        try:
            self.root = np.linalg.inv(np.linalg.cholesky(schur)).T  # of the coefficients' covariance
        except np.linalg.LinAlgError:
            raise NotPositiveDefinite from None
        gamma = self.root @ (self.root.T @ (self.residual_basis.T @ scores))
        self.mean = solved[:, -1] - self.absorbed @ gamma, gamma
        self.eta = self.predictor(*self.mean) + offset

    def predictor(self, z: Array, gamma: Array, out: Array | None = None) -> Array:
        """η without the offset. Columns of it may go to `out`."""
        if z.ndim == 1:
            return self.system.Z @ z + self.system.basis @ gamma
        eta = np.empty((len(self.system.basis), z.shape[1])) if out is None else out
        set_products(eta, self.system.basis, gamma, self.system.Z, z)
        return eta

    @cached_property
    def _selected_inverse(self) -> Array:
        return self.system.multiplicity * self.factor.selected_inverse(self.system.places)

    @cached_property
    def variance(self) -> Array:
        """The variance of each row's η."""
        of_border = np.square(self.residual_basis @ self.root).sum(axis=1)
        return np.maximum(self.system.site_entries_T @ self._selected_inverse + of_border, SMALLEST_VARIANCE)

    def loading_slopes(self, mean: Array, scores: Array) -> Array:
        """Return those of the sites' expected logarithms in each loading, at this mean and the `scores` there."""
        system, Z = self.system, self.system.Z
        if system.factors is None:
            return np.zeros(system.to_entries.shape[1])
        by_row = np.column_stack([scores, self.sites.precision[:, None] * (self.residual_basis @ self.root)])
        by_variable = np.column_stack([mean, self.absorbed @ self.root])
        pairs = self._selected_inverse[system.site_entries_T.indices]
        indptr, indices = (np.asarray(part, "int64") for part in (Z.indptr, Z.indices))
        slopes = _entry_slopes(indptr, indices, Z.data, pairs, self.sites.precision, by_row, by_variable)
        return system.to_entries.T @ slopes

    def expected_forms(self, mean: Array) -> Array:
        """Return E[z'Mz] for each of the system's matrices, if the sparse variables z had this mean."""
        columns = np.column_stack([mean, self.absorbed @ self.root])
        of_columns = [np.vdot(columns, M @ columns) for M in self.system.matrices]
        return (self.system.prior_entries.T @ self._selected_inverse)[:-1] + of_columns

    def quadratic(self, z: Array, gamma: Array) -> float:
        """Return minus twice the log prior, up to its constant."""
        return z @ (self.prior_precision @ z) + gamma @ self.system.border_precision @ gamma

    @cached_property
    def log_volume(self) -> float:
        """log ∫ prior × Π site(η)/site(the mean of η), less half the blocks' log|Q|."""
        logdet = self.factor.logdet() - 2 * np.log(np.diag(self.root)).sum()
        return self.system.log_constant - (logdet + self.quadratic(*self.mean)) / 2

    def response(self, scores: Array, forces: Array | None = None) -> tuple[Array, Array]:
        """The covariance times columns of gradients: `scores` in the rows' η, and `forces` on the sparse variables.

        It overwrites `forces`.
        """
        right = np.zeros((self.system.size, scores.shape[1])) if forces is None else forces
        add_sparse_product(right, self.system.Z_T, scores)
        return self.response_to_forces(right, self.system.basis.T @ scores)

    def response_to_forces(self, forces: Array, on_border: Array | float = 0.0) -> tuple[Array, Array]:
        gamma = self.root @ (self.root.T @ (on_border - self.absorbed.T @ forces))
        z = self.factor.solve(forces)
        add_product(z, self.absorbed, -gamma)
        return z, gamma

    def deviations(self, noise: Array) -> tuple[Array, Array]:
        """Columns of draws, less the mean. It overwrites the white `noise`, which starts with the coefficients'."""
        gamma = self.root @ noise[: len(self.root)]
        z = self.factor.colour(noise[len(self.root) :])
        add_product(z, self.absorbed, -gamma)
        return z, gamma

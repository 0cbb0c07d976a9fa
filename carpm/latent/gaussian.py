"""The Gaussian posterior of all the terms and β, when each row's likelihood is a Gaussian site.

The terms and their constraints are one sparse saddle-point matrix. β is a dense border, which a Schur complement
takes out. An intrinsic term with no data would leave the sparse block singular before its constraints are met, so
each pin gets a companion variable, a noisy copy that is eliminated after them and that changes no one's distribution.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from carpm.base import Array, Sparse, orthonormal
from carpm.latent.groupings import groupings_of
from carpm.latent.terms import NormalPrior
from carpm.linalg.factor import NotPositiveDefinite, Pencil
from carpm.linalg.in_place import add_product, add_sparse_product
from carpm.linalg.saddle_point import SaddleFactor, SaddlePattern

SMALLEST_VARIANCE = 1e-14  # of a row's η, which a constraint may fix
COMMON_DRAWS = 32


class Block(Protocol):
    """What a `Term` has that does not depend on θ."""

    @property
    def design(self) -> Sparse: ...

    @property
    def matrices(self) -> Sequence[Sparse]: ...

    @property
    def constraints(self) -> Sparse: ...

    @property
    def pins(self) -> Array: ...


class Sites(NamedTuple):
    """Each row's stand-in for its likelihood, exp(information · η − precision · η²/2)."""

    precision: Array
    information: Array

    def score(self, eta: Array | float) -> Array:
        return self.information - self.precision * eta


class LatentSystem:
    """What does not change with θ or the sites. It holds only arrays, so that it can go to another process.

    The sparse variables are each term's values and companions, and last the multipliers. The coefficients are
    on an orthonormal `basis`, and β is `to_beta` times them.
    """

    def __init__(
        self,
        terms: Sequence[Block],
        X: Array,
        beta_prior: NormalPrior | None,
        offset: Array | float,
        groupings: Sequence[Array],
        linked_rows: Sparse | None = None,
    ) -> None:
        """The selected inverse reaches far enough to give the covariances of the `linked_rows`."""
        self.linked_rows = linked_rows
        self.offset, self.groupings = offset, groupings_of(groupings)
        ends = np.cumsum([0, *(term.design.shape[1] + len(term.pins) for term in terms)])
        self.blocks = [slice(start, stop) for start, stop in pairwise(ends)]
        self.values = [slice(start, start + term.design.shape[1]) for start, term in zip(ends, terms)]
        self.size = size = int(ends[-1]) + sum(len(term.pins) for term in terms)
        self.Z, matrices, self.log_constant = sp.csr_array((len(X), size)), [], 0.0
        constraints, is_companion, identity = (
            [sp.csr_array((0, size))],
            np.zeros(size, bool),
            sp.eye_array(size).tocsr(),
        )
        for term, values, block in zip(terms, self.values, self.blocks):
            place, weight = identity[values], term.matrices[0].diagonal().mean() or 1.0
            copying_error = place[term.pins] - identity[values.stop : block.stop]
            matrices += [place.T @ M @ place for M in term.matrices] + [weight * copying_error.T @ copying_error]
            self.Z = self.Z + term.design @ place
            constraints.append(term.constraints @ place)
            is_companion[values.stop : block.stop] = True
            self.log_constant += len(term.pins) * np.log(weight) / 2
        C = sp.vstack(constraints, format="csr")
        if C.shape[0]:
            self.log_constant += Pencil([C @ C.T], "qdldl").factor([1.0]).logdet() / 2
        self.Z_T = sp.csr_array(self.Z.T)
        # Rows with the same row of Z are a cell. A product with arbitrary numbers tells them apart.
        self.cells = np.unique(self.Z @ np.random.default_rng(0).random(size), return_inverse=True)[1]
        self._lay_out(matrices, identity[ends[-1] :].T @ C, np.arange(size) >= ends[-1], is_companion)
        self._set_border(X, beta_prior)

    def _lay_out(
        self, matrices: list[Sparse], constraint_rows: Sparse, is_multiplier: Array, is_companion: Array
    ) -> None:
        """Find the linear maps from the prior's coefficients and the sites' precisions to the matrix's entries."""
        parts = [*matrices, constraint_rows + constraint_rows.T]
        whole = sp.csr_array(sum(map(abs, parts), abs(self.Z_T) @ abs(self.Z) + sp.eye_array(self.size)))
        if self.linked_rows is not None:
            whole += abs(self.Z_T) @ (self.linked_rows + self.linked_rows.T) @ abs(self.Z)
        self.pattern = SaddlePattern(whole, is_multiplier, is_companion)
        i, j = (index.astype("int64") for index in sp.triu(whole, format="coo").coords)
        self.entries = i, j
        self.places, self.multiplicity = self.pattern.places(i, j), 2.0 - (i == j)
        self.prior_entries = _entries(parts, i, j)
        self.prior_pattern = sp.csr_array(sum(map(abs, matrices), sp.csr_array((self.size, self.size))))
        self.prior_values = _entries(matrices, *self.prior_pattern.tocoo().coords)
        rows, first, second, products = _row_products(self.Z)
        keys = i * self.size + j
        order = np.argsort(keys)
        entries = order[np.searchsorted(keys, first * self.size + second, sorter=order)]
        self.site_entries_T = sp.csr_array((products, (rows, entries)), (self.Z.shape[0], len(keys)))
        self.site_entries = self.site_entries_T.T

    def factors_of_products(self) -> Array:
        """For each of the `site_entries`, the places among Z's entries of the two whose product it is."""
        numbers = sp.csr_array((np.arange(self.Z.nnz), self.Z.indices, self.Z.indptr), self.Z.shape)
        rows, entries = self.site_entries_T.tocoo().coords
        return np.array([numbers[rows, columns[entries]] for columns in self.entries])

    def set_predictor(self, entries: Array, offset: Array, factors: Array) -> None:
        """Give a copy other values in the same pattern."""
        self.Z, self.site_entries_T, self.offset = copy(self.Z), copy(self.site_entries_T), offset
        self.Z.data, self.site_entries_T.data = entries, entries[factors].prod(axis=0)
        self.Z_T, self.site_entries = sp.csr_array(self.Z.T), self.site_entries_T.T

    def _set_border(self, X: Array, prior: NormalPrior | None) -> None:
        self.basis, self.to_beta, from_beta = orthonormal(X)
        p = X.shape[1]
        self.beta_prior = NormalPrior(np.zeros(p), np.zeros((p, p)))
        if prior is None:
            self.log_constant += p * np.log(2 * np.pi) / 2
        else:
            self.beta_prior = NormalPrior(from_beta @ prior.mean, self.to_beta.T @ prior.precision @ self.to_beta)
            self.log_constant += np.linalg.slogdet(prior.precision)[1] / 2
        self.log_constant += np.linalg.slogdet(self.to_beta)[1]

    @cached_property
    def common_noise(self) -> Array:
        """For draws that must change smoothly with θ."""
        return np.random.default_rng(0).standard_normal((self.basis.shape[1] + self.size, COMMON_DRAWS))

    def prior_precision(self, coefficients: Array) -> Sparse:
        """Of the sparse variables."""
        matrix = copy(self.prior_pattern)  # which spares checking the indices again
        matrix.data = self.prior_values @ coefficients
        return matrix


def _row_products(Z: Sparse) -> tuple[Array, Array, Array, Array]:
    """For each pair of entries in a row: the row, the lower column and the higher, and the product."""
    Z = Z.sorted_indices()
    Z.eliminate_zeros()
    rows, columns = np.repeat(np.arange(Z.shape[0]), np.diff(Z.indptr)), Z.indices.astype("int64")
    remaining = Z.indptr[rows + 1] - np.arange(Z.nnz)
    first = np.repeat(np.arange(Z.nnz), remaining)
    second = first + np.arange(len(first)) - (np.cumsum(remaining) - remaining)[first]
    return rows[first], columns[first], columns[second], Z.data[first] * Z.data[second]


def _entries(matrices: list[Sparse], i: Array, j: Array) -> Sparse:
    """A column for each matrix."""
    entries = np.array([sp.csr_array(M)[i, j] if len(i) else i for M in matrices], float)
    return sp.csr_array(entries.reshape(len(matrices), len(i))).T


class LatentGaussian:
    """The posterior for some sites, and for the `coefficients` of the system's matrices.

    A vector of all the variables is a pair: the sparse ones, and the coefficients on the basis.
    """

    def __init__(self, system: LatentSystem, coefficients: Array, sites: Sites) -> None:
        self.system, self.prior_precision, self.sites = system, system.prior_precision(coefficients), sites
        entries = system.prior_entries @ np.append(coefficients, 1) + system.site_entries @ sites.precision
        self.factor = SaddleFactor(system.pattern, system.places, entries)
        scores = sites.score(system.offset)
        weighted = np.column_stack([system.basis * sites.precision[:, None], scores])
        solved = self.factor.solve(system.Z_T @ weighted)
        # The terms absorb part of each covariate. This form of the Schur complement has no cancellation.
        self.absorbed = np.ascontiguousarray(solved[:, :-1])
        self.residual_basis = system.basis - system.Z @ self.absorbed
        schur = (self.residual_basis.T * sites.precision) @ self.residual_basis + system.beta_prior.precision
        schur += self.absorbed.T @ (self.prior_precision @ self.absorbed)
        try:
            self.root = np.linalg.inv(np.linalg.cholesky(schur)).T  # of the coefficients' covariance
        except np.linalg.LinAlgError:
            raise NotPositiveDefinite from None
        information = self.residual_basis.T @ scores + system.beta_prior.precision @ system.beta_prior.mean
        gamma = self.root @ (self.root.T @ information)
        self.mean = solved[:, -1] - self.absorbed @ gamma, gamma
        self.eta = self.predictor(*self.mean) + system.offset

    def predictor(self, z: Array, gamma: Array) -> Array:
        """η without the offset."""
        if z.ndim == 1:
            return self.system.Z @ z + self.system.basis @ gamma
        eta = self.system.basis @ gamma
        add_sparse_product(eta, self.system.Z, z)
        return eta

    @cached_property
    def variance(self) -> Array:
        """Of each row's η."""
        system = self.system
        of_terms = system.site_entries_T @ (system.multiplicity * self.factor.selected_inverse(system.places))
        return np.maximum(of_terms + np.square(self.residual_basis @ self.root).sum(axis=1), SMALLEST_VARIANCE)

    def cell_correlations(self) -> Array:
        """Of each row's η with the mean of its cell's."""
        cells, of_beta = self.system.cells, self.residual_basis @ self.root
        of_terms = np.maximum(self.variance - np.square(of_beta).sum(axis=1), 0)
        centres = np.transpose([np.bincount(cells, column) / np.bincount(cells) for column in of_beta.T])[cells]
        of_mean = of_terms + np.square(centres).sum(axis=1) + SMALLEST_VARIANCE
        return (of_terms + (of_beta * centres).sum(axis=1)) / np.sqrt(self.variance * of_mean)

    def log_volume(self) -> float:
        """log ∫ prior × Π site(η)/site(the mean of η), less half the terms' log|Q|."""
        (z, gamma), prior = self.mean, self.system.beta_prior
        quadratic = z @ (self.prior_precision @ z)
        quadratic += (gamma - prior.mean) @ prior.precision @ (gamma - prior.mean)
        return self.system.log_constant + np.log(np.diag(self.root)).sum() - (self.factor.logdet() + quadratic) / 2

    def response(self, scores: Array, forces: Array | None = None) -> tuple[Array, Array]:
        """The covariance times columns of gradients: `scores` in the rows' η, and `forces` on the sparse variables.

        It overwrites `forces`.
        """
        right = np.zeros((self.system.size, scores.shape[1])) if forces is None else forces
        add_sparse_product(right, self.system.Z_T, scores)
        gamma = self.root @ (self.root.T @ (self.system.basis.T @ scores - self.absorbed.T @ right))
        z = self.factor.solve(right)
        add_product(z, self.absorbed, -gamma)
        return z, gamma

    def deviations(self, noise: Array) -> tuple[Array, Array]:
        """Columns of draws, less the mean. It overwrites the white `noise`, which starts with the coefficients'."""
        gamma = self.root @ noise[: len(self.root)]
        z = self.factor.colour(noise[len(self.root) :])
        add_product(z, self.absorbed, -gamma)
        return z, gamma

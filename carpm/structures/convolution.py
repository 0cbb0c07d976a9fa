"""Keefe's model: a sum-zero ICAR field plus noise, with covariance Ω = I + H⁺/τ and Q = Ω⁻¹."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from carpm.base import Array, CarpmError, Sparse, check_choice, cholesky_or_nan, track
from carpm.linalg.eigenbasis import Eigenbasis, eigenbasis
from carpm.linalg.factor import Factor, Pencil, inverse_diagonal
from carpm.linalg.interpolant import Interpolant
from carpm.linalg.links import LogLink
from carpm.linalg.logdet import METHODS, tolerance
from carpm.neighbors import Neighbors, adjacency_of, indicators, require_symmetric
from carpm.structures.base import AugmentedDesign, ScaledDraws, Structure, entries_of
from carpm.structures.intrinsic import IntrinsicStructure, colour, covariances, generalized_logdet

LARGEST_U = 24.0  # past this τH + I is singular in floating point, and the field is nil
ROUNDED_FROM = 4.0  # below this, rounding moves its smallest eigenvalue by less than an interpolant may err


class ConvolutionStructure(Structure):
    """What the two ways of computing the model share."""

    link: LogLink
    has_field = True

    def __init__(self, graph: Neighbors, observed: Array) -> None:
        self.graph, self.n, self.observed = graph, graph.n, observed
        self.link = LogLink(float(graph.sparse.data.mean()))
        self.labels, self.field = adjacency_of(graph).component_labels, IntrinsicStructure.from_graph(graph)
        self._sum = indicators(self.labels, self.labels.max() + 1)
        self._zero_sums = self._sum  # the sets of areas over which the field adds up to zero

    def gram_at_bounds(self, columns: AugmentedDesign) -> tuple[Array, Array]:
        levels, observed_rows = self._levels(columns.levels), columns.levels[self.observed]
        return levels.T @ levels, observed_rows.T @ observed_rows

    def count_zero_xi(self, X: Array) -> int:
        """How many contrasts of the responses the field does not reach: the number of zero ξ."""
        levels = self._levels(X)
        return int(len(levels) - (np.linalg.matrix_rank(levels, tol=1e-7) if levels.size else 0))

    def whole_components(self) -> Sparse:
        """The observed areas of each zero sum that has no others."""
        return sp.csr_array(self._zero_sums[self._zero_sums @ ~self.observed == 0][:, self.observed])

    def without(self, areas: Array) -> "ConvolutionStructure":
        observed = self.observed.copy()
        observed[areas] = False
        return SparseConvolution(self.graph, observed, Pencil)

    def _levels(self, Z: Array) -> Array:
        """Z's parts along the fully observed zero sums, the only directions in which the field is zero."""
        whole = self._zero_sums @ ~self.observed == 0
        return (self._zero_sums @ Z)[whole] / np.sqrt(self._zero_sums.sum(axis=1))[whole, None]

    def covariances(self, u: float, i: Array, j: Array) -> Array:
        return (i == j) + covariances(self.field, i, j) / self.link.backward(u)

    def divergence(self, u: Array) -> Array:
        """KL(independent ‖ this) = (tr Q − n − log|Q|)/2: equation 26 of Keefe et al. (2019)."""
        return np.maximum(-(self.logdet(u, 1) + self.logdet(u))[..., 0] / 2, 0)

    def information(self, u: float) -> tuple[float, float]:
        first, second = (float(self.logdet(u, order)[0]) for order in (1, 2))
        return -first, first + second  # since Ω is linear in 1/τ


class SpectralConvolution(ConvolutionStructure):
    """Every area is observed, and Ω is diagonal in the Laplacian's eigenvectors."""

    def __init__(self, graph: Neighbors, basis: Eigenbasis) -> None:
        super().__init__(graph, np.ones(graph.n, dtype=bool))
        self.basis = basis
        self.logdet = Interpolant(self._logdet, tolerance(self.n))

    def gram_cholesky(self, columns: AugmentedDesign) -> Callable[[Array], Array]:
        return partial(self._gram_cholesky, self.basis.coordinates(columns.levels.T))

    def full_conditionals(self, u: float, columns: AugmentedDesign) -> tuple[Array, Array]:
        precision = self._precisions(np.array([u]))[0]
        score = self.basis.expand(self.basis.coordinates(columns.levels.T) * precision)
        return score.T, self.basis.diagonal(precision)

    def precisions(self, u: float, i: Array, j: Array) -> Array:
        eigenvalues = self._precisions(np.array([u]))[0]
        return entries_of(lambda Z: self.basis.expand(self.basis.coordinates(Z.T) * eigenvalues).T, self.n, i, j)

    def simulate(self, u: float, mean: Array, sigma: Array, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal(mean.shape) / np.sqrt(self._precisions(np.array([u])))
        return mean + sigma[:, None] * self.basis.expand(noise)

    def conditional_draws(
        self, draws: ScaledDraws, columns: AugmentedDesign, rng: np.random.Generator, field: bool
    ) -> dict[str, Array]:
        """Given the rest, the field is N((I + τH)⁻¹(I − P)r, σ²((I + τH)⁻¹ − P)), where P projects on the levels."""
        if not field:
            return {}
        rotated, spatial = self.basis.coordinates(columns.levels.T), np.empty((len(draws.u), self.n))
        blocks = self._blocks(np.arange(len(draws.u)))
        for rows in track(blocks, "Drawing the field", len(blocks)):
            shrinkage = (self.basis.values > 0) / (1 + np.outer(self.link.backward(draws.u[rows]), self.basis.values))
            noise = draws.sigma[rows, None] * np.sqrt(shrinkage) * rng.standard_normal(shrinkage.shape)
            spatial[rows] = self.basis.expand(shrinkage * (draws.weights[rows] @ rotated) + noise)
        return {"spatial": spatial}

    def field_moments(self, u: float, columns: AugmentedDesign) -> tuple[Array, Array]:
        shrinkage = (self.basis.values > 0) / (1 + self.link.backward(u) * self.basis.values)
        return self.basis.expand(self.basis.coordinates(columns.levels.T) * shrinkage).T, self.basis.diagonal(shrinkage)

    def _blocks(self, items: Array) -> list[Array]:
        return np.array_split(items, min(len(items), 1 + len(items) * self.n // 2**19))

    def _precisions(self, u: Array) -> Array:
        """The eigenvalues of Q."""
        signal_precision = np.outer(self.link.backward(u), self.basis.values)
        return np.where(self.basis.values > 0, signal_precision / (1 + signal_precision), 1.0)

    def _gram_cholesky(self, rotated: Array, u: Array) -> Array:
        grams = [(rotated * self._precisions(part)[:, None]) @ rotated.T for part in self._blocks(u)]
        return cholesky_or_nan(np.concatenate(grams))

    def _logdet(self, u: Array) -> Array:
        return np.concatenate([np.log(self._precisions(part)).sum(axis=1) for part in self._blocks(u)])[:, None]


class Factorised(NamedTuple):
    """K = τH + diag(observed), and what conditions a draw from N(0, K⁻¹) on the sums being zero."""

    u: float
    factor: Factor
    kriging_weights: Array  # K⁻¹1
    kriging_variance: Array  # its sum in each component


class SparseConvolution(ConvolutionStructure):
    """One factorisation of K = τH + diag(observed) for each τ."""

    def __init__(self, graph: Neighbors, observed: Array, pencil: Callable[[list[Sparse]], Pencil]) -> None:
        super().__init__(graph, observed)
        self.H, self.sizes = self.field.matrix, np.bincount(self.labels)
        # Where a component has no response, a ridge that the constraint then cancels keeps K regular.
        dataless = ~np.isin(self.labels, self.labels[observed])
        ridge = sp.diags_array(1e-10 * self.link.scale * dataless)
        self.pencil = pencil([self.H + ridge, sp.diags_array(observed * 1.0)])
        self.logdet = Interpolant(self._logdet, tolerance(self.n))
        self._known: dict[float, float] = {}  # `_log_volume` by u

    def gram_cholesky(self, columns: AugmentedDesign) -> Callable[[Array], Array]:
        return partial(self._gram_cholesky, columns.levels * self.observed[:, None])

    def full_conditionals(self, u: float, columns: AugmentedDesign) -> tuple[Array, Array]:
        solved, score = self._score(min(u, LARGEST_U), columns.levels * self.observed[:, None])
        return score[self.observed], 1 - self._variances(solved)[self.observed]

    def precisions(self, u: float, i: Array, j: Array) -> Array:
        return entries_of(lambda Z: self._score(min(u, LARGEST_U), Z)[1], self.n, i, j)

    def field_moments(self, u: float, columns: AugmentedDesign) -> tuple[Array, Array]:
        solved, free = self._solve(min(u, LARGEST_U), columns.levels * self.observed[:, None])
        multipliers = self._multipliers(solved, self._sum @ free)[self.labels]
        return free - solved.kriging_weights[:, None] * multipliers, np.maximum(self._variances(solved), 0)

    def simulate(self, u: float, mean: Array, sigma: Array, rng: np.random.Generator) -> Array:
        return mean + sigma[:, None] * (self._field_draws(u, len(mean), rng) + rng.standard_normal(mean.shape))

    def conditional_draws(
        self, draws: ScaledDraws, columns: AugmentedDesign, rng: np.random.Generator, field: bool
    ) -> dict[str, Array]:
        """A draw from N(K⁻¹r, σ²K⁻¹), brought to the right sum in each component by kriging."""
        is_missing = ~self.observed
        if not field and not is_missing.any():
            return {}
        kept = np.ones(self.n, dtype=bool) if field else is_missing
        spatial = np.empty((len(draws.u), kept.sum()))
        Z = columns.levels * self.observed[:, None]
        for i, (u, sigma, w) in track(enumerate(zip(*draws)), "Drawing the field", len(draws.u)):
            solved, mean = self._solve(min(u, LARGEST_U), (Z @ w)[:, None])
            free = mean[:, 0] + sigma * solved.factor.colour(rng.standard_normal(self.n))
            sums = self._sums_given(solved, self._sum @ free, sigma, rng)
            free -= solved.kriging_weights * ((self._sum @ free - sums) / solved.kriging_variance)[self.labels]
            spatial[i] = (free - ((self._sum @ free - sums) / self.sizes)[self.labels])[kept]  # less rounding error
        missing = spatial[:, is_missing[kept]] - draws.weights @ columns.levels[is_missing].T
        missing += draws.sigma[:, None] * rng.standard_normal(missing.shape)
        return {"missing": missing} | ({"spatial": spatial} if field else {})

    def _field_draws(self, u: float, count: int, rng: np.random.Generator) -> Array:
        """From the prior, at σ = 1."""
        return colour(self.field, rng.standard_normal((count, self.n)).T).T / np.sqrt(self.link.backward(u))

    def _sums_given(self, solved: Factorised, free_sums: Array, sigma: float, rng: np.random.Generator) -> Array:
        """Of the field in each component, given those of a draw that has no constraints."""
        return np.zeros_like(free_sums)

    def _multipliers(self, solved: Factorised, free_sums: Array) -> Array:
        return free_sums / solved.kriging_variance[:, None]

    def _variances(self, solved: Factorised) -> Array:
        return inverse_diagonal(solved.factor) - solved.kriging_weights**2 / solved.kriging_variance[self.labels]

    def _log_volume(self, solved: Factorised) -> float:
        """log|K| + log|C'K⁻¹C|. Rounding spoils K's smallest eigenvalue alike in both, so their sum is exact."""
        return solved.factor.logdet() + np.log(solved.kriging_variance / self.sizes).sum()

    def _solve(self, u: float, right: Array) -> tuple[Factorised, Array]:
        factor = self.pencil.factor([self.link.backward(u), 1.0])
        both = np.ones((1 + right.shape[1], self.n))
        both[1:] = right.T
        if u >= ROUNDED_FROM or not self.observed.all():
            both = factor.solve(both.T).T
        elif (varies := np.ptp(both, axis=1) > 1e-14 * np.abs(both[:, 0])).any():  # K leaves a constant as it is
            both[varies] = factor.solve(both[varies].T).T
        return Factorised(u, factor, both[0], self._sum @ both[0]), both[1:].T

    def _score(self, u: float, Z: Array) -> tuple[Factorised, Array]:
        """QZ, for Z that is zero where it is unobserved. It notes the determinant on the way."""
        solved, free = self._solve(u, Z)
        self._known[u] = self._log_volume(solved)
        multipliers = self._multipliers(solved, self._sum @ free)[self.labels]
        field = free - solved.kriging_weights[:, None] * multipliers
        # The two forms are equal; each cancels where the other does not.
        return solved, (Z - field if u > 0 else self.link.backward(u) * (self.H @ field) + multipliers)

    def _gram_cholesky(self, Z: Array, u: Array) -> Array:
        return cholesky_or_nan(np.array([Z.T @ self._score(point, Z)[1] for point in track(u, "Factorising", len(u))]))

    def _logdet(self, u: Array) -> Array:
        """log|Q| = rank·log τ + log|H|* − log|K| − log|C'K⁻¹C|, with C the components' unit levels."""
        for point in track(u.tolist(), "Factorising", len(u)):
            if point not in self._known:
                self._score(point, np.empty((self.n, 0)))
        rank = self.n - len(self.sizes)
        known = [self._known[point] for point in u.tolist()]
        return (rank * np.log(self.link.backward(u)) + self._logdet_H - known)[:, None]

    @cached_property
    def _logdet_H(self) -> float:
        return generalized_logdet(self.field, self.pencil, self.link.scale)  # our pencil saves analysing another


def convolution(graph: Neighbors, observed: Array, method: str = "auto") -> ConvolutionStructure:
    check_choice("logdet", method, METHODS)
    require_symmetric(graph, "An ICAR model")
    if not graph.sparse.nnz:
        raise CarpmError("No area has a neighbour, so the field is zero. Widen the neighbourhoods.")
    by_factors = partial(SparseConvolution, graph, observed, partial(Pencil, method=method))
    if not observed.all():
        return by_factors()
    basis = eigenbasis(graph, method)
    if basis is None:
        return adjacency_of(graph).cached(("convolution", method), by_factors)
    return adjacency_of(graph).cached(("convolution", method), lambda: SpectralConvolution(graph, basis))

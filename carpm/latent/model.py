"""A latent Gaussian model, as a function of its unconstrained hyperparameters u.

    x | θ ~ N(0, Q(θ)⁺),   Q = Σ c_k(θ) M_k in each field,   η = offset(θ) + A(θ) x,   p(y | x, θ) = Π f_i(η_i, θ).

The engine sees each block of x times its scale. Rows whose predictors are proportional share one site.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from carpm.base import Array, Sparse
from carpm.formula.checks import null_direction, separating_direction
from carpm.latent.expectation_propagation import Problem
from carpm.latent.gaussian import LatentSystem
from carpm.latent.likelihoods import FunctionRows, Likelihood, SharedSites, Stacked
from carpm.latent.observations import Observations
from carpm.latent.pairs import RowPairs
from carpm.latent.predictor import Block, Predictor, largest_of_each, proportional
from carpm.neighbors import indicators

MOST_OUTCOMES = 8  # that get variances of their own


class Weights(NamedTuple):
    """Each has a row for each u."""

    loadings: Array
    noises: Array  # for each outcome, about the variance that its own parameter adds on the scale of η
    coefficients: list[Array]  # the c_k of each field


class Prior(Protocol):
    start: Array
    is_signed: Array
    probes: Array  # a few arbitrary u that have a density

    def log_prior(self, u: Array) -> Array: ...


class Functions(Protocol):
    """What depends on θ. Each method takes a row for each u."""

    @property
    def theta(self) -> Prior: ...

    def half_logdet(self, u: Array) -> Array:
        """Return that of the structured fields' Q together, or −∞ where a parameter is invalid."""

    def weights(self, u: Array) -> Weights: ...

    def offsets_and_auxiliaries(self, u: Array) -> tuple[Array, list[list[Any]]]: ...


class Axes(NamedTuple):
    """Which coordinates of u change each part of the model."""

    shapes: Array  # of the fields' Q; or of a likelihood, other than by its noise
    loadings: Array  # within a block
    offsets: Array


@dataclass(frozen=True, eq=False)
class LatentGaussianModel:
    functions: Functions
    predictor: Predictor
    likelihood: Stacked
    blocks: Sequence[Block]
    border: Array  # columns of x
    is_flat: Array  # for each of those
    rows: Array  # those of the predictor that the likelihood has
    may_share: bool = True

    @property
    def width(self) -> int:
        return len(self.border) + sum(len(block.columns) for block in self.blocks)

    @cached_property
    def _probes(self) -> Array:
        return self.predictor.probes()

    @cached_property
    def _sharing(self) -> tuple[Array, Array] | None:
        """Each row's site, and each site's largest row; None if each row has its own."""
        if not self.may_share or self.likelihood.is_gaussian:
            return None
        loadings = self.functions.weights(self.functions.theta.probes).loadings
        images = self.predictor.times(loadings.T, self._probes)[self.rows]
        sites = np.unique(proportional(images), return_inverse=True)[1]
        return None if sites.max() + 1 == len(sites) else (sites, largest_of_each(sites, images[:, 0]))

    @property
    def shares_sites(self) -> bool:
        return self._sharing is not None

    @property
    def site_rows(self) -> Array:
        """The predictor's row for each site."""
        return self.rows if self._sharing is None else self.rows[self._sharing[1]]

    @cached_property
    def site_likelihood(self) -> Likelihood:
        if self._sharing is None:
            return self.likelihood
        parts = [replace(p, is_tied=True) if isinstance(p, FunctionRows) else p for p in self.likelihood.parts]
        return SharedSites(Stacked(parts, self.likelihood.part_of_row), self._sharing[0], np.arange(len(self.rows)))

    @cached_property
    def to_site_noises(self) -> Sparse:
        """The matrix from the outcomes' noises to each site's."""
        by_row = indicators(self.likelihood.part_of_row, len(self.likelihood.parts)).T
        if self._sharing is None:
            return sp.csr_array(by_row)
        sizes = np.bincount(self._sharing[0])
        return sp.diags_array(sizes**-2.0) @ indicators(self._sharing[0], len(sizes)) @ by_row

    @cached_property
    def system(self) -> LatentSystem:
        pairs = None if self.likelihood.is_gaussian else RowPairs.of(self.blocks, self.site_rows)
        return self.linked_system(None, pairs)

    def linked_system(self, linked: Sparse | None, pairs: RowPairs | None = None) -> LatentSystem:
        """Lay the system out so that it gives the covariances within each of the `linked` sets of sites."""
        designs, first = [], 1
        for block in self.blocks:
            own = block.predictor.of_rows(self.site_rows).on(block.field.basis)
            if len(block.loadings) > 1:
                designs.append(own._replace(loadings=first + np.searchsorted(block.loadings, own.loadings)))
                first += len(block.loadings)
            else:
                designs.append(own._replace(loadings=0 * own.loadings))
        fields = [block.field for block in self.blocks]
        return LatentSystem(fields, designs, self.covariates[self.site_rows], self.is_flat, pairs, linked)

    @cached_property
    def covariates(self) -> Array:
        """The border's columns of A."""
        own = self.predictor.of_columns(self.border)
        return own.at(np.ones(own.loadings.max(initial=0) + 1), len(self.border)).toarray()

    def unshared(self) -> "LatentGaussianModel":
        return replace(self, may_share=False) if self.shares_sites else self

    def without(self, left_out: Array) -> "LatentGaussianModel":
        kept = np.delete(np.arange(len(self.rows)), left_out)
        return replace(self, likelihood=self.likelihood.subset(kept), rows=self.rows[kept])

    def may_be_proper(self) -> bool:
        """Say whether the data bound every direction of the flat coefficients, as far as the families can tell."""

        def unbounded(k: int, places: Array) -> Any:
            rows = self.likelihood.parts[k]
            is_family = isinstance(rows, Observations)
            return rows.family.unbounded(rows.low, rows.high, rows.size) if is_family else np.zeros((2, len(places)))

        X, ways = self.covariates[self.rows][:, self.is_flat], self.likelihood.by_part(unbounded).astype(bool)
        return not X.shape[1] or (null_direction(X) is None and separating_direction(X, *ways) is None)

    def scales(self, weights: Weights) -> Array:
        """Return the blocks' scales, on a first axis."""
        return np.reshape([block.scales(weights.loadings) for block in self.blocks], (-1, len(weights.loadings)))

    def variances(self, u: Array) -> Array:
        """Return about what each block, and then each outcome's noise, adds to the variance of a row's η."""
        return self.variances_at(self.functions.weights(u))

    def variances_at(self, weights: Weights) -> Array:
        with np.errstate(all="ignore"):
            by_block = [
                np.ones(len(scale)) if block.field.kind == "flat" else reach * scale**2 / self._diagonal(k, weights)
                for k, (block, scale, reach) in enumerate(zip(self.blocks, self.scales(weights), self._reaches))
            ]
        return np.column_stack([*by_block, weights.noises])

    def outcome_variances(self, weights: Weights) -> Array:
        """Return about what the blocks of each kind add together to each outcome's η, where outcomes share blocks."""
        sums = dict[int, Array]()
        with np.errstate(all="ignore"):
            for k in self._free_blocks:
                field = self.blocks[k].field
                kind = field.size * (field.kind == "structured")
                sums[kind] = sums.get(kind, 0) + self._by_outcome(k, weights)
        return np.hstack([weights.loadings[:, :0], *sums.values()])

    def _by_outcome(self, k: int, weights: Weights) -> Array:
        reaches = self._outcome_reaches[k]
        return np.square(weights.loadings[:, : len(reaches)]) @ reaches / self._diagonal(k, weights)[:, None]

    @cached_property
    def _free_blocks(self) -> list[int]:
        """All but those with a fixed variance in some outcome. Such wide priors on coefficients would swamp a sum."""
        weights = self.functions.weights(self.functions.theta.probes)
        variances = (self._by_outcome(k, weights) for k in range(len(self._outcome_reaches)))
        return [k for k, own in enumerate(variances) if not (own[0] * (np.ptp(own, axis=0) == 0)).any()]

    @cached_property
    def _outcome_reaches(self) -> list[Array]:
        """For each block, by loading and outcome. Rows that have the same loadings are taken for one outcome's."""
        if all(len(block.loadings) < 2 or block.field.kind == "flat" for block in self.blocks):
            return []
        count, squares = self.predictor.loadings.max() + 1, []
        for block in self.blocks:
            own = block.predictor.of_rows(self.rows)
            squares.append(own.matrix.power(2) @ indicators(own.loadings, count).T * (block.field.kind != "flat"))
        outcomes = np.unique((sum(squares) > 0) @ np.random.default_rng(0).random(count), return_inverse=True)[1]
        means = sp.diags_array(1 / np.bincount(outcomes)) @ indicators(outcomes, int(outcomes.max()) + 1)
        return [(means @ own).T.toarray() for own in squares] if 1 < means.shape[0] <= MOST_OUTCOMES else []

    def _diagonal(self, k: int, weights: Weights) -> Array:
        """Return the mean of the diagonal of a block's Q."""
        return weights.coefficients[self.blocks[k].source] @ self._traces[k] + 1e-300

    @cached_property
    def _traces(self) -> list[Array]:
        return [np.array([M.diagonal().mean() for M in block.field.matrices]) for block in self.blocks]

    @cached_property
    def _reaches(self) -> list[float]:
        """For each block, the mean square of its design's entries."""
        entries = (block.predictor.matrix.data for block in self.blocks)
        return [float(np.mean(own**2)) if len(own) else 1.0 for own in entries]

    def log_weights(self, u: Array) -> Array:
        """Return half the log-determinant of the blocks' prior, in which a companion stands for each constraint."""
        total = self.functions.half_logdet(u).copy()
        for block, scale in zip(self.blocks, self.scales(self.functions.weights(u))):
            size, is_flat = block.field.matrices[0].shape[0], block.field.kind == "flat"
            total = (
                total + (block.field.log_volume + is_flat * size * np.log(2 * np.pi)) / 2 - size * np.log(abs(scale))
            )
        return total

    def problems(self, u: Array) -> list[Problem]:
        weights, ones = self.functions.weights(u), np.ones((len(u), 1))
        coefficients, relative = [ones[:, :0]], [ones]
        for block, scale in zip(self.blocks, self.scales(weights)[..., None]):
            coefficients.append(np.hstack([weights.coefficients[block.source], ones]) / scale**2)
            relative += [weights.loadings[:, block.loadings] / scale] if len(block.loadings) > 1 else []
        offsets, auxiliaries = self.functions.offsets_and_auxiliaries(u)
        by_site = _once_if_equal(lambda offset: offset[self.site_rows], offsets)
        if self._sharing is not None:
            factors = _once_if_equal(self._factors, weights.loadings)
            shifts = _once_if_equal(self._shifts, offsets, factors)
            auxiliaries = [[*parts] for parts in zip(auxiliaries, shifts, factors)]
        noises = _once_if_equal(self.to_site_noises.dot, weights.noises)
        by_point = zip(np.hstack(coefficients), np.hstack(relative), by_site, auxiliaries, noises)
        return [Problem(self.system, self.site_likelihood, *own) for own in by_point]

    @cached_property
    def _anchors(self) -> Array:
        """For each row, the predictor's row for its site."""
        assert self._sharing is not None
        return self.site_rows[self._sharing[0]]

    def _factors(self, loadings: Array) -> Array:
        sizes = self.predictor.times(loadings, self._probes[:, 0])
        return sizes[self.rows] / np.where(sizes == 0, 1, sizes)[self._anchors]

    def _shifts(self, offset: Array, factors: Array) -> Array:
        return offset[self.rows] - factors * offset[self._anchors]

    @cached_property
    def axes(self) -> Axes:
        u = self.functions.theta.probes[0]
        points = u + np.vstack([0 * u, 1e-3 * np.eye(len(u))])
        weights, (first, *others) = self.functions.weights(points), self.problems(points)
        shapes = [weights.coefficients[b.source].T / self._diagonal(k, weights) for k, b in enumerate(self.blocks)]
        changes = np.zeros((3, len(u)), dtype=bool)
        for k, other in enumerate(others):
            of_fields = not all(are_equal(shape[:, 0], shape[:, k + 1]) for shape in shapes)
            of_rows = are_equal(first.noises, other.noises) and not are_equal(first.auxiliary, other.auxiliary)
            changes[0, k] = of_fields or of_rows
            changes[1:, k] = not are_equal(first.loadings, other.loadings), not are_equal(first.offset, other.offset)
        return Axes(*changes)


def _once_if_equal(function: Callable[..., Array], *arguments: Any) -> list[Array]:
    """Map a function. Where its result is as before, that array is shared, which saves memory and comparisons."""
    if all(isinstance(values, np.ndarray) and not values.strides[0] for values in arguments):  # no θ changes them
        return [function(*(values[0] for values in arguments))] * len(arguments[0])
    results: list[Array] = []
    for result in map(function, *arguments):
        results.append(results[-1] if results and are_equal(results[-1], result) else result)
    return results


def are_equal(first: Any, second: Any) -> bool:
    """Compare arrays, or lists of such things, to within rounding."""
    if isinstance(first, list):
        return all(map(are_equal, first, second))
    return first is second or bool((np.abs(first - second) <= 1e-13 * np.abs(first)).all())

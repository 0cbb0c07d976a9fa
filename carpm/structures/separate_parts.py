"""Keefe's model on a map of several parts, each of which has a level of its own.

The levels are independent N(0, σ²γ), given that they add up to zero over the areas. With v the field's typical
variance at τ = 1, γ = SPREAD²·(1 + v/τ): it follows the variance of one response, so the parts can differ even where
the field is nil, and Ω stays linear in 1/τ. A part of m areas then has a sum with the variance γm², and kriging
brings each component to a draw of its sum, where the pooled model brings it to zero.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from carpm.base import Array, check_choice
from carpm.linalg.factor import Pencil
from carpm.linalg.logdet import METHODS
from carpm.neighbors import PARTS, Neighbors, adjacency_of, indicators, require_symmetric
from carpm.structures.convolution import ConvolutionStructure, Factorised, SparseConvolution, convolution

SPREAD = 3.0  # a level's prior standard deviation, in those of one response


class _Sums(NamedTuple):
    """Each component's, given its data but not yet that all add up to zero."""

    gain: Array  # on its sum under a flat prior
    shrinkage: Array  # one less the gain
    variance: Array


class SeparateParts(SparseConvolution):
    def __init__(self, graph: Neighbors, observed: Array, method: str) -> None:
        super().__init__(graph, observed, partial(Pencil, method=method))
        self._direction, self._has_data = self.sizes / np.linalg.norm(self.sizes), self._sum @ observed > 0
        self._zero_sums = indicators(np.zeros(self.n, dtype=int), 1)

    def without(self, areas: Array) -> ConvolutionStructure:
        return SeparateParts(self.graph, self.observed & ~np.isin(np.arange(self.n), areas), "auto")

    def covariances(self, u: float, i: Array, j: Array) -> Array:
        first, second = self.labels[i], self.labels[j]
        of_levels = (first == second) - self._direction[first] * self._direction[second]
        return super().covariances(u, i, j) + self._level_variance(u) * of_levels

    @cached_property
    def _typical_variance(self) -> float:
        return float(np.exp(np.log(self.field.variances()[self.sizes[self.labels] > 1]).mean()))

    def _level_variance(self, u: float) -> float:
        return float(SPREAD**2 * (1 + self._typical_variance / self.link.backward(u)))

    def _field_draws(self, u: float, count: int, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((count, len(self.sizes)))
        levels = np.sqrt(self._level_variance(u)) * (noise - np.outer(noise @ self._direction, self._direction))
        return super()._field_draws(u, count, rng) + levels[:, self.labels]

    def _solve(self, u: float, right: Array) -> tuple[Factorised, Array]:
        """Rounding spoils each component's level as τ grows. Summing Kx = b over its areas restores that."""
        solved, free = super()._solve(u, right)
        seen, has_data, weights = self._sum * self.observed, self._has_data, solved.kriging_weights
        weights = weights * np.where(has_data, self.sizes / (seen @ weights + ~has_data), 1)[self.labels]
        shortfall = (self._sum @ right - seen @ free) / self.sizes[:, None]
        mended = solved._replace(kriging_weights=weights, kriging_variance=self._sum @ weights)
        return mended, free + weights[:, None] * shortfall[self.labels]

    def _sums(self, solved: Factorised) -> _Sums:
        prior = self._level_variance(solved.u) * self.sizes**2.0
        signal = prior * self._has_data / solved.kriging_variance
        return _Sums(signal / (1 + signal), 1 / (1 + signal), prior / (1 + signal))

    def _multipliers(self, solved: Factorised, free_sums: Array) -> Array:
        gain, shrinkage, variance = self._sums(solved)
        excess = shrinkage[:, None] * free_sums + np.outer(variance / variance.sum(), gain @ free_sums)
        return excess / solved.kriging_variance[:, None]

    def _sums_given(self, solved: Factorised, free_sums: Array, sigma: float, rng: np.random.Generator) -> Array:
        gain, shrinkage, variance = self._sums(solved)
        # The free sums carry noise of their own, which gives the rest of that variance.
        noise = np.sqrt(variance * shrinkage) * rng.standard_normal(len(variance))
        apart = gain * free_sums + sigma * noise
        return apart - variance * apart.sum() / variance.sum()

    def _variances(self, solved: Factorised) -> Array:
        variance = self._sums(solved).variance
        of_sums = variance * (1 - variance / variance.sum()) / solved.kriging_variance**2
        return super()._variances(solved) + solved.kriging_weights**2 * of_sums[self.labels]

    def _log_volume(self, solved: Factorised) -> float:
        shrinkage = self._sums(solved).shrinkage
        as_rounded = solved._replace(kriging_variance=self._sum @ solved.factor.solve(np.ones(self.n)))
        return super()._log_volume(as_rounded) - np.log(shrinkage).sum() + np.log(self._direction**2 @ shrinkage)


def has_parts(graph: Neighbors) -> bool:
    """A lone island counts, since this field is zero there."""
    return bool(graph.sparse.nnz and adjacency_of(graph).component_labels.any())


def icar_structure(graph: Neighbors, observed: Array, method: str, parts: str) -> ConvolutionStructure:
    check_choice("parts", parts, PARTS)
    check_choice("logdet", method, METHODS)
    require_symmetric(graph, "An ICAR model")
    if parts == "pooled" or not has_parts(graph):
        return convolution(graph, observed, method)
    if not observed.all():
        return SeparateParts(graph, observed, method)
    return adjacency_of(graph).cached(("separate parts", method), lambda: SeparateParts(graph, observed, method))

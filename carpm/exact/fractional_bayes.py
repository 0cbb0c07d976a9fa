"""Fractional marginal likelihoods of many sub-designs of one regression."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from carpm.base import Array, qr_r
from carpm.exact.posterior import ExactPosterior
from carpm.linalg.interpolant import Memoized
from carpm.prior_densities.density import uniform
from carpm.prior_densities.objective import icar_reference
from carpm.regression.reduced import ReducedRegression
from carpm.structures.base import AugmentedDesign, Structure


class NestedDesigns(Structure):
    """A structure that serves any columns in the span of a full design from that design's factors."""

    def __init__(self, full: ReducedRegression) -> None:
        self.whole = whole = full.structure
        self.n, self.link, self.observed, self.logdet = whole.n, whole.link, whole.observed, whole.logdet
        self._projector = np.linalg.pinv(full.columns.levels[whole.observed])
        self._full_gram_cholesky = Memoized(whole.gram_cholesky(full.columns))

    def gram_cholesky(self, columns: AugmentedDesign) -> Callable[[Array], Array]:
        return partial(self._gram_cholesky, self._projector @ columns.levels[self.observed])

    def full_conditionals(self, u: float, columns: AugmentedDesign) -> tuple[Array, Array]:
        return self.whole.full_conditionals(u, columns)

    def simulate(self, u: float, mean: Array, sigma: Array, rng: np.random.Generator) -> Array:
        return self.whole.simulate(u, mean, sigma, rng)

    def covariances(self, u: float, i: Array, j: Array) -> Array:
        return self.whole.covariances(u, i, j)

    def count_zero_xi(self, X: Array) -> int:
        return 1  # the prior's constant cancels in a fractional Bayes factor, so none is sought

    def _gram_cholesky(self, combination: Array, u: Array) -> Array:
        return qr_r(self._full_gram_cholesky(u) @ combination)


class SubsetBatch(NamedTuple):
    structure: NestedDesigns
    X: Array
    y: Array
    subsets: Sequence[Any]  # lists of columns
    fraction: float


def log_fractional_likelihoods(batch: SubsetBatch) -> list[float]:
    """log m(y) − log m_b(y) for each subset (O'Hagan 1995)."""
    results = []
    for subset in batch.subsets:
        regression = ReducedRegression(batch.structure, batch.X[:, subset], batch.y)
        link = batch.structure.link
        prior = uniform(link) if link.name is None else icar_reference(regression)
        whole, part = (ExactPosterior(regression, prior, b).density.log_total for b in (1.0, batch.fraction))
        results.append(whole - part)
    return results

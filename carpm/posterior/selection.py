"""Fractional marginal likelihoods of many sub-designs of one regression."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from carpm.base.bases import triangular
from carpm.base.types import Array
from carpm.linalg.curve import Memo
from carpm.posterior.exact import Posterior
from carpm.posterior.objective import icar_reference
from carpm.posterior.priors import uniform
from carpm.posterior.regression import Regression
from carpm.structures.base import Columns, Structure


class Within(Structure):
    """A structure that serves any columns in the span of a full design from that design's factors."""

    def __init__(self, full: Regression) -> None:
        self.whole = whole = full.structure
        self.n, self.link, self.observed, self.logdet = whole.n, whole.link, whole.observed, whole.logdet
        self._projector = np.linalg.pinv(full.columns.levels[whole.observed])
        self._full_root = Memo(whole.root(full.columns))

    def root(self, columns: Columns) -> Callable[[Array], Array]:
        return partial(self._root, self._projector @ columns.levels[self.observed])

    def conditionals(self, u: float, columns: Columns) -> tuple[Array, Array]:
        return self.whole.conditionals(u, columns)

    def simulate(self, u: float, mean: Array, sigma: Array, rng: Generator) -> Array:
        return self.whole.simulate(u, mean, sigma, rng)

    def silent_contrasts(self, X: Array) -> int:
        return 1  # the prior's constant cancels in a fractional Bayes factor, so none is sought

    def _root(self, combination: Array, u: Array) -> Array:
        return triangular(self._full_root(u) @ combination)


class Batch(NamedTuple):
    structure: Within
    X: Array
    y: Array
    subsets: Sequence[Any]  # lists of columns
    fraction: float


def log_fractional_likelihoods(batch: Batch) -> list[float]:
    """log m(y) − log m_b(y) for each subset (O'Hagan 1995)."""
    results = []
    for subset in batch.subsets:
        regression = Regression(batch.structure, batch.X[:, subset], batch.y)
        link = batch.structure.link
        prior = uniform(link) if link.name is None else icar_reference(regression)
        whole, part = (Posterior(regression, prior, b).density.log_total for b in (1.0, batch.fraction))
        results.append(whole - part)
    return results

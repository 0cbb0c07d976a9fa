"""The rows of a mixed model's likelihood: a rough fit to them, and their densities with an area left out."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.polynomial.hermite_e import hermegauss
from numpy.random import Generator
from scipy.special import logsumexp, softmax

from carpm.base.bases import orthonormal
from carpm.base.types import Array, Sparse
from carpm.posterior.families import Family

NODES = 13  # of the Gauss-Hermite rule


class Observations:
    """Rows whose response lies between `low` and `high`, which are equal if it is known.

    Arrays of η have the rows on their last axis, and `extra` broadcasts against them.
    """

    def __init__(self, family: Family, low: Array, high: Array, size: Array, areas: Array, n: int) -> None:
        self.family, self.low, self.high, self.size, self.areas, self.n = family, low, high, size, areas, n
        self.ranged = high > low
        steps = np.arange(int((high - low).max()) + 1)[:, None]
        # Every count in each range, down a first axis; a short range repeats its top with no weight.
        self.values = np.minimum(low[self.ranged] + steps, high[self.ranged])
        self.padding = np.where(low[self.ranged] + steps > high[self.ranged], -np.inf, 0.0)

    @cached_property
    def by_area(self) -> Sparse:
        return sp.csr_array(
            (np.ones(len(self.areas)), (self.areas, np.arange(len(self.areas)))), (self.n, len(self.areas))
        )

    def total(self, values: Array) -> Array:
        """Sum the last axis from rows to areas."""
        return (self.by_area @ values.T).T

    def log_density(self, eta: Array, extra: Any) -> Array:
        density = self.family.log_density(self.low, eta, self.size, extra)
        if self.ranged.any():
            density[..., self.ranged] = logsumexp(self._each(eta, extra), axis=-2)
        return density

    def working(self, eta: Array, extra: Any) -> tuple[Array, Array]:
        score, weight = (np.array(part) for part in self.family.working(self.low, eta, self.size, extra))
        if self.ranged.any():
            chances = softmax(self._each(eta, extra), axis=-2)
            scores, weights = self.family.working(self.values, *self._ranges(eta, extra))
            score[..., self.ranged] = mean = (chances * scores).sum(axis=-2)
            weight[..., self.ranged] = np.maximum((chances * (weights - scores**2)).sum(axis=-2) + mean**2, 0)
        return score, weight

    def draw_within(self, rng: Generator, eta: Array, extra: Any) -> Array:
        """A count from each range."""
        each = self._each(eta, extra)
        return self.low[self.ranged] + (each + rng.gumbel(size=each.shape)).argmax(axis=-2)

    def mean_within(self, eta: Array, extra: Any) -> Array:
        """The mean count in each range."""
        return (softmax(self._each(eta, extra), axis=-2) * self.values).sum(axis=-2)

    def integrated(self, eta: Array, extra: Any, mean: Array, variance: Array) -> Array:
        """Each area's log likelihood, averaged over a shift of its η that is N(mean, variance)."""
        variance = np.maximum(variance, 1e-300)
        sd, centre = np.sqrt(variance), np.zeros_like(mean)
        for _ in range(3):  # Newton's method from the draw itself, which is near the mode
            score, weight = map(self.total, self.working(eta + centre[..., self.areas], extra))
            shrink = 1 / (1 + variance * weight)
            step = (variance * score + mean - centre) * shrink
            centre = centre + (np.clip(step, -1, 1) if self.family.counts else step)
        total = np.full(mean.shape, -np.inf)
        for node, mass in zip(*hermegauss(NODES)):
            standard = (centre - mean) / sd + node * np.sqrt(shrink)
            fit = self.total(self.log_density(eta + (mean + sd * standard)[..., self.areas], extra))
            total = np.logaddexp(total, fit + (node**2 - standard**2) / 2 + np.log(mass))
        return total + np.log(shrink / (2 * np.pi)) / 2

    def _ranges(self, eta: Array, extra: Any) -> tuple[Array, Array, Array]:
        return eta[..., None, self.ranged], self.size[self.ranged], np.asarray(extra)[..., None]

    def _each(self, eta: Array, extra: Any) -> Array:
        return self.family.log_density(self.values, *self._ranges(eta, extra)) + self.padding


class Rough(NamedTuple):
    """A quick fit with independent area effects, round which the likelihood is expanded."""

    beta: Array
    root: Array  # of β's covariance
    eta: Array
    extra: float
    variance: float  # of the effects


def rough_fit(rows: Observations, X: Array, effects: bool, flat: bool) -> Rough:
    """With a `flat` prior on β, every coefficient must have a finite estimate."""
    family, middle = rows.family, (rows.low + rows.high) / 2
    basis, change, _ = orthonormal(X)
    basis, change = basis * np.sqrt(len(X)), change * np.sqrt(len(X))
    start = family.start(middle, rows.size)
    gamma = basis.T @ start / len(X)
    extra = family.typical_extra(middle if family.counts else middle - basis @ gamma)
    unit = 1.0 if family.counts else extra
    ridge = (1e-8 if flat else 1e-2) * family.counts * np.eye(len(gamma))
    area, variance, settled = np.zeros(rows.n), 0.0, False
    for _ in range(150):
        score, weight = rows.working(basis @ gamma + area[rows.areas], extra)
        shrink = variance / (1 + variance * rows.total(weight))
        pull, coupling = rows.total(score) - area / (variance or 1), rows.total(basis.T * weight)
        information = (basis.T * weight) @ basis - (coupling * shrink) @ coupling.T + ridge
        step = np.linalg.solve(information, basis.T @ score - ridge @ gamma - coupling @ (shrink * pull))
        moves = shrink * (pull - coupling.T @ step)
        size = np.abs(basis @ step + moves[rows.areas]).max() / unit
        damping = max(1, size / 2) if family.counts else 1
        gamma, area = gamma + step / damping, area + moves / damping
        if variance:
            informed = np.unique(rows.areas)
            variance = float(np.clip(np.mean((area**2 + shrink)[informed]), 1e-4 * unit**2, 4 * unit**2))
        if size < 1e-3 and not settled:
            settled, variance = True, 0.1 * unit**2 * effects
        elif size < 1e-3:
            break
    root = change @ np.linalg.inv(np.linalg.cholesky(information).T)
    return Rough(change @ gamma, root, basis @ gamma + area[rows.areas], extra, variance)

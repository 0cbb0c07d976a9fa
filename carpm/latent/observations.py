"""The rows of a mixed model's likelihood, and their densities with an area's effect integrated out."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import gammaln, logsumexp, softmax

from carpm.base import Array, Sparse
from carpm.latent.families import Family, Poisson
from carpm.latent.gaussian import Sites
from carpm.latent.likelihoods import expansion
from carpm.neighbors import indicators

NODES = 13  # of the Gauss-Hermite rule


class Observations:
    """Rows whose response lies between `low` and `high`, which are equal if it is known.

    Arrays of η have the rows on their last axis, and `auxiliary` broadcasts against them.
    """

    is_smooth = True

    def __init__(
        self, family: Family, low: Array, high: Array, size: Array, areas: Array | None = None, n: int = 1
    ) -> None:
        self.family, self.low, self.high, self.size, self.n = family, low, high, size, n
        self.areas = np.zeros(len(low), dtype=int) if areas is None else areas
        self.is_censored, self.is_gaussian = high > low, not family.counts
        steps = np.arange(int((high - low).max()) + 1)[:, None]
        # Every count in each range, down a first axis; a short range repeats its top with no weight.
        self.range_values = np.minimum(low[self.is_censored] + steps, high[self.is_censored])
        self.log_mask = np.where(low[self.is_censored] + steps > high[self.is_censored], -np.inf, 0.0)

    @cached_property
    def by_area(self) -> Sparse:
        return indicators(self.areas, self.n)

    @cached_property
    def _poisson_constants(self) -> Array:
        return self.sum_by_area(self.low * np.log(self.size) - gammaln(self.low + 1))

    def subset(self, rows: Array) -> "Observations":
        return Observations(self.family, self.low[rows], self.high[rows], self.size[rows], self.areas[rows], self.n)

    def first_sites(self, offset: Array, auxiliary: Any) -> Sites:
        return expansion(self, self.family.initial_eta((self.low + self.high) / 2, self.size), auxiliary)

    @property
    def evaluations(self) -> int:
        return len(self.low) + self.range_values.size

    def edges(self, mean: Array) -> Array:
        return mean if self.is_gaussian else self.family.raw_eta(self.high, self.size)

    def sum_by_area(self, range_values: Array) -> Array:
        """Sum the last axis from rows to areas."""
        return (self.by_area @ range_values.T).T

    def log_density(self, eta: Array, auxiliary: Any) -> Array:
        density = self.family.log_density(self.low, eta, self.size, auxiliary)
        if self.is_censored.any():
            density[..., self.is_censored] = logsumexp(self._log_density_in_ranges(eta, auxiliary), axis=-2)
        return density

    def score_and_information(self, eta: Array, auxiliary: Any) -> tuple[Array, Array]:
        """A censored row has the mean score over its range, and the mean information less the score's variance."""
        score, weight = map(np.array, self.family.score_and_information(self.low, eta, self.size, auxiliary))
        if self.is_censored.any():
            probabilities = softmax(self._log_density_in_ranges(eta, auxiliary), axis=-2)
            scores, weights = self.family.score_and_information(self.range_values, *self._ranges(eta, auxiliary))
            score[..., self.is_censored] = mean = (probabilities * scores).sum(axis=-2)
            information = (probabilities * (weights - scores**2)).sum(axis=-2) + mean**2
            weight[..., self.is_censored] = np.maximum(information, 0)
        return score, weight

    def drawable(self, eta: Array) -> Array:
        """With no mean so large that NumPy refuses to draw a count."""
        return np.minimum(eta, np.log(1e15 / self.size.max())) if self.family.link == "log" else eta

    def draw(self, rng: np.random.Generator, eta: Array, auxiliary: Any) -> Array:
        return self.family.draw(rng, self.drawable(eta), self.size, auxiliary)

    def draw_within(self, rng: np.random.Generator, eta: Array, auxiliary: Any) -> Array:
        """A count from each range."""
        log_densities = self._log_density_in_ranges(eta, auxiliary)
        return self.low[self.is_censored] + (log_densities + rng.gumbel(size=log_densities.shape)).argmax(axis=-2)

    def mean_within(self, eta: Array, auxiliary: Any) -> Array:
        """The mean count in each range."""
        return (softmax(self._log_density_in_ranges(eta, auxiliary), axis=-2) * self.range_values).sum(axis=-2)

    def integrated(self, eta: Array, auxiliary: Any, prior: Callable[[Array, Array], tuple[Array, Array]]) -> Array:
        """Each area's log likelihood, averaged over a normal shift of its η.

        `prior` gives that shift's mean and variance, from the areas' scores and information.
        """
        (log_density, derivatives), centre = self._shifted(eta, auxiliary), np.zeros((len(eta), self.n))
        mean, variance = prior(*derivatives(centre))
        variance = np.maximum(variance, 1e-300)
        sd = np.sqrt(variance)
        for _ in range(3 if self.family.counts else 1):  # Newton's method from the draw itself, which is near the mode
            score, weight = derivatives(centre)
            shrinkage = 1 / (1 + variance * weight)
            step = (variance * score + mean - centre) * shrinkage
            centre = centre + (np.clip(step, -1, 1) if self.family.counts else step)
        total = np.full(mean.shape, -np.inf)
        for node, mass in zip(*hermegauss(NODES if self.family.counts else 1)):
            standard = (centre - mean) / sd + node * np.sqrt(shrinkage)
            fit = log_density(mean + sd * standard)
            total = np.logaddexp(total, fit + (node**2 - standard**2) / 2 + np.log(mass))
        return total + np.log(shrinkage / (2 * np.pi)) / 2

    def _shifted(self, eta: Array, auxiliary: Any) -> tuple[Callable[[Array], Array], Callable[[Array], Any]]:
        """Each area's log likelihood, and its score and information, as functions of a shift of its η."""
        if type(self.family) is Poisson and not self.is_censored.any():  # an area's totals are then sufficient
            counts, means = self.sum_by_area(self.low), self.sum_by_area(self.size * np.exp(eta))
            base = self.sum_by_area(self.low * eta) - means + self._poisson_constants
            return (
                lambda shift: base + counts * shift - means * np.expm1(shift),
                lambda shift: (counts - means * np.exp(shift), means * np.exp(shift)),
            )
        return (
            lambda shift: self.sum_by_area(self.log_density(eta + shift[..., self.areas], auxiliary)),
            lambda shift: map(self.sum_by_area, self.score_and_information(eta + shift[..., self.areas], auxiliary)),
        )

    def _ranges(self, eta: Array, auxiliary: Any) -> tuple[Array, Array, Array]:
        return eta[..., None, self.is_censored], self.size[self.is_censored], np.asarray(auxiliary)[..., None]

    def _log_density_in_ranges(self, eta: Array, auxiliary: Any) -> Array:
        return self.family.log_density(self.range_values, *self._ranges(eta, auxiliary)) + self.log_mask

"""Rows of one of the families whose formulas the engine has."""

from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from carpm.base import Array
from carpm.latent.families import Family
from carpm.latent.gaussian import Sites
from carpm.latent.likelihoods import expansion


class Observations:
    """Rows whose response lies between `low` and `high`, which are equal if it is known.

    Arrays of η have the rows on their last axis.
    """

    is_smooth = True

    def __init__(self, family: Family, low: Array, high: Array, size: Array) -> None:
        self.family, self.low, self.high, self.size = family, low, high, size
        self.is_censored, self.is_gaussian = high > low, not family.counts
        self.range_values, self.log_mask = counts_within(low[self.is_censored], high[self.is_censored])

    def subset(self, rows: Array) -> "Observations":
        return Observations(self.family, self.low[rows], self.high[rows], self.size[rows])

    def first_sites(self, offset: Array, auxiliary: Any) -> Sites:
        return expansion(self, self.family.initial_eta((self.low + self.high) / 2, self.size), auxiliary)

    @property
    def evaluations(self) -> int:
        return len(self.low) + self.range_values.size

    def edges(self, mean: Array) -> Array:
        return mean if self.is_gaussian else self.family.raw_eta(self.high, self.size)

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
            scores, weights = self.family.score_and_information(self.range_values, *self._ranges(eta), auxiliary)
            score[..., self.is_censored] = mean = (probabilities * scores).sum(axis=-2)
            information = (probabilities * (weights - scores**2)).sum(axis=-2) + mean**2
            weight[..., self.is_censored] = np.maximum(information, 0)
        return score, weight

    def drawable(self, eta: Array) -> Array:
        """Return it with no mean so large that NumPy refuses to draw a count."""
        return np.minimum(eta, np.log(1e15 / self.size.max())) if self.family.link == "log" else eta

    def draw(self, rng: np.random.Generator, eta: Array, auxiliary: Any) -> Array:
        return self.family.draw(rng, self.drawable(eta), self.size, auxiliary)

    def _ranges(self, eta: Array) -> tuple[Array, Array]:
        return eta[..., None, self.is_censored], self.size[self.is_censored]

    def _log_density_in_ranges(self, eta: Array, auxiliary: Any) -> Array:
        return self.family.log_density(self.range_values, *self._ranges(eta), auxiliary) + self.log_mask


def counts_within(low: Array, high: Array) -> tuple[Array, Array]:
    """Return each range's counts down a first axis, and their log weights. A short one repeats its top with none."""
    counts = low + np.arange(int((high - low).max(initial=0)) + 1)[:, None]
    return np.minimum(counts, high), np.where(counts > high, -np.inf, 0.0)

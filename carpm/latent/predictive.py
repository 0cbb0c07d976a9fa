"""What a Gaussian distribution of some held-out rows' η says of their responses.

Arrays run by set of rows, and within a set by row.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander
from scipy.special import gammaln, ndtr, softmax

from carpm.base import Array
from carpm.latent.expectation_propagation import matched_sites
from carpm.latent.gaussian import SMALLEST_VARIANCE, Sites
from carpm.latent.likelihoods import Likelihood, Stacked
from carpm.latent.observations import Observations
from carpm.latent.tilted import Tilted, tilted_moments
from carpm.validation.folds import inverses, times
from carpm.validation.mixture import HeldOut

SWEEPS, SETTLED = 40, 0.02  # standard deviations that a sweep may still move a row
MOMENT_NODES, CDF_NODES, CDF_RANGE = 32, 48, 7.0


class Blocks(NamedTuple):
    mean: Array
    covariance: Array

    @property
    def variance(self) -> Array:
        return np.maximum(np.diagonal(self.covariance, axis1=1, axis2=2), SMALLEST_VARIANCE)

    @property
    def correlations(self) -> Array:
        sd = np.sqrt(self.variance)
        return np.clip(self.covariance / sd[:, :, None] / sd[:, None, :], -1, 1)

    def times_sites(self, sites: Sites) -> tuple["Blocks", Array]:
        """The product, and the log of its integral over the sites at its mean. Negated sites give the cavity."""
        inverse, logdet = inverses(np.eye(self.mean.shape[1]) + self.covariance * sites.precision[:, None, :])
        covariance, scores = inverse @ self.covariance, times(inverse.transpose(0, 2, 1), sites.score(self.mean))
        move = times(self.covariance, scores)
        return Blocks(self.mean + move, covariance), -(logdet + (move * scores).sum(axis=1)) / 2


class _Marginals(NamedTuple):
    eta: Array
    variance: Array
    sites: Sites


def log_density(rows: Likelihood, auxiliary: Any, held_out: Blocks, sites: Sites) -> Array:
    """Of each set's responses together, by expectation propagation within the set, from these `sites`."""
    for sweep in range(SWEEPS):
        blocks, log_volume = held_out.times_sites(sites)
        if rows.is_gaussian:
            return log_volume + rows.log_density(blocks.mean.ravel(), auxiliary).reshape(blocks.mean.shape).sum(axis=1)
        marginals = _Marginals(blocks.mean.ravel(), blocks.variance.ravel(), Sites(*map(np.ravel, sites)))
        tilted = tilted_moments(rows, auxiliary, marginals)
        if not (np.abs(tilted.mean) > SETTLED).any():
            break
        step = np.minimum(1 / (1 + sweep / 8), 2 / (np.abs(tilted.mean) + 1e-9)).reshape(blocks.mean.shape)
        matched = matched_sites(tilted, marginals)[0]
        sites = Sites(*(old + step * (new.reshape(old.shape) - old) for old, new in zip(sites, matched)))
    return log_volume + _log_totals(Tilted(*(part.reshape(blocks.mean.shape) for part in tilted)), blocks.correlations)


def _log_totals(tilted: Tilted, correlations: Array) -> Array:
    """With the correction for pairs of rows that the whole likelihood has."""
    r = correlations * (1 - np.eye(correlations.shape[1]))
    third, fourth = ((k * times(r**order, k)).sum(axis=1) for k, order in zip(tilted[3:], (3, 4)))
    return tilted.log_total.sum(axis=1) + third / 12 + fourth / 48


def predicted(outcomes: Stacked, auxiliaries: Any, held_out: Blocks, sites: Sites, seed: int, count: int) -> HeldOut:
    """What has no formula comes from `count` simulated totals."""
    elpd, shape, (k, *others) = (
        log_density(outcomes, auxiliaries, held_out, sites),
        held_out.mean.shape,
        outcomes.places,
    )
    rows, auxiliary, simulate = (
        outcomes.parts[k],
        auxiliaries[k],
        partial(_simulated, outcomes, auxiliaries, held_out, seed),
    )
    if others or not isinstance(rows, Observations):
        return HeldOut(elpd, *simulate(count))
    mean, variance = _moments_of_total(rows, auxiliary, held_out)
    if not rows.family.counts:
        pit = ndtr((rows.low.reshape(shape).sum(axis=1) - mean) / np.sqrt(variance))
        tie = np.zeros_like(pit)
    elif shape[1] == 1:
        tie = np.exp(elpd)
        pit = _cdf(rows, auxiliary, held_out.mean[:, 0], np.sqrt(held_out.variance[:, 0])) - tie / 2
    else:
        pit, tie = simulate(count)[2:]
    return HeldOut(elpd, mean, variance, pit, tie)


def _moments_of_total(rows: Observations, auxiliary: float, held_out: Blocks) -> tuple[Array, Array]:
    """Two rows' means have the covariance Σ a_k b_k r^k, in their Hermite coefficients (Mehler's formula)."""
    z, to_coefficients = _hermite(MOMENT_NODES if rows.family.counts else 2)
    eta, size = held_out.mean + z[:, None, None] * np.sqrt(held_out.variance), rows.size.reshape(held_out.mean.shape)
    means, variances = rows.family.moments(rows.drawable(eta), size, auxiliary)
    level, *higher = np.tensordot(to_coefficients, means, 1)
    variance, r = np.tensordot(to_coefficients[0], variances, 1).sum(axis=1), held_out.correlations
    power = np.ones_like(r)
    for coefficients in higher:
        power = power * r
        variance += (coefficients * times(power, coefficients)).sum(axis=1)
    return level.sum(axis=1), variance


@cache
def _hermite(count: int) -> tuple[Array, Array]:
    """Nodes, and the matrix from values there to coefficients on the orthonormal polynomials."""
    z, weights = hermegauss(count)
    return z, (hermevander(z, count - 1) * np.exp(-gammaln(np.arange(count) + 1) / 2)).T * weights / weights.sum()


def _cdf(rows: Observations, auxiliary: float, mean: Array, sd: Array) -> Array:
    """Given η it is a step, so the nodes are close there and spread out like sinh."""
    raw = rows.family.raw_eta(rows.high, rows.size)
    information = rows.family.score_and_information(rows.high, raw, rows.size, auxiliary)[1]
    edge, scale = np.clip((raw - mean) / sd, -4, 4), np.clip(2 / sd / np.sqrt(information + 0.5), 0.02, 2)
    t = np.linspace(np.arcsinh((-CDF_RANGE - edge) / scale), np.arcsinh((CDF_RANGE - edge) / scale), CDF_NODES)
    z = edge + scale * np.sinh(t)
    weights = softmax(np.log(np.cosh(t)) - z**2 / 2, axis=0)
    return (weights * rows.family.cdf(rows.high, mean + sd * z, rows.size, auxiliary)).sum(axis=0)


def _simulated(outcomes: Stacked, auxiliary: Any, held_out: Blocks, seed: int, count: int) -> tuple[Array, ...]:
    """Return the mean, the variance, the PIT and the chance of a tie of each set's total."""
    shape, rng, totals = held_out.mean.shape, np.random.default_rng(seed), []
    values, vectors = np.linalg.eigh(np.nan_to_num(held_out.covariance))
    for part in np.array_split(np.arange(count), 1 + count // 65):
        noise = np.sqrt(np.maximum(values, 0))[..., None] * rng.standard_normal((*shape, len(part)))
        eta = (np.nan_to_num(held_out.mean)[..., None] + vectors @ noise).reshape(-1, len(part)).T
        totals += list(outcomes.draw(rng, eta, auxiliary).reshape(-1, *shape).sum(axis=2))
    low, high = outcomes.ranges().reshape(2, *shape).sum(axis=2)
    below, up_to = np.mean(totals < low, axis=0), np.mean(totals <= high, axis=0)
    return np.mean(totals, axis=0), np.var(totals, axis=0, ddof=1), (below + up_to) / 2, up_to - below

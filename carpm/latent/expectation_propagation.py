"""Expectation propagation at one value of θ, with all the sites updated at once (Minka 2001; Cseke and Heskes 2011)."""

from typing import Any, NamedTuple

import numpy as np

from carpm.base import Array, checkpoint
from carpm.latent.gaussian import LatentGaussian, LatentSystem, Sites
from carpm.latent.likelihoods import Likelihood, expansion
from carpm.latent.tilted import Marginals, Tilted, tilted_moments
from carpm.linalg.factor import NotPositiveDefinite

TOLERANCE = 2e-3  # of the squared distance, in standard deviations, that one more sweep would move the posterior
ROUGH_FROM, ROUGH_SHARE = 25.0, 0.02  # a fall in the log posterior, and the share of any further fall that is allowed
WARM_SWEEPS, COLD_SWEEPS, NEWTON_STEPS = 12, 80, 60
LARGEST_STEP = 2.0  # in η, or in its standard deviations if those are larger


class Problem(NamedTuple):
    """A model at one θ. It holds only arrays and likelihoods, so that it can go to another process."""

    system: LatentSystem
    rows: Likelihood
    coefficients: Array  # of the system's matrices
    loadings: Array
    offset: Array
    auxiliary: Any
    noises: Array  # by site

    def gaussian(self, sites: Sites) -> LatentGaussian:
        return LatentGaussian(self.system.at(self.loadings), self.coefficients, self.offset, sites)


class Start(NamedTuple):
    """The sites at some other θ, and the noises there."""

    sites: Sites
    noises: Array


class FixedPoint(NamedTuple):
    gaussian: LatentGaussian
    tilted: Tilted
    next_sites: Sites
    next_mean: tuple[Array, Array]  # where those sites would put it, to first order
    distance: float  # squared, of that move
    summit: float = -np.inf  # the log likelihood at which this θ would be the highest known

    @property
    def has_settled(self) -> bool:
        """The less posterior mass a θ has, the rougher it may be, as the surrogate expects of it."""
        fall = self.fall()
        return self.distance < max(TOLERANCE * np.exp(np.clip(fall, 0, 10) / 2.5), ROUGH_SHARE * (fall - ROUGH_FROM))

    def fall(self) -> float:
        return self.summit - self.log_likelihood() if self.summit > -np.inf else 0.0

    def log_likelihood(self) -> float:
        """Return log p(y | θ), less half the blocks' log|Q| and the `correction`."""
        return self.gaussian.log_volume + float(self.tilted.log_total.sum())

    def correction(self) -> float:
        """Return what pairs of rows add to the log likelihood."""
        if (pairs := self.gaussian.system.pairs) is None:
            return 0.0
        given = self._unit_draws(), self.tilted.skewness, self.tilted.excess_kurtosis
        sums = [grouping.pair_sums(*given).sum(axis=1) for grouping in pairs.groupings]
        third, fourth = sum(sums, pairs.neighbourhoods.pair_sums(*given) if pairs.neighbourhoods else np.zeros(2))
        return float(third / 12 + fourth / 48)

    def largest_skewness(self) -> float:
        """Return it among the rows, the groups of rows that share an effect, and the coefficients.

        The skewness of a linear function is near Σ r³γ, over its correlations with η.
        """
        gaussian, skewness, pairs = self.gaussian, self.tilted.skewness, self.gaussian.system.pairs
        root = gaussian.system.to_beta @ gaussian.root
        covariances = gaussian.residual_basis @ gaussian.root @ (root.T / np.linalg.norm(root, axis=1))
        parts = [skewness, skewness / gaussian.variance**1.5 @ (covariances * covariances * covariances)]
        if pairs and pairs.groupings:
            given = self._unit_draws(), skewness, self.tilted.excess_kurtosis
            parts += [np.sqrt(np.abs(grouping.pair_sums(*given)[0])) for grouping in pairs.groupings]
        return float(np.abs(np.concatenate(parts)).max())

    def _unit_draws(self) -> Array:
        """Return deviations of each row's η, of unit length. They take the same random numbers at every θ."""
        draws = self.gaussian.predictor(*self.gaussian.deviations(self.gaussian.system.common_noise.copy()))
        draws /= np.sqrt(np.einsum("ij,ij->i", draws, draws))[:, None] + 1e-150
        return draws

    def next_eta(self) -> Array:
        return self.gaussian.predictor(*self.next_mean) + self.gaussian.offset

    def cavity_share(self) -> Array:
        """Return the share of each row's posterior precision that comes from the prior and the other rows."""
        return 1 - self.gaussian.sites.precision * self.gaussian.variance

    def leave_one_out(self) -> Array:
        """Return log p(y_i | y_−i, θ), which is the likelihood averaged over the cavity."""
        gaussian, share = self.gaussian, self.cavity_share()
        squared_score = gaussian.sites.score(gaussian.eta) ** 2
        return self.tilted.log_total + (np.log(share) - squared_score * gaussian.variance / share) / 2


def fixed_point(problem: Problem, start: Start | None, summit: float = -np.inf) -> FixedPoint | None:
    """Return it, or the nearest to it that was reached; or None if there was no valid posterior at all."""
    point = None
    with np.errstate(all="ignore"):
        if start is not None and not problem.rows.is_gaussian:
            growth = noise_growth(start.sites.precision, start.noises, problem.noises)
            point = iterated(problem, Sites(*(part / growth for part in start.sites)), WARM_SWEEPS, summit)
        if point is None or not point.has_settled:
            point = iterated(problem, _laplace_sites(problem), COLD_SWEEPS, summit) or point
    return point


def noise_growth(precision: Array, before: Array, now: Array) -> Array:
    """Return the factor by which a site's variance grows as its noise changes."""
    other = np.maximum(1 / (precision + 1e-100) - before, 0) + 1e-300
    return (other + now) / (other + before)


def _laplace_sites(problem: Problem) -> Sites:
    """Return the likelihood's expansion at the posterior's mode, which Newton's method finds with a line search."""
    rows, auxiliary, system = problem.rows, problem.auxiliary, problem.system
    sites, x = rows.first_sites(problem.offset, auxiliary), (np.zeros(system.size), np.zeros(system.basis.shape[1]))
    height = rows.log_density(problem.offset, auxiliary).sum()
    for count in range(0 if rows.is_gaussian else NEWTON_STEPS):
        checkpoint()
        try:
            gaussian = problem.gaussian(sites)
        except NotPositiveDefinite:
            break
        gain = 0.0
        for size in 0.5 ** np.arange(40):
            z, gamma = (old + size * (new - old) for old, new in zip(x, gaussian.mean))
            eta = gaussian.predictor(z, gamma) + problem.offset
            reached = rows.log_density(eta, auxiliary).sum() - gaussian.quadratic(z, gamma) / 2
            if reached > height or (np.isfinite(reached) and not np.isfinite(height)):
                x, gain, height = (z, gamma), reached - height, reached
                break
        sites = expansion(rows, gaussian.predictor(*x) + problem.offset, auxiliary)
        if count and gain < 0.1:
            break
    return sites


def iterated(problem: Problem, sites: Sites, sweeps: int, summit: float = -np.inf) -> FixedPoint | None:
    best, last_distance, damping = None, np.inf, 1.0
    for _ in range(sweeps):
        checkpoint()
        try:
            point = _sweep(problem, sites)._replace(summit=summit)
        except NotPositiveDefinite:
            break
        if not np.isfinite(point.distance + point.gaussian.log_volume + point.tilted.log_total.sum()):
            break
        if point.has_settled:
            return point
        best = point if best is None or point.distance < best.distance else best
        # Sites that all move at once can overshoot together.
        damping = max(damping / 2, 0.1) if point.distance > 0.8 * last_distance else min(1.3 * damping, 1.0)
        move = np.abs((point.next_eta() - point.gaussian.eta) / np.sqrt(1 + point.gaussian.variance)).max()
        step, last_distance = min(damping, LARGEST_STEP / move), point.distance
        sites = Sites(*(old + step * (new - old) for old, new in zip(sites, point.next_sites)))
    return best


def matched_sites(tilted: Tilted, marginals: Marginals) -> tuple[Sites, Array, Array]:
    """Those that give each marginal its tilted moments; with what they add to its precision, and to its score."""
    sites, variance = marginals.sites, marginals.variance
    # A likelihood that is not log-concave may ask for a negative precision. Then only the mean is matched.
    added = np.maximum((1 / np.maximum(tilted.variance, 0.05) - 1) / variance, -(1 - 1e-6) * sites.precision)
    scores = tilted.mean / np.sqrt(variance) * (1 + added * variance)
    return Sites(sites.precision + added, sites.information + scores + added * marginals.eta), added, scores


def _sweep(problem: Problem, sites: Sites) -> FixedPoint:
    gaussian, rows = problem.gaussian(sites), problem.rows
    if rows.is_gaussian:  # the sites are the likelihood itself
        zeros = np.zeros_like(gaussian.eta)
        tilted = Tilted(rows.log_density(gaussian.eta, problem.auxiliary), zeros, zeros + 1, zeros, zeros)
        return FixedPoint(gaussian, tilted, sites, gaussian.mean, 0.0)
    tilted, variance = tilted_moments(rows, problem.auxiliary, gaussian), gaussian.variance
    next_sites, added, scores = matched_sites(tilted, gaussian)
    z, gamma = (part[:, 0] for part in gaussian.response(scores[:, None]))
    distance = scores @ gaussian.predictor(z, gamma) + np.square(added * variance).sum() / 2
    return FixedPoint(gaussian, tilted, next_sites, (gaussian.mean[0] + z, gaussian.mean[1] + gamma), distance)

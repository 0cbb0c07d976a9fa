"""Expectation propagation at one value of θ, with all the sites updated at once (Minka 2001; Cseke and Heskes 2011)."""

from typing import NamedTuple

import numpy as np

from carpm.base import Array, checkpoint
from carpm.latent.gaussian import LatentGaussian, LatentSystem, Sites
from carpm.latent.observations import Observations
from carpm.latent.tilted import Marginals, Tilted, tilted_moments
from carpm.linalg.factor import NotPositiveDefinite

TOLERANCE = 2e-3  # of the squared distance, in standard deviations, that one more sweep would move the posterior
WARM_SWEEPS, COLD_SWEEPS, NEWTON_STEPS = 12, 80, 60
LARGEST_STEP = 2.0  # in η, or in its standard deviations if those are larger


class Start(NamedTuple):
    """A solution at some other θ. With no sites, only a guess of η."""

    eta: Array
    auxiliary: float
    sites: Sites | None = None


class Problem(NamedTuple):
    system: LatentSystem
    rows: Observations
    coefficients: Array
    auxiliary: float
    start: Start


class Approximation(NamedTuple):
    gaussian: LatentGaussian
    tilted: Tilted
    next_sites: Sites
    next_mean: tuple[Array, Array]  # where those sites would put it, to first order
    distance: float  # squared, of that move

    @property
    def has_settled(self) -> bool:
        return self.distance < TOLERANCE

    def log_likelihood(self) -> float:
        """log p(y | θ), less half the terms' log|Q|.

        The sites match each row alone. Pairs of rows that share an effect add the products of their third and fourth
        cumulants (Opper, Paquet and Winther 2013), which over a map of sparse strata come to whole units.
        """
        third, fourth = self.shared_cumulants().sum(axis=1)
        return self.gaussian.log_volume() + float(self.tilted.log_total.sum() + third / 12 + fourth / 48)

    def shared_cumulants(self) -> Array:
        """For the third and the fourth, and each group of rows: Σ κ_i κ_j r_ij^order, over its rows i ≠ j.

        With one effect the groups are its cells, where the correlations are exact. With more they come from draws,
        which take the same random numbers at every θ.
        """
        gaussian, cells, groupings = self.gaussian, self.gaussian.system.cells, self.gaussian.system.groupings
        if groupings:
            draws = gaussian.predictor(*gaussian.deviations(gaussian.system.common_noise.copy()))
            draws /= np.sqrt(np.einsum("ij,ij->i", draws, draws))[:, None] + 1e-150
            cumulants = self.tilted.skewness, self.tilted.excess_kurtosis
            return np.hstack([grouping.pair_sums(draws, *cumulants) for grouping in groupings])
        if cells.max() + 1 == len(cells):
            return np.zeros((2, 1))
        r = self.gaussian.cell_correlations()
        parts = self.tilted.skewness * r**3, self.tilted.excess_kurtosis * r**4
        return np.array([np.bincount(cells, part) ** 2 - np.bincount(cells, part**2) for part in parts])

    def next_eta(self) -> Array:
        return self.gaussian.predictor(*self.next_mean) + self.gaussian.system.offset

    def cavity_share(self) -> Array:
        """The share of each row's posterior precision that comes from the prior and the other rows."""
        return 1 - self.gaussian.sites.precision * self.gaussian.variance

    def leave_one_out(self) -> Array:
        """log p(y_i | y_−i, θ): the likelihood averaged over the cavity."""
        gaussian, share = self.gaussian, self.cavity_share()
        squared_score = gaussian.sites.score(gaussian.eta) ** 2
        return self.tilted.log_total + (np.log(share) - squared_score * gaussian.variance / share) / 2


def approximate(problem: Problem) -> Approximation | None:
    """The fixed point, or the nearest to it that was reached; None if there was no valid posterior at all."""
    found = None
    with np.errstate(all="ignore"):
        if problem.start.sites is not None and problem.rows.family.counts:
            found = iterated(problem, _carried_over(problem, problem.start.sites), WARM_SWEEPS)
        if found is None or not found.has_settled:
            found = iterated(problem, _laplace_sites(problem), COLD_SWEEPS) or found
    return found


def site_evidence(problem: Problem) -> float:
    """log ∫ prior × Π site(η)/site(the start's η), less half the terms' log|Q|."""
    centre, _, sites = problem.start
    assert sites is not None
    with np.errstate(all="ignore"):
        try:
            gaussian = LatentGaussian(problem.system, problem.coefficients, sites)
        except NotPositiveDefinite:
            return -np.inf
        return gaussian.log_volume() + float((gaussian.eta - centre) @ sites.score((gaussian.eta + centre) / 2))


def _carried_over(problem: Problem, sites: Sites) -> Sites:
    """The family's own parameter scales a row's score and information alike."""
    rows, start = problem.rows, problem.start
    if start.auxiliary == problem.auxiliary:
        return sites
    before, now = (rows.score_and_information(start.eta, a)[1] + 1e-12 for a in (start.auxiliary, problem.auxiliary))
    return Sites(sites.precision * now / before, sites.information * now / before)


def _laplace_sites(problem: Problem) -> Sites:
    """The likelihood's expansion at the posterior's mode, found by Fisher scoring."""
    eta = problem.start.eta
    for _ in range(NEWTON_STEPS):
        checkpoint()
        score, weight = problem.rows.score_and_information(eta, problem.auxiliary)
        sites = Sites(weight, score + weight * eta)
        if not problem.rows.family.counts:
            break
        try:
            step = LatentGaussian(problem.system, problem.coefficients, sites).eta - eta
        except NotPositiveDefinite:
            break
        if not np.abs(step).max() > 0.02:
            break
        eta = eta + step * min(1, LARGEST_STEP / np.abs(step).max())
    return sites


def iterated(problem: Problem, sites: Sites, sweeps: int) -> Approximation | None:
    best, last_distance, damping = None, np.inf, 1.0
    for _ in range(sweeps):
        checkpoint()
        try:
            found = _sweep(problem, sites)
        except NotPositiveDefinite:
            break
        if not np.isfinite(found.distance + found.gaussian.log_volume() + found.tilted.log_total.sum()):
            break
        if found.has_settled:
            return found
        best = found if best is None or found.distance < best.distance else best
        # Sites that all move at once can overshoot together.
        damping = max(damping / 2, 0.1) if found.distance > 0.8 * last_distance else min(1.3 * damping, 1.0)
        move = np.abs((found.next_eta() - found.gaussian.eta) / np.sqrt(1 + found.gaussian.variance)).max()
        step, last_distance = min(damping, LARGEST_STEP / move), found.distance
        sites = Sites(*(old + step * (new - old) for old, new in zip(sites, found.next_sites)))
    return best


def matched_sites(tilted: Tilted, marginals: Marginals) -> tuple[Sites, Array, Array]:
    """Those that give each marginal its tilted moments; with what they add to its precision, and to its score."""
    sites, variance = marginals.sites, marginals.variance
    # A likelihood that is not log-concave may ask for a negative precision. Then only the mean is matched.
    added = np.maximum((1 / np.maximum(tilted.variance, 0.05) - 1) / variance, -(1 - 1e-6) * sites.precision)
    scores = tilted.mean / np.sqrt(variance) * (1 + added * variance)
    return Sites(sites.precision + added, sites.information + scores + added * marginals.eta), added, scores


def _sweep(problem: Problem, sites: Sites) -> Approximation:
    gaussian, rows = LatentGaussian(problem.system, problem.coefficients, sites), problem.rows
    if rows.is_gaussian:  # the sites are the likelihood itself
        zeros = np.zeros_like(gaussian.eta)
        tilted = Tilted(rows.log_density(gaussian.eta, problem.auxiliary), zeros, zeros + 1, zeros, zeros)
        return Approximation(gaussian, tilted, sites, gaussian.mean, 0.0)
    tilted, variance = tilted_moments(rows, problem.auxiliary, gaussian), gaussian.variance
    next_sites, added, scores = matched_sites(tilted, gaussian)
    z, gamma = (part[:, 0] for part in gaussian.response(scores[:, None]))
    distance = scores @ gaussian.predictor(z, gamma) + np.square(added * variance).sum() / 2
    return Approximation(gaussian, tilted, next_sites, (gaussian.mean[0] + z, gaussian.mean[1] + gamma), distance)

"""The posterior with β and σ² integrated out: exact draws and the evidence."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from carpm.base import Array, CarpmError, back_substitute
from carpm.linalg.interpolant import LIMIT
from carpm.linalg.quadrature import TabulatedDensity, likelihood_support
from carpm.prior_densities.density import PriorDensity
from carpm.regression.reduced import ReducedRegression, Statistics


class ParameterDraws(NamedTuple):
    """Draws, one to a row."""

    u: Array
    sigma: Array
    beta: Array


class ExactPosterior:
    """De Oliveira's equations 10 to 12, with a flat prior on β and the likelihood raised to `fraction`."""

    def __init__(self, regression: ReducedRegression, prior: PriorDensity, fraction: float = 1.0) -> None:
        self.regression, self.prior, self.fraction = regression, prior, fraction
        self.degrees_of_freedom = regression.n * fraction - regression.p
        self.shape = self.degrees_of_freedom / 2 + prior.shape  # of σ²'s inverse gamma

    def check_proper(self) -> None:
        """The independence Jeffreys prior is flat in u at both ends, so the likelihood must vanish there."""
        if self.prior.name != "independence_jeffreys":
            return
        for side, bound in zip((-1, 1), ("lower", "upper")):
            logdet, log_gram, _ = self.regression.statistics(side * np.array([LIMIT - 2, LIMIT]), exact=True)
            if np.diff(logdet - log_gram)[0] > -1:  # each direction left free by X gives −2
                raise CarpmError(
                    f"prior='independence_jeffreys' gives an improper posterior here: the eigenvector at rho's "
                    f"{bound} bound is a combination of the covariates, as it is for the weighted kind with an "
                    "intercept. Use prior='modified_jeffreys'."
                )

    def statistics(self, u: Array, exact: bool) -> Statistics:
        return self.regression.statistics(u, exact)

    def log_likelihood(self, u: Array, exact: bool = False) -> Array:
        """The likelihood integrated over β and σ², with all its constants."""
        regression, prior, b = self.regression, self.prior, self.fraction
        logdet, log_gram, log_rss = self.statistics(u, exact)
        log_rate = log_rss + np.log(b / 2) + 2 * np.log(regression.y_scale)
        constant = gammaln(self.shape) - self.degrees_of_freedom / 2 * np.log(2 * np.pi) - regression.p / 2 * np.log(b)
        if prior.conjugate:
            prior_rate = np.log(prior.rate(prior.link.backward(u)))
            log_rate = np.logaddexp(log_rate, prior_rate)
            constant = constant + prior.shape * prior_rate - gammaln(prior.shape)
        return (b * logdet - log_gram) / 2 - self.shape * log_rate + regression.log_volume + constant

    def log_density(self, u: Array) -> Array:
        return self.log_likelihood(u) + self.prior.log_density(u)

    @cached_property
    def density(self) -> TabulatedDensity:
        regression = self.regression
        span = likelihood_support(self.log_likelihood, regression.structure.n)
        density = TabulatedDensity(self.log_density, *span)
        for side in (-1, 1):
            interpolants = regression.log_statistics, regression.structure.logdet
            if density.mass_beyond(side) > 1e-4 and not all(
                interpolant.is_settled(side) for interpolant in interpolants
            ):
                raise CarpmError(
                    f"The posterior of {regression.structure.link.name} lies closer to a bound than floating "
                    "point can follow. Add an intercept or a trend to the formula."
                )
        return density

    def log_evidence(self) -> float:
        """log ∫ likelihood × prior, with the prior on u normalised if it can be."""
        return self.density.log_total - self.prior.log_normalizer()

    def draw(self, count: int, rng: np.random.Generator) -> ParameterDraws:
        """u by inverting its CDF, then σ² from its inverse gamma, then β from its normal."""
        regression, max_u = self.regression, self.regression.structure.link.max_u
        u = np.clip(self.density.quantile(rng.random(count)), -max_u, max_u)
        gamma_draws, noise = rng.standard_gamma(self.shape, count), rng.standard_normal((count, regression.p))
        sigma, gamma = np.empty(count), np.empty_like(noise)
        block = max(1, 2**22 // (regression.p + 1) ** 2)
        for rows in (slice(start, start + block) for start in range(0, count, block)):
            factors = regression.cholesky_factors(u[rows])
            prior_rate = self.prior.rate(self.prior.link.backward(u[rows]))
            rate = factors[:, -1, -1] ** 2 / 2 + prior_rate / regression.y_scale**2
            sigma[rows] = np.sqrt(rate / gamma_draws[rows])
            gamma[rows] = back_substitute(factors[:, :-1, :-1], factors[:, :-1, -1] + sigma[rows, None] * noise[rows])
        return ParameterDraws(u, sigma * regression.y_scale, regression.beta(gamma))


class WithShrunkLags(ExactPosterior):
    """For the evidence of a regression whose lagged covariates have Zellner's prior, with g = n.

    The share 1/(1 + g) of the squares that they explain stays in the sum, and each costs a factor of (1 + g)^−½.
    """

    def __init__(self, whole: ExactPosterior, is_lag: Array) -> None:
        self.whole = own = whole.regression
        super().__init__(ReducedRegression(own.structure, own.X[:, ~is_lag], own.y), whole.prior)

    def statistics(self, u: Array, exact: bool) -> Statistics:
        plain, whole, g = self.regression, self.whole, self.regression.n
        logdet, log_gram, log_rss = plain.statistics(u, exact)
        with_lags = whole.statistics(u, exact).log_rss + 2 * np.log(whole.y_scale / plain.y_scale)
        log_rss = np.logaddexp(log_rss, with_lags + np.log(g)) - np.log1p(g)
        return Statistics(logdet, log_gram + (whole.p - plain.p) * np.log1p(g), log_rss)

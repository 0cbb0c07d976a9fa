"""Formulas for the commonest likelihoods, which are several times faster than `pm.logp` through the interpreter."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import betainc, betaln, expit, gammaln, pdtr

from carpm.base import Array


class Family(ABC):
    """`eta` is the linear predictor, `size` the exposure or the trials, and `auxiliary` the family's own parameter."""

    counts = True
    link: str
    # From the auxiliary parameter to about the variance that it adds on the scale of η, if that is what it does.
    overdispersion: Callable[[Array], Array] | None = None

    @abstractmethod
    def inverse_link(self, eta: Array) -> Array:
        """The inverse link."""

    @abstractmethod
    def initial_eta(self, y: Array, size: Array) -> Array:
        """A rough η from the data."""

    @abstractmethod
    def log_density(self, y: Array, eta: Array, size: Array, auxiliary: Any) -> Array: ...

    @abstractmethod
    def score_and_information(self, y: Array, eta: Array, size: Array, auxiliary: Any) -> tuple[Any, Any]:
        """Return the score and the information in η."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, eta: Array, size: Array, auxiliary: Any) -> Array: ...

    @abstractmethod
    def moments(self, eta: Array, size: Array, auxiliary: Any) -> tuple[Array, Array]:
        """The response's mean and variance."""

    def cdf(self, y: Array, eta: Array, size: Array, auxiliary: Any) -> Array:
        """For a family of counts."""
        raise NotImplementedError

    def raw_eta(self, y: Array, size: Array) -> Array:
        """The η of a row's own rate, with half a case added. For a family of counts."""
        return np.log((y + 0.5) / size)

    def unbounded(self, low: Array, high: Array, size: Array) -> tuple[Array, Array]:
        """Whether the chance of a count from `low` to `high` stays above zero as η rises, and as it falls."""
        return np.zeros(len(low), dtype=bool), (low == 0) & self.counts


class Poisson(Family):
    link = "log"

    def inverse_link(self, eta: Array) -> Array:
        return np.exp(eta)

    def initial_eta(self, y: Array, size: Array) -> Array:
        overall = (y.sum() + 0.5) / size.sum()
        return np.log((y + 1) / (size + 1 / overall))

    def log_density(self, y: Array, eta: Array, size: Array, auxiliary: Any) -> Array:
        return y * eta - size * np.exp(eta) + (y * np.log(size) - gammaln(y + 1))

    def score_and_information(self, y: Array, eta: Array, size: Array, auxiliary: Any) -> tuple[Any, Any]:
        mean = size * np.exp(eta)
        return y - mean, mean

    def draw(self, rng: np.random.Generator, eta: Array, size: Array, auxiliary: Any) -> Array:
        return rng.poisson(size * np.exp(eta))

    def moments(self, eta: Array, size: Array, auxiliary: Any) -> tuple[Array, Array]:
        mean = size * np.exp(eta)
        return mean, mean

    def cdf(self, y: Array, eta: Array, size: Array, auxiliary: Any) -> Array:
        return pdtr(y, size * np.exp(eta))


class NegativeBinomial(Poisson):
    overdispersion = np.reciprocal

    def log_density(self, y: Array, eta: Array, size: Array, auxiliary: Any) -> Array:
        # A difference of log-gammas would cancel at a huge α.
        constant = y * np.log(size / auxiliary) - betaln(auxiliary, y + 1) - np.log(y + auxiliary)
        return y * eta - (y + auxiliary) * np.log1p(size * np.exp(eta) / auxiliary) + constant

    def score_and_information(self, y: Array, eta: Array, size: Array, auxiliary: Any) -> tuple[Any, Any]:
        mean = size * np.exp(eta)
        share = auxiliary / (auxiliary + mean)
        return share * (y - mean), share * mean

    def draw(self, rng: np.random.Generator, eta: Array, size: Array, auxiliary: Any) -> Array:
        return rng.poisson(rng.gamma(auxiliary, size * np.exp(eta) / auxiliary))

    def moments(self, eta: Array, size: Array, auxiliary: Any) -> tuple[Array, Array]:
        mean = size * np.exp(eta)
        return mean, mean + mean**2 / auxiliary

    def cdf(self, y: Array, eta: Array, size: Array, auxiliary: Any) -> Array:
        return 1 - betainc(y + 1, auxiliary, expit(eta + np.log(size / auxiliary)))


class ZeroInflatedPoisson(Poisson):
    def log_density(self, y: Array, eta: Array, size: Array, auxiliary: Any) -> Array:
        poisson_part = np.log(auxiliary) + super().log_density(y, eta, size, auxiliary)
        return np.where(y == 0, np.logaddexp(poisson_part, np.log1p(-auxiliary)), poisson_part)

    def score_and_information(self, y: Array, eta: Array, size: Array, auxiliary: Any) -> tuple[Any, Any]:
        mean = size * np.exp(eta)
        zero_from_poisson = auxiliary * np.exp(-mean)
        # The chance that the row is from the Poisson part.
        poisson_part = zero_from_poisson / (zero_from_poisson + 1 - auxiliary) * (y == 0) + (y > 0)
        return poisson_part * (y - mean), poisson_part * mean

    def draw(self, rng: np.random.Generator, eta: Array, size: Array, auxiliary: Any) -> Array:
        return super().draw(rng, eta, size, auxiliary) * (rng.random(eta.shape) < auxiliary)

    def moments(self, eta: Array, size: Array, auxiliary: Any) -> tuple[Array, Array]:
        mean = size * np.exp(eta)
        return auxiliary * mean, auxiliary * mean * (1 + (1 - auxiliary) * mean)

    def cdf(self, y: Array, eta: Array, size: Array, auxiliary: Any) -> Array:
        return 1 - auxiliary + auxiliary * super().cdf(y, eta, size, auxiliary)

    def unbounded(self, low: Array, high: Array, size: Array) -> tuple[Array, Array]:
        return low == 0, low == 0


class Binomial(Family):
    link = "logit"

    def inverse_link(self, eta: Array) -> Array:
        return expit(eta)

    def initial_eta(self, y: Array, size: Array) -> Array:
        overall = (y.sum() + 0.5) / (size.sum() + 1)
        return np.log((y + overall) / (size - y + 1 - overall))

    def raw_eta(self, y: Array, size: Array) -> Array:
        return np.log((y + 0.5) / (size - y + 0.5))

    def log_density(self, y: Array, eta: Array, size: Array, auxiliary: Any) -> Array:
        softplus = np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))  # several times quicker than np.logaddexp
        return y * eta - size * softplus + (gammaln(size + 1) - gammaln(y + 1) - gammaln(size - y + 1))

    def score_and_information(self, y: Array, eta: Array, size: Array, auxiliary: Any) -> tuple[Any, Any]:
        return y - size * expit(eta), size * expit(eta) * expit(-eta)

    def draw(self, rng: np.random.Generator, eta: Array, size: Array, auxiliary: Any) -> Array:
        return rng.binomial(size.astype("int64"), expit(eta))

    def moments(self, eta: Array, size: Array, auxiliary: Any) -> tuple[Array, Array]:
        mean = size * expit(eta)
        return mean, mean * expit(-eta)

    def cdf(self, y: Array, eta: Array, size: Array, auxiliary: Any) -> Array:
        return np.where(y < size, betainc(np.maximum(size - y, 1), y + 1, expit(-eta)), 1.0)

    def unbounded(self, low: Array, high: Array, size: Array) -> tuple[Array, Array]:
        return high == size, low == 0


class Gaussian(Family):
    counts = False
    link = "identity"
    overdispersion: Callable[[Array], Array] | None = np.square

    def inverse_link(self, eta: Array) -> Array:
        return eta

    def initial_eta(self, y: Array, size: Array) -> Array:
        return y

    def log_density(self, y: Array, eta: Array, size: Array, auxiliary: Any) -> Array:
        return -(((y - eta) / auxiliary) ** 2) / 2 - np.log(auxiliary * np.sqrt(2 * np.pi))

    def score_and_information(self, y: Array, eta: Array, size: Array, auxiliary: Any) -> tuple[Any, Any]:
        return auxiliary**-2 * (y - eta), auxiliary**-2 * np.ones_like(eta)

    def draw(self, rng: np.random.Generator, eta: Array, size: Array, auxiliary: Any) -> Array:
        return rng.normal(eta, auxiliary)

    def moments(self, eta: Array, size: Array, auxiliary: Any) -> tuple[Array, Array]:
        return eta, auxiliary**2 * np.ones_like(eta)


class KnownErrors(Gaussian):
    """Each row's size is its standard error, as in Fay and Herriot's model."""

    overdispersion = None

    def log_density(self, y: Array, eta: Array, size: Array, auxiliary: Any) -> Array:
        return super().log_density(y, eta, size, size)

    def score_and_information(self, y: Array, eta: Array, size: Array, auxiliary: Any) -> tuple[Any, Any]:
        return super().score_and_information(y, eta, size, size)

    def draw(self, rng: np.random.Generator, eta: Array, size: Array, auxiliary: Any) -> Array:
        return super().draw(rng, eta, size, size)

    def moments(self, eta: Array, size: Array, auxiliary: Any) -> tuple[Array, Array]:
        return super().moments(eta, size, size)

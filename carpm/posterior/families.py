"""The response distributions of a generalised linear mixed model, on arrays."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.random import Generator
from scipy.special import expit, gammaln, logsumexp

from carpm.base.types import Array


class Family(ABC):
    """`eta` is the linear predictor, `size` the exposure or the trials, and `extra` the family's own parameter."""

    size: str | None = None  # the argument that gives it
    extra: str | None = None
    counts = True

    @abstractmethod
    def rate(self, eta: Array) -> Array:
        """The inverse link."""

    @abstractmethod
    def start(self, y: Array, size: Array) -> Array:
        """A rough η from the data."""

    @abstractmethod
    def log_density(self, y: Array, eta: Array, size: Array, extra: Any) -> Array: ...

    @abstractmethod
    def working(self, y: Array, eta: Array, size: Array, extra: Any) -> tuple[Any, Any]:
        """The score and the information in η. `extra` may be a tensor."""

    @abstractmethod
    def draw(self, rng: Generator, eta: Array, size: Array, extra: Any) -> Array: ...

    def typical_extra(self, y: Array) -> float:
        return 1.0

    def mean_rate(self, eta: Array, weights: Array, shifts: Array) -> Array:
        """Σ_r weights_r · rate(eta_r + shift), for each draw and each of its shifts. For a family of counts.

        Its logarithm is analytic within π of the real line, so a few Chebyshev nodes serve every shift.
        """
        middle = shifts.mean(axis=1, keepdims=True)
        reach = np.abs(shifts - middle).max() + 1e-9
        nodes = chebyshev.chebpts1(10 + int(6 * reach))
        logs = np.log([self.rate(eta + middle + reach * node) @ weights for node in nodes])
        series = chebyshev.chebfit(nodes, logs, len(nodes) - 1)
        return np.exp(chebyshev.chebval((shifts - middle).T / reach, series, tensor=False).T)

    def unbounded(self, low: Array, high: Array, size: Array) -> tuple[Array, Array]:
        """Whether the chance of a count from `low` to `high` stays above zero as η rises, and as it falls."""
        return np.zeros(len(low), dtype=bool), (low == 0) & self.counts


class Poisson(Family):
    size = "exposure"

    def rate(self, eta: Array) -> Array:
        return np.exp(eta)

    def mean_rate(self, eta: Array, weights: Array, shifts: Array) -> Array:
        return np.exp(logsumexp(eta, axis=1, b=weights, keepdims=True) + shifts)

    def start(self, y: Array, size: Array) -> Array:
        overall = (y.sum() + 0.5) / size.sum()
        return np.log((y + 1) / (size + 1 / overall))

    def log_density(self, y: Array, eta: Array, size: Array, extra: Any) -> Array:
        return y * eta - size * np.exp(eta) + (y * np.log(size) - gammaln(y + 1))

    def working(self, y: Array, eta: Array, size: Array, extra: Any) -> tuple[Any, Any]:
        mean = size * np.exp(eta)
        return y - mean, mean

    def draw(self, rng: Generator, eta: Array, size: Array, extra: Any) -> Array:
        return rng.poisson(size * np.exp(eta))


class NegativeBinomial(Poisson):
    extra = "alpha"

    def log_density(self, y: Array, eta: Array, size: Array, extra: Any) -> Array:
        constant = gammaln(y + extra) - gammaln(extra) - gammaln(y + 1) + y * np.log(size / extra)
        return y * eta - (y + extra) * np.log1p(size * np.exp(eta) / extra) + constant

    def working(self, y: Array, eta: Array, size: Array, extra: Any) -> tuple[Any, Any]:
        mean = size * np.exp(eta)
        share = extra / (extra + mean)
        return share * (y - mean), share * mean

    def draw(self, rng: Generator, eta: Array, size: Array, extra: Any) -> Array:
        return rng.poisson(rng.gamma(extra, size * np.exp(eta) / extra))

    def typical_extra(self, y: Array) -> float:
        return 20.0


class ZeroInflatedPoisson(Poisson):
    extra = "psi"

    def log_density(self, y: Array, eta: Array, size: Array, extra: Any) -> Array:
        counted = np.log(extra) + super().log_density(y, eta, size, extra)
        return np.where(y == 0, np.logaddexp(counted, np.log1p(-extra)), counted)

    def working(self, y: Array, eta: Array, size: Array, extra: Any) -> tuple[Any, Any]:
        mean = size * np.exp(eta)
        chance = extra * np.exp(-mean)
        counted = (chance / (chance + 1 - extra)) * (y == 0) + (y > 0)  # P(the row is from the Poisson part)
        return counted * (y - mean), counted * mean

    def draw(self, rng: Generator, eta: Array, size: Array, extra: Any) -> Array:
        return super().draw(rng, eta, size, extra) * (rng.random(eta.shape) < extra)

    def typical_extra(self, y: Array) -> float:
        return float(np.clip(1 - np.mean(y == 0) / 2, 0.5, 0.95))

    def unbounded(self, low: Array, high: Array, size: Array) -> tuple[Array, Array]:
        return low == 0, low == 0


class Binomial(Family):
    size: str | None = "trials"

    def rate(self, eta: Array) -> Array:
        return expit(eta)

    def start(self, y: Array, size: Array) -> Array:
        overall = (y.sum() + 0.5) / (size.sum() + 1)
        return np.log((y + overall) / (size - y + 1 - overall))

    def log_density(self, y: Array, eta: Array, size: Array, extra: Any) -> Array:
        return y * eta - size * np.logaddexp(0, eta) + (gammaln(size + 1) - gammaln(y + 1) - gammaln(size - y + 1))

    def working(self, y: Array, eta: Array, size: Array, extra: Any) -> tuple[Any, Any]:
        return y - size * expit(eta), size * expit(eta) * expit(-eta)

    def draw(self, rng: Generator, eta: Array, size: Array, extra: Any) -> Array:
        return rng.binomial(size.astype("int64"), expit(eta))

    def unbounded(self, low: Array, high: Array, size: Array) -> tuple[Array, Array]:
        return high == size, low == 0


class Bernoulli(Binomial):
    size = None


class Gaussian(Family):
    extra = "noise"
    counts = False

    def rate(self, eta: Array) -> Array:
        return eta

    def start(self, y: Array, size: Array) -> Array:
        return y

    def log_density(self, y: Array, eta: Array, size: Array, extra: Any) -> Array:
        return -(((y - eta) / extra) ** 2) / 2 - np.log(extra * np.sqrt(2 * np.pi))

    def working(self, y: Array, eta: Array, size: Array, extra: Any) -> tuple[Any, Any]:
        return extra**-2 * (y - eta), extra**-2 * np.ones_like(eta)

    def draw(self, rng: Generator, eta: Array, size: Array, extra: Any) -> Array:
        return rng.normal(eta, extra)

    def typical_extra(self, y: Array) -> float:
        return float(np.std(y))


FAMILIES: dict[str, Family] = {
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "binomial": Binomial(),
    "bernoulli": Bernoulli(),
    "zero_inflated_poisson": ZeroInflatedPoisson(),
    "gaussian": Gaussian(),
}

"""Priors on the dependence parameter and σ, as densities in u."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betaln

from carpm.base import Array
from carpm.linalg.interpolant import Interpolant
from carpm.linalg.links import Link
from carpm.linalg.quadrature import TabulatedDensity

Term = tuple[float, Callable[[Array], Array]]


class PriorDensity:
    """π(β, σ², u) = π(u) (σ²)^−(1 + shape), with log π(u) a weighted sum of terms.

    Each term tends to a straight line whose slope is a multiple of ½, so that an `Interpolant` can hold it.
    """

    shape = 0.0
    conjugate = False  # σ² has a proper inverse gamma prior, of rate `rate(τ)`

    def __init__(self, name: str, link: Link, terms: Sequence[Term], proper: bool, shape: float = 0.0) -> None:
        self.name, self.link, self.proper, self.shape = name, link, proper, shape
        self.weights = np.array([weight for weight, _ in terms])
        self._functions = [function for _, function in terms]
        self.interpolant = Interpolant(self._terms, 1e-8, derived=True)

    def log_density(self, u: Array) -> Array:
        """Up to a constant."""
        return self.interpolant(u) @ self.weights

    def rate(self, value: Any) -> Any:
        return 0.0

    @cached_property
    def density(self) -> TabulatedDensity:
        """The normalised form of a proper prior. It needs the whole interval, so it is made on demand."""
        return TabulatedDensity(self.log_density)

    def log_normalizer(self) -> float:
        return self.density.log_total if self.proper else 0.0

    def _terms(self, u: Array) -> Array:
        return np.column_stack([function(u) for function in self._functions])


class GammaPrecisions(PriorDensity):
    """Gamma(a₁, b₁) on 1/σ² and Gamma(a₂, b₂) on τ/σ²: equation 25 of Keefe et al. (2019)."""

    conjugate = True

    def __init__(self, name: str, link: Link, noise: tuple[float, float], field: tuple[float, float]) -> None:
        self.noise, self.field = noise, field
        shape = noise[0] + field[0]
        super().__init__(name, link, [(field[0], self._log_odds), (-shape, self._log_sum)], True, shape)

    def rate(self, value: Any) -> Any:
        return self.noise[1] + self.field[1] * value

    def log_normalizer(self) -> float:
        return float(betaln(self.noise[0], self.field[0]))

    def _log_odds(self, u: Array) -> Array:
        return np.log(self.field[1] / self.noise[1] * self.link.backward(u))

    def _log_sum(self, u: Array) -> Array:
        return np.logaddexp(0, self._log_odds(u))


def log_slope(u: Array) -> Array:
    """log dρ/du on an interval of unit length."""
    return -np.logaddexp(0, u) - np.logaddexp(0, -u)


def uniform(link: Link) -> PriorDensity:
    return PriorDensity("uniform", link, [(1.0, log_slope)], proper=True)

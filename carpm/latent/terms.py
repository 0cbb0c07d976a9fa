"""The description of a latent Gaussian model: its terms, its hyperparameters and the prior on β."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from carpm.base import Array, Sparse

# The hyperparameters by name: a number each, or arrays of one shape.
Theta = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Term:
    """A part of the linear predictor, design · scale(θ) · x, with x ~ N(0, Q⁺) and Q = Σ coefficients(θ)_k · M_k.

    An intrinsic Q has independent `constraints` Cx = 0, whose rows span its null space, and as many `pins`: values
    that, held at zero, leave no freedom in that space.
    """

    name: str  # of x
    design: Sparse
    scale: Callable[[Theta], Any]
    matrices: Sequence[Sparse]
    coefficients: Callable[[Theta], Sequence[float]]
    logdet: Callable[[Theta], float]  # of Q, without its zero eigenvalues
    constraints: Sparse
    pins: Array
    # Roughly how θ multiplies the variance of x. It only guides the interpolation over θ, and had better be too large.
    spread: Callable[[Theta], Any] = lambda _: 1.0
    block: str = ""  # the effect that it is a part of

    def variance(self, theta: Theta) -> Any:
        return self.scale(theta) ** 2 * self.spread(theta)


class NormalPrior(NamedTuple):
    mean: Array
    precision: Array


class Bounds(NamedTuple):
    """A hyperparameter's range. Numerical work is done on the line u: its logit, or if it has no top, its log."""

    lower: float
    upper: float

    def value(self, u: Array) -> Array:
        return self.lower + np.exp(u) if self.upper == np.inf else expit(-u) * self.lower + expit(u) * self.upper

    def u(self, value: float) -> float:
        above = value - self.lower
        return float(np.log(above) if self.upper == np.inf else logit(above / (self.upper - self.lower)))

    def log_slope(self, u: Array) -> Array:
        """log d value / du."""
        if self.upper == np.inf:
            return u
        return np.log(self.upper - self.lower) - np.abs(u) - 2 * np.log1p(np.exp(-np.abs(u)))


class HyperPrior(NamedTuple):
    bounds: Bounds
    log_density: Callable[[Array], Array]  # in u, up to a constant
    log_normalizer: Callable[[], float]  # it refuses an improper prior
    modes: Array  # in u, the highest first


class Hyperparameter(NamedTuple):
    name: str
    prior: HyperPrior
    guess: float | None  # of its value
    is_variance: bool  # it acts only through the terms' scales, or through the family's `overdispersion`
    block: str = ""  # the effect that it is of, or that the data confuse it with the most
    # For a dependence parameter: how it multiplies the variance of its block's smoothest part, beside the roughest.
    # Draws whose gains are close share a factorisation, so it must change wherever any variance does.
    gain: Callable[[Array], Array] | None = None

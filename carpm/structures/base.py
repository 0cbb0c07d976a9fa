"""What the posterior needs to know of a Gaussian model for the responses."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from carpm.base.bases import triangular
from carpm.base.types import Array
from carpm.linalg.curve import LIMIT, Curve
from carpm.linalg.links import Link, Unused


@dataclass(frozen=True)
class Columns:
    """Z = [X y] over the whole map. The residuals are Zw, with weights w = (−β, 1).

    In a lag model X drives the innovations and not the mean, so it sits in `shocks`.
    """

    levels: Array
    shocks: Array | None = None

    def __getitem__(self, index: Any) -> "Columns":
        return Columns(self.levels[index], None if self.shocks is None else self.shocks[index])


class Draws(NamedTuple):
    """Posterior draws in the coordinates of some `Columns`, one to a row."""

    u: Array
    sigma: Array
    weights: Array


class Structure(ABC):
    """A family of matrices Q(u), with σ² × the precision of the observed responses equal to Q.

    Arrays run over all `n` areas of the map unless they say otherwise.
    """

    n: int
    link: Link
    observed: Array  # mask
    logdet: Curve  # log|Q|, in one column
    linear_mean = True  # the mean is Xβ
    has_field = False  # `latent` gives "spatial"

    def columns(self, X: Array, y: Array) -> Columns:
        return Columns(np.column_stack([X, y]))

    @abstractmethod
    def root(self, columns: Columns) -> Callable[[Array], Array]:
        """The function from an array of u to the upper Cholesky factors of Z'QZ."""

    @abstractmethod
    def conditionals(self, u: float, columns: Columns) -> tuple[Array, Array]:
        """QZ and the diagonal of Q, at the observed areas."""

    @abstractmethod
    def simulate(self, u: float, mean: Array, sigma: Array, rng: Generator) -> Array:
        """Responses for each row of `mean` (that is, Xβ) and each σ."""

    def ends(self, columns: Columns) -> tuple[Array, Array]:
        """Z'QZ at, or next to, the two bounds."""
        lower, upper = self.root(columns)(np.array([-LIMIT, LIMIT]))
        return lower.T @ lower, upper.T @ upper

    def information(self, u: float) -> tuple[float, float] | None:
        """tr U and tr U² for U = Σ⁻¹ dΣ/du, where they can be had."""
        return None

    def mean_slope(self, u: float, mean: Array) -> Array:
        """How u moves the mean of the innovations, given Xβ."""
        return np.zeros(self.n)

    def covariances(self, u: float, i: Array, j: Array) -> Array:
        """The entries (i, j) of Q⁻¹ over the whole map, for areas that are the same or neighbours."""
        return (i == j) * 1.0

    def latent(self, draws: Draws, columns: Columns, rng: Generator, field: bool) -> dict[str, Array]:
        """Draws of what was integrated out: "missing" responses less their Zw, and the field if asked."""
        return {}


class Independent(Structure):
    """Q = I."""

    def __init__(self, observed: Array) -> None:
        self.n, self.observed, self.link = len(observed), observed, Unused()
        self.logdet = Curve(partial(_repeated, np.zeros(1)))

    def root(self, columns: Columns) -> Callable[[Array], Array]:
        return partial(_repeated, triangular(columns.levels[self.observed]))

    def conditionals(self, u: float, columns: Columns) -> tuple[Array, Array]:
        return columns.levels[self.observed], np.ones(self.observed.sum())

    def simulate(self, u: float, mean: Array, sigma: Array, rng: Generator) -> Array:
        return mean + sigma[:, None] * rng.standard_normal(mean.shape)

    def latent(self, draws: Draws, columns: Columns, rng: Generator, field: bool) -> dict[str, Array]:
        return {"missing": self.simulate(0, -draws.weights @ columns.levels[~self.observed].T, draws.sigma, rng)}


def _repeated(value: Array, u: Array) -> Array:
    return np.broadcast_to(value, (len(u), *value.shape))

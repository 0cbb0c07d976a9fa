"""What the posterior needs to know of a Gaussian model for the responses."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from carpm.base import Array, qr_r
from carpm.linalg.interpolant import LIMIT, Interpolant
from carpm.linalg.links import Link, NoLink


@dataclass(frozen=True)
class AugmentedDesign:
    """Z = [X y] over the whole map. The residuals are Zw, with weights w = (−β, 1).

    In a lag model X drives the innovations and not the mean, so it sits in `shocks`.
    """

    levels: Array
    shocks: Array | None = None

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.levels[index], None if self.shocks is None else self.shocks[index])


class ScaledDraws(NamedTuple):
    """Posterior draws in the coordinates of some `AugmentedDesign`, one to a row."""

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
    logdet: Interpolant  # log|Q|, in one column
    linear_mean = True  # the mean is Xβ
    has_field = False  # `conditional_draws` gives "spatial"

    @property
    def complete(self) -> "Structure":
        """The structure of the whole map, before any missing responses are integrated out."""
        return self

    def columns(self, X: Array, y: Array) -> AugmentedDesign:
        return AugmentedDesign(np.column_stack([X, y]))

    @abstractmethod
    def gram_cholesky(self, columns: AugmentedDesign) -> Callable[[Array], Array]:
        """The function from an array of u to the upper Cholesky factors of Z'QZ."""

    @abstractmethod
    def full_conditionals(self, u: float, columns: AugmentedDesign) -> tuple[Array, Array]:
        """QZ and the diagonal of Q, at the observed areas."""

    def precisions(self, u: float, i: Array, j: Array) -> Array:
        """The entries (i, j) of Q, for pairs of observed areas."""
        raise NotImplementedError

    @abstractmethod
    def simulate(self, u: float, mean: Array, sigma: Array, rng: np.random.Generator) -> Array:
        """Responses for each row of `mean` (that is, Xβ) and each σ."""

    def gram_at_bounds(self, columns: AugmentedDesign) -> tuple[Array, Array]:
        """Z'QZ at, or next to, the two bounds."""
        lower, upper = self.gram_cholesky(columns)(np.array([-LIMIT, LIMIT]))
        return lower.T @ lower, upper.T @ upper

    def information(self, u: float) -> tuple[float, float] | None:
        """tr U and tr U² for U = Σ⁻¹ dΣ/du, where they can be had."""
        return None

    def mean_slope(self, u: float, mean: Array) -> Array:
        """How u moves the mean of the innovations, given Xβ."""
        return np.zeros(self.n)

    @abstractmethod
    def covariances(self, u: float, i: Array, j: Array) -> Array:
        """The entries (i, j) of Q⁻¹ over the whole map, for areas that are the same or neighbours."""

    def field_moments(self, u: float, columns: AugmentedDesign) -> tuple[Array, Array]:
        """G and v, for a structure that `has_field`: given the rest, an area's value is N((Gw)_i, σ²v_i)."""
        raise NotImplementedError

    def conditional_draws(
        self, draws: ScaledDraws, columns: AugmentedDesign, rng: np.random.Generator, field: bool
    ) -> dict[str, Array]:
        """Draws of what was integrated out: "missing" responses less their Zw, and the field if asked."""
        return {}


class IndependentStructure(Structure):
    """Q = I."""

    def __init__(self, observed: Array) -> None:
        self.n, self.observed, self.link = len(observed), observed, NoLink()
        self.logdet = Interpolant(partial(_repeated, np.zeros(1)))

    def gram_cholesky(self, columns: AugmentedDesign) -> Callable[[Array], Array]:
        return partial(_repeated, qr_r(columns.levels[self.observed]))

    def full_conditionals(self, u: float, columns: AugmentedDesign) -> tuple[Array, Array]:
        return columns.levels[self.observed], np.ones(self.observed.sum())

    def simulate(self, u: float, mean: Array, sigma: Array, rng: np.random.Generator) -> Array:
        return mean + sigma[:, None] * rng.standard_normal(mean.shape)

    def covariances(self, u: float, i: Array, j: Array) -> Array:
        return (i == j) * 1.0

    precisions = covariances

    def conditional_draws(
        self, draws: ScaledDraws, columns: AugmentedDesign, rng: np.random.Generator, field: bool
    ) -> dict[str, Array]:
        return {"missing": self.simulate(0, -draws.weights @ columns.levels[~self.observed].T, draws.sigma, rng)}


def _repeated(value: Array, u: Array) -> Array:
    return np.broadcast_to(value, (len(u), *value.shape))


def entries_of(product: Callable[[Array], Array], n: int, i: Array, j: Array) -> Array:
    """Of a matrix that is known by its products with columns."""
    found, (columns, which) = np.empty(len(i)), np.unique(j, return_inverse=True)
    width = max(8, 2**22 // n)
    for start in range(0, len(columns), width):
        block = columns[start : start + width]
        here = np.flatnonzero((which >= start) & (which < start + width))
        found[here] = product(1.0 * (np.arange(n)[:, None] == block))[i[here], which[here] - start]
    return found


def conditional_log_density(score: Array, precision: Array) -> Array:
    """log p(y_i | y_−i) from P(y − μ) and the diagonal of the precision P (Bürkner, Gabry and Vehtari 2021)."""
    return (np.log(precision / (2 * np.pi)) - score**2 / precision) / 2

"""CAR, SAR and lag models of a fully observed map: Q is a polynomial in ρ."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from carpm.base.bases import gram_root, triangular
from carpm.base.errors import CarpmError, check_choice, listing
from carpm.base.types import Array, Sparse
from carpm.linalg.curve import Curve
from carpm.linalg.factor import Pencil, selected_inverse
from carpm.linalg.links import Interval, blend
from carpm.linalg.logdet import LogDeterminant, log_determinant
from carpm.neighbors import Neighbors
from carpm.neighbors.graph import KINDS, require_symmetric
from carpm.neighbors.spectrum import degrees
from carpm.structures.base import Columns, Structure


class Autoregression(Structure):
    """A structure built on I − ρS and a positive diagonal matrix G (`scale`)."""

    link: Interval
    power: int  # log|Q| = power · log|I − ρS| + offset

    def __init__(self, core: LogDeterminant, scale: Array) -> None:
        self.core, self.scale = core, scale
        self.n, self.link = core.n, core.link
        self.observed = np.ones(self.n, dtype=bool)
        self.logdet = Curve(self._logdet, self.power * core.curve.tolerance)

    def part(self, keep: Array) -> Self:
        """The same model on some whole components."""
        return type(self)(self.core.part(keep), self.scale[keep])

    @property
    @abstractmethod
    def offset(self) -> float: ...

    @property
    @abstractmethod
    def terms(self) -> list[Sparse]:
        """The matrices M_k of Q = Σ ρ^k M_k."""

    def coefficients(self, u: float) -> Array:
        return self.link.value(u) ** np.arange(self.power + 1)

    def covariances(self, u: float, i: Array, j: Array) -> Array:
        return selected_inverse(Pencil(self.terms).factor(self.coefficients(u)))[i, j]

    @cached_property
    def _diagonals(self) -> Array:
        return np.array([term.diagonal() for term in self.terms])

    def _logdet(self, u: Array) -> Array:
        return self.power * self.core.curve.exact(u) + self.offset


class Conditional(Autoregression):
    """Q = G^½ (I − ρS) G^½."""

    power = 1

    @property
    def offset(self) -> float:
        return float(np.log(self.scale).sum())

    @cached_property
    def terms(self) -> list[Sparse]:
        root = sp.diags_array(np.sqrt(self.scale))
        return [sp.diags_array(self.scale, format="csr"), sp.csr_array(-root @ self.core.matrix @ root)]

    def root(self, columns: Columns) -> Callable[[Array], Array]:
        Z = columns.levels
        own, coupled = (term @ Z for term in self.terms)
        # Blending the two ends keeps the digits that the expanded polynomial cancels.
        return partial(_blended_gram, np.array([Z.T @ (own + rho * coupled) for rho in self.link.bounds]))

    def conditionals(self, u: float, columns: Columns) -> tuple[Array, Array]:
        own, coupled = (term @ columns.levels for term in self.terms)
        return own + self.link.value(u) * coupled, self.scale

    def simulate(self, u: float, mean: Array, sigma: Array, rng: Generator) -> Array:
        unit = self.core.factor(u).colour(rng.standard_normal(mean.shape).T).T
        return mean + sigma[:, None] * unit / np.sqrt(self.scale)

    def solve(self, u: float, right: Array) -> Array:
        """Q⁻¹ times the columns of a matrix."""
        root = np.sqrt(self.scale)[:, None]
        return self.core.solve(u, right / root) / root

    def information(self, u: float) -> tuple[float, float]:
        first, second = self.core.traces(np.array(u))
        return float(first), float(second)


class Simultaneous(Autoregression):
    """Q = (I − ρB)'(I − ρB), with B = G^-½ S G^½."""

    power = 2
    offset = 0.0

    @cached_property
    def lag(self) -> Sparse:
        """B."""
        root = np.sqrt(self.scale)
        return sp.csr_array(sp.diags_array(1 / root) @ self.core.matrix @ sp.diags_array(root))

    @cached_property
    def terms(self) -> list[Sparse]:
        B = self.lag
        return [sp.eye_array(self.n, format="csr"), sp.csr_array(-B - B.T), sp.csr_array(B.T @ B)]

    def root(self, columns: Columns) -> Callable[[Array], Array]:
        ends = np.hstack([self._innovations(rho, columns) for rho in self.link.bounds])
        return partial(_blended_root, np.array(np.hsplit(triangular(ends), 2)))

    def conditionals(self, u: float, columns: Columns) -> tuple[Array, Array]:
        rho = self.link.value(u)
        innovations = self._innovations(rho, columns)
        return innovations - rho * (self.lag.T @ innovations), self.coefficients(u) @ self._diagonals

    def simulate(self, u: float, mean: Array, sigma: Array, rng: Generator) -> Array:
        return mean + sigma[:, None] * self.propagate(u, rng.standard_normal(mean.shape))

    def propagate(self, u: float, shocks: Array) -> Array:
        """(I − ρB)⁻¹ applied to each row."""
        root = np.sqrt(self.scale)
        return self.core.solve(u, (shocks * root).T).T / root

    def information(self, u: float) -> tuple[float, float]:
        first, second = self.core.traces(np.array(u))
        crossed = second if self.core.symmetric and np.ptp(self.scale) == 0 else self._crossed(u)
        return 2 * float(first), 2 * float(second + crossed)

    def _crossed(self, u: float) -> float:
        """tr(F'F) for F = B(I − ρB)⁻¹ dρ/du, as the slope of log|Q + tB'B| in t."""
        rho = self.link.value(u)
        step = 1e-3 * min(rho - self.link.lower, self.link.upper - rho) ** 2
        pencil = Pencil(self.terms, self.core.method)
        up, down = (pencil.factor([1, rho, rho**2 + t]).logdet() for t in (step, -step))
        return (up - down) / (2 * step) * self.link.slope(rho) ** 2

    def _innovations(self, rho: Any, columns: Columns) -> Array:
        innovations = columns.levels - rho * (self.lag @ columns.levels)
        return innovations if columns.shocks is None else innovations + columns.shocks


class Lag(Simultaneous):
    """y = ρBy + Xβ + ε."""

    linear_mean = False

    def columns(self, X: Array, y: Array) -> Columns:
        return Columns(np.column_stack([np.zeros_like(X), y]), np.column_stack([X, np.zeros_like(y)]))

    def simulate(self, u: float, mean: Array, sigma: Array, rng: Generator) -> Array:
        return self.propagate(u, mean + sigma[:, None] * rng.standard_normal(mean.shape))

    def mean_slope(self, u: float, mean: Array) -> Array:
        return self.link.slope(self.link.value(u)) * (self.lag @ self.propagate(u, mean[None])[0])


def conditional(graph: Neighbors, kind: str, exposure: Any = None, method: str = "auto") -> Conditional:
    require_symmetric(graph, "A CAR model")
    scale = conditional_scale(graph, kind, exposure)
    return Conditional(log_determinant(graph, kind, method), scale)


def conditional_scale(graph: Neighbors, kind: str, exposure: Any) -> Array:
    """The diagonal of a CAR model's Q."""
    check_choice("kind", kind, KINDS)
    if (kind == "rates") != (exposure is not None):
        raise CarpmError("kind='rates' and exposure= go together. Give both, or neither.")
    if kind != "rates":
        return np.ones(graph.n) if kind == "homogeneous" else degrees(graph.sparse)
    exposure = np.array(exposure, dtype=float)
    if exposure.shape != (graph.n,):
        raise CarpmError(f"exposure has shape {exposure.shape}, and needs one value for each of {graph.n:,} areas.")
    bad = ~(np.isfinite(exposure) & (exposure > 0))
    if bad.any():
        raise CarpmError(f"The exposure must be positive, and is not for the areas {listing(graph.ids[bad])}.")
    return exposure


def simultaneous(graph: Neighbors, kind: str, method: str = "auto", lag: bool = False) -> Simultaneous:
    check_choice("kind", kind, KINDS[:2])
    scale = degrees(graph.sparse) if kind == "weighted" else np.ones(graph.n)
    return (Lag if lag else Simultaneous)(log_determinant(graph, kind, method), scale)


def _blended_gram(ends: Array, u: Array) -> Array:
    return gram_root(blend(u, ends))


def _blended_root(ends: Array, u: Array) -> Array:
    return triangular(blend(u, ends))

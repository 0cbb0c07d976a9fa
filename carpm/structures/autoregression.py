"""CAR, SAR, Leroux and lag models of a fully observed map: Q is a polynomial in ρ."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from carpm.base import Array, ByArea, CarpmError, Sparse, check_choice, cholesky_or_nan, listing, qr_r
from carpm.linalg.eigenbasis import laplacian
from carpm.linalg.factor import Pencil, selected_inverse
from carpm.linalg.interpolant import Interpolant
from carpm.linalg.links import LogitLink, between_bounds
from carpm.linalg.logdet import LogDeterminant, log_determinant
from carpm.neighbors import KINDS, Neighbors, adjacency_of, degrees, require_symmetric, spectrum
from carpm.structures.base import AugmentedDesign, Structure


class Autoregression(Structure):
    """A structure built on I − ρS and a positive diagonal matrix G (`scale`)."""

    link: LogitLink
    power: int  # log|Q| = power · log|I − ρS| + offset

    def __init__(self, determinant: LogDeterminant, scale: Array) -> None:
        self.determinant, self.scale = determinant, scale
        self.n, self.link = determinant.n, determinant.link
        self.observed = np.ones(self.n, dtype=bool)
        self.logdet = Interpolant(self._logdet, self.power * determinant.interpolant.tolerance)

    def part(self, keep: Array) -> Self:
        """The same model on some whole components."""
        return type(self)(self.determinant.part(keep), self.scale[keep])

    @property
    @abstractmethod
    def offset(self) -> float: ...

    @property
    @abstractmethod
    def terms(self) -> list[Sparse]:
        """The matrices M_k of Q = Σ ρ^k M_k."""

    def coefficients(self, u: float) -> Array:
        return self.link.backward(u) ** np.arange(self.power + 1)

    def precision(self, u: float) -> Sparse:
        return sp.csr_array(sum(c * term for c, term in zip(self.coefficients(u), self.terms)))

    def precisions(self, u: float, i: Array, j: Array) -> Array:
        return self.precision(u)[i, j]

    def covariances(self, u: float, i: Array, j: Array) -> Array:
        return selected_inverse(Pencil(self.terms).factor(self.coefficients(u)))[i, j]

    @cached_property
    def _diagonals(self) -> Array:
        return np.array([term.diagonal() for term in self.terms])

    def _logdet(self, u: Array) -> Array:
        return self.power * self.determinant.interpolant.exact(u) + self.offset


class CARStructure(Autoregression):
    """Q = G^½ (I − ρS) G^½."""

    power = 1

    @property
    def offset(self) -> float:
        return float(np.log(self.scale).sum())

    @cached_property
    def terms(self) -> list[Sparse]:
        root = sp.diags_array(np.sqrt(self.scale))
        return [sp.diags_array(self.scale, format="csr"), sp.csr_array(-root @ self.determinant.matrix @ root)]

    def gram_cholesky(self, columns: AugmentedDesign) -> Callable[[Array], Array]:
        Z = columns.levels
        diagonal_part, lag_part = (term @ Z for term in self.terms)
        # Blending the two ends keeps the digits that the expanded polynomial cancels.
        at_bounds = np.array([Z.T @ (diagonal_part + rho * lag_part) for rho in self.link.bounds])
        return partial(_factor_between_bounds, cholesky_or_nan, at_bounds)

    def full_conditionals(self, u: float, columns: AugmentedDesign) -> tuple[Array, Array]:
        diagonal_part, lag_part = (term @ columns.levels for term in self.terms)
        return diagonal_part + self.link.backward(u) * lag_part, self.scale

    def simulate(self, u: float, mean: Array, sigma: Array, rng: np.random.Generator) -> Array:
        unit = self.determinant.factor(u).colour(rng.standard_normal(mean.shape).T).T
        return mean + sigma[:, None] * unit / np.sqrt(self.scale)

    def solve(self, u: float, right: Array) -> Array:
        """Q⁻¹ times the columns of a matrix."""
        root = np.sqrt(self.scale)[:, None]
        return self.determinant.solve(u, right / root) / root

    def information(self, u: float) -> tuple[float, float]:
        first, second = self.determinant.traces(np.array(u))
        return float(first), float(second)


class SARStructure(Autoregression):
    """Q = (I − ρB)'(I − ρB), with B = G^-½ S G^½."""

    power = 2
    offset = 0.0

    @cached_property
    def lag(self) -> Sparse:
        """B."""
        root = np.sqrt(self.scale)
        return sp.csr_array(sp.diags_array(1 / root) @ self.determinant.matrix @ sp.diags_array(root))

    @cached_property
    def terms(self) -> list[Sparse]:
        B = self.lag
        return [sp.eye_array(self.n, format="csr"), sp.csr_array(-B - B.T), sp.csr_array(B.T @ B)]

    def gram_cholesky(self, columns: AugmentedDesign) -> Callable[[Array], Array]:
        at_bounds = np.hstack([self._innovations(rho, columns) for rho in self.link.bounds])
        return partial(_factor_between_bounds, qr_r, np.array(np.hsplit(qr_r(at_bounds), 2)))

    def full_conditionals(self, u: float, columns: AugmentedDesign) -> tuple[Array, Array]:
        rho = self.link.backward(u)
        innovations = self._innovations(rho, columns)
        return innovations - rho * (self.lag.T @ innovations), self.coefficients(u) @ self._diagonals

    def simulate(self, u: float, mean: Array, sigma: Array, rng: np.random.Generator) -> Array:
        return mean + sigma[:, None] * self.propagate(u, rng.standard_normal(mean.shape))

    def propagate(self, u: float, shocks: Array) -> Array:
        """(I − ρB)⁻¹ applied to each row."""
        root = np.sqrt(self.scale)
        return self.determinant.solve(u, (shocks * root).T).T / root

    def information(self, u: float) -> tuple[float, float]:
        first, second = self.determinant.traces(np.array(u))
        cross_trace = second if self.determinant.symmetric and np.ptp(self.scale) == 0 else self._cross_trace(u)
        return 2 * float(first), 2 * float(second + cross_trace)

    def _cross_trace(self, u: float) -> float:
        """tr(F'F) for F = B(I − ρB)⁻¹ dρ/du, as the slope of log|Q + tB'B| in t."""
        rho = self.link.backward(u)
        step = 1e-3 * min(rho - self.link.lower, self.link.upper - rho) ** 2
        pencil = Pencil(self.terms, self.determinant.method)
        up, down = (pencil.factor([1, rho, rho**2 + t]).logdet() for t in (step, -step))
        return (up - down) / (2 * step) * self.link.jacobian(rho) ** 2

    def _innovations(self, rho: Any, columns: AugmentedDesign) -> Array:
        innovations = columns.levels - rho * (self.lag @ columns.levels)
        return innovations if columns.shocks is None else innovations + columns.shocks


class LagStructure(SARStructure):
    """y = ρBy + Xβ + ε."""

    linear_mean = False

    def columns(self, X: Array, y: Array) -> AugmentedDesign:
        return AugmentedDesign(np.column_stack([np.zeros_like(X), y]), np.column_stack([X, np.zeros_like(y)]))

    def simulate(self, u: float, mean: Array, sigma: Array, rng: np.random.Generator) -> Array:
        return self.propagate(u, mean + sigma[:, None] * rng.standard_normal(mean.shape))

    def mean_slope(self, u: float, mean: Array) -> Array:
        return self.link.jacobian(self.link.backward(u)) * (self.lag @ self.propagate(u, mean[None])[0])


def car_structure(graph: Neighbors, kind: str, exposure: ByArea | None = None, method: str = "auto") -> CARStructure:
    require_symmetric(graph, "A CAR model")
    scale = car_diagonal(graph, kind, exposure)
    return CARStructure(log_determinant(graph, kind, method), scale)


def car_diagonal(graph: Neighbors, kind: str, exposure: ByArea | None) -> Array:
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


def sar_structure(graph: Neighbors, kind: str, method: str = "auto", lag: bool = False) -> SARStructure:
    check_choice("kind", kind, KINDS[:2])
    scale = degrees(graph.sparse) if kind == "weighted" else np.ones(graph.n)
    return (LagStructure if lag else SARStructure)(log_determinant(graph, kind, method), scale)


def leroux(graph: Neighbors) -> CARStructure:
    """Leroux's precision ρH + (1 − ρ)I, which is a CAR model in S = I − H."""
    require_symmetric(graph, "A Leroux field")

    def make() -> CARStructure:
        H = laplacian(graph.sparse)
        S = sp.csr_array(sp.eye_array(graph.n) - H)
        values = spectrum.all_eigenvalues(S, symmetric=True) if spectrum.dense_is_cheaper(S) else None
        link = LogitLink(-0.5 / (1 + H.diagonal().max()), 1.0)  # wide enough to hold ρ = 0 inside
        return CARStructure(LogDeterminant(S, link, True, values, "auto"), np.ones(graph.n))

    return adjacency_of(graph).cached("leroux", make)


def _factor_between_bounds(factor: Callable[[Array], Array], at_bounds: Array, u: Array) -> Array:
    return factor(between_bounds(u, at_bounds))

"""ℓ = log|I − ρS| along the whole interval of ρ, from eigenvalues or sparse factorisations."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from carpm.base import Array, Sparse, check_choice, track
from carpm.linalg.factor import Factor, Pencil
from carpm.linalg.interpolant import Interpolant
from carpm.linalg.links import LogitLink, between_bounds
from carpm.neighbors import Neighbors, adjacency_of

METHODS = ("auto", "eigenvalues", "sparse", "qdldl", "cholmod")


def tolerance(n: int) -> float:
    """The error allowed in an interpolated log-determinant, which itself grows with n."""
    return 1e-10 + (5e-12 if n < 5000 else 2.5e-11) * n


class LogDeterminant:
    """log|I − ρS| as an interpolant in u. S need not be symmetric."""

    def __init__(
        self, matrix: Sparse, link: LogitLink, symmetric: bool, eigenvalues: Array | None, method: str
    ) -> None:
        self.matrix, self.link, self.symmetric, self.method = matrix, link, symmetric, method
        self.n = matrix.shape[0]
        self.eigenvalues = eigenvalues
        self.interpolant = Interpolant(self._factorised if eigenvalues is None else self._spectral, tolerance(self.n))

    def part(self, keep: Array) -> "LogDeterminant":
        """The same for some whole components, on the same interval."""
        return LogDeterminant(self.matrix[keep][:, keep], self.link, self.symmetric, None, self.method)

    @cached_property
    def eigenvalues_at_bounds(self) -> Array:
        """1 − ρλ at the two bounds, with the zeros exact."""
        assert self.eigenvalues is not None
        eigenvalues_at_bounds = 1 - np.outer(self.link.bounds, self.eigenvalues)
        return np.where(np.abs(eigenvalues_at_bounds) < 2e-13, 0, eigenvalues_at_bounds)

    @cached_property
    def pencil(self) -> Pencil:
        return Pencil([sp.eye_array(self.n), -self.matrix], self.method)

    def factor(self, u: float) -> Factor:
        """I − ρS, factorised. S must be symmetric."""
        return self.pencil.factor([1.0, self.link.backward(u)])

    def solve(self, u: float, right: Array) -> Array:
        """(I − ρS)⁻¹ right."""
        return (self.factor(u) if self.symmetric else self._lu(u)).solve(right)

    def traces(self, u: Array) -> tuple[Array, Array]:
        """Σg and Σg², where g = λ/(1 − ρλ) · dρ/du."""
        first, second = (self.interpolant(u, order)[..., 0] for order in (1, 2))
        return -first, -second - first * np.tanh(u / 2)

    def _lu(self, u: float) -> Factor:
        return splu(sp.csc_array(sp.eye_array(self.n) - self.link.backward(u) * self.matrix))

    def _spectral(self, u: Array) -> Array:
        parts = np.array_split(u, min(len(u), 1 + len(u) * self.n // 2**21))
        sums = [np.log(np.abs(between_bounds(part, self.eigenvalues_at_bounds))).sum(axis=1) for part in parts]
        return np.concatenate(sums)[:, None]

    def _factorised(self, u: Array) -> Array:
        return np.array([[self._at(point)] for point in track(u, "Factorising", len(u))])

    def _at(self, u: float) -> float:
        if self.symmetric:
            return self.factor(u).logdet()
        return np.log(np.abs(self._lu(u).U.diagonal())).sum()  # type: ignore[attr-defined]


def log_determinant(graph: Neighbors, kind: str, method: str = "auto") -> LogDeterminant:
    """The graph's log-determinant for a kind of model, made once for each method."""
    check_choice("logdet", method, METHODS)
    link, weighted = LogitLink(*graph.rho_bounds(kind)), kind == "weighted"

    def make() -> LogDeterminant:
        spectral = method in ("auto", "eigenvalues")
        eigenvalues = adjacency_of(graph).eigenvalues(weighted, force=method == "eigenvalues") if spectral else None
        return LogDeterminant(adjacency_of(graph).lag_matrix(weighted), link, graph.is_symmetric, eigenvalues, method)

    return adjacency_of(graph).cached(("logdet", weighted, method), make)

"""ℓ = log|I − ρS| along the whole interval of ρ, from eigenvalues or sparse factorisations."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from carpm.base.errors import check_choice
from carpm.base.progress import track
from carpm.base.types import Array, Sparse
from carpm.linalg.curve import Curve
from carpm.linalg.factor import Factor, Pencil
from carpm.linalg.links import Interval, blend
from carpm.neighbors import Neighbors

METHODS = ("auto", "eigenvalues", "sparse", "qdldl", "cholmod")


def tolerance(n: int) -> float:
    """The error allowed in an interpolated log-determinant, which itself grows with n."""
    return 1e-10 + (5e-12 if n < 5000 else 2.5e-11) * n


class LogDeterminant:
    """log|I − ρS| as a curve in u. S need not be symmetric."""

    def __init__(self, matrix: Sparse, link: Interval, symmetric: bool, eigenvalues: Array | None, method: str) -> None:
        self.matrix, self.link, self.symmetric, self.method = matrix, link, symmetric, method
        self.n = matrix.shape[0]
        self.eigenvalues = eigenvalues
        self.curve = Curve(self._factorised if eigenvalues is None else self._spectral, tolerance(self.n))

    def part(self, keep: Array) -> "LogDeterminant":
        """The same for some whole components, on the same interval."""
        return LogDeterminant(self.matrix[keep][:, keep], self.link, self.symmetric, None, self.method)

    @cached_property
    def gaps(self) -> Array:
        """1 − ρλ at the two bounds, with the zeros exact."""
        assert self.eigenvalues is not None
        gaps = 1 - np.outer(self.link.bounds, self.eigenvalues)
        return np.where(np.abs(gaps) < 2e-13, 0, gaps)

    @cached_property
    def pencil(self) -> Pencil:
        return Pencil([sp.eye_array(self.n), -self.matrix], self.method)

    def factor(self, u: float) -> Factor:
        """I − ρS, factorised. S must be symmetric."""
        return self.pencil.factor([1.0, self.link.value(u)])

    def solve(self, u: float, right: Array) -> Array:
        """(I − ρS)⁻¹ right."""
        return (self.factor(u) if self.symmetric else self._lu(u)).solve(right)

    def traces(self, u: Array) -> tuple[Array, Array]:
        """Σg and Σg², where g = λ/(1 − ρλ) · dρ/du."""
        first, second = (self.curve(u, order)[..., 0] for order in (1, 2))
        return -first, -second - first * np.tanh(u / 2)

    def _lu(self, u: float) -> Factor:
        return splu(sp.csc_array(sp.eye_array(self.n) - self.link.value(u) * self.matrix))

    def _spectral(self, u: Array) -> Array:
        parts = np.array_split(u, min(len(u), 1 + len(u) * self.n // 2**21))
        return np.concatenate([np.log(np.abs(blend(part, self.gaps))).sum(axis=1) for part in parts])[:, None]

    def _factorised(self, u: Array) -> Array:
        return np.array([[self._at(point)] for point in track(u, "Factorising", len(u))])

    def _at(self, u: float) -> float:
        if self.symmetric:
            return self.factor(u).logdet()
        return np.log(np.abs(self._lu(u).U.diagonal())).sum()  # type: ignore[attr-defined]


def log_determinant(graph: Neighbors, kind: str, method: str = "auto") -> LogDeterminant:
    """The graph's log-determinant for a kind of model, made once for each method."""
    check_choice("logdet", method, METHODS)
    link, weighted = Interval(*graph.rho_bounds(kind)), kind == "weighted"

    def make() -> LogDeterminant:
        spectral = method in ("auto", "eigenvalues")
        eigenvalues = graph._eigenvalues(weighted, force=method == "eigenvalues") if spectral else None
        return LogDeterminant(graph._core(weighted), link, graph.is_symmetric, eigenvalues, method)

    return graph._derived(("logdet", weighted, method), make)

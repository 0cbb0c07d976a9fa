"""Sparse factorisations of weighted sums of fixed symmetric matrices."""

import threading
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any, Protocol

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from carpm.base import Array, CarpmError, Sparse, require_memory
from carpm.linalg import elimination, kernels, supernodal

CHOLMOD_FROM = 50_000  # areas; below this qdldl is as fast
SUPERNODAL_FROM = 20_000  # areas; below this the gain does not pay for compiling


class NotPositiveDefinite(CarpmError):
    def __init__(self) -> None:
        super().__init__("A precision matrix is not positive definite. Check that its parameters are in bounds.")


class Factor(Protocol):
    """A factorised matrix M. The next `Pencil.factor` in the same thread overwrites it."""

    def update(self, values: Array) -> None: ...

    def logdet(self) -> float: ...

    def solve(self, right: Array) -> Array:
        """M⁻¹ times a vector or the columns of a matrix."""

    def colour(self, noise: Array) -> Array:
        """Turn columns of white noise into draws from N(0, M⁻¹)."""

    def cholesky(self) -> tuple[Sparse, Array]:
        """L in CSC form and the order p, with LL' = M[p][:, p]."""


class Pencil:
    """Σ c_k M_k for any c: the pattern is analysed once, and only the numbers are factorised again."""

    def __init__(self, matrices: Sequence[Sparse], method: str = "sparse") -> None:
        self.n = n = matrices[0].shape[0]
        uppers = (abs(sp.triu(matrix, format="csc")) for matrix in matrices)
        self.pattern = sp.csc_array(sum(uppers, sp.eye_array(n, format="csc")))
        self.pattern.sum_duplicates()
        self.columns = np.repeat(np.arange(n), np.diff(self.pattern.indptr))
        self.values = np.array([self.entries(matrix) for matrix in matrices])
        self.method = _back_end(method, n)
        self._local = threading.local()

    def entries(self, matrix: Sparse) -> Array:
        """A symmetric matrix's values on the pattern, which must hold them all."""
        upper, values = sp.triu(matrix, format="coo"), np.zeros(self.pattern.nnz)
        upper.eliminate_zeros()
        keys = self.columns * self.n + self.pattern.indices
        values[np.searchsorted(keys, upper.col.astype("int64") * self.n + upper.row)] = upper.data
        return values

    def factor(self, coefficients: Sequence[float | Array] | Array) -> Factor:
        return self.factor_values(np.asarray(coefficients) @ self.values)

    def factor_values(self, values: Array) -> Factor:
        """Factorise the matrix that has these entries on the pattern."""
        if not hasattr(self._local, "factor"):
            _check_fill(self.pattern)
            self._local.factor = (_Cholmod if self.method == "cholmod" else _Qdldl)(self.pattern)
        factor = self._local.factor
        if factor.values is None or not np.array_equal(factor.values, values):
            factor.values = None
            factor.update(values)
            factor.values = values
        return factor

    def ordering(self) -> Array:
        """An order of the rows in which the factor fills in little."""
        return self._of_identity()[1]

    def fill(self) -> int:
        """The number of entries in the factor."""
        return self._of_identity()[0].nnz

    def _of_identity(self) -> tuple[Sparse, Array]:
        return self.factor_values((self.pattern.indices == self.columns).astype(float)).cholesky()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_local"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _local=threading.local())


def selected_inverse(factor: Factor) -> Sparse:
    """M⁻¹ on the pattern of the factor and its mirror image, which includes M's own."""
    lower, order = factor.cholesky()
    half = sp.csc_array((_half_inverse(lower), lower.indices, lower.indptr), lower.shape).tocoo()
    half = sp.csr_array((half.data, (order[half.row], order[half.col])), lower.shape)
    return half + half.T


def inverse_diagonal(factor: Factor) -> Array:
    """The diagonal of M⁻¹, by selected inversion."""
    lower, order = factor.cholesky()
    return 2 * _half_inverse(lower)[lower.indptr[:-1]][np.argsort(order)]


def _half_inverse(lower: Sparse) -> Array:
    """M⁻¹ on the pattern of its Cholesky factor, with the diagonal halved."""
    if lower.shape[0] < SUPERNODAL_FROM:
        return kernels.half_inverse(kernels.layout(lower), lower.data)
    diagonal, heights, inverse = lower.indptr[:-1], np.diff(lower.indptr), np.empty(lower.nnz)
    values = np.repeat(1 / lower.data[diagonal], heights)
    values *= lower.data
    values[diagonal] = lower.data[diagonal] ** 2
    elimination.invert(supernodal.of_pattern(lower.indptr, lower.indices), values, inverse, int(heights.max()))
    inverse[diagonal] /= 2
    return inverse


def _back_end(method: str, n: int) -> str:
    if method == "cholmod" and not find_spec("cvxopt"):
        raise CarpmError("CHOLMOD comes with cvxopt. Install carpm's 'cholmod' extra, or use logdet='qdldl'.")
    if method in ("qdldl", "cholmod"):
        return method
    return "cholmod" if n >= CHOLMOD_FROM and find_spec("cvxopt") else "qdldl"


def _check_fill(pattern: Sparse) -> None:
    """Refuse a graph with no small separators, whose factor would be dense."""
    n = pattern.shape[0]
    if n < 20_000 or pattern.nnz < 2.2 * n:
        return
    ordinary = np.diff(pattern.indptr) + np.bincount(pattern.indices, minlength=n) < 10 * np.sqrt(n)
    graph = pattern if ordinary.all() else pattern[ordinary][:, ordinary]  # hubs cause no fill
    labels = connected_components(graph, directed=False)[1]
    start = np.argmax(labels == np.bincount(labels).argmax())
    steps = dijkstra(graph, directed=False, indices=start, unweighted=True)
    separator = np.bincount(steps[np.isfinite(steps)].astype(int)).max()
    mend = "Drop its long-range links, give each area fewer neighbours, or split the map."
    require_memory(24 * (float(separator) ** 2 / 2 + 5 * pattern.nnz), f"Factorising this graph of {n:,} areas", mend)


class _Qdldl:
    values: Array | None = None  # what is factorised now

    def __init__(self, pattern: Sparse) -> None:
        self._matrix = sp.csc_matrix(pattern, copy=True)
        self._solver: Any = None

    def update(self, values: Array) -> None:
        self._matrix.data = values
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._matrix, upper=True)
            else:
                self._solver.update(self._matrix, upper=True)
        except (RuntimeError, ValueError):
            raise NotPositiveDefinite from None
        self._strict, self._pivots, self._order = self._solver.factors()
        if not (self._pivots > 0).all():
            raise NotPositiveDefinite

    def logdet(self) -> float:
        return float(np.log(self._pivots).sum())

    def solve(self, right: Array) -> Array:
        if right.ndim == 1:
            return np.atleast_1d(self._solver.solve(right))
        return np.column_stack([self._solver.solve(column) for column in np.ascontiguousarray(right.T)])

    def colour(self, noise: Array) -> Array:
        scaled = (noise.T * np.sqrt(self._pivots)).T
        correlated = np.empty_like(scaled)
        correlated[self._order] = scaled + self._strict @ scaled  # N(0, M)
        return self.solve(correlated)

    def cholesky(self) -> tuple[Sparse, Array]:
        strict, n = self._strict, len(self._pivots)
        diagonal_entries = strict.indptr[:-1]
        # Built by hand, since sparse arithmetic would drop the pattern's zeros.
        scales = np.repeat(np.sqrt(self._pivots), np.diff(strict.indptr) + 1)
        data = np.insert(strict.data, diagonal_entries, 1.0) * scales
        rows = np.insert(strict.indices, diagonal_entries, np.arange(n))
        return sp.csc_array((data, rows, strict.indptr + np.arange(n + 1)), (n, n)), np.asarray(self._order)


class _Cholmod:
    values: Array | None = None

    def __init__(self, pattern: Sparse) -> None:
        from cvxopt import cholmod, matrix, spmatrix  # an extra

        self._cholmod, self._dense = cholmod, matrix
        entries = pattern.tocoo()
        rows, columns = (matrix(index.astype("int64")) for index in (entries.row, entries.col))
        self._matrix = spmatrix(matrix(entries.data), rows, columns, pattern.shape)
        self._factor: Any = None

    def update(self, values: Array) -> None:
        if self._factor is None:
            self._factor = self._cholmod.symbolic(self._matrix, uplo="U")
        self._matrix.V = self._dense(values)
        try:
            self._cholmod.numeric(self._matrix, self._factor)
        except ArithmeticError:
            raise NotPositiveDefinite from None

    def logdet(self) -> float:
        return 2 * float(np.log(np.asarray(self._cholmod.diag(self._factor))).sum())

    def solve(self, right: Array) -> Array:
        return self._run(right, 0)

    def colour(self, noise: Array) -> Array:
        return self._run(noise, 5, 8)  # solve with L', then undo the ordering

    def cholesky(self) -> tuple[Sparse, Array]:
        order = self._run(np.arange(self._matrix.size[0], dtype=float), 7).astype(int)
        indptr, rows, data = (np.asarray(part).ravel() for part in self._cholmod.getfactor(self._factor).CCS)
        self._factor = self.values = None  # getfactor consumed it
        return sp.csc_array((data, rows, indptr), self._matrix.size), order

    def _run(self, right: Array, *systems: int) -> Array:
        work = self._dense(np.asfortranarray(right, dtype=float))
        for system in systems:
            self._cholmod.solve(self._factor, work, sys=system)
        return np.asarray(work).reshape(right.shape)

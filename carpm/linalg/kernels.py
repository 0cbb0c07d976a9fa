"""Compiled sparse Cholesky routines that can be differentiated, and called from inside Numba.

The factor's entries lie column by column, each column's diagonal first. A `layout` packs its
pattern into one integer array, so that a PyTensor graph can hold it as a constant.
"""

import numpy as np

from carpm.base import Array, Sparse
from carpm.base.compiling import compiled

_compiled = compiled()


def layout(lower: Sparse) -> Array:
    """Pack the pattern of a lower triangular CSC matrix: by column, then by row."""
    n = lower.shape[0]
    columns = np.repeat(np.arange(n), np.diff(lower.indptr))
    by_row = np.argsort(lower.indices, kind="stable")
    row_indptr = np.concatenate([[0], np.cumsum(np.bincount(lower.indices, minlength=n))])
    return np.concatenate([[n], lower.indptr, row_indptr, lower.indices, by_row, columns[by_row]]).astype("uint32")


def half_inverse(packed: Array, lower: Array) -> Array:
    """M⁻¹ on L's pattern with its diagonal halved, which is the gradient of ½ log|M|."""
    seed, diagonal = np.zeros(len(lower)), packed[1 : packed[0] + 1]
    seed[diagonal] = 1 / lower[diagonal]
    return cholesky_adjoint(packed, lower, seed)


@compiled(is_inner=True)
def _unpack(packed: Array) -> tuple[int, Array, Array, Array, Array, Array]:
    n = np.int64(packed[0])
    size, at = np.int64(packed[n + 1]), 2 * n + 3
    indptr, row_indptr = packed[1 : n + 2], packed[n + 2 : at]
    return (n, indptr, packed[at : at + size], row_indptr, packed[at + size : at + 2 * size], packed[at + 2 * size :])  # type: ignore[return-value]


@_compiled
def cholesky(packed: Array, entries: Array) -> Array:
    """L from the lower triangle of M, both on L's pattern. It holds NaN unless M is positive definite."""
    n, indptr, rows, row_indptr, places, columns = _unpack(packed)
    lower, work = np.empty(len(entries)), np.zeros(n)
    for j in range(n):
        for q in range(indptr[j], indptr[j + 1]):
            work[rows[q]] = entries[q]
        for t in range(np.int64(row_indptr[j]), np.int64(row_indptr[j + 1]) - 1):
            pivot = lower[places[t]]
            for q in range(places[t], indptr[columns[t] + 1]):
                work[rows[q]] -= lower[q] * pivot
        scale = 1 / np.sqrt(work[j])
        for q in range(indptr[j], indptr[j + 1]):
            lower[q] = work[rows[q]] * scale
    return lower


@_compiled
def cholesky_adjoint(packed: Array, lower: Array, gradient: Array) -> Array:
    """A gradient with respect to L, carried back to the lower triangle of M."""
    n, indptr, rows, row_indptr, places, columns = _unpack(packed)
    adjoint, work = np.empty(len(lower)), np.zeros(n)
    for q in range(len(lower)):
        adjoint[q] = gradient[q]
    for j in range(n - 1, -1, -1):
        diagonal, inner_product = indptr[j], 0.0
        scale = 1 / lower[diagonal]
        for q in range(diagonal, indptr[j + 1]):
            inner_product += adjoint[q] * lower[q]
            adjoint[q] *= scale
        adjoint[diagonal] -= 0.5 * inner_product * scale * scale
        for q in range(diagonal, indptr[j + 1]):
            work[rows[q]] = adjoint[q]
        for t in range(np.int64(row_indptr[j]), np.int64(row_indptr[j + 1]) - 1):
            pivot, total = lower[places[t]], 0.0
            for q in range(places[t], indptr[columns[t] + 1]):
                adjoint[q] -= work[rows[q]] * pivot
                total += work[rows[q]] * lower[q]
            adjoint[places[t]] -= total
    return adjoint


@_compiled
def forward(packed: Array, lower: Array, right: Array) -> Array:
    """L⁻¹ right."""
    n, indptr, rows, _, _, _ = _unpack(packed)
    x = np.empty(n)
    for j in range(n):
        x[j] = right[j]
    for j in range(n):
        solved = x[j] / lower[indptr[j]]
        for q in range(indptr[j], indptr[j + 1]):
            x[rows[q]] -= lower[q] * solved
        x[j] = solved
    return x


@_compiled
def backward(packed: Array, lower: Array, right: Array) -> Array:
    """L'⁻¹ right."""
    n, indptr, rows, _, _, _ = _unpack(packed)
    x = np.zeros(n)
    for j in range(n - 1, -1, -1):
        total = right[j]
        for q in range(indptr[j], indptr[j + 1]):
            total -= lower[q] * x[rows[q]]
        x[j] = total / lower[indptr[j]]
    return x


@_compiled
def outer(packed: Array, left: Array, right: Array) -> Array:
    """left · right' on L's pattern."""
    n, indptr, rows, _, _, _ = _unpack(packed)
    product = np.empty(len(rows))
    for j in range(n):
        for q in range(indptr[j], indptr[j + 1]):
            product[q] = left[rows[q]] * right[j]
    return product


@_compiled
def matvec(packed: Array, values: Array, packed_T: Array, values_T: Array, x: Array) -> Array:
    """A sparse matrix times x. `packed` is the number of rows, the CSR row ends and the columns.

    The transpose comes along for the gradient.
    """
    n = np.int64(packed[0])
    indptr, columns = packed[1 : n + 2], packed[n + 2 :]
    product = np.empty(n)
    for i in range(n):
        total = 0.0
        for q in range(indptr[i], indptr[i + 1]):
            total += values[q] * x[columns[q]]
        product[i] = total
    return product

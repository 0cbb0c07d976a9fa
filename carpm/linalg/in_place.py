"""Add a matrix product to an array, with no temporary of that size. On a large map, fresh memory costs the most."""

import numpy as np
from numba import uint64

from carpm.base import Array, Sparse
from carpm.base.compiling import compiled

CACHED_VALUES = 2**16  # in a part of a product, so that it stays in the processor's cache


def whole_lines(size: int) -> Array:
    """Return an empty array that begins a cache line, so that no vector of it straddles two."""
    longer = np.empty(size + 8)
    return longer[-longer.ctypes.data % 64 // 8 :][:size]


def add_product(out: Array, left: Array, right: Array) -> None:
    """out += left @ right."""
    for rows in _cached_parts(out):
        out[rows] += left[rows] @ right


def add_sparse_product(out: Array, left: Sparse, right: Array) -> None:
    """out += left @ right. It is fastest if a wide `left` is in CSC form, and a tall one in CSR."""
    left = left if left.format == "csc" else left.tocsr()
    _add_rows(out, *_operands(out, left, right), left.format == "csc")


def set_products(out: Array, dense: Array, first: Array, sparse: Sparse, second: Array) -> None:
    """out = dense @ first + sparse @ second. A part at a time, `out` goes to memory once and not three times."""
    indptr, *others = _operands(out, sparse.tocsr(), second)
    for rows in _cached_parts(out):
        np.matmul(dense[rows], first, out=out[rows])
        _add_rows(out[rows], indptr[rows.start : rows.stop + 1], *others, False)


def _cached_parts(out: Array) -> list[slice]:
    step = max(1, CACHED_VALUES // max(out.shape[1], 1))
    return [slice(start, start + step) for start in range(0, len(out), step)]


def _operands(out: Array, left: Sparse, right: Array) -> tuple[Array, Array, Array, Array]:
    """For the kernel, which checks nothing."""
    if right.shape[0] != left.shape[1] or out.shape != (left.shape[0], right.shape[1]):
        raise ValueError(f"A product of {left.shape} and {right.shape} does not fit {out.shape}.")
    return np.asarray(left.indptr, "int64"), np.asarray(left.indices, "int64"), left.data, np.ascontiguousarray(right)


@compiled(fastmath={"contract"})
def _add_rows(out: Array, indptr: Array, indices: Array, entries: Array, right: Array, by_columns: bool) -> None:
    for outer in range(uint64(len(indptr) - 1)):
        for q in range(uint64(indptr[outer]), uint64(indptr[outer + uint64(1)])):
            i, j = (uint64(indices[q]), outer) if by_columns else (outer, uint64(indices[q]))
            entry = entries[q]
            for k in range(uint64(out.shape[1])):
                out[i, k] += entry * right[j, k]

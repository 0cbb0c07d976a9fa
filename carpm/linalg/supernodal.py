"""Compiled routines for a supernodal LDL' factor, with pivots of either sign.

The entries lie column by column, each column's pivot first. A supernode is a run of columns with the same rows
below it, so that its work is one dense product. Indices are unsigned where they can be, since Numba does not
vectorise a loop that allows for negative ones.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from carpm.base import Array
from carpm.base.compiling import compiled

WIDEST = 48  # columns in a supernode
PADDING = 0.2  # the share of zeros that a column may take on, to join its parent's supernode
BLAS_FROM = 3000  # multiplications in a product

_compiled = compiled(fastmath={"contract", "reassoc"})
_inner_kernel = compiled(fastmath={"contract", "reassoc"}, is_inner=True)


class Supernodes(NamedTuple):
    indptr: Array
    rows: Array
    starts: Array  # each supernode's first column, and then n
    owner: Array  # the first column of each column's supernode
    relative: Array  # for each supernode and each one that it updates, where its rows are among that one's
    relative_starts: Array


def analyse(indptr: Array, indices: Array) -> Supernodes:
    """The factor's pattern, from that of the matrix's upper triangle by columns."""
    return of_pattern(*_padded(*_fill(indptr.astype("int64"), indices.astype("int64"))))


def of_pattern(indptr: Array, rows: Array) -> Supernodes:
    """From the whole pattern of a factor, by columns."""
    return Supernodes(*_supernodes(indptr.astype("int64"), rows.astype("uint32", copy=False)))


@_compiled
def _fill(indptr: Array, indices: Array) -> tuple[Array, Array]:
    """Row j of L is the paths up the elimination tree from the entries of column j (Davis 2006, chapter 4)."""
    n = len(indptr) - 1
    parent, mark = np.zeros(n, np.int64), np.zeros(n, np.int64)
    starts, ends, rows = np.zeros(n + 1, np.int64), np.zeros(n, np.int64), np.zeros(0, np.uint32)
    for is_counted in (False, True):
        for j in range(n):
            mark[j] = j
            if is_counted:
                rows[ends[j]] = j
            ends[j] += 1
            for q in range(indptr[j], indptr[j + 1]):
                i = indices[q]
                while mark[i] != j:
                    if is_counted:
                        rows[ends[i]] = j
                    ends[i] += 1
                    mark[i], parent[i] = j, parent[i] or j
                    i = parent[i]
        if not is_counted:
            for j in range(n):
                starts[j + 1], ends[j] = starts[j] + ends[j], starts[j]
            rows = np.zeros(starts[n], np.uint32)
    return starts, rows


@_compiled
def _padded(indptr: Array, rows: Array) -> tuple[Array, Array]:
    """A column whose rows are nearly those of the next takes them all, since wide supernodes are much the faster."""
    n = len(indptr) - 1
    source, starts = np.arange(n), np.zeros(n + 1, np.int64)  # the column whose rows each one ends with
    for j in range(n - 2, -1, -1):
        own, last = indptr[j + 1] - indptr[j], source[j + 1]
        if (
            own > 1
            and rows[indptr[j] + 1] == j + 1
            and own >= (1 - PADDING) * (last - j + indptr[last + 1] - indptr[last])
        ):
            source[j] = last
    for j in range(n):
        starts[j + 1] = starts[j] + source[j] - j + indptr[source[j] + 1] - indptr[source[j]]
    padded = np.empty(starts[n], np.uint32)
    for j in range(n):
        run = source[j] - j
        for q in range(starts[j + 1] - starts[j]):
            padded[starts[j] + q] = j + q if q < run else rows[indptr[source[j]] + q - run]
    return starts, padded


@_compiled
def _supernodes(indptr: Array, rows: Array) -> tuple[Array, Array, Array, Array, Array, Array]:
    n, count = len(indptr) - 1, 0
    owner, starts = np.zeros(n, np.int64), np.zeros(n + 1, np.int64)
    for j in range(n):
        nested = j > 0 and indptr[j] - indptr[j - 1] == indptr[j + 1] - indptr[j] + 1 and rows[indptr[j - 1] + 1] == j
        if not nested or j - starts[count - 1] == WIDEST:
            starts[count] = j
            count += 1
        owner[j] = starts[count - 1]
    starts[count] = n
    relative, relative_starts = np.zeros(0, np.uint32), np.zeros(count + 1, np.int64)
    for is_counted in (False, True):
        used = 0
        for s in range(count):
            stop, target = indptr[starts[s + 1]], -1
            for t in range(indptr[starts[s + 1] - 1] + 1, stop):
                if owner[rows[t]] == target:
                    continue
                target, place = owner[rows[t]], 0
                for q in range(t, stop if is_counted else t):
                    while rows[indptr[target] + place] != rows[q]:
                        place += 1
                    relative[used + q - t] = place
                used += stop - t
            relative_starts[s + 1] = used
        if not is_counted:
            relative = np.zeros(used, np.uint32)
    return indptr, rows, starts[: count + 1], owner, relative, relative_starts


@_inner_kernel
def _add_multiple(target: Array, at: int, source: Array, start: int, count: int, factor: float) -> None:
    for q in range(uint64(count)):
        target[uint64(at) + q] += factor * source[uint64(start) + q]


@_inner_kernel
def _inner(left: Array, at: int, right: Array, start: int, count: int) -> float:
    total = 0.0
    for q in range(uint64(count)):
        total += left[uint64(at) + q] * right[uint64(start) + q]
    return total


@_inner_kernel
def _product(left: Array, right: Array, out: Array, m: int, k: int, n: int) -> None:
    """An m × k matrix times a k × n one, each at the start of a flat buffer."""
    if m * k * n >= BLAS_FROM:
        np.dot(left[: m * k].reshape(m, k), right[: k * n].reshape(k, n), out[: m * n].reshape(m, n))
        return
    for q in range(m * n):
        out[q] = 0.0
    for i in range(m):
        for j in range(k):
            _add_multiple(out, i * n, right, j * n, n, left[i * k + j])


@_inner_kernel
def _exchange(pattern: Supernodes, s: int, values: Array, block: Array, gather: bool) -> None:
    """Read the symmetric block on the rows below supernode s out of `values`, or subtract it from them."""
    indptr, rows, starts, owner, relative, relative_starts = pattern
    below = indptr[starts[s + 1] - 1] + 1
    height, used, target, offset = indptr[starts[s + 1]] - below, relative_starts[s], -1, 0
    for t in range(height):
        column = np.int64(rows[below + t])
        if owner[column] != target:
            target, offset, used = owner[column], used - t, used + height - t
        base = indptr[column] - (column - target)
        for q in range(t, height):
            place = uint64(base + relative[uint64(offset + q)])
            if gather:
                block[uint64(t * height + q)] = block[uint64(q * height + t)] = values[place]
            else:
                values[place] -= block[uint64(t * height + q)]


@_compiled
def factorise(pattern: Supernodes, values: Array, tallest: int) -> None:
    """Overwrite the lower triangle of M, on the factor's pattern, with D and L."""
    indptr, starts = pattern.indptr, pattern.starts
    panel, scaled, block = np.empty(WIDEST * tallest), np.empty(WIDEST * tallest), np.empty(tallest**2)
    for s in range(len(starts) - 1):
        first, width = starts[s], starts[s + 1] - starts[s]
        height = indptr[first + 1] - indptr[first] - width
        for a in range(width):
            top, end = indptr[first + a], indptr[first + a + 1]
            scale = 1 / values[top]
            for b in range(1, width - a):
                _add_multiple(values, indptr[first + a + b], values, top + b, end - top - b, -scale * values[top + b])
            for q in range(height):
                panel[uint64(q * width + a)] = values[uint64(end - height + q)]
                scaled[uint64(a * height + q)] = values[uint64(end - height + q)] * scale
            for q in range(uint64(top + 1), uint64(end)):
                values[q] *= scale
        _product(panel, scaled, block, height, width, height)
        _exchange(pattern, s, values, block, width < 0)


@_compiled
def invert(pattern: Supernodes, values: Array, inverse: Array, tallest: int) -> None:
    """Fill `inverse` with M⁻¹ on the factor's pattern, from the last column back (Takahashi, Fagan and Chen 1973)."""
    indptr, starts = pattern.indptr, pattern.starts
    panel, product, block = np.empty(WIDEST * tallest), np.empty(WIDEST * tallest), np.empty(tallest**2)
    for s in range(len(starts) - 2, -1, -1):
        first, width = starts[s], starts[s + 1] - starts[s]
        height = indptr[first + 1] - indptr[first] - width
        _exchange(pattern, s, inverse, block, width > 0)
        for a in range(width):
            for q in range(height):
                panel[uint64(a * height + q)] = -values[uint64(indptr[first + a + 1] - height + q)]
        _product(panel, block, product, width, height, height)
        for a in range(width - 1, -1, -1):
            top, end = indptr[first + a], indptr[first + a + 1]
            for q in range(top, end - height):
                inverse[q] = 0.0
            for q in range(height):
                inverse[uint64(end - height + q)] = product[uint64(a * height + q)]
            for b in range(1, width - a):
                other, length = indptr[first + a + b], end - top - b
                inverse[top + b] -= _inner(inverse, other, values, top + b, length)
                _add_multiple(inverse, top + b + 1, inverse, other + 1, length - 1, -values[top + b])
            inverse[top] = 1 / values[top] - _inner(inverse, top + 1, values, top + 1, end - top - 1)


@_inner_kernel
def _panel(pattern: Supernodes, s: int, values: Array, panel: Array) -> None:
    """Copy out the rectangle below supernode s, column by column."""
    indptr, first, last = pattern.indptr, pattern.starts[s], pattern.starts[s + 1]
    height = indptr[last] - indptr[last - 1] - 1
    for a in range(last - first):
        for q in range(height):
            panel[uint64(a * height + q)] = values[uint64(indptr[first + a + 1] - height + q)]


@_compiled
def forward(pattern: Supernodes, labels: Array, values: Array, x: Array, wanted: Array, tallest: int) -> None:
    """Overwrite the columns of x with L⁻¹x, in the `wanted` rows only. `labels` says which row of x an entry is in."""
    indptr, starts, count, everywhere = pattern.indptr, pattern.starts, x.shape[1], wanted.all()
    panel, solved, product = np.empty(WIDEST * tallest), np.empty(WIDEST * count), np.empty(tallest * count)
    for s in range(len(starts) - 1):
        first, width = starts[s], starts[s + 1] - starts[s]
        height = indptr[first + 1] - indptr[first] - width
        is_wide = everywhere and width > 2 and width * height * (count + 8) >= BLAS_FROM
        for j in range(first, first + width):
            source = labels[indptr[j]]
            for q in range(uint64(indptr[j] + 1), uint64(indptr[j + 1] - is_wide * height)):
                target, entry = labels[q], values[q]
                if wanted[target]:
                    for k in range(uint64(count)):
                        x[target, k] -= entry * x[source, k]
        if is_wide:
            _rows(x, labels[indptr[first] : indptr[first] + width], solved)
            _panel(pattern, s, values, panel)
            out = product[: height * count].reshape(height, count)
            np.dot(panel[: width * height].reshape(width, height).T, solved[: width * count].reshape(width, count), out)
            for q in range(height):
                target = labels[indptr[first + 1] - height + q]
                for k in range(uint64(count)):
                    x[target, k] -= out[q, k]


@_compiled
def backward(pattern: Supernodes, labels: Array, values: Array, x: Array, tallest: int) -> None:
    """Overwrite the columns of x with L'⁻¹D⁻¹x."""
    indptr, starts, count = pattern.indptr, pattern.starts, x.shape[1]
    panel, solved, product = np.empty(WIDEST * tallest), np.empty(tallest * count), np.empty(WIDEST * count)
    for s in range(len(starts) - 2, -1, -1):
        first, width = starts[s], starts[s + 1] - starts[s]
        height = indptr[first + 1] - indptr[first] - width
        is_wide = width > 2 and width * height * (count + 8) >= BLAS_FROM
        if is_wide:
            _rows(x, labels[indptr[first + 1] - height : indptr[first + 1]], solved)
            _panel(pattern, s, values, panel)
            _product(panel, solved, product, width, height, count)
        for j in range(first + width - 1, first - 1, -1):
            target, scale = labels[indptr[j]], 1 / values[indptr[j]]
            for k in range(uint64(count)):
                x[target, k] *= scale
            for k in range(uint64(is_wide * count)):
                x[target, k] -= product[uint64((j - first) * count) + k]
            stop = indptr[j + 1] - is_wide * height
            rest = stop - (stop - indptr[j] - 1) % 4
            for q in range(indptr[j] + 1, rest, 4):  # four at a time, which spares loads and stores
                r0, r1, r2, r3 = labels[q], labels[q + 1], labels[q + 2], labels[q + 3]
                v0, v1, v2, v3 = values[q], values[q + 1], values[q + 2], values[q + 3]
                for k in range(uint64(count)):
                    x[target, k] -= v0 * x[r0, k] + v1 * x[r1, k] + v2 * x[r2, k] + v3 * x[r3, k]
            for q in range(uint64(rest), uint64(stop)):
                source, entry = labels[q], values[q]
                for k in range(uint64(count)):
                    x[target, k] -= entry * x[source, k]


@_compiled
def solve_vector(indptr: Array, labels: Array, values: Array, x: Array) -> None:
    """`forward` and `backward` for one column, where their loops over the columns would cost the most."""
    for j in range(len(indptr) - 1):
        solved = x[labels[indptr[j]]]
        for q in range(uint64(indptr[j] + 1), uint64(indptr[j + 1])):
            x[labels[q]] -= values[q] * solved
    for j in range(len(indptr) - 2, -1, -1):
        total = x[labels[indptr[j]]] / values[indptr[j]]
        for q in range(uint64(indptr[j] + 1), uint64(indptr[j + 1])):
            total -= values[q] * x[labels[q]]
        x[labels[indptr[j]]] = total


@_inner_kernel
def _rows(x: Array, which: Array, out: Array) -> None:
    count = uint64(x.shape[1])
    for i in range(uint64(len(which))):
        for k in range(count):
            out[i * count + k] = x[which[i], k]

"""The pattern of a supernodal LDL' factor.

The entries lie column by column, each column's pivot first. A supernode is a run of columns with the same rows
below it, so that its work is one dense product.
"""

from typing import NamedTuple

import numpy as np

from carpm.base import Array
from carpm.base.compiling import compiled

WIDEST = 48  # columns in a supernode
PADDING = 0.2  # the share of zeros that a column may take on, to join its parent's supernode

_compiled = compiled()


class Supernodes(NamedTuple):
    indptr: Array
    rows: Array
    starts: Array  # each supernode's first column, and then n
    # The rows below a supernode make a block of the factor, whose entry (t, q) is at
    # bases[r + t] + relative[offsets[r + t] + q], where r rows lie below the earlier supernodes.
    bases: Array
    offsets: Array
    relative: Array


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
    bases, offsets, relative = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, np.uint32)
    for is_counted in (False, True):
        used = row = 0
        for s in range(count):
            below, stop, target = indptr[starts[s + 1] - 1] + 1, indptr[starts[s + 1]], -1
            for t in range(below, stop):
                if owner[rows[t]] != target:  # the columns of one supernode share their places
                    target, place = owner[rows[t]], 0
                    for q in range(t, stop if is_counted else t):
                        while rows[indptr[target] + place] != rows[q]:
                            place += 1
                        relative[used + q - t] = place
                    used += stop - t
                if is_counted:
                    bases[row], offsets[row] = indptr[rows[t]] - (rows[t] - target), used - (stop - below)
                row += 1
        if not is_counted:
            bases, offsets, relative = np.zeros(row, np.int64), np.zeros(row, np.int64), np.zeros(used, np.uint32)
    return indptr, rows, starts[: count + 1], bases, offsets, relative

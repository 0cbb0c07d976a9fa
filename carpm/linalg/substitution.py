"""Compiled solves with a supernodal LDL' factor.

`labels` says which row of x each of the factor's entries is in. A matrix x has a multiple of `LANES` columns. Four
columns of a supernode go together, since they read the same rows.
"""

from numba import uint64

from carpm.base import Array
from carpm.base.compiling import compiled
from carpm.linalg.lanes import LANES, less, load, store, times

_compiled = compiled(fastmath={"contract", "reassoc"})


@_compiled
def forward(indptr: Array, starts: Array, labels: Array, values: Array, x: Array) -> None:
    """Overwrite the columns of x with L⁻¹x."""
    count = x.shape[1]
    for s in range(len(starts) - 1):
        j = starts[s]
        while j < starts[s + 1]:
            width = 4 if j + 4 <= starts[s + 1] else 1
            height = (indptr[j + 1] - indptr[j] - 4) * (width == 4)
            for k in range(0, count, LANES):
                for column in range(j, j + width):
                    source = load(x, labels[indptr[column]] * count + k)
                    for q in range(uint64(indptr[column] + 1), uint64(indptr[column + 1] - height)):
                        place = labels[q] * count + k
                        store(x, place, less(load(x, place), values[q], source))
                if height:
                    top = indptr[j]
                    x0, x1 = load(x, labels[top] * count + k), load(x, labels[top + 1] * count + k)
                    x2, x3 = load(x, labels[top + 2] * count + k), load(x, labels[top + 3] * count + k)
                    p0, p1, p2, p3 = _below(indptr, j, height)
                    for q in range(uint64(height)):
                        place = labels[p0 + q] * count + k
                        total = less(less(load(x, place), values[p0 + q], x0), values[p1 + q], x1)
                        store(x, place, less(less(total, values[p2 + q], x2), values[p3 + q], x3))
            j += width


@_compiled
def backward(indptr: Array, starts: Array, labels: Array, values: Array, x: Array) -> None:
    """Overwrite the columns of x with L'⁻¹D⁻¹x."""
    count = x.shape[1]
    for s in range(len(starts) - 2, -1, -1):
        j = starts[s + 1]
        while j > starts[s]:
            width = 4 if j - 4 >= starts[s] else 1
            j -= width
            top, height = indptr[j], (indptr[j + 1] - indptr[j] - 4) * (width == 4)
            for k in range(0, count, LANES):
                for column in range(j, j + width):
                    place = labels[indptr[column]] * count + k
                    store(x, place, times(1 / values[indptr[column]], load(x, place)))
                if height:
                    r0, r1 = labels[top] * count + k, labels[top + 1] * count + k
                    r2, r3 = labels[top + 2] * count + k, labels[top + 3] * count + k
                    x0, x1, x2, x3 = load(x, r0), load(x, r1), load(x, r2), load(x, r3)
                    p0, p1, p2, p3 = _below(indptr, j, height)
                    for q in range(uint64(height)):
                        source = load(x, labels[p0 + q] * count + k)
                        x0, x1 = less(x0, values[p0 + q], source), less(x1, values[p1 + q], source)
                        x2, x3 = less(x2, values[p2 + q], source), less(x3, values[p3 + q], source)
                    store(x, r0, x0)
                    store(x, r1, x1)
                    store(x, r2, x2)
                    store(x, r3, x3)
                for column in range(j + width - 1, j - 1, -1):
                    place = labels[indptr[column]] * count + k
                    total = load(x, place)
                    for q in range(uint64(indptr[column] + 1), uint64(indptr[column + 1] - height)):
                        total = less(total, values[q], load(x, labels[q] * count + k))
                    store(x, place, total)


@compiled(is_inner=True)
def _below(indptr: Array, j: int, height: int) -> tuple[int, int, int, int]:
    """Where the last rows of four columns begin."""
    ends = indptr[j + 1], indptr[j + 2], indptr[j + 3], indptr[j + 4]
    return uint64(ends[0] - height), uint64(ends[1] - height), uint64(ends[2] - height), uint64(ends[3] - height)


@_compiled
def forward_into(indptr: Array, labels: Array, values: Array, x: Array, places: Array, columns: Array) -> None:
    """`forward`, with only the entries at these `places` of the factor, which are in these `columns`."""
    count = x.shape[1]
    for q in range(len(places)):
        source, target = labels[indptr[columns[q]]] * count, labels[places[q]] * count
        for k in range(0, count, LANES):
            store(x, target + k, less(load(x, target + k), values[places[q]], load(x, source + k)))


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

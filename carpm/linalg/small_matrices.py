"""Many small positive definite matrices with one pattern. Arrays run by area, by entry or row, and last by draw."""

import numpy as np

from carpm.base import Array
from carpm.base.compiling import compiled

PIVOTS_PER_LOG = 3  # logarithms cost the most, and a product of so few pivots stays in range


class SharedPattern:
    """A matrix is held as its entries (i, j), which are those of one triangle that elimination fills."""

    def __init__(self, is_linked: Array) -> None:
        # The fewest links first, so that a chain in time with a dense border gains no entries.
        self.order, self.width = np.argsort(is_linked.sum(axis=0), kind="stable"), len(is_linked)
        is_filled = is_linked[np.ix_(self.order, self.order)] | np.eye(self.width, dtype=bool)
        for k in range(self.width):
            is_filled[k:, k:] |= np.outer(is_filled[k:, k], is_filled[k:, k])
        rows, columns = np.nonzero(np.tril(is_filled))
        self.i, self.j = self.order[rows], self.order[columns]
        self.places = np.full(is_filled.shape, -1)
        self.places[rows, columns] = np.arange(len(rows))

    def dense(self, entries: Array) -> Array:
        """By draw, area, row and column."""
        matrices = np.zeros((entries.shape[2], len(entries), self.width, self.width))
        matrices[..., self.i, self.j] = matrices[..., self.j, self.i] = np.moveaxis(entries, -1, 0)
        return matrices

    def log_integrals(self, precision: Array, gradient: Array) -> Array:
        """log ∫ exp(g·u − u'Pu/2) du, up to a constant, for each area and draw."""
        return _eliminated(self.places, self.order, np.ascontiguousarray(precision), np.ascontiguousarray(gradient))


@compiled(fastmath={"contract", "arcp"})
def _eliminated(places: Array, order: Array, precision: Array, gradient: Array) -> Array:
    """With P = LDL', it is half of |D^(−½)L⁻¹g|² − log|D|."""
    n, width, count = gradient.shape
    P, g, found = np.empty(precision.shape[1:]), np.empty((width, count)), np.zeros((n, count))
    ratio, pivots = np.empty(count), np.empty(count)
    for a in range(n):
        for q in range(len(P)):
            for s in range(count):
                P[q, s] = precision[a, q, s]
        for k in range(width):
            for s in range(count):
                g[k, s] = gradient[a, order[k], s]
        for k in range(width):
            pivot = P[places[k, k]]
            for s in range(count):
                found[a, s] += g[k, s] ** 2 / pivot[s] / 2
                pivots[s] = pivots[s] * pivot[s] if k % PIVOTS_PER_LOG else pivot[s]
            if (k + 1) % PIVOTS_PER_LOG == 0 or k + 1 == width:
                for s in range(count):
                    found[a, s] -= np.log(pivots[s]) / 2
            for i in range(k + 1, width):
                if places[i, k] < 0:
                    continue
                entry = P[places[i, k]]
                for s in range(count):
                    ratio[s] = entry[s] / pivot[s]
                    g[i, s] -= ratio[s] * g[k, s]
                for j in range(k + 1, i + 1):
                    if places[j, k] >= 0:
                        target, source = P[places[i, j]], P[places[j, k]]
                        for s in range(count):
                            target[s] -= ratio[s] * source[s]
    return found

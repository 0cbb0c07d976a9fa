"""Pairs of rows that share an area or a level, for the second-order correction to expectation propagation."""

from collections.abc import Sequence

import numpy as np
from numba import njit

from carpm.base import Array

PAIRS, FEWEST_PARTNERS = 20_000, 2  # for each grouping, and for each row


class RowPairs:
    """Every ordered pair in a group, or if those are too many, a fixed sample that is weighted to stand for them.

    Each grouping is a label for each row. A pair counts in the first one that holds it.
    """

    def __init__(self, groupings: Sequence[Array]) -> None:
        parts, rng, count = [], np.random.default_rng(0), 0
        for k, labels in enumerate(groupings):
            order = np.lexsort([rng.random(len(labels)), labels])
            _, starts, group, sizes = np.unique(labels[order], True, True, True)
            partners = np.minimum(sizes - 1, max(FEWEST_PARTNERS, PAIRS // len(labels)))[group]
            place = np.repeat(np.arange(len(labels)), partners)
            ahead, group = 1 + np.arange(len(place)) - (np.cumsum(partners) - partners)[place], group[place]
            first, second = order[place], order[starts[group] + (place - starts[group] + ahead) % sizes[group]]
            is_new = np.ones(len(place), dtype=bool)
            for earlier in groupings[:k]:
                is_new &= earlier[first] != earlier[second]
            parts.append(
                [part[is_new] for part in (first, second, (sizes[group] - 1) / partners[place], count + group)]
            )
            count += len(sizes)
        self.first, self.second, self.weights, self.groups = map(np.concatenate, zip(*parts))

    def correlations(self, deviations: Array) -> Array:
        """From each row's draws, which have mean zero."""
        lengths = np.sqrt(np.einsum("ij,ij->i", deviations, deviations)) + 1e-150
        return _products(deviations, self.first, self.second) / (lengths[self.first] * lengths[self.second])

    def sums(self, by_row: Array, by_pair: Array) -> Array:
        """For each group, Σ by_row_i · by_row_j · by_pair_ij."""
        return np.bincount(self.groups, self.weights * by_row[self.first] * by_row[self.second] * by_pair, 1)


@njit(cache=True, nogil=True, error_model="numpy", fastmath=True)
def _products(rows: Array, first: Array, second: Array) -> Array:
    products = np.empty(len(first))
    for p in range(len(first)):
        i, j, total = first[p], second[p], 0.0
        for k in range(rows.shape[1]):
            total += rows[i, k] * rows[j, k]
        products[p] = total
    return products

"""Rows that share an area or a level, for the second-order correction to expectation propagation."""

from collections.abc import Sequence

import numpy as np

from carpm.base import Array, joint_codes
from carpm.base.compiling import compiled


class Grouping:
    """A row's partners are those with its label, less those that a finer grouping has already given it."""

    def __init__(self, labels: Array, finer: Sequence[Array]) -> None:
        self.groups = np.unique(labels, return_inverse=True)[1]
        overlaps = [joint_codes(self.groups, other) for other in finer]
        self.excluded = max([np.arange(len(labels)), *overlaps], key=lambda parts: np.square(np.bincount(parts)).sum())
        self.partners = self._over_partners(np.ones(len(labels)))

    def pair_sums(self, deviations: Array, third: Array, fourth: Array) -> Array:
        """For each group, Σ κ_i κ_j r_ij^order, with a row's mean correlation standing for each of its partners'.

        `deviations` are each row's draws, scaled to unit length.
        """
        r = _products(deviations, self.groups, self.excluded) / np.maximum(self.partners, 1)
        by_row = third * self._over_partners(third) * r * r * r, fourth * self._over_partners(fourth) * (r * r) ** 2
        return np.array([np.bincount(self.groups, part) for part in by_row])

    def _over_partners(self, values: Array) -> Array:
        return np.bincount(self.groups, values)[self.groups] - np.bincount(self.excluded, values)[self.excluded]


def groupings_of(labellings: Sequence[Array]) -> list[Grouping]:
    """Those that give any row a partner."""
    finest_first = sorted(labellings, key=lambda labels: -len(np.unique(labels)))
    found = [Grouping(labels, finest_first[:k]) for k, labels in enumerate(finest_first)]
    return [grouping for grouping in found if grouping.partners.any()]


@compiled(fastmath=True)
def _products(rows: Array, groups: Array, excluded: Array) -> Array:
    """Of each row with the sum of its partners."""
    count = rows.shape[1]
    totals, left_out = np.zeros((groups.max() + 1, count)), np.zeros((excluded.max() + 1, count))
    products = np.zeros(len(rows))
    for i in range(len(rows)):
        for k in range(count):
            totals[groups[i], k] += rows[i, k]
            left_out[excluded[i], k] += rows[i, k]
    for i in range(len(rows)):
        for k in range(count):
            products[i] += rows[i, k] * (totals[groups[i], k] - left_out[excluded[i], k])
    return products

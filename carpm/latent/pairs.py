"""The second-order correction to expectation propagation's evidence (Opper, Paquet and Winther 2013).

The sites match each row alone. Two rows whose η have the correlation r add κ₃κ₃′r³/6 + κ₄κ₄′r⁴/24, in the cumulants of
their tilted distributions. Over a map of sparse counts that comes to whole units. The pairs that are counted share a
value of some block, or have values that are neighbours. Their correlations come from a few draws.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from carpm.base import Array, Sparse, joint_codes
from carpm.base.compiling import compiled
from carpm.latent.predictor import Block
from carpm.neighbors import indicators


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
        left_out = 1.0 if self.excluded.max() + 1 == len(deviations) else _products(deviations, self.excluded)
        r = (_products(deviations, self.groups) - left_out) / np.maximum(self.partners, 1)
        by_row = third * self._over_partners(third) * r * r * r, fourth * self._over_partners(fourth) * (r * r) ** 2
        return np.array([np.bincount(self.groups, part) for part in by_row])

    def _over_partners(self, values: Array) -> Array:
        return np.bincount(self.groups, values)[self.groups] - np.bincount(self.excluded, values)[self.excluded]


class Neighbourhoods:
    """The rows that have each value of a field, and the pairs of values that its precision links."""

    def __init__(self, labels: Array, matrices: Sequence[Sparse]) -> None:
        size = matrices[0].shape[0]
        self.members = indicators(labels, max(size, labels.max() + 1))[:size]
        self.counts, (i, j) = np.diff(self.members.indptr), sp.triu(sum(map(abs, matrices)), 1, format="coo").coords
        self.i, self.j = (ends[self.counts[i] * self.counts[j] > 0] for ends in (i, j))

    def pair_sums(self, deviations: Array, third: Array, fourth: Array) -> Array:
        """Return Σ κ_i κ_j r_ij^order for the two orders, less the bias that the noise in r would give."""
        means = self.members @ deviations / np.maximum(self.counts, 1)[:, None]
        r = np.einsum("ij,ij->i", means[self.i], means[self.j])
        noise = (1 - r * r) ** 2 / deviations.shape[1]
        powers = r * (r * r - 3 * noise), r * r * (r * r - 6 * noise) + 3 * noise**2
        totals = self.members @ third, self.members @ fourth
        return np.array([2 * (total[self.i] * total[self.j]) @ power for total, power in zip(totals, powers)])


class RowPairs(NamedTuple):
    groupings: list[Grouping]
    neighbourhoods: Neighbourhoods | None  # of the largest map

    @classmethod
    def of(cls, blocks: Sequence[Block], rows: Array) -> "RowPairs | None":
        labellings, maps = [], []
        for block in blocks:
            own, field = block.predictor.of_rows(rows), block.field
            terms, labels = own.matrix.tocoo(), field.width * (field.size + np.arange(len(rows)))
            labels[terms.row] = own.columns[terms.col]
            if np.array_equal(labels[terms.row], own.columns[terms.col]):  # no row has two of its values
                labellings += [labels, labels // field.width] if field.width > 1 else [labels]
                maps += [(labels, field.matrices)] if field.kind == "structured" and field.basis is None else []
        labellings.sort(key=lambda labels: -len(np.unique(labels)))
        groupings = [Grouping(labels, labellings[:k]) for k, labels in enumerate(labellings)]
        largest = max((Neighbourhoods(*pair) for pair in maps), key=lambda part: len(part.i), default=None)
        pairs = cls([grouping for grouping in groupings if grouping.partners.any()], largest)
        return pairs if any(pairs) else None


@compiled(fastmath=True)
def _products(rows: Array, groups: Array) -> Array:
    """Of each row with the sum of its group's."""
    totals, products = np.zeros((groups.max() + 1, rows.shape[1])), np.empty(len(rows))
    for i in range(len(rows)):
        total, row = totals[groups[i]], rows[i]
        for k in range(len(row)):
            total[k] += row[k]
    for i in range(len(rows)):
        total, row, product = totals[groups[i]], rows[i], 0.0
        for k in range(len(row)):
            product += row[k] * total[k]
        products[i] = product
    return products

"""The second-order correction to expectation propagation's evidence (Opper, Paquet and Winther 2013).

The sites match each row alone. Two rows whose η have the correlation r add κ₃κ₃′r³/6 + κ₄κ₄′r⁴/24, in the cumulants of
their tilted distributions. Over a map of sparse counts that comes to whole units. The pairs that are counted share a
value of some block, or have values that are neighbours. Their correlations come from a few draws.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import uint64

from carpm.base import Array, Sparse, joint_codes
from carpm.base.compiling import compiled
from carpm.latent.predictor import Block
from carpm.neighbors import indicators


class Grouping:
    """A row's partners are those with its label, less those that a finer grouping has already given it."""

    def __init__(self, labels: Array, finer: Sequence[Array]) -> None:
        self.groups = np.unique(labels, return_inverse=True)[1]
        overlaps = [joint_codes(self.groups, other) for other in finer]
        excluded = max([np.arange(len(labels)), *overlaps], key=lambda parts: np.square(np.bincount(parts)).sum())
        sizes = np.bincount(excluded)
        self.partners = np.bincount(self.groups)[self.groups] - sizes[excluded]
        self.excluded = (np.cumsum(sizes > 1) * (sizes > 1))[excluded]  # zero if only the row itself is

    def pair_sums(self, deviations: Array, third: Array, fourth: Array) -> Array:
        """For each group, Σ κ_i κ_j r_ij^order, with a row's mean correlation standing for each of its partners'.

        `deviations` are each row's draws, scaled to unit length.
        """
        cumulants = np.column_stack([third, fourth])
        return _pair_sums(deviations, cumulants, self.groups, self.excluded, self.partners)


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
def _pair_sums(rows: Array, cumulants: Array, groups: Array, excluded: Array, partners: Array) -> Array:
    """Each table has a label's total of the rows' draws, and then of their two cumulants."""
    width = rows.shape[1]
    totals, left_out = np.zeros((groups.max() + 1, width + 2)), np.zeros((excluded.max() + 1, width + 2))
    for i in range(len(rows)):
        group, part = uint64(groups[i]), uint64(excluded[i])
        for k in range(uint64(width)):
            totals[group, k] += rows[i, k]
            left_out[part, k] += rows[i, k]
        for k in range(2):
            totals[group, width + k] += cumulants[i, k]
            left_out[part, width + k] += cumulants[i, k]
    left_out[0] = 0
    sums = np.zeros((2, len(totals)))
    for i in range(len(rows)):
        group, part, product = uint64(groups[i]), uint64(excluded[i]), 0.0
        for k in range(uint64(width)):
            product += rows[i, k] * (totals[group, k] - left_out[part, k])
        itself = 0.0 if part else 1.0
        r = (product - itself) / max(partners[i], 1)
        for k, power in enumerate((r * r * r, r * r * r * r)):
            others = totals[group, width + k] - left_out[part, width + k] - itself * cumulants[i, k]
            sums[k, group] += cumulants[i, k] * others * power
    return sums

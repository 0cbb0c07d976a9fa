"""Which rows are left out together, and which of them are scored together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from carpm.base import Array, Sparse
from carpm.neighbors import indicators

BATCH = 2**20  # entries, in a stack of blocks


@dataclass(frozen=True, eq=False)
class Folds:
    """A unit is an area's rows, or those that it has in one group. Its fold is all the rows left out to predict it."""

    units: Array  # each row's, or −1 if it is not scored
    fold_of_unit: Array
    members: Sparse  # folds × rows

    @cached_property
    def unit_members(self) -> Sparse:
        return indicators(self.units + 1, len(self.fold_of_unit) + 1)[1:]

    @property
    def sizes(self) -> Array:
        return np.diff(self.members.indptr)

    @classmethod
    def joined(cls, parts: Sequence["Folds"]) -> "Folds":
        """Return those of several sets of rows, end to end."""
        units, folds = (np.cumsum([0, *sizes]) for sizes in zip(*((len(p.fold_of_unit), len(p.sizes)) for p in parts)))
        return cls(
            np.concatenate([part.units + first for part, first in zip(parts, units)]),
            np.concatenate([part.fold_of_unit + first for part, first in zip(parts, folds)]),
            sp.block_diag([part.members for part in parts], format="csr"),
        )

    def moved(self, places: Array, count: int) -> "Folds":
        """Return the same folds, for the rows at these places among `count`."""
        units = np.full(count, -1)
        units[places] = self.units
        return Folds(
            units, self.fold_of_unit, sp.csr_array(self.members @ indicators(places, count).T).sorted_indices()
        )

    def rows_of(self, fold: int | np.integer) -> Array:
        return self.members.indices[self.members.indptr[fold] : self.members.indptr[fold + 1]]

    def lose_rank(self, basis: Array) -> Array:
        """Which folds hold all that tells of some coefficient. The design's `basis` is orthonormal."""
        suspects = np.flatnonzero(self.members @ np.square(basis).sum(axis=1) > 0.999)
        found = np.zeros(len(self.sizes), dtype=bool)
        found[suspects] = [np.linalg.norm(basis[self.rows_of(fold)], 2) > 1 - 1e-10 for fold in suspects]
        return found


def batches(members: Sparse, wanted: Array) -> Iterator[tuple[Array, Array]]:
    """Some of the `wanted` sets that have one size, and a row of members for each."""
    sizes = np.diff(members.indptr)[wanted]
    for size in np.unique(sizes).tolist():
        sets = wanted[sizes == size]
        for part in np.array_split(sets, min(len(sets), 1 + len(sets) * size * max(size, 32) // BATCH)):
            yield part, members.indices[members.indptr[part, None] + np.arange(size)]


class Pairs:
    """The pairs of rows i ≤ j that are in some set together, for which a symmetric matrix's entries are needed."""

    def __init__(self, members: Sparse) -> None:
        self.n = members.shape[1]
        i, j = sp.triu(members.T @ members, format="coo").coords
        self._keys = np.sort(i.astype("int64") * self.n + j)
        self.i, self.j = np.divmod(self._keys, self.n)

    def places(self, rows: Array) -> Array:
        """Among the pairs, of the entries of each set's block."""
        first, second = rows[:, :, None].astype("int64"), rows[:, None, :]
        return np.searchsorted(self._keys, np.minimum(first, second) * self.n + np.maximum(first, second))


def times(blocks: Array, vectors: Array) -> Array:
    return np.einsum("kij,kj->ki", blocks, vectors)


def inverses(blocks: Array) -> tuple[Array, Array]:
    """With the log-determinants. Both are NaN where the determinant is not positive."""
    if blocks.shape[1] == 1:
        positive = np.where(blocks > 0, blocks, np.nan)
        return 1 / positive, np.log(positive[:, 0, 0])
    sign, logdet = np.linalg.slogdet(blocks)
    is_valid, found = (sign > 0) & np.isfinite(logdet), np.full_like(blocks, np.nan)
    found[is_valid] = np.linalg.inv(blocks[is_valid])
    return found, np.where(is_valid, logdet, np.nan)

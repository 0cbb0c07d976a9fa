"""The joint posterior of the η of some sets of rows, from the selected inverse.

A set's η deviates from its mean by B·v. The vector v holds the sparse variables that its rows read, given the
coefficients, and then the whitened coefficients. Its covariance V is therefore block diagonal.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from carpm.base import Array, Sparse, require_memory
from carpm.latent.gaussian import LatentGaussian, LatentSystem
from carpm.latent.model import LatentGaussianModel
from carpm.validation.folds import batches


class Batch(NamedTuple):
    """Sets of one size, on a first axis."""

    sets: Array
    rows: Array
    B: Array
    V: Array

    def covariance(self) -> Array:
        return self.B @ self.V @ self.B.mT


class _Layout(NamedTuple):
    sets: Array
    rows: Array
    entries: Array  # of Z that these rows have
    slots: tuple[Array, Array, Array]  # of those in B
    columns: Array  # the sparse variables that each set reads, padded with its first


class RowSets:
    def __init__(self, model: LatentGaussianModel, members: Sparse, wanted: Array) -> None:
        """`members` has a row for each set. A posterior must be laid out on this `system`, which links them."""
        read = (members[wanted] @ abs(model.system.Z)).astype(bool)
        require_memory(100.0 * np.square(np.diff(read.indptr), dtype=float).sum(), "Leaving out", "Use smaller groups.")
        is_single = (np.diff(members.indptr)[wanted] == 1).all()
        self.system = model.system if is_single else model.linked_system(members[wanted])
        self.layouts = [_laid_out(self.system, sets, rows) for sets, rows in batches(members, wanted)]
        pairs = [np.broadcast_arrays(part.columns[:, :, None], part.columns[:, None, :]) for part in self.layouts]
        self.places = self.system.pattern.places(*np.hstack([np.reshape(pair, (2, -1)) for pair in pairs]))

    def __call__(self, gaussian: LatentGaussian) -> Iterator[Batch]:
        inverse, of_beta = gaussian.factor.selected_inverse(self.places), gaussian.residual_basis @ gaussian.root
        for sets, rows, entries, slots, columns in self.layouts:
            (count, width), p = columns.shape, of_beta.shape[1]
            B, V = np.zeros((*rows.shape, width + p)), np.tile(np.eye(width + p), (count, 1, 1))
            B[slots], B[..., width:] = gaussian.system.Z.data[entries], of_beta[rows]
            own, inverse = np.split(inverse, [count * width**2])
            V[:, :width, :width] = own.reshape(count, width, width)
            yield Batch(sets, rows, B, V)


def _laid_out(system: LatentSystem, sets: Array, rows: Array) -> _Layout:
    counts = np.diff(system.Z.indptr)[rows.ravel()]
    entries = np.repeat(system.Z.indptr[rows.ravel()] - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    which, place = np.divmod(np.repeat(np.arange(rows.size), counts), rows.shape[1])
    keys, distinct = np.unique(which * system.size + system.Z.indices[entries], return_inverse=True)
    owners, variables = np.divmod(keys, max(system.size, 1))
    slots = np.arange(len(keys)) - np.searchsorted(owners, owners)
    columns = np.zeros((len(sets), slots.max(initial=-1) + 1), dtype=int)
    columns[owners[slots == 0]] = variables[slots == 0, None]
    columns[owners, slots] = variables
    return _Layout(sets, rows, entries, (which, place, slots[distinct]), columns)

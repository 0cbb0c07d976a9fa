"""Posterior covariances between the η of some pairs of rows, from the selected inverse."""

import numpy as np

from carpm.base import Array
from carpm.latent.gaussian import LatentGaussian, LatentSystem


class RowCovariances:
    def __init__(self, system: LatentSystem, i: Array, j: Array) -> None:
        """The system must link the rows of each pair."""
        self.i, self.j, Z = i, j, system.Z
        widths = np.diff(Z.indptr).astype("int64")
        counts = widths[i] * widths[j]
        pair = np.repeat(np.arange(len(i)), counts)
        first, second = np.divmod(np.arange(len(pair)) - (np.cumsum(counts) - counts)[pair], widths[j][pair])
        first, second = Z.indptr[i][pair] + first, Z.indptr[j][pair] + second
        self.places, columns = np.unique(
            system.pattern.places(Z.indices[first], Z.indices[second]), return_inverse=True
        )
        self.first, self.second, self.columns, self.pair = first, second, columns, pair

    def __call__(self, gaussian: LatentGaussian) -> Array:
        entries, inverse = gaussian.system.Z.data, gaussian.factor.selected_inverse(self.places)
        covariances = np.bincount(
            self.pair, entries[self.first] * entries[self.second] * inverse[self.columns], len(self.i)
        )
        covariances = covariances.astype(float)  # which it is not if there are no blocks
        for of_beta in (gaussian.residual_basis @ gaussian.root).T:
            covariances += of_beta[self.i] * of_beta[self.j]
        return covariances

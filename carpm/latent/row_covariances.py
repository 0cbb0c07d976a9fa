"""Posterior covariances between the η of some pairs of rows, from the selected inverse."""

import numpy as np
import scipy.sparse as sp

from carpm.base import Array
from carpm.latent.gaussian import LatentGaussian, LatentSystem


class RowCovariances:
    def __init__(self, system: LatentSystem, i: Array, j: Array) -> None:
        """The system must link the rows of each pair."""
        self.i, self.j, Z = i, j, system.Z.copy()
        Z.eliminate_zeros()
        widths = np.diff(Z.indptr).astype("int64")
        counts = widths[i] * widths[j]
        pair = np.repeat(np.arange(len(i)), counts)
        first, second = np.divmod(np.arange(len(pair)) - (np.cumsum(counts) - counts)[pair], widths[j][pair])
        first, second = Z.indptr[i][pair] + first, Z.indptr[j][pair] + second
        self.places, columns = np.unique(
            system.pattern.places(Z.indices[first], Z.indices[second]), return_inverse=True
        )
        self.from_entries = sp.csr_array((Z.data[first] * Z.data[second], (pair, columns)), (len(i), len(self.places)))

    def __call__(self, gaussian: LatentGaussian) -> Array:
        found = self.from_entries @ gaussian.factor.selected_inverse(self.places)
        for of_beta in (gaussian.residual_basis @ gaussian.root).T:
            found += of_beta[self.i] * of_beta[self.j]
        return found

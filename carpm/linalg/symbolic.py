"""The pattern of a pencil's Cholesky factor, for factorising inside a PyTensor graph."""

import numpy as np
import scipy.sparse as sp

from carpm.base import Array, Sparse
from carpm.linalg import kernels
from carpm.linalg.factor import Pencil


class SymbolicFactor:
    """Where the entries of Σ c_k M_k fall in the factor of its reordered form."""

    def __init__(self, matrices: list[Sparse]) -> None:
        pencil = Pencil(matrices, "qdldl")
        is_diagonal = pencil.pattern.indices == pencil.columns
        lower, self.order = pencil.factor_values(is_diagonal.astype(float)).cholesky()
        n, self.size = pencil.n, lower.nnz
        self.rank = np.argsort(self.order)
        self.layout = kernels.layout(lower)
        self.diagonal_entries = lower.indptr[:-1].astype("int64")
        endpoints = np.sort([self.rank[pencil.pattern.indices], self.rank[pencil.columns]], axis=0)
        keys = np.repeat(np.arange(n), np.diff(lower.indptr)) * n + lower.indices
        places = np.searchsorted(keys, endpoints[0] * n + endpoints[1])
        term, entry = np.nonzero(pencil.values)
        # Maps the coefficients c to the entries.
        self.terms = sp.csr_array((pencil.values[term, entry], (places[entry], term)), (self.size, len(matrices)))
        # Maps a vector over the areas to the diagonal entries.
        self.diagonal = sp.csr_array((np.ones(n), (self.diagonal_entries, self.order)), (self.size, n))

    def logdet(self, coefficients: Array) -> tuple[float, Array]:
        """log|Σ c_k M_k| and its gradient in c; NaN unless the sum is positive definite."""
        lower = kernels.cholesky(self.layout, self.terms @ coefficients)
        gradient = 2 * self.terms.T @ kernels.half_inverse(self.layout, lower)
        return 2 * float(np.log(lower[self.diagonal_entries]).sum()), gradient

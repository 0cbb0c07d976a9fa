"""The eigenvectors of a graph Laplacian, where they are cheap."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh

from carpm.base import Array, Sparse, require_memory
from carpm.neighbors import Neighbors, adjacency_of

DENSE_UP_TO = 1800  # areas; past this a factorisation for each draw of a field is faster


def laplacian(weights: Sparse) -> Sparse:
    return sp.csr_array(sp.diags_array(weights.sum(axis=1)) - weights)


class Eigenbasis:
    """Eigenvectors V = V₁ ⊗ V₂. On a rook grid these belong to its sides; elsewhere V₁ is 1."""

    def __init__(self, down: Sparse, across: Sparse, nullity: int) -> None:
        size = max(down.shape[0], across.shape[0])
        require_memory(40 * size**2, f"Finding the eigenvectors of {size:,} areas", "Use logdet='sparse'.")
        (first, self._down), (second, self._across) = (eigh(m.toarray(), driver="evd") for m in (down, across))
        self.values = (first[:, None] + second).ravel()
        self.values[np.argsort(self.values)[:nullity]] = 0

    def coordinates(self, rows: Array) -> Array:
        """V'x for each row x."""
        return _apply(self._down.T, rows, self._across)

    def expand(self, rows: Array) -> Array:
        """Vc for each row c."""
        return _apply(self._down, rows, self._across.T)

    def diagonal(self, weights: Array) -> Array:
        """The diagonal of V diag(weights) V'."""
        grid = self._down**2 @ weights.reshape(len(self._down), -1)
        return np.einsum("ak,jk,jk->aj", grid, self._across, self._across, optimize=len(grid) > 1).ravel()


def _apply(left: Array, rows: Array, right: Array) -> Array:
    grids = (rows.reshape(-1, len(right)) @ right).reshape(-1, len(left), len(right))
    return (grids * left if len(left) == 1 else left @ grids).reshape(rows.shape)


def eigenbasis(graph: Neighbors, method: str) -> Eigenbasis | None:
    """The Laplacian's eigenvectors, if `method` asks for them or they are the cheaper way."""
    grid = adjacency_of(graph).lattice
    if method not in ("auto", "eigenvalues"):
        return None
    if grid is not None and not grid.queen and max(grid.rows, grid.cols) <= DENSE_UP_TO:
        sides = grid.line(grid.rows), grid.line(grid.cols)
    elif method == "eigenvalues" or graph.n <= DENSE_UP_TO:
        sides = sp.csr_array((1, 1)), graph.sparse
    else:
        return None
    nullity = adjacency_of(graph).component_labels.max() + 1
    down, across = sides
    return adjacency_of(graph).cached("eigenbasis", lambda: Eigenbasis(laplacian(down), laplacian(across), nullity))

"""Structure matrices with a known null space."""

from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr

from carpm.base import Array, CarpmError, Sparse, check_count
from carpm.linalg.eigenbasis import laplacian
from carpm.linalg.factor import NotPositiveDefinite, Pencil, selected_inverse
from carpm.linalg.nullspace import NullSpace
from carpm.neighbors import GraphLike, Matrix, adjacency_of, as_neighbors, read_only, require_symmetric


class IntrinsicStructure:
    """The structure matrix R of an intrinsic field N(0, σ²R⁺), with its null space.

    Parameters
    ----------
    matrix : sparse or dense matrix
        Symmetric and positive semi-definite.
    null_space : two-dimensional array
        Columns that span its whole null space.
    """

    _matrix: Sparse
    _null: NullSpace
    _pins: Array  # areas that, held at zero, leave no freedom in the null space
    _pin_volumes: Array  # their product is 1/det² of the orthonormal null basis at the pins
    _trend: Array  # null directions, past the constant, that a smoother should leave free

    def __init__(self, matrix: Matrix, null_space: Matrix) -> None:
        self._matrix = R = sp.csr_array(matrix, dtype=float, copy=True)
        spanning = sp.csr_array(null_space).toarray() * 1.0 if sp.issparse(null_space) else np.array(null_space, float)
        spanning = spanning[:, None] if spanning.ndim == 1 else spanning
        if R.shape != (len(spanning), len(spanning)) or not np.isfinite(R.data).all() or not R.nnz:
            raise CarpmError("The matrix must be square, finite and not zero, with a row of null_space for each row.")
        size = np.abs(R.data).max()
        if abs(R - R.T).max() > 1e-10 * size:
            raise CarpmError("The structure matrix must be symmetric.")
        basis, root = np.linalg.qr(spanning)
        if not (np.abs(np.diag(root)) > 1e-10 * np.linalg.norm(spanning, axis=0)).all():
            raise CarpmError("The columns of null_space are not independent. Drop the redundant ones.")
        if np.abs(R @ basis).max(initial=0) > 1e-8 * size:
            raise CarpmError("matrix @ null_space is not zero. Pass a basis of the matrix's null space.")
        self._null, self._trend = NullSpace.of_columns(basis), basis[:, :0]
        pivoted, order = qr(basis.T, mode="r", pivoting=True)
        self._pins, self._pin_volumes = order[: basis.shape[1]], np.diag(pivoted) ** -2.0
        try:
            pivots = self._pencil.factor([1.0]).cholesky()[0].diagonal() ** 2
        except NotPositiveDefinite:
            pivots = np.zeros(1)
        if pivots.min() < 1e-11 * size:
            raise CarpmError("The matrix is not positive definite outside null_space. Add the directions it lacks.")

    @staticmethod
    def from_graph(W: GraphLike) -> "IntrinsicStructure":
        """The graph Laplacian, free in the level of each component: the structure of `ICAR`."""
        graph = as_neighbors(W)
        require_symmetric(graph, "An ICAR field")
        adjacency = adjacency_of(graph)
        return adjacency.cached("intrinsic", lambda: GraphStructure(graph.sparse, adjacency.component_labels))

    @staticmethod
    def random_walk(n: int, order: int = 1, cyclic: bool = False) -> "IntrinsicStructure":
        """Independent first or second differences of `n` values in a line, or round a circle."""
        if order not in (1, 2):
            raise CarpmError(f"order must be 1 or 2, not {order!r}.")
        check_count("n", n, 3 if cyclic else order + 1)
        powers = np.vander(np.linspace(-1, 1, n), 1 if cyclic else order, increasing=True)
        return _polynomial(_walk(n, order, cyclic), powers)

    @staticmethod
    def interaction(first: "StructureLike", second: "StructureLike") -> "IntrinsicStructure":
        """The Kronecker product of two structures, with the second's index running fastest.

        Each is a structure, a graph, or the length of a first-order random walk. Two lengths give
        Held and Rue's field 13.16; a graph and a length give Knorr-Held's type IV interaction.
        """
        return Interaction(as_structure(first), as_structure(second))

    @staticmethod
    def thin_plate(rows: int, cols: int, neighbors: int = 12) -> "IntrinsicStructure":
        """Held and Rue's second-order grid fields 13.19 (12 neighbours) and 13.20 (24 neighbours).

        Their boundary terms are those of a free thin plate, so only planes have no penalty.
        """
        check_count("rows", rows, 3)
        check_count("cols", cols, 3)
        if neighbors not in (12, 24):
            raise CarpmError(f"neighbors must be 12 or 24, not {neighbors!r}.")
        # Entry (i, j) weighs differences of order i down and j across. In the interior the sum is the
        # square of the five-point or of the nine-point Laplacian.
        weights = {(2, 0): 1.0, (0, 2): 1.0, (1, 1): 2.0}
        if neighbors == 24:
            weights |= {(2, 1): -1 / 3, (1, 2): -1 / 3, (2, 2): 1 / 36}
        matrix = sum(w * sp.kron(_walk(rows, i), _walk(cols, j)) for (i, j), w in weights.items())
        down, across = np.meshgrid(np.linspace(-1, 1, rows), np.linspace(-1, 1, cols), indexing="ij")
        return _polynomial(matrix, np.column_stack([np.ones(rows * cols), down.ravel(), across.ravel()]))

    @property
    def matrix(self) -> Sparse:
        """R, as a read-only CSR array."""
        self._matrix.sum_duplicates()  # SciPy would otherwise try to, through the view
        return read_only(self._matrix)

    @property
    def n(self) -> int:
        """The number of values in the field."""
        return self._matrix.shape[0]

    @property
    def rank(self) -> int:
        """The rank of the matrix."""
        return self._null.rank

    @cached_property
    def logdet(self) -> float:
        """The log of the generalised determinant: the product of the non-zero eigenvalues."""
        return generalized_logdet(self, Pencil([self.matrix]), self.matrix.diagonal().mean() or 1.0)

    def variances(self) -> Array:
        """The diagonal of R⁺, by selected inversion."""
        return covariances(self, np.arange(self.n), np.arange(self.n))

    def scaled(self) -> "IntrinsicStructure":
        """The structure whose variances have geometric mean 1; on a graph, in each component."""
        return self._scaled

    @cached_property
    def _scaled(self) -> "IntrinsicStructure":
        variances = self.variances()
        moving = variances[variances > 1e-12 * variances.max()]
        scaled = IntrinsicStructure(self.matrix * np.exp(np.log(moving).mean()), self._null.columns)
        scaled._trend = self._trend
        return scaled

    def _colour(self, noise: Array) -> Array:
        """Turn columns of white noise into draws from N(0, R⁺)."""
        return self._null.project((self._pencil.factor([1.0]).colour(noise).T * self._free).T)

    @cached_property
    def _free(self) -> Array:
        return 1.0 - np.bincount(self._pins, minlength=self.n)

    @cached_property
    def _pencil(self) -> Pencil:
        free = sp.diags_array(self._free)
        return Pencil([free @ self.matrix @ free + sp.diags_array(1 - self._free)])


StructureLike: TypeAlias = IntrinsicStructure | GraphLike | int


class GraphStructure(IntrinsicStructure):
    """A graph Laplacian. With `free_islands` an island is N(0, 1), where otherwise it is 0."""

    def __init__(self, weights: Sparse, labels: Array, free_islands: bool = False) -> None:
        self.weights, self.labels, self.sizes = weights, labels, np.bincount(labels)
        free = (self.sizes[labels] == 1) & free_islands
        self._matrix = sp.csr_array(laplacian(weights) + sp.diags_array(free * 1.0))
        self._null, self._trend = NullSpace.of_components(labels, ~free), np.empty((len(labels), 0))
        first = np.unique(labels, return_index=True)[1]
        self._pins, self._pin_volumes = first[~free[first]], self.sizes[~free[first]]

    @cached_property
    def _scaled(self) -> IntrinsicStructure:
        logs = np.log(np.where(self.sizes[self.labels] > 1, self.variances(), 1))
        factors = np.exp(np.bincount(self.labels, logs) / self.sizes)
        return GraphStructure(sp.csr_array(sp.diags_array(factors[self.labels]) @ self.weights), self.labels, True)


class Interaction(IntrinsicStructure):
    """R₁ ⊗ R₂, worked one factor at a time."""

    def __init__(self, first: IntrinsicStructure, second: IntrinsicStructure) -> None:
        self.first, self.second = first, second
        self._matrix = sp.csr_array(sp.kron(first.matrix, second.matrix))
        self._null, self._trend = first._null.kron(second._null), np.empty((first.n * second.n, 0))

    @cached_property
    def logdet(self) -> float:
        return self.second.rank * self.first.logdet + self.first.rank * self.second.logdet

    def variances(self) -> Array:
        return np.kron(self.first.variances(), self.second.variances())

    @cached_property
    def _scaled(self) -> IntrinsicStructure:
        return Interaction(self.first.scaled(), self.second.scaled())

    def _colour(self, noise: Array) -> Array:
        rows, cols = self.first.n, self.second.n
        down = self.first._colour(noise.reshape(rows, -1)).reshape(rows, cols, -1).swapaxes(0, 1)
        both = self.second._colour(down.reshape(cols, -1))
        return both.reshape(cols, rows, -1).swapaxes(0, 1).reshape(noise.shape)


def generalized_logdet(structure: IntrinsicStructure, pencil: Pencil, weight: float) -> float:
    """log|R|* from R + weight·I at the pins, as in the matrix-tree theorem. Any pencil with R's pattern will do."""
    grounded = structure.matrix + sp.diags_array(weight * (1 - structure._free))
    return pencil.factor_values(pencil.entries(grounded)).logdet() + np.log(structure._pin_volumes / weight).sum()


def covariances(structure: IntrinsicStructure, i: Array, j: Array) -> Array:
    """Entries of R⁺ = (I − NN')C(I − NN'), with C the covariance when the pins are held at zero."""
    N, groups, factor = structure._null.columns, structure._null.groups, structure._pencil.factor([1.0])
    assert N is not None and groups is not None
    CN = factor.solve(N * structure._free[:, None]) if N.shape[1] else N
    result = selected_inverse(factor)[i, j] * structure._free[i] - (N[i] * CN[j] + CN[i] * N[j]).sum(axis=1)
    for k in range(N.shape[1]):
        result += N[j, k] * (N * (groups.T @ (groups @ (N * CN[:, [k]])))).sum(axis=1)[i]
    return result


# What the rest of carpm needs of a structure, and users do not.
def null_space_of(structure: IntrinsicStructure) -> NullSpace:
    return structure._null


def constraints_of(structure: IntrinsicStructure) -> tuple[Sparse, Array]:
    """Independent rows that span the null space, and as many pins."""
    if not isinstance(structure, Interaction):
        bases = [basis.T for basis in structure._null.bases]
        return sp.vstack([sp.csr_array((0, structure.n)), *bases], format="csr"), structure._pins
    (down, down_pins), (across, across_pins) = constraints_of(structure.first), constraints_of(structure.second)
    cells = np.arange(structure.n).reshape(structure.first.n, structure.second.n)
    # The first factor's constraints already imply the second's at its pins.
    unpinned = sp.eye_array(len(cells), format="csr")[np.delete(np.arange(len(cells)), down_pins)]
    rows = sp.vstack([sp.kron(down, sp.eye_array(cells.shape[1])), sp.kron(unpinned, across)], format="csr")
    return rows, np.union1d(cells[down_pins], cells[:, across_pins])


def trend_of(structure: IntrinsicStructure) -> Array:
    return structure._trend


def colour(structure: IntrinsicStructure, noise: Array) -> Array:
    return structure._colour(noise)


def as_structure(source: StructureLike) -> IntrinsicStructure:
    if isinstance(source, IntrinsicStructure):
        return source
    if isinstance(source, int | np.integer):
        return IntrinsicStructure.random_walk(int(source))
    return IntrinsicStructure.from_graph(source)


def _polynomial(matrix: Sparse, powers: Array) -> IntrinsicStructure:
    structure = IntrinsicStructure(matrix, powers)
    structure._trend = powers[:, 1:]
    return structure


def _walk(n: int, order: int, cyclic: bool = False) -> Sparse:
    """D'D for differences D of an order."""
    differences = sp.eye_array(n, format="csr")
    for _ in range(order):
        ahead = differences[np.roll(np.arange(n), -1)] if cyclic else differences[1:]
        differences = ahead - differences[: ahead.shape[0]]
    return sp.csr_array(differences.T @ differences)

"""Factorise a sparse precision matrix together with linear constraints, as [[M, C'], [C, 0]]."""

from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse as sp

from carpm.base import Array, Sparse, require_memory
from carpm.linalg import elimination, substitution, supernodal
from carpm.linalg.factor import NotPositiveDefinite, Pencil
from carpm.linalg.lanes import LANES

BYTES_PER_ENTRY = 64.0  # of a factor, with its pattern and its inverse, in two threads
DISSECTED_FROM = 3000  # variables


class SaddlePattern:
    """The pattern of such matrices, and of their factors.

    The multipliers are eliminated after the ordinary variables, which then must be positive definite alone, and before
    the `delayed` ones. Constraints on separate components stay as sparse as the components are separate. Those
    variables go by their `turns`, since a constraint on all the components would link whatever came after it.
    """

    def __init__(self, matrix: Sparse, is_multiplier: Array, is_delayed: Array, turns: Array | int = 0) -> None:
        self.n, self.is_multiplier = matrix.shape[0], is_multiplier
        ordinary = np.flatnonzero(~is_multiplier & ~is_delayed)
        if len(ordinary):
            ordinary = ordinary[_ordering(matrix[ordinary][:, ordinary])]
        later = np.flatnonzero(is_multiplier | is_delayed)
        self.order = np.append(ordinary, later[np.argsort((2 * turns + is_delayed)[later], kind="stable")])
        self.rank = np.argsort(self.order)
        upper = sp.triu(matrix[self.order][:, self.order], format="csc")
        self.supernodes = supernodal.analyse(upper.indptr, upper.indices)
        self.size, self.tallest = len(self.supernodes.rows), int(np.diff(self.supernodes.indptr).max(initial=1))
        require_memory(BYTES_PER_ENTRY * self.size, "This model's factorisation", "Use fewer neighbours or terms.")
        self.labels = self.order.astype("uint32")[self.supernodes.rows]
        is_constraining = is_multiplier[self.labels]
        is_constraining[self.supernodes.indptr[:-1]] = False
        places = np.flatnonzero(is_constraining)  # in the multipliers' rows, off the diagonal
        self.constraining = places, np.searchsorted(self.supernodes.indptr, places, "right") - 1

    def places(self, i: Array, j: Array) -> Array:
        """Where the entries (i, j) of the matrix lie among the factor's."""
        keys = np.repeat(np.arange(self.n) * self.n, np.diff(self.supernodes.indptr)) + self.supernodes.rows
        first, second = self.rank[i], self.rank[j]
        return np.searchsorted(keys, np.minimum(first, second) * self.n + np.maximum(first, second))


def _ordering(matrix: Sparse) -> Array:
    """Nested dissection takes a third of the work that minimum degree does, for a field in space and time."""
    if matrix.shape[0] < DISSECTED_FROM or not find_spec("pymetis"):  # some platforms have no wheel of it
        return Pencil([matrix], "qdldl").ordering()
    import pymetis

    upper = sp.triu(abs(matrix), 1)
    links = sp.csr_array(upper + upper.T)
    adjacency = pymetis.CSRAdjacency(links.indptr, links.indices)
    return np.array(pymetis.nested_dissection(adjacency)[0]) if links.nnz else np.arange(matrix.shape[0])


class SaddleFactor:
    """One such matrix, factorised. Away from the multipliers, its inverse is the covariance under Cx = 0."""

    def __init__(self, pattern: SaddlePattern, places: Array, entries: Array) -> None:
        self.pattern, self.values = pattern, np.zeros(pattern.size)
        self.values[places] = entries
        elimination.factorise(pattern.supernodes, self.values, pattern.tallest)
        self.pivots = self.values[pattern.supernodes.indptr[:-1]][pattern.rank]
        if not (np.where(pattern.is_multiplier, -self.pivots, self.pivots) > 0).all():
            raise NotPositiveDefinite

    def logdet(self) -> float:
        """log|M| on the subspace Cx = 0, plus log|CC'|."""
        return float(np.log(np.abs(self.pivots)).sum())

    def solve(self, right: Array) -> Array:
        """The inverse times the columns of a matrix, which it may overwrite."""
        pattern, (indptr, _, starts, *_) = self.pattern, self.pattern.supernodes
        if right.shape[1] == 1:
            column = np.ascontiguousarray(right[:, 0])
            substitution.solve_vector(indptr, pattern.labels, self.values, column)
            return column[:, None]
        x = _in_lanes(right)
        substitution.forward(indptr, starts, pattern.labels, self.values, x)
        return self._backward(x, right.shape[1])

    def colour(self, noise: Array) -> Array:
        """Turn columns of white noise, which it overwrites, into draws from N(0, M⁻¹) given Cx = 0.

        A multiplier gets no noise of its own, but the value that cancels the others' part in its constraint.
        """
        noise *= np.sqrt(np.maximum(self.pivots, 0))[:, None]
        x, pattern = _in_lanes(noise), self.pattern
        substitution.forward_into(pattern.supernodes.indptr, pattern.labels, self.values, x, *pattern.constraining)
        return self._backward(x, noise.shape[1])

    def selected_inverse(self, places: Array) -> Array:
        inverse = np.empty(self.pattern.size)
        elimination.invert(self.pattern.supernodes, self.values, inverse, self.pattern.tallest)
        return inverse[places]

    def _backward(self, x: Array, count: int) -> Array:
        supernodes = self.pattern.supernodes
        substitution.backward(supernodes.indptr, supernodes.starts, self.pattern.labels, self.values, x)
        return np.ascontiguousarray(x[:, :count])


class CompiledPencil(Pencil):
    """Its factors give only determinants and solves, but several times as fast once the kernels are loaded."""

    def __init__(self, matrices: Sequence[Sparse]) -> None:
        super().__init__(matrices, "qdldl")
        self._saddle = SaddlePattern(sp.csr_array(self.pattern + self.pattern.T), *np.zeros((2, self.n), dtype=bool))
        self._places = self._saddle.places(self.pattern.indices, self.columns)

    def factor_values(self, values: Array) -> Any:
        return SaddleFactor(self._saddle, self._places, values)


def _in_lanes(matrix: Array) -> Array:
    """Return it with columns of zeros added, up to a multiple of `LANES`."""
    if (count := matrix.shape[1]) % LANES == 0:
        return np.ascontiguousarray(matrix)
    wider = np.zeros((len(matrix), count + -count % LANES))
    wider[:, :count] = matrix
    return wider

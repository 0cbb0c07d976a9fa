"""The linear predictor's matrix A(θ) = Σ a_j(θ) A_j, and its split into blocks of x.

A block whose columns all have one loading a_j has a fixed design, since the loading can move into its precision.
Coefficients with no loading are a dense border.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from carpm.base import Array, Sparse, joint_codes

MOST_IN_BORDER = 50  # independent values, unless their columns are dense
MOST_BLOCKS = 40  # into which independent values are split by their loadings


class Field(NamedTuple):
    """x ~ N(0, Q⁺), with Q = Σ c_k(θ) M_k.

    An intrinsic Q has independent `constraints` Cx = 0, and as many `pins`: values that, held at zero, leave its null
    space no freedom. All of these are on the `basis`, if it has one.
    """

    matrices: Sequence[Sparse]
    constraints: Sparse
    pins: Array
    basis: Sparse | None = None  # from the coordinates in which Q is sparsest to the field's values
    log_volume: float = 0.0  # what that adds to log|Q|
    width: int = 1  # values for each area
    kind: str = "structured"  # or "independent", or "flat"

    @classmethod
    def diagonal(cls, size: int, kind: str) -> Self:
        matrix = sp.csr_array((size, size)) if kind == "flat" else sp.eye_array(size, format="csr")
        return cls([matrix], sp.csr_array((0, size)), np.empty(0, dtype=int), kind=kind)

    @property
    def size(self) -> int:
        """The number of its values."""
        return (self.matrices[0] if self.basis is None else self.basis).shape[0]


class Predictor(NamedTuple):
    """Each column of `matrix` multiplies one value of x and one loading. The first loading is always 1."""

    matrix: Sparse
    columns: Array
    loadings: Array

    @classmethod
    def joined(cls, parts: Sequence["Predictor"]) -> Self:
        matrices, columns, loadings = zip(*parts)
        return cls(sp.hstack(matrices, format="csr"), np.concatenate(columns), np.concatenate(loadings))

    def of_rows(self, rows: Array) -> Self:
        return self._replace(matrix=self.matrix[rows])

    def of_terms(self, terms: Array) -> Self:
        return type(self)(self.matrix[:, terms], self.columns[terms], self.loadings[terms])

    def of_columns(self, columns: Array) -> Self:
        """Return the part for some columns, which are in order, and number them from zero."""
        part = self.of_terms(np.flatnonzero(np.isin(self.columns, columns)))
        return part._replace(columns=np.searchsorted(columns, part.columns))

    def on(self, basis: Sparse | None) -> Self:
        """Return it for the coordinates of x on a basis, without the entries that cancel."""
        if basis is None:
            return self
        expanded = basis[self.columns].tocoo()
        keys, terms = np.unique(self.loadings[expanded.row] * basis.shape[1] + expanded.col, return_inverse=True)
        matrix = self.matrix @ sp.csr_array((expanded.data, (expanded.row, terms)), (len(self.columns), len(keys)))
        largest = np.repeat(abs(matrix).max(axis=1).toarray(), np.diff(matrix.indptr))
        matrix.data[np.abs(matrix.data) < 1e-10 * largest] = 0
        matrix.eliminate_zeros()
        return type(self)(matrix, keys % basis.shape[1], keys // basis.shape[1])

    def at(self, loadings: Array, width: int) -> Sparse:
        terms = np.arange(len(self.columns))
        return self.matrix @ sp.csr_array((loadings[self.loadings], (terms, self.columns)), (len(terms), width))

    def times(self, loadings: Array, x: Array) -> Array:
        """Return A(θ)x. Each column of x has its own column of loadings."""
        terms, matrix = x[as_slice(self.columns)], self.matrix
        if self.loadings.any():
            terms = terms * loadings[self.loadings if np.ptp(self.loadings) else self.loadings[:1]]
        counting = np.arange(len(terms) + 1)
        is_identity = np.array_equal(matrix.indptr, counting) and np.array_equal(matrix.indices, counting[:-1])
        return terms if is_identity and (matrix.data == 1).all() else matrix @ terms

    def probes(self) -> Array:
        """Return arbitrary columns of x, on which rows of A agree only if they are equal."""
        largest = np.full(self.columns.max(initial=0) + 1, 1e-300)
        np.maximum.at(largest, self.columns, abs(self.matrix).max(axis=0).toarray())
        return np.random.default_rng(0).normal(size=(len(largest), 3)) / largest[:, None]


class Block(NamedTuple):
    """A part of x with a scale of its own."""

    field: Field
    source: int  # the field that it is a part of
    columns: Array
    predictor: Predictor  # of its own columns
    loadings: Array  # those that it has

    def scales(self, loadings: Array) -> Array:
        """Return its only loading, or the norm of several, for each row of loadings."""
        own = loadings[:, self.loadings if len(self.loadings) else [0]]
        scales = own[:, 0] if own.shape[1] == 1 else np.linalg.norm(own, axis=1)
        return np.where(scales == 0, 1e-8, scales)


def split(fields: Sequence[Field], predictor: Predictor) -> tuple[list[Block], Array, Array]:
    """Return the blocks, the border's columns, and which of those are flat."""
    blocks, border, is_flat, first = [], [np.empty(0, dtype=int)], [np.empty(0, dtype=bool)], 0
    counts = np.bincount(predictor.matrix.indices, minlength=len(predictor.columns))
    predictor, counts = predictor.of_terms(np.flatnonzero(counts)), counts[counts > 0]
    for source, field in enumerate(fields):
        columns, first = first + np.arange(field.size), first + field.size
        for part in [columns] if field.kind == "structured" else _by_loadings(predictor, columns):
            own = predictor.of_columns(part)
            if field.kind != "structured" and not own.loadings.any():
                is_dense = np.bincount(predictor.columns, counts, first)[part] > 0.05 * own.matrix.shape[0] + 1
                in_border = is_dense | (field.kind == "flat" or len(part) <= MOST_IN_BORDER)
                border.append(part[in_border])
                is_flat.append(np.full(in_border.sum(), field.kind == "flat"))
                if not len(part := part[~in_border]):
                    continue
                own = predictor.of_columns(part)
            shaped = field if field.kind == "structured" else Field.diagonal(len(part), field.kind)
            blocks.append(Block(shaped, source, part, own, np.unique(own.loadings)))
    return blocks, np.concatenate(border), np.concatenate(is_flat)


def _by_loadings(predictor: Predictor, columns: Array) -> list[Array]:
    """Split independent values into those that have the same set of loadings. Unused ones join the commonest."""
    own = predictor.of_columns(columns)
    used, loadings = np.unique([own.columns, own.loadings], axis=1)
    marks = np.bincount(used, np.random.default_rng(0).random(loadings.max(initial=0) + 1)[loadings], len(columns))
    kinds, counts = np.unique(marks[marks > 0], return_counts=True)
    if not 1 < len(kinds) <= MOST_BLOCKS:
        return [columns]
    marks[marks == 0] = kinds[counts.argmax()]
    return [columns[marks == kind] for kind in kinds]


def proportional(images: Array) -> Array:
    """Number the rows so that those which are multiples of each other agree. A row of zeros has −1."""

    def alike(values: Array) -> Array:
        order, labels = np.argsort(values), np.empty(len(values), dtype=int)
        labels[order] = np.cumsum(np.diff(values[order], prepend=-np.inf) > 1e-13)
        return labels

    directions = images / (np.linalg.norm(images, axis=1) * np.sign(images[:, 0]) + 1e-300)[:, None]
    return np.where(images.any(axis=1), joint_codes(*map(alike, directions.T)), -1)


def largest_of_each(labels: Array, sizes: Array) -> Array:
    """Return, for each distinct label in order, the place of its largest member."""
    order = np.lexsort([-np.abs(sizes), labels])
    return order[np.unique(labels[order], return_index=True)[1]]


def as_slice(places: Array) -> Array | slice:
    """Return a slice if they are a run, since that is quicker to index by."""
    return slice(places[0], places[-1] + 1) if len(places) and (np.diff(places) == 1).all() else places

"""The null space of a structure matrix, as sparse factors that NumPy and PyTensor can both apply."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import matmul
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from carpm.base import Array, Sparse


@dataclass(frozen=True, eq=False)
class NullSpace:
    """The projector off the null space is Π(I − NN') over `bases`.

    The map Π(I − VV') over `reflectors`, after `selection`, is an isometry onto that complement.
    In `columns` form, each basis is a vector over the areas with a separate copy in each group.
    """

    bases: list[Sparse]
    reflectors: list[Sparse]
    selection: Sparse
    columns: Array | None = None  # (n, k)
    groups: Sparse | None = None  # (groups, n) indicators

    @classmethod
    def of_components(cls, labels: Array, constrained: Array) -> Self:
        """The level of each component that is `constrained` (a mask over the areas)."""
        n, areas = len(labels), np.flatnonzero(constrained)
        _, first, group, sizes = np.unique(labels[areas], True, True, True)
        level = sizes[group] ** -0.5
        householder = level.copy()
        householder[first] += 1

        def by_group(values: Array) -> Sparse:
            return sp.csr_array((values, (areas, group)), (n, len(sizes)))

        basis, reflector = by_group(level), by_group(householder / np.sqrt(1 + level))
        selection = sp.eye_array(n, format="csc")[:, np.delete(np.arange(n), areas[first])]
        return cls([basis], [reflector], selection, basis.sum(axis=1)[:, None], by_group(np.ones(len(areas))).T)

    @classmethod
    def of_columns(cls, orthonormal: Array) -> Self:
        """Householder reflections turn each null vector onto one axis, which `selection` then leaves out."""
        n, k = orthonormal.shape
        work, reflectors, pins = orthonormal.copy(), [], []
        for j in range(k):
            pins.append(np.abs(work[:, j]).argmax())
            householder = work[:, j].copy()
            householder[pins[-1]] += np.sign(householder[pins[-1]])
            householder *= np.sqrt(2) / np.linalg.norm(householder)
            work -= np.outer(householder, householder @ work)
            reflectors.append(sp.csr_array(householder[:, None]))
        selection = sp.eye_array(n, format="csc")[:, np.delete(np.arange(n), pins)]
        bases = [sp.csr_array(orthonormal)] if k else []
        return cls(bases, reflectors, selection, orthonormal, sp.csr_array(np.ones((1, n))))

    @classmethod
    def empty(cls, n: int) -> Self:
        """That of a proper field."""
        return cls([], [], sp.eye_array(n, format="csc"))

    def repeated(self, count: int) -> "NullSpace":
        """That of so many independent copies of the field, with the copy's index running fastest."""
        assert self.columns is not None and self.groups is not None
        groups = sp.kron(self.groups, sp.eye_array(count), format="csr")
        return replace(self.kron(self.empty(count)), columns=np.repeat(self.columns, count, axis=0), groups=groups)

    def kron(self, other: "NullSpace") -> "NullSpace":
        """The null space of a Kronecker product."""
        mine, theirs = (sp.eye_array(space.selection.shape[0]) for space in (self, other))

        def spread(left: list[Sparse], right: list[Sparse]) -> list[Sparse]:
            return [sp.kron(m, theirs, format="csr") for m in left] + [sp.kron(mine, m, format="csr") for m in right]

        selection = sp.kron(self.selection, other.selection, format="csc")
        return NullSpace(spread(self.bases, other.bases), spread(self.reflectors, other.reflectors), selection)

    @property
    def rank(self) -> int:
        """Of the structure matrix."""
        return self.selection.shape[1]

    def leverage(self) -> Array:
        """The diagonal of the projector on the null space."""
        kept = np.ones(self.selection.shape[0])
        for basis in self.bases:
            kept *= 1 - basis.power(2).sum(axis=1)
        return 1 - kept

    def project(self, x: Any, apply: Callable[[Sparse, Any], Any] = matmul) -> Any:
        return _deflated(x, self.bases, apply)

    def embed(self, z: Any, apply: Callable[[Sparse, Any], Any] = matmul) -> Any:
        return _deflated(apply(self.selection, z), self.reflectors[::-1], apply)

    def coordinates(self, x: Any, apply: Callable[[Sparse, Any], Any] = matmul) -> Any:
        return apply(self.selection.T, _deflated(x, self.reflectors, apply))


def _deflated(x: Any, factors: list[Sparse], apply: Callable[[Sparse, Any], Any]) -> Any:
    for factor in factors:
        if factor.shape[1]:
            x = x - apply(factor, apply(factor.T, x))
    return x

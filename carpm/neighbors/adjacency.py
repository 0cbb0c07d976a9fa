"""A graph's weights with no ids, and the costly results that follow from them."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from scipy.sparse.csgraph import connected_components

from carpm.base import Array, CarpmError, Sparse
from carpm.neighbors import spectrum
from carpm.neighbors.geometry import Lattice

T = TypeVar("T")


class Adjacency:
    def __init__(self, matrix: Sparse, symmetric: bool, was_standardised: bool = False) -> None:
        self.matrix, self.symmetric, self.was_standardised = matrix, symmetric, was_standardised
        self.lattice: Lattice | None = None
        self.warnings_given: set[str] = set()
        self._cache: dict[Hashable, Any] = {}

    def cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` returns, computed once for this graph."""
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    @property
    def component_labels(self) -> Array:
        return self.cached("components", lambda: connected_components(self.matrix, directed=False)[1])

    def lag_matrix(self, weighted: bool) -> Sparse:
        """The matrix S whose eigenvalues bound ρ: D^-½AD^-½, which has those of D⁻¹A, or A itself."""
        if not weighted:
            return self.matrix
        return self.cached("normalized", lambda: spectrum.normalized(self.matrix, spectrum.degrees(self.matrix)))

    def eigenvalues(self, weighted: bool, force: bool = False) -> Array | None:
        """All of them, if they are known or cheap or `force` is set."""
        known = None if self.lattice is None else spectrum.lattice_eigenvalues(self.lattice, weighted)
        if known is not None or not (force or spectrum.dense_is_cheaper(self.matrix)):
            return known
        key = "eigenvalues", weighted
        return self.cached(key, lambda: spectrum.all_eigenvalues(self.lag_matrix(weighted), self.symmetric))

    def check_kind(self, weighted: bool) -> None:
        if self.was_standardised and not weighted:
            raise CarpmError(
                "These weights are row-standardised, which is what kind='weighted' means: use that kind. For the other "
                "kinds, give binary weights, as carpm.Neighbors(W).sparse has."
            )

    def rho_bounds(self, weighted: bool) -> tuple[float, float]:
        self.check_kind(weighted)
        return self.cached(("bounds", weighted), lambda: self._rho_bounds(weighted))

    def _rho_bounds(self, weighted: bool) -> tuple[float, float]:
        if not self.matrix.nnz:
            raise CarpmError("No area has a neighbour, so ρ has no meaning. Widen the neighbourhoods.")
        if not self.symmetric:
            radius = 1.0 if weighted else spectrum.spectral_radius(self.matrix)
            if radius < 1e-8 * self.matrix.data.max():
                raise CarpmError("The graph has no cycles, so nothing bounds ρ. Use kind='weighted'.")
            return -1 / radius, 1 / radius
        if weighted and self.lattice and not (self.lattice.queen or self.lattice.torus):
            return -1.0, 1.0  # bipartite
        values, S = self.eigenvalues(weighted), self.lag_matrix(weighted)
        lowest = -spectrum.largest_eigenvalue(-S) if values is None else values.min()
        if weighted:
            return (-1.0 if lowest < 1e-13 - 1 else float(1 / lowest)), 1.0
        return float(1 / lowest), float(1 / (spectrum.largest_eigenvalue(S) if values is None else values.max()))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cache": {}}

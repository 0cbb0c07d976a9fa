"""A CAR model with several dependence parameters: Q = G^½ (I − Σ ρ_k S_k) G^½."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh
from scipy.sparse.linalg import eigsh
from scipy.spatial import ConvexHull, HalfspaceIntersection

from carpm.base import Array, ByArea, CarpmError, check_choice, track
from carpm.linalg.factor import Pencil
from carpm.linalg.logdet import METHODS
from carpm.linalg.symbolic import SymbolicFactor
from carpm.neighbors import (
    GraphLike,
    Graphs,
    Neighbors,
    adjacency_of,
    as_neighbors,
    normalized,
    require_symmetric,
    reweighted,
)
from carpm.structures.autoregression import car_diagonal

MOST_GRAPHS = 5


def is_graph_list(W: Graphs) -> TypeGuard[Sequence[GraphLike]]:
    """Whether `W` is a list of graphs, and not a matrix written as nested lists."""
    if not isinstance(W, list | tuple) or not W:
        return False
    return not isinstance(W[0], list | tuple | np.ndarray) or np.ndim(W[0]) == 2


def check_method(logdet: str) -> None:
    check_choice("logdet", logdet, METHODS)
    if logdet in ("eigenvalues", "cholmod"):
        raise CarpmError(f"With a list of graphs there is no logdet={logdet!r}, only the sparse method. Leave it out.")


def align_graphs(sources: Sequence[GraphLike]) -> tuple[list[Neighbors], Neighbors]:
    """The graphs in the first one's order, and their sum."""
    graphs = [as_neighbors(source) for source in sources]
    if len({(graph.n, graph.has_ids) for graph in graphs}) > 1:
        raise CarpmError("The graphs in W must cover the same areas, and all have ids or all have none.")
    first = graphs[0]
    if first.has_ids:
        graphs = [first, *(Neighbors(graph, first.ids) for graph in graphs[1:])]
    return graphs, reweighted(first, sum(graph.sparse for graph in graphs))


class MultiGraphCAR:
    """The valid ρ are those with λ_max(Σ ρ_k S_k) < 1: a convex region round zero."""

    def __init__(self, sources: Sequence[GraphLike], kind: str, exposure: ByArea | None) -> None:
        graphs, union = align_graphs(sources)
        for graph in graphs:
            require_symmetric(graph, "A CAR model")
            adjacency_of(graph).check_kind(kind == "weighted")
        self.n, self.count = union.n, len(graphs)
        self.scale = car_diagonal(union, kind, exposure)
        self.weight_matrices = [normalized(g.sparse, self.scale) if kind == "weighted" else g.sparse for g in graphs]
        overlaps = [[a.multiply(b).sum() for a in self.weight_matrices] for b in self.weight_matrices]
        if np.linalg.matrix_rank(overlaps) < self.count or self.count > MOST_GRAPHS:
            raise CarpmError(f"W must hold at most {MOST_GRAPHS} graphs, none empty or a combination of the others.")
        root = sp.diags_array(np.sqrt(self.scale))
        lags = [sp.csr_array(-root @ S @ root) for S in self.weight_matrices]
        self.terms = [sp.diags_array(self.scale, format="csr"), *lags]
        self.pencil = Pencil(self.terms)
        self.posterior_directions: Callable[[], Array] | None = None  # in which the facets must be close

    @cached_property
    def symbolic(self) -> SymbolicFactor:
        return SymbolicFactor(self.terms)

    def tangent(self, direction: Array) -> Array:
        """The normal a, with a·ρ ≤ 1 over the region, of the tangent plane that a ray from zero meets."""
        matrix: Any = sum(d * S for d, S in zip(direction, self.weight_matrices))
        if self.n <= 200:
            top = eigh(matrix.toarray(), subset_by_index=[self.n - 1] * 2)[1][:, 0]
        else:
            start = np.random.default_rng(0).standard_normal(self.n)
            top = eigsh(matrix, 1, which="LA", v0=start, tol=1e-8)[1][:, 0]
        return np.array([top @ (S @ top) for S in self.weight_matrices])

    @cached_property
    def facets(self) -> Array:
        """Tangents that enclose the region closely, found by cutting off the corners that stick out."""
        axes = np.vstack([np.eye(self.count), -np.eye(self.count)])
        if self.count == 1:
            return np.array([self.tangent(axis) for axis in axes])
        pairs = (axes[:, None] + 0.7 * axes).reshape(-1, self.count)
        facets = np.array([self.tangent(direction) for direction in np.unique(pairs, axis=0)])
        settled: set[bytes] = set()
        most = 3000 if self.n <= 200 and self.count == 2 else 400
        for _ in track(range(14), "Mapping the valid region", 14):
            vertices = {vertex.round(9).tobytes(): vertex for vertex in _vertices(facets)}
            fresh = [key for key in vertices if key not in settled][: max(0, most - len(facets))]
            cuts = {key: self.tangent(vertices[key]) for key in fresh}
            settled.update(key for key in fresh if cuts[key] @ vertices[key] < 1 + 1e-6)
            if settled.issuperset(vertices) and self.n <= 200:
                # Just inside the edge, no step can diverge. On so small a map the sliver has no mass.
                return facets * max(1, *(self.tangent(c) @ c for c in _vertices(facets)))
            if settled.issuperset(fresh):
                break
            facets = np.vstack([facets, [cuts[key] for key in fresh if key not in settled]])
        return np.vstack([facets, *map(self.tangent, self.posterior_directions() if self.posterior_directions else [])])

    @cached_property
    def vertices(self) -> Array:
        return 1 / self.facets if self.count == 1 else _vertices(self.facets)

    @cached_property
    def log_volume(self) -> float:
        """Of the enclosing polytope."""
        vertices = self.vertices
        return float(np.log(np.ptp(vertices) if self.count == 1 else ConvexHull(vertices, qhull_options="QJ").volume))

    def contains(self, rho: Array) -> bool:
        return bool(np.isfinite(self.symbolic.logdet(np.append(1, rho))[0]))


def _vertices(facets: Array) -> Array:
    halfspaces = np.unique(np.column_stack([facets.round(12), -np.ones(len(facets))]), axis=0)
    return HalfspaceIntersection(halfspaces, np.zeros(facets.shape[1]), qhull_options="Q12 Qt").intersections

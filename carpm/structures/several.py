"""A CAR model with several dependence parameters: Q = G^½ (I − Σ ρ_k S_k) G^½."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh
from scipy.sparse.linalg import eigsh
from scipy.spatial import ConvexHull, HalfspaceIntersection

from carpm.base.errors import CarpmError, check_choice
from carpm.base.progress import track
from carpm.base.types import Array
from carpm.linalg.factor import Pencil
from carpm.linalg.logdet import METHODS
from carpm.linalg.symbolic import Symbolic
from carpm.neighbors import Neighbors
from carpm.neighbors.graph import as_neighbors, require_symmetric
from carpm.neighbors.spectrum import normalized
from carpm.structures.autoregression import conditional_scale

MOST_GRAPHS = 5


def is_several(W: Any) -> bool:
    """Whether `W` is a list of graphs, and not a matrix written as nested lists."""
    if not isinstance(W, list | tuple) or not W:
        return False
    return not isinstance(W[0], list | tuple | np.ndarray) or np.ndim(W[0]) == 2


def check_method(logdet: str) -> None:
    check_choice("logdet", logdet, METHODS)
    if logdet in ("eigenvalues", "cholmod"):
        raise CarpmError(f"With a list of graphs there is no logdet={logdet!r}, only the sparse method. Leave it out.")


def on_one_map(sources: Sequence[Any]) -> tuple[list[Neighbors], Neighbors]:
    """The graphs in the first one's order, and their sum."""
    graphs = [as_neighbors(source) for source in sources]
    if len({(graph.n, graph.has_ids) for graph in graphs}) > 1:
        raise CarpmError("The graphs in W must cover the same areas, and all have ids or all have none.")
    first = graphs[0]
    if first.has_ids:
        graphs = [first, *(Neighbors(graph, first.ids) for graph in graphs[1:])]
    return graphs, first._like(sum(graph.sparse for graph in graphs))


class SeveralConditional:
    """The valid ρ are those with λ_max(Σ ρ_k S_k) < 1: a convex region round zero."""

    def __init__(self, sources: Sequence[Any], kind: str, exposure: Any) -> None:
        graphs, union = on_one_map(sources)
        for graph in graphs:
            require_symmetric(graph, "A CAR model")
        self.n, self.count = union.n, len(graphs)
        self.scale = conditional_scale(union, kind, exposure)
        self.cores = [normalized(g.sparse, self.scale) if kind == "weighted" else g.sparse for g in graphs]
        overlaps = [[a.multiply(b).sum() for a in self.cores] for b in self.cores]
        if np.linalg.matrix_rank(overlaps) < self.count or self.count > MOST_GRAPHS:
            raise CarpmError(
                f"W must hold at most {MOST_GRAPHS} graphs, none of them empty or a combination of the others."
            )
        root = sp.diags_array(np.sqrt(self.scale))
        self.terms = [
            sp.diags_array(self.scale, format="csr"),
            *(sp.csr_array(-root @ S @ root) for S in self.cores),
        ]
        self.pencil = Pencil(self.terms)
        self.focus: Callable[[], Array] | None = None  # gives directions in which the walls must be close

    @cached_property
    def symbolic(self) -> Symbolic:
        return Symbolic(self.terms)

    def tangent(self, direction: Array) -> Array:
        """The normal a, with a·ρ ≤ 1 over the region, of the wall that a ray from zero meets."""
        matrix: Any = sum(d * S for d, S in zip(direction, self.cores))
        if self.n <= 200:
            top = eigh(matrix.toarray(), subset_by_index=[self.n - 1] * 2)[1][:, 0]
        else:
            start = np.random.default_rng(0).standard_normal(self.n)
            top = eigsh(matrix, 1, which="LA", v0=start, tol=1e-8)[1][:, 0]
        return np.array([top @ (S @ top) for S in self.cores])

    @cached_property
    def walls(self) -> Array:
        """Tangents that enclose the region closely, found by cutting off the corners that stick out."""
        axes = np.vstack([np.eye(self.count), -np.eye(self.count)])
        if self.count == 1:
            return np.array([self.tangent(axis) for axis in axes])
        pairs = (axes[:, None] + 0.7 * axes).reshape(-1, self.count)
        walls = np.array([self.tangent(direction) for direction in np.unique(pairs, axis=0)])
        settled: set[bytes] = set()
        most = 3000 if self.n <= 200 and self.count == 2 else 400
        for _ in track(range(14), "Mapping the valid region", 14):
            corners = {corner.round(9).tobytes(): corner for corner in _corners(walls)}
            fresh = [key for key in corners if key not in settled][: max(0, most - len(walls))]
            cuts = {key: self.tangent(corners[key]) for key in fresh}
            settled.update(key for key in fresh if cuts[key] @ corners[key] < 1 + 1e-6)
            if settled.issuperset(corners) and self.n <= 200:
                # Just inside the edge, no step can diverge. On so small a map the sliver has no mass.
                return walls * max(1, *(self.tangent(c) @ c for c in _corners(walls)))
            if settled.issuperset(fresh):
                break
            walls = np.vstack([walls, [cuts[key] for key in fresh if key not in settled]])
        return np.vstack([walls, *map(self.tangent, self.focus() if self.focus else [])])

    @cached_property
    def corners(self) -> Array:
        return 1 / self.walls if self.count == 1 else _corners(self.walls)

    @cached_property
    def log_volume(self) -> float:
        """Of the enclosing polytope."""
        corners = self.corners
        return float(np.log(np.ptp(corners) if self.count == 1 else ConvexHull(corners, qhull_options="QJ").volume))

    def contains(self, rho: Array) -> bool:
        return bool(np.isfinite(self.symbolic.logdet(np.append(1, rho))[0]))


def _corners(walls: Array) -> Array:
    halfspaces = np.unique(np.column_stack([walls.round(12), -np.ones(len(walls))]), axis=0)
    return HalfspaceIntersection(halfspaces, np.zeros(walls.shape[1]), qhull_options="Q12 Qt").intersections

"""The priors that depend on a design, built from a graph and a matrix with no response."""

import numpy as np

from carpm.base import Array, ByArea, CarpmError, check_choice, warn_of_unused
from carpm.formula.checks import check_rank
from carpm.neighbors import KINDS, GraphLike, Neighbors, as_neighbors
from carpm.regression.reduced import ReducedRegression
from carpm.structures.autoregression import car_structure, sar_structure
from carpm.structures.base import Structure
from carpm.structures.convolution import convolution
from carpm.tables.by_area import in_graph_order, refuse_mixed_orders


def design_matrix(graph: Neighbors, X: ByArea | None) -> Array:
    """X in the graph's order; an intercept alone if it is None."""
    matrix = np.ones((graph.n, 1)) if X is None else np.asarray(in_graph_order(X, graph, "X"), dtype=float)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or not np.isfinite(matrix).all() or not matrix.shape[1] + 2 <= len(matrix) == graph.n:
        raise CarpmError(f"X must be finite, with a row for each of {graph.n:,} areas and at least two fewer columns.")
    check_rank(matrix, [str(name) for name in getattr(X, "columns", range(matrix.shape[1]))])
    return matrix


def structure_of(graph: Neighbors, model: str, kind: str, exposure: ByArea | None, logdet: str) -> Structure:
    check_choice("model", model, ("car", "sar", "spatial_lag", "icar"))
    if model == "car":
        return car_structure(graph, kind, in_graph_order(exposure, graph, "exposure"), logdet)
    if exposure is not None:
        raise CarpmError("Only a CAR model of kind='rates' takes exposure=.")
    if model == "icar":
        check_choice("kind", kind, KINDS)
        warn_of_unused("kind", kind, "weighted", "an ICAR model has no kinds")
        return convolution(graph, np.ones(graph.n, dtype=bool), logdet)
    return sar_structure(graph, kind, logdet, lag=model == "spatial_lag")


def design_only(
    W: GraphLike, X: ByArea | None, model: str, logdet: str, kind: str = "weighted", exposure: ByArea | None = None
) -> ReducedRegression:
    """A regression on a stand-in response, of which a prior reads only the design."""
    graph = as_neighbors(W)
    refuse_mixed_orders(graph, X=X, exposure=exposure)
    structure = structure_of(graph, model, kind, exposure, logdet)
    return ReducedRegression(structure, design_matrix(graph, X), np.random.default_rng(0).standard_normal(graph.n))

"""Turn whatever describes a graph into one checked weight matrix and its ids."""

import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
import pandas as pd
import scipy.sparse as sp

from carpm.base import Array, CarpmError, Sparse, check_graph_size, listing
from carpm.neighbors.ids import as_index, checked, locate


@runtime_checkable
class LibpysalGraph(Protocol):
    unique_ids: pd.Index
    adjacency: pd.Series


@runtime_checkable
class LibpysalW(Protocol):
    id_order: list[Hashable]
    neighbors: Mapping[Hashable, list[Hashable]]
    weights: Mapping[Hashable, list[float]]


@runtime_checkable
class NetworkxGraph(Protocol):
    adj: Mapping[Hashable, Mapping[Hashable, Mapping[str, float]]]
    is_multigraph: Callable[[], bool]


Matrix: TypeAlias = sp.sparray | sp.spmatrix | Array | Sequence[Sequence[float]]
Source: TypeAlias = LibpysalGraph | LibpysalW | NetworkxGraph | Mapping[Any, Iterable[Any]] | pd.DataFrame | Matrix
_WARNINGS_GIVEN: dict[int, set[str]] = {}


def unpack(source: Source) -> tuple[Sparse, pd.Index | None]:
    """The source's weights, and its ids if it has any."""
    if isinstance(source, LibpysalGraph):
        ids, links = checked(source.unique_ids), source.adjacency
        focal, neighbor = (ids.get_indexer(links.index.get_level_values(is_equal_in_row)) for is_equal_in_row in (0, 1))
        return from_links(focal, neighbor, links.to_numpy(dtype=float), len(ids)), ids
    if isinstance(source, LibpysalW):
        return _from_mapping({i: dict(zip(source.neighbors[i], source.weights[i])) for i in source.id_order})
    if isinstance(source, NetworkxGraph):
        if source.is_multigraph():
            raise CarpmError("A multigraph may join two areas twice. Convert it with networkx.Graph(graph).")
        return _from_mapping({i: {j: e.get("weight", 1) for j, e in row.items()} for i, row in source.adj.items()})
    if isinstance(source, Mapping):
        return _from_mapping(source)
    if hasattr(source, "geometry"):
        raise CarpmError("A map is not yet a graph. Build one, as in carpm.Neighbors.contiguity(gdf).")
    if isinstance(source, pd.DataFrame):
        ids = checked(source.index)
        order = locate(ids, checked(source.columns))
        if source.shape[1] != len(ids) or (order < 0).any():
            raise CarpmError("A DataFrame of weights needs the same ids on its rows and its columns.")
        return _from_matrix(source.to_numpy()[:, order]), ids
    return _from_matrix(source), None


def warnings_given(source: object) -> set[str]:
    """About another library's graph, for as long as it lives. It is converted afresh for each model."""
    if id(source) not in _WARNINGS_GIVEN:
        try:
            weakref.finalize(source, _WARNINGS_GIVEN.pop, id(source), None)
        except TypeError:  # a list or a dict
            return set()
    return _WARNINGS_GIVEN.setdefault(id(source), set())


def from_links(origins: Array, targets: Array, weights: Array | float, n: int) -> Sparse:
    """The matrix with a weight for each directed link."""
    return sp.csr_array((np.broadcast_to(weights, len(origins)).astype(float), (origins, targets)), shape=(n, n))


def _from_mapping(source: Mapping[Any, Any]) -> tuple[Sparse, pd.Index]:
    ids = checked(list(source))
    try:
        rows = [row if isinstance(row, Mapping) else dict.fromkeys(row, 1.0) for row in source.values()]
        weights = np.array([weight for row in rows for weight in row.values()], dtype=float)
    except (TypeError, ValueError):
        raise CarpmError("Each id must map to a list of neighbours, or to {neighbour: weight}.") from None
    named = as_index([other for row in rows for other in row])
    targets = locate(named, ids)
    if (targets < 0).any():
        raise CarpmError(
            f"The neighbours {listing(named[targets < 0].unique())} are not keys of the dict. "
            "Give every area a key, with an empty list for an island."
        )
    origins = np.repeat(np.arange(len(ids)), [len(row) for row in rows])
    return from_links(origins, targets, weights, len(ids)), ids


def _from_matrix(source: Any) -> Sparse:
    try:
        matrix: Any = source if sp.issparse(source) else np.asarray(source, dtype=float)
    except (TypeError, ValueError):
        raise CarpmError(
            f"Cannot make a graph from a {type(source).__name__}. Pass a libpysal Graph or W, a matrix, a "
            "networkx graph or a dict of lists; for a file use Neighbors.read."
        ) from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise CarpmError(f"A weight matrix must be square, and this one has shape {matrix.shape}.")
    check_graph_size(matrix.shape[0], matrix.nnz if sp.issparse(matrix) else int(np.count_nonzero(matrix)))
    return sp.csr_array(matrix, dtype=float, copy=True)


def cleaned(matrix: Sparse, ids: pd.Index) -> tuple[Sparse, bool, bool]:
    """The valid, canonical form of a weight matrix; whether it is symmetric; and whether it was row-standardised."""
    if not len(ids):
        raise CarpmError("The graph has no areas.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    counts = np.diff(matrix.indptr)
    rows = np.repeat(np.arange(len(ids)), counts)
    for bad, fault, mend in (
        (~np.isfinite(matrix.data), "have weights that are not finite", "Use 0 where there is no link."),
        (matrix.data < 0, "have negative weights", "Pass weights, not a Laplacian or a precision matrix."),
        (matrix.indices == rows, "are their own neighbours (self-loops)", "Set the diagonal to zero."),
    ):
        if bad.any():
            raise CarpmError(f"The areas {listing(ids[np.unique(rows[bad])])} {fault}. {mend}")
    # Row-standardised binary weights, perhaps rounded in a file, go back to ones.
    is_equal_in_row = matrix.data == matrix.data[matrix.indptr[rows]]
    sums_to_one = is_equal_in_row.all() and np.allclose(matrix.data * counts[rows], 1, rtol=0, atol=2e-3)
    was_standardised = bool(sums_to_one and counts.max() > 1)
    if sums_to_one:
        matrix.data[:] = 1.0
    transpose = sp.csr_array(matrix.T)
    same_links = np.array_equal(matrix.indptr, transpose.indptr) and np.array_equal(matrix.indices, transpose.indices)
    symmetric = same_links and np.allclose(matrix.data, transpose.data, rtol=1e-9, atol=0)
    if symmetric:
        matrix.data = matrix.data + (transpose.data - matrix.data) / 2
    matrix = sp.csr_array((matrix.data, matrix.indices.astype("int32"), matrix.indptr.astype("int32")), matrix.shape)
    return matrix, bool(symmetric), was_standardised


def read_only(matrix: Sparse) -> Sparse:
    """A view of a canonical CSR array through which it cannot be changed."""
    arrays = matrix.data.view(), matrix.indices.view(), matrix.indptr.view()
    for array in arrays:
        array.flags.writeable = False
    return sp.csr_array(arrays, matrix.shape)


def indicators(groups: Array, count: int) -> Sparse:
    """The matrix that sums members into their groups."""
    return sp.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), (count, len(groups)))

"""The one validated, immutable neighbour graph."""

from collections.abc import Collection, Hashable, Iterable, Sequence
from copy import copy
from os import PathLike
from pathlib import Path
from typing import NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import scipy.sparse as sp

from carpm.base import CarpmError, Shapes, Sparse, check_choice, check_count, check_graph_size, listing, warn
from carpm.neighbors import geometry, reading, sources, writing
from carpm.neighbors.adjacency import Adjacency
from carpm.neighbors.alignment import Labelled, aligned
from carpm.neighbors.graph_file import GraphFile
from carpm.neighbors.ids import checked, first_number, locate
from carpm.neighbors.sources import read_only
from carpm.neighbors.spectrum import row_standardized

KINDS = ("weighted", "homogeneous", "autocorrelation", "rates")


ROW_NUMBERS = (
    "The graph's ids are 0 to n − 1, which may be only the row numbers of the table that it was built from, as "
    "libpysal's are without use_index=True, and {what} has them in another order. If they are ids, sort by them, or "
    "say so with Neighbors(W, ids=range(n)). If they are row numbers, pass Neighbors(W.sparse, ids=table.index)."
)


class Provenance(NamedTuple):
    """What a graph's source leaves open about its areas."""

    unlisted: int | None = 0  # islands that a file may have left out; None if it does not say
    numbered_from: int | None = None  # where the source's areas are only 0, 1, 2, ... or 1, 2, 3, ...
    has_long_links: bool = False  # so neighbours need not lie close together


class Neighbors:
    """Which areas neighbour which, and with what weight.

    Parameters
    ----------
    source : Neighbors, libpysal Graph or W, matrix, networkx graph or dict of lists
        Zero weights are not edges. Row-standardised binary weights go back to their binary form, and then
        serve only for ``kind="weighted"``, which standardises them again.
    ids : sequence, optional
        The ids of a bare matrix's rows. For a source that has ids, the order in which to keep
        them; any further ids become islands.

    Notes
    -----
    Costly results, such as eigenvalues and log-determinants, stay on the object. Use the same one
    for every model of a map.

    Ids in a MultiIndex, or of mixed types, are stored in a fit as text, and results give them back as they were.
    """

    def __init__(self, source: "GraphLike", ids: Iterable[Hashable] | None = None) -> None:
        if isinstance(source, Neighbors):
            matrix, own = source.sparse.copy(), source.ids if source.has_ids else None
            provenance = source._provenance
        else:
            matrix, own = sources.unpack(source)
            provenance = Provenance(numbered_from=None if own is None else first_number(own))
        if ids is not None:
            given = checked(ids)
            if (
                own is not None
                and provenance.numbered_from == 0
                and len(given) == len(own)
                and first_number(given) != 0
            ):
                raise CarpmError(ROW_NUMBERS.format(what="ids="))
            matrix, own = _relabelled(matrix, own, given)
            provenance = Provenance()
        self._has_ids = own is not None
        self._ids = pd.RangeIndex(matrix.shape[0]) if own is None else own
        self._adjacency: Adjacency = Adjacency(*sources.cleaned(matrix, self._ids))
        self._adjacency.was_standardised |= isinstance(source, Neighbors) and source._adjacency.was_standardised
        if isinstance(source, Neighbors) and (ids is None or not source.has_ids):
            self._adjacency.lattice = source._adjacency.lattice
        self._provenance: Provenance = provenance

    @classmethod
    def contiguity(cls, gdf: Shapes, rook: bool = False, tolerance: float | None = None) -> Self:
        """Polygons that touch. It warns of any that overlap without sharing a border.

        Parameters
        ----------
        gdf : GeoDataFrame
            Its index gives the ids.
        rook : bool
            Ask for a shared border, where the default takes a shared point too.
        tolerance : float, optional
            For untidy borders: join all polygons within this distance, in the map's units.
        """
        return cls(geometry.contiguity(gdf, rook, tolerance), gdf.index)

    @classmethod
    def distance_band(cls, gdf: Shapes, radius: float, unit: str | None = None) -> Self:
        """Areas whose centroids are within a distance; a great-circle one on longitude and latitude.

        Parameters
        ----------
        gdf : GeoDataFrame, or a table of coordinates as in `nearest`
        radius : float
        unit : {"m", "km", "mi", "ft"}, optional
            By default the unit of a projected map.
        """
        shapes = geometry.located(gdf)
        return cls(geometry.distance_band(shapes, radius, unit), shapes.index)

    @classmethod
    def nearest(cls, gdf: Shapes, k: int) -> Self:
        """Each area's `k` nearest, by centroid. The graph is asymmetric: see `symmetrized`.

        Parameters
        ----------
        gdf : GeoDataFrame, DataFrame or array
            A map, or two columns of coordinates. Those named for longitude and latitude give great-circle distances.
            Its index gives the ids.
        k : int
        """
        shapes = geometry.located(gdf)
        return cls(geometry.nearest(shapes, k), shapes.index)

    @classmethod
    def lattice(cls, rows: int, cols: int, queen: bool = False, torus: bool = False) -> Self:
        """A grid, numbered row by row and matched to a table by position.

        Parameters
        ----------
        rows, cols : int
        queen : bool
            Join diagonal cells too.
        torus : bool
            Join opposite sides.
        """
        lattice = geometry.Lattice(rows, cols, queen, torus)
        graph = cls(lattice.matrix())
        graph._adjacency.lattice = lattice
        return graph

    @classmethod
    def lattice_axes(cls, rows: int, cols: int, torus: bool = False) -> list[Self]:
        """A grid as two graphs: the links within rows, and the links within columns."""
        return [cls(axis) for axis in geometry.Lattice(rows, cols, False, torus).axes()]

    @classmethod
    def read(
        cls,
        path: str | PathLike[str],
        ids: Iterable[Hashable] | None = None,
        *,
        weights: bool | None = None,
        encoding: str | None = None,
    ) -> Self:
        """Read a graph file, whose format is told from its content.

        It may be GAL, GWT, INLA (text or binary), GeoBUGS, Matrix Market or ArcGIS's weights; or an edge list or a
        square matrix, also in Parquet, .dta or .xlsx. Stata's text has n, and then each id with its row of weights, or
        with its neighbours if every link runs both ways. QGIS's has an id, and all its neighbours in one cell.

        Parameters
        ----------
        path : path
        ids : sequence, optional
            Names the areas of a file that only numbers them, and adds the islands that a GWT file or an
            edge list leaves out. They also pick an edge list's two columns of ids.
        weights : bool, optional
            Whether the file's values are weights, or only mark the links. By default a GWT file's
            values are taken for distances and dropped, and so is an edge list's shared length, with a warning.
        encoding : str, optional
        """
        ids = None if ids is None else checked(ids)
        found = reading.read(Path(path), weights, encoding, ids)
        if found.unfinished:
            warn(unfinished_file(Path(path), found.unfinished))
        listed = from_file(found, cls)
        if ids is None:
            return listed
        graph = cls(listed, ids)
        if found.unlisted is not None and graph.n != listed.n + found.unlisted:
            raise CarpmError(
                f"{Path(path).name} has {listed.n + found.unlisted:,} areas, and ids has {graph.n:,}. "
                "Give the ids of exactly its areas."
            )
        return graph

    def write(self, path: str | PathLike[str], format: str | None = None) -> None:
        """Write the graph to a file.

        Parameters
        ----------
        path : path
        format : {"gal", "gwt", "inla", "geobugs", "edges"}, optional
            By default from the suffix: .gal, .gwt, .graph or .adj, .txt or .bugs, .csv.
        """
        writing.write(Path(path), self.sparse, self._ids, format)

    @property
    def n(self) -> int:
        """The number of areas."""
        return len(self._ids)

    @property
    def ids(self) -> pd.Index:
        """The areas' ids in the graph's order; 0 to n − 1 for a graph without ids."""
        return self._ids.copy()

    @property
    def has_ids(self) -> bool:
        """Whether rows meet areas by id, and not by position."""
        return self._has_ids

    @property
    def sparse(self) -> Sparse:
        """The weight matrix, as a read-only CSR array."""
        return read_only(self._adjacency.matrix)

    @property
    def is_symmetric(self) -> bool:
        """Whether each link has the same weight in both directions."""
        return self._adjacency.symmetric

    @property
    def components(self) -> pd.Series:
        """The number of each area's connected component, by id."""
        return pd.Series(self._adjacency.component_labels, self.ids, name="component", copy=True)

    @property
    def islands(self) -> pd.Index:
        """The ids of the areas with no neighbour."""
        return self._ids[np.diff(self.sparse.indptr) == 0]

    def subset(self, ids: Iterable[Hashable]) -> "Neighbors":
        """The graph of these areas alone, in this order, with the links among them."""
        wanted = checked(ids)
        positions = locate(wanted, self._ids)
        if (positions < 0).any():
            raise CarpmError(f"The ids {listing(wanted[positions < 0])} are not in the graph. Leave them out.")
        graph = Neighbors(self.sparse[positions][:, positions], self._ids[positions])
        graph._provenance = Provenance(has_long_links=self._provenance.has_long_links)
        graph._adjacency.was_standardised = self._adjacency.was_standardised
        return graph

    def align(self, table: Labelled, area: Hashable = None) -> Labelled:
        """The table with one row for each area, in the graph's order, so that its columns can meet a field as arrays.

        Parameters
        ----------
        table : DataFrame or Series
        area : str, optional
            The column of area ids; by default the index. The result is indexed by the graph's ids.
        """
        if not self._has_ids:
            raise CarpmError("The graph has no ids to put the rows in order by. Give it them: Neighbors(W, ids=...).")
        return aligned(table, area, self.ids)

    def lag(self, values: Labelled) -> Labelled:
        """The weighted mean over each area's neighbours, which is 0 on an island.

        Parameters
        ----------
        values : Series or DataFrame
            With one row for each area, indexed by id. The result has the same index. An array is taken to be in the
            graph's order.
        """
        weights = row_standardized(self.sparse)
        if not isinstance(values, pd.Series | pd.DataFrame):
            if np.shape(values)[:1] != (self.n,):
                raise CarpmError(f"lag needs a row for each of {self.n:,} areas, and got the shape {np.shape(values)}.")
            return weights @ np.asarray(values, dtype=float)
        order = aligned(pd.Series(np.arange(len(values)), values.index), None, self.ids).to_numpy()
        lags = (weights @ values.to_numpy(float, na_value=np.nan)[order])[np.argsort(order)]
        if isinstance(values, pd.Series):
            return pd.Series(lags, values.index, name=values.name)
        return pd.DataFrame(lags, values.index, values.columns)

    def higher_order(self, k: int, exact: bool = False) -> "Neighbors":
        """Everything within `k` steps, or with `exact` only what takes exactly `k`. Weights are 1."""
        check_count("k", k)
        step = self.sparse.astype(bool) + sp.eye_array(self.n, dtype=bool, format="csr")
        before, reachable = sp.eye_array(self.n, dtype=bool, format="csr"), step
        for _ in range(k - 1):
            probe = reachable[:: max(1, self.n // 200)] @ step
            check_graph_size(self.n, probe.nnz / probe.shape[0] * self.n, f"The graph of order {k}")
            before, reachable = reachable, reachable @ step
            if reachable.nnz == before.nnz:
                break
        graph = reweighted(self, reachable != (before if exact else sp.eye_array(self.n, dtype=bool)))
        graph._provenance = graph._provenance._replace(has_long_links=k > 1)
        return graph

    def symmetrized(self) -> "Neighbors":
        """The graph with each link in both directions, at the larger of its two weights."""
        return self if self._adjacency.symmetric else reweighted(self, self.sparse.maximum(self.sparse.T))

    def rho_bounds(self, kind: str = "weighted") -> tuple[float, float]:
        """The open interval of valid ρ: 1/λ_min to 1/λ_max.

        For an asymmetric graph it is ±1 over the spectral radius, so (−1, 1) for the weighted kind.
        """
        check_choice("kind", kind, KINDS)
        return self._adjacency.rho_bounds(weighted=kind == "weighted")

    def __len__(self) -> int:
        return self.n

    def __repr__(self) -> str:
        nnz = self.sparse.nnz
        links = f"{nnz // 2:,} edges" if self._adjacency.symmetric else f"{nnz:,} directed links"
        return f"<Neighbors: {self.n:,} areas, {links}, components: {self._adjacency.component_labels.max() + 1:,}>"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Neighbors):
            return NotImplemented
        return self._ids.equals(other._ids) and (self.sparse != other.sparse).nnz == 0

    def __hash__(self) -> int:
        return hash((self.n, self.sparse.nnz))


N = TypeVar("N", bound=Neighbors)
GraphLike: TypeAlias = Neighbors | sources.Source
Graphs: TypeAlias = GraphLike | Sequence[GraphLike]


def from_file(found: GraphFile, kind: type[N]) -> N:
    graph = kind(found.matrix, found.ids)
    numbered_from = found.numbered_from if found.ids is None else first_number(found.ids)
    graph._provenance = Provenance(found.unlisted, numbered_from)
    return graph


def unfinished_file(path: Path, areas: Collection[Hashable]) -> str:
    return (
        f"{path.name} lists its links both ways, but lacks those from the areas {listing(areas)}. It may be truncated: "
        "download or export it again. If it is an extract, use Neighbors(W).symmetrized()."
    )


def adjacency_of(graph: Neighbors) -> Adjacency:
    """The rest of carpm reaches a graph's cached work through this, and users do not."""
    return graph._adjacency


def provenance_of(graph: Neighbors) -> Provenance:
    return graph._provenance


def reweighted(graph: Neighbors, matrix: Sparse) -> Neighbors:
    """The same areas with other links."""
    result = Neighbors(matrix, graph._ids if graph.has_ids else None)
    result._provenance, result._adjacency.was_standardised = graph._provenance, graph._adjacency.was_standardised
    return result


def as_neighbors(W: GraphLike) -> Neighbors:
    """`W` itself if it is a Neighbors, so that its cached work is kept."""
    if isinstance(W, Neighbors):
        return W
    graph = Neighbors(W)
    graph._adjacency.warnings_given = sources.warnings_given(W)
    return graph


def renamed(graph: Neighbors, ids: pd.Index) -> Neighbors:
    """The same areas in the same order, under other ids. It shares the graph's cached work."""
    twin = copy(graph)
    twin._ids, twin._has_ids, twin._provenance = ids, True, Provenance(has_long_links=graph._provenance.has_long_links)
    return twin


def require_symmetric(graph: Neighbors, model: str) -> None:
    if not graph.is_symmetric:
        uneven = graph.ids[np.unique((graph.sparse != graph.sparse.T).nonzero()[0])]
        raise CarpmError(
            f"{model} needs a symmetric graph, and the links of the areas {listing(uneven)} differ by "
            "direction. Use Neighbors(W).symmetrized(); or, if you row-standardised unequal weights, pass "
            "them as they were before."
        )


def _relabelled(matrix: Sparse, own: pd.Index | None, ids: pd.Index) -> tuple[Sparse, pd.Index]:
    if own is None:
        if len(ids) != matrix.shape[0]:
            raise CarpmError(f"The graph has {matrix.shape[0]:,} areas, and ids has {len(ids):,}. Give one each.")
        return matrix, ids
    positions = locate(own, ids)
    bad = (positions < 0) | pd.Index(positions).duplicated(keep=False)
    if bad.any():
        raise CarpmError(f"The graph's areas {listing(own[bad])} have no id of their own in ids. Add them.")
    links = matrix.tocoo()
    return sources.from_links(positions[links.row], positions[links.col], links.data, len(ids)), ids

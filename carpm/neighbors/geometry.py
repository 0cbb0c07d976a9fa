"""Weight matrices from polygons, distances and grids."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely
from scipy.spatial import KDTree

from carpm.base import Array, CarpmError, Shapes, Sparse, check_choice, check_count, check_graph_size, listing, warn
from carpm.neighbors import antimeridian
from carpm.neighbors.sources import from_links, indicators, unpack

EARTH_RADIUS = 6_371_008.8  # mean, in metres
METRES = {"m": 1.0, "km": 1000.0, "mi": 1609.344, "ft": 0.3048}
_AXES = {"lon": "lat", "long": "lat", "lng": "lat", "longitude": "latitude", "x": "y", "easting": "northing"}


class Lattice(NamedTuple):
    """A rectangular grid, numbered row by row."""

    rows: int
    cols: int
    queen: bool
    torus: bool

    def line(self, length: int) -> Sparse:
        """The weights along one axis: a path, or a cycle on a torus."""
        step = sp.eye_array(length, k=1)
        if self.torus and length > 2:
            step = step + sp.eye_array(length, k=1 - length)
        return sp.csr_array(step + step.T)

    def axes(self) -> tuple[Sparse, Sparse]:
        """The links within rows, and the links within columns."""
        check_count("rows", self.rows)
        check_count("cols", self.cols)
        cells = self.rows * self.cols
        check_graph_size(cells, (8 if self.queen else 4) * cells, "The lattice", bytes_a_link=70)
        across = sp.kron(sp.eye_array(self.rows), self.line(self.cols), format="csr")
        return across, sp.kron(self.line(self.rows), sp.eye_array(self.cols), format="csr")

    def matrix(self) -> Sparse:
        across, down = self.axes()
        return across + down + across @ down if self.queen else across + down


def contiguity(gdf: Shapes, rook: bool, tolerance: float | None) -> Sparse:
    shapes = _shapes(gdf)
    flat = ~shapes.geom_type.isin(["Polygon", "MultiPolygon"])
    if flat.any():
        raise CarpmError(
            f"Contiguity needs polygons, and the areas {listing(shapes.index[flat])} are points or lines. "
            "Use Neighbors.nearest or Neighbors.distance_band."
        )
    if tolerance is not None and (rook or not 0 <= tolerance < np.inf):
        raise CarpmError("tolerance must be a distance of zero or more, and cannot go with rook=True.")
    if not antimeridian.may_cross(shapes):
        return _touching(shapes, rook, tolerance)
    parts, owners = antimeridian.parts_on_both_sides(shapes, tolerance or 0.0)
    membership = indicators(owners, len(shapes))
    i, j = (membership @ _touching(parts, rook, tolerance) @ membership.T).nonzero()
    return from_links(i[i != j], j[i != j], 1.0, len(shapes))


def _sharing_an_edge(shapes: Shapes) -> Sparse:
    from libpysal.graph import Graph  # slow to import

    return unpack(Graph.build_contiguity(shapes.reset_index(drop=True), rook=True))[0]


def _sharing_a_vertex(shapes: Shapes) -> Sparse:
    """As libpysal's queen does, in a fraction of the time that importing it takes."""
    points, owners = shapely.get_coordinates(shapes.to_numpy(), return_index=True)
    vertices = np.unique(points[:, 0] + 1j * points[:, 1], return_inverse=True)[1]
    incidence = sp.csr_array((np.ones(len(owners)), (owners, vertices)), (len(shapes), vertices.max() + 1))
    i, j = (incidence @ incidence.T).nonzero()
    return from_links(i[i != j], j[i != j], 1.0, len(shapes))


def _touching(shapes: Shapes, rook: bool, tolerance: float | None) -> Sparse:
    if tolerance is not None:
        _check_tolerance(shapes, tolerance)
        i, j = shapes.sindex.query(shapes, "dwithin", distance=tolerance)
        return from_links(i[i != j], j[i != j], 1.0, len(shapes))
    shared = _sharing_an_edge(shapes) if rook else _sharing_a_vertex(shapes)
    # Shared vertices miss a border that its two sides draw with different points.
    i, j = shapes.sindex.query(shapes, "intersects")
    i, j = (end[(i != j) & (shared[i, j] == 0)] for end in (i, j))
    first, second = shapes.to_numpy()[i], shapes.to_numpy()[j]
    touching = shapely.touches(first, second)
    if not touching.all():
        warn(
            f"{(~touching).sum() // 2:,} pairs of polygons overlap with no border in common, so they are not "
            f"neighbours (areas {listing(shapes.index[np.unique(i[~touching])])}). To join them, pass "
            "tolerance=0, or a small distance that also bridges gaps."
        )
    joined = shapely.relate_pattern(first, second, "F***1****") if rook else touching
    return shared + from_links(i[joined], j[joined], 1.0, len(shapes))


def _check_tolerance(shapes: Shapes, tolerance: float) -> None:
    """Distances between points come first: they give too few links, but at once."""
    n, source = len(shapes), f"A tolerance of {tolerance:g}"
    points = shapely.get_coordinates(shapely.point_on_surface(shapes.to_numpy()))
    check_graph_size(n, _links_within(KDTree(points), tolerance), source, bytes_a_link=120)
    probes = shapes.iloc[:: max(1, n // 50)]
    near = len(shapes.sindex.query(probes, "dwithin", distance=tolerance)[0]) / len(probes)
    check_graph_size(n, near * n, source, bytes_a_link=120)


def _links_within(tree: KDTree, radius: float) -> float:
    """An estimate, from a sample of the points."""
    probes = tree.data[np.random.default_rng(0).permutation(tree.n)[:1000]]
    return float((tree.query_ball_point(probes, radius, return_length=True).mean() - 1) * tree.n)


def distance_band(gdf: Shapes, radius: float, unit: str | None) -> Sparse:
    if not 0 < radius < np.inf:
        raise CarpmError(f"radius must be a positive number, not {radius!r}.")
    shapes = _shapes(gdf)
    if unit is not None and shapes.crs is not None and shapes.crs.to_epsg() == 3857:
        shapes = shapes.to_crs(4326)  # Web Mercator's metres are true only at the equator
    tree = KDTree(_centres(shapes))
    search_radius = _search_radius(shapes.crs, radius, unit)
    check_graph_size(tree.n, _links_within(tree, search_radius), f"A distance band of {radius:g}", bytes_a_link=80)
    pairs = tree.query_pairs(search_radius, output_type="ndarray")
    upper = from_links(pairs[:, 0], pairs[:, 1], 1.0, tree.n)
    return upper + upper.T


def nearest(gdf: Shapes, k: int) -> Sparse:
    check_count("k", k)
    points = _centres(_shapes(gdf))
    n = len(points)
    if k >= n:
        raise CarpmError(f"k={k} needs more than {k} areas, and the map has {n}. Lower k.")
    check_graph_size(n, n * k)
    # Ties go by position on the map, so that the order of the rows does not decide them.
    order = np.lexsort(points.T)
    found = KDTree(points[order]).query(points[order], k + 1)[1]
    is_self = found == np.arange(n)[:, None]
    is_self[~is_self.any(axis=1), -1] = True  # hidden behind coincident points
    return from_links(np.repeat(order, k), order[found[~is_self]], 1.0, n)


def located(table: Any) -> Shapes:
    """A map as it is, or the points of a table of coordinates."""
    import geopandas  # slow to import

    if hasattr(getattr(table, "geometry", None), "is_valid"):
        return table
    table = pd.DataFrame(table)
    columns = {str(name).lower(): table[name] for name in table.columns}
    pairs = [(x, y) for x, y in _AXES.items() if x in columns and y in columns]
    if len(pairs) != 1 and len(columns) != 2:
        raise CarpmError(
            "This table has no geometry. Pass a GeoDataFrame, or the two columns of coordinates, as in "
            "table[['longitude', 'latitude']] or table[['x', 'y']]."
        )
    x, y = pairs[0] if pairs else sorted(columns, key=_is_latitude)
    points = np.column_stack([pd.to_numeric(columns[name], errors="coerce").astype(float) for name in (x, y)])
    if (is_bad := ~np.isfinite(points).all(axis=1)).any():
        raise CarpmError(f"The coordinates of the areas {listing(table.index[is_bad])} are not numbers. Mend them.")
    is_geographic = _is_latitude(y) and re.search("lon|lng", x) is not None
    return geopandas.GeoSeries(shapely.points(points), table.index, crs="EPSG:4326" if is_geographic else None)


def _is_latitude(name: str) -> bool:
    return re.search("lat(it|$|[^a-z])", name) is not None


def _shapes(gdf: Shapes) -> Any:
    shapes: Any = getattr(gdf, "geometry", None)
    if not hasattr(shapes, "is_valid"):
        raise CarpmError("This table has no geometry. Pass a GeoDataFrame, or read the graph from a file.")
    check_graph_size(len(shapes))
    if not len(shapes):
        raise CarpmError("The map has no areas.")
    empty = shapes.isna() | shapes.is_empty
    if empty.any():
        raise CarpmError(f"The areas {listing(shapes.index[empty])} have empty geometry. Fill or drop them.")
    invalid = ~shapes.is_valid
    if invalid.any() and antimeridian.may_cross(shapes):
        invalid &= ~shapely.is_valid(antimeridian.unwrapped(shapes.to_numpy()))
    if invalid.any():
        raise CarpmError(
            f"The areas {listing(shapes.index[invalid])} have invalid geometry "
            f"({shapes[invalid].is_valid_reason().iloc[0]}). Mend it with "
            "gdf.geometry = gdf.make_valid(method='structure', keep_collapsed=False)."
        )
    return shapes


def _centres(shapes: Shapes) -> Array:
    """Centroids in the plane, or on the unit sphere for longitude and latitude."""
    points = antimeridian.centroids(shapes)
    if shapes.crs is None:
        if (np.abs(points) <= [180, 90]).all():
            warn(
                "The map has no coordinate system, so distances are taken in the plane. If it is in longitude "
                "and latitude, say so with gdf.set_crs('EPSG:4326'), or give a table's columns those names."
            )
        return points
    if not shapes.crs.is_geographic:
        widths = np.ptp(shapely.bounds(shapes.to_numpy())[:, ::2], axis=1)
        split = widths * shapes.crs.axis_info[0].unit_conversion_factor > np.pi * EARTH_RADIUS
        if split.any():
            raise CarpmError(
                f"The areas {listing(shapes.index[split])} lie on both edges of the projection, so their centroids "
                "fall in its middle. Use gdf.to_crs('EPSG:4326')."
            )
        return points
    if (np.abs(points[:, 1]) > 90).any():
        raise CarpmError("Some latitudes pass 90. Swap the two coordinates, or mend the map's system with gdf.set_crs.")
    lon, lat = np.radians(points.T)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _search_radius(crs: Any, radius: float, unit: str | None) -> float:
    """The radius in the coordinates of `_centres`."""
    if unit is None:
        if crs is not None and crs.is_geographic:
            raise CarpmError("On longitude and latitude a radius needs a unit. Pass unit='km' or unit='mi'.")
        return radius
    check_choice("unit", unit, METRES)
    if crs is None:
        raise CarpmError(
            f"The map has no coordinate system, so a distance in {unit} has no meaning. Set one with "
            "gdf.set_crs, or leave out the unit to use the map's own."
        )
    metres = radius * METRES[unit]
    if crs.is_geographic:
        return 2 * np.sin(min(metres / EARTH_RADIUS, np.pi) / 2)  # the arc's chord
    return metres / crs.axis_info[0].unit_conversion_factor


def link_gaps(weights: Sparse, boxes: Array) -> tuple[float, float]:
    """The mean gap between the bounding boxes of linked areas, and that between areas paired at random."""

    def mean_gap(i: Array, j: Array) -> float:
        sides = np.maximum(np.maximum(boxes[i, :2] - boxes[j, 2:], boxes[j, :2] - boxes[i, 2:]), 0)
        gaps = np.hypot(*sides.T)
        return float(np.nanmean(gaps)) if np.isfinite(gaps).any() else np.nan

    return mean_gap(*weights.nonzero()), mean_gap(*np.random.default_rng(0).integers(len(boxes), size=(2, 2000)))

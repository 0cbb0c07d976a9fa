"""Shapes as SVG paths, in few enough points for a browser to redraw at once."""

from typing import NamedTuple

import numpy as np
import shapely
from geopandas import GeoSeries

from carpm.base import Array

SIDE = 20_000  # of the drawing, in whole units: fine enough to zoom in on a city
MOST_POINTS = 150_000


class Outlines(NamedTuple):
    paths: list[str]  # empty for an area with no shape
    width: int
    height: int


def outlines_of(areas: GeoSeries | tuple[int, int]) -> Outlines:
    shapes = _cells(*areas) if isinstance(areas, tuple) else shapely.force_2d(areas.to_numpy())
    parts, owners = _polygons(shapes)
    west, south, east, north = shapely.total_bounds(parts)
    scale = SIDE / max(east - west, north - south)
    parts = shapely.transform(parts, lambda points: (points - [west, north]) * [scale, -scale])
    parts, owners = _simplified(parts, owners)
    rings, of_part = shapely.get_rings(parts, return_index=True)
    points, of_ring = shapely.get_coordinates(rings, return_index=True)
    paths = [""] * len(shapes)
    for owner, ring in zip(
        owners[of_part], np.split(np.rint(points).astype(int), np.flatnonzero(np.diff(of_ring)) + 1)
    ):
        steps = " ".join(map(str, np.diff(ring[:-1], axis=0).ravel().tolist()))
        paths[owner] += f"M{ring[0, 0]} {ring[0, 1]}l{steps}z".replace(" -", "-")
    return Outlines(paths, int(np.ceil((east - west) * scale)), int(np.ceil((north - south) * scale)))


def _cells(rows: int, cols: int) -> Array:
    row, col = np.divmod(np.arange(rows * cols), cols)
    return shapely.box(col, -row - 1, col + 1, -row)


def _polygons(shapes: Array) -> tuple[Array, Array]:
    """And the area that each belongs to. An area that is a point or a line is given a width."""
    west, south, east, north = shapely.total_bounds(shapes)
    radius = (max(east - west, north - south) or 1) / max(6 * len(shapes) ** 0.5, 80)
    shapes = shapes.copy()
    is_flat = np.isin(shapely.get_dimensions(shapes), [0, 1])
    shapes[is_flat] = shapely.buffer(shapes[is_flat], radius, quad_segs=4)
    members, owners = shapely.get_parts(shapes, return_index=True)
    parts, of_member = shapely.get_parts(members, return_index=True)  # a collection may hold multipolygons
    is_kept = (shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)
    return parts[is_kept], owners[of_member][is_kept]


def _simplified(parts: Array, owners: Array) -> tuple[Array, Array]:
    """Islets may vanish, but each area keeps its largest part, if only as a box."""
    order = np.lexsort([-shapely.area(parts), owners])
    parts, owners = parts[order], owners[order]
    is_largest, tolerance = np.diff(owners, prepend=-1) > 0, 0.5
    while True:
        simple = shapely.simplify(parts, tolerance, preserve_topology=False)
        is_lost = shapely.is_empty(simple)
        simple[is_lost & is_largest] = shapely.box(*shapely.bounds(parts[is_lost & is_largest]).T)
        if shapely.get_num_coordinates(simple).sum() <= MOST_POINTS or tolerance > SIDE:
            pieces, of_part = shapely.get_parts(simple[~is_lost | is_largest], return_index=True)
            return pieces, owners[~is_lost | is_largest][of_part]
        tolerance *= 2

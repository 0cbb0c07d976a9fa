"""Shapes in longitude and latitude that cross the edge of the map: 180°, or 0° on a map from 0° to 360°."""

from typing import Any

import numpy as np
import shapely

from carpm.base import Array, Shapes


def may_cross(shapes: Shapes) -> bool:
    west, _, east, _ = shapes.total_bounds
    return shapes.crs is not None and shapes.crs.is_geographic and east - west > 180


def unwrapped(shapes: Array, turns: int = 0) -> Array:
    """Each crossing shape in one piece, on the eastern side; and all of them moved by whole `turns`."""
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    west, _, east, _ = shapely.bounds(shapes).T
    wraps = np.round((east[owners] - points[:, 0]) / 360)
    joined, starts = points[:, 0] + 360 * wraps, np.flatnonzero(np.diff(owners, prepend=-1))
    widths = np.maximum.reduceat(joined, starts) - np.minimum.reduceat(joined, starts)
    # A polar cap, a band round the globe, or a shape that keeps well off the edges is as wide as it looks.
    crosses = (widths > 0) & (widths < 180) & (east - west > 270)
    # One addition, so that vertices which were equal stay so.
    points[:, 0] += 360 * (wraps * crosses[owners] + turns)
    return shapely.set_coordinates(shapely.force_2d(shapes), points)


def centroids(shapes: Shapes) -> Array:
    """In the map's coordinates, and within its edges."""
    if not may_cross(shapes):
        return shapely.get_coordinates(shapely.centroid(shapes.to_numpy()))
    points = shapely.get_coordinates(shapely.centroid(unwrapped(shapes.to_numpy())))
    points[:, 0] -= 360 * (points[:, 0] > (180 if shapes.total_bounds[2] <= 180 else 360))
    return points


def parts_on_both_sides(shapes: Shapes, tolerance: float) -> tuple[Any, Array]:
    """The polygons' parts, with a western copy of each at the eastern edge; and the area that each belongs to."""
    parts, owners = shapely.get_parts(shapes.to_numpy(), return_index=True)
    filled = ~shapely.is_empty(parts)
    parts, owners = parts[filled], owners[filled]
    eastern = unwrapped(parts)
    west, _, east, _ = shapely.bounds(eastern).T
    at_edge = east + tolerance >= west.min() + 360
    both, owners = np.append(eastern, unwrapped(parts, -1)[at_edge]), np.append(owners, owners[at_edge])
    return type(shapes)(both, shapes.index[owners]), owners

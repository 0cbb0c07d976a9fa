"""What a map is drawn on: shapes, or a grid of cells."""

import re
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries
from matplotlib.axes import Axes

from carpm.base import Array, CarpmError, listing
from carpm.neighbors import Neighbors, adjacency_of, as_index, could_be_row_numbers, id_keys, locate
from carpm.plots.style import new_figure

Map: TypeAlias = GeoDataFrame | GeoSeries | Neighbors | tuple[int, int]
TALLEST, NARROWEST = 5.5, 0.62  # of a panel: its height in inches, and its share of the width that it was offered


def grid_of(areas: Map) -> tuple[int, int] | None:
    if isinstance(areas, Neighbors) and (lattice := adjacency_of(areas).lattice):
        return lattice.rows, lattice.cols
    if not isinstance(areas, tuple) and not hasattr(areas, "geometry"):
        raise CarpmError("areas must be a GeoDataFrame, a graph from Neighbors.lattice, or (rows, cols).")
    return areas if isinstance(areas, tuple) else None


def in_map_order(values: Any, areas: Any) -> Array:
    grid = grid_of(areas)
    count = len(areas) if grid is None else grid[0] * grid[1]
    values = values.to_series() if hasattr(values, "to_series") else values
    if not isinstance(values, pd.Series):
        if np.size(values) != count:
            raise CarpmError(f"There are {np.size(values):,} values for {count:,} areas. Pass a Series by id.")
        return np.asarray(values, dtype=float).ravel()
    labels, numbers = as_index(values.index), values.to_numpy(dtype=float, na_value=np.nan)
    ids = _ids_of(areas, labels, count)
    if re.search(r"_dim_\d+$", str(labels.name)) and not ids.equals(pd.RangeIndex(count)):
        raise CarpmError(
            f"The values have positions for labels ({labels.name}), and the map has ids. Give the variable "
            "dims='area', with the graph's ids for that coordinate."
        )
    codes, distinct = ids.factorize(use_na_sentinel=False)  # an area may have several shapes
    positions = locate(labels, distinct)
    if (positions < 0).any() and grid and not getattr(areas, "has_ids", False) and len(labels) == count:
        if not values.index.is_monotonic_increasing:
            raise CarpmError(
                "The lattice has no ids, and the values may have been reordered. Give it ids with Neighbors(W, "
                "ids=...); or if they are in its order, row by row, pass values.to_numpy()."
            )
        return numbers
    if (positions < 0).all():
        hint = " For a table by period, use period_maps." if values.index.nlevels > 1 else ""
        raise CarpmError(f"None of the ids {listing(values.index)} is on the map. Index the map by area id.{hint}")
    has_row_numbers = ids.name is None and could_be_row_numbers(ids)
    is_shifted = (positions < 0).any() and len(np.unique(positions[positions >= 0])) < len(distinct)
    is_named = grid is None and labels.name not in (None, "area")  # a fit calls even row numbers "area"
    rivals = _rival_columns(areas, labels) if has_row_numbers else []
    if rivals or (has_row_numbers and (is_shifted or is_named)):
        raise CarpmError(
            f"The map's index only numbers its rows, and the ids {listing(labels, 3)} may be other numbers. Index the "
            f"map by area id{f', as with set_index({rivals[0]!r})' if rivals else ''}. If they are its row numbers, "
            "say so with rename_axis('area')."
        )
    is_mapped, by_area = (positions >= 0) & ~np.isnan(numbers), np.full(len(distinct), np.nan)
    by_area[positions[is_mapped]] = numbers[is_mapped]
    if (differs := is_mapped & (by_area[positions] != numbers)).any():
        raise CarpmError(
            f"The areas {listing(labels[differs].unique())} have several different values, and a map shows one. Select "
            "one period, or average them with groupby(level=0).mean()."
        )
    return by_area[codes]


def _ids_of(areas: Any, labels: pd.Index, count: int) -> pd.Index:
    """The map's index; or its column with the labels' name, unless that holds fewer of them."""
    if isinstance(areas, Neighbors | tuple):
        return areas.ids if isinstance(areas, Neighbors) else pd.RangeIndex(count)
    is_elsewhere = labels.name is not None and labels.name != areas.index.name
    names = [name for name in getattr(areas, "columns", ()) if str(name).lower() == str(labels.name).lower()]
    candidates = [*(as_index(areas[name]) for name in names if is_elsewhere), as_index(areas.index)]
    return max(candidates, key=lambda ids: (locate(labels, ids.unique()) >= 0).sum())


def _rival_columns(areas: Any, labels: pd.Index) -> list[Hashable]:
    """Those that could be the ids, and would put the values elsewhere than the map's index does."""
    if not isinstance(areas, pd.DataFrame):
        return []
    keys, index = id_keys(labels), id_keys(areas.index)
    columns = areas.select_dtypes(["integer", "object", "string", "category"]).items()
    candidates = {name: id_keys(pd.Index(column)) for name, column in columns}
    return [
        name for name, ids in candidates.items() if ids.is_unique and keys.isin(ids).all() and not ids.equals(index)
    ]


def height_over_width(areas: Any) -> float:
    if grid := grid_of(areas):
        return grid[0] / grid[1]
    west, south, east, north = areas.total_bounds
    shrink = np.cos(np.radians((south + north) / 2)) if areas.crs is not None and areas.crs.is_geographic else 1
    return float((north - south) / (east - west) / shrink) if east > west and north > south else 1.0


def new_panels(areas: Map, width: float, rows: int = 1, columns: int = 1) -> list[Axes]:
    """In a figure as tall as the maps need, with room for their titles and a colour bar."""
    ratio, panel = height_over_width(areas), width / columns
    height = min(panel * ratio, TALLEST / rows**0.5)
    panel = max(height / ratio, NARROWEST * panel)
    figure = new_figure(columns * panel, rows * (height + 0.28) + 0.45)
    return list(figure.subplots(rows, columns, squeeze=False).ravel())


def paint(shades: Array, areas: Any, ax: Axes) -> None:
    if (grid := grid_of(areas)) is None:
        areas.plot(ax=ax, color=shades, edgecolor="#888888", linewidth=min(0.3, 200 / len(shades)))
        ax.margins(0.01)
    else:
        ax.imshow(shades.reshape(*grid, 4), interpolation="nearest")
    ax.set_axis_off()


def projected(shapes: GeoSeries) -> GeoSeries:
    """Longitudes and latitudes, on an equal-area plane round their middle. That also joins up the 180th meridian."""
    if shapes.crs is None or not shapes.crs.is_geographic:
        return shapes
    corners = shapely.bounds(shapes.to_numpy())[:, :2]
    corners = corners[np.isfinite(corners).all(axis=1)]
    if not len(corners) or np.abs(corners[:, 1]).max() > 90:  # mislabelled: these are not degrees
        return shapes.set_crs(None, allow_override=True)
    directions = np.exp(1j * np.radians(corners[:, 0]))
    middle = np.angle(directions.sum(), deg=True)
    offsets = np.angle(directions / np.exp(1j * np.radians(middle)), deg=True)
    if np.ptp(offsets) > 200:
        return shapes.to_crs("+proj=eqearth")
    return shapes.to_crs(f"+proj=laea +lat_0={np.median(corners[:, 1]):.2f} +lon_0={middle:.2f}")

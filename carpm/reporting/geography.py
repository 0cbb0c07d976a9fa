"""Give each of a model's areas its shape and its name, by id."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries

from carpm.base import CarpmError, listing, suggestion, warn
from carpm.formula.levels import level_texts
from carpm.models.recipe import Recipe
from carpm.neighbors import Neighbors, adjacency_of, as_index, could_be_row_numbers, link_gaps, locate
from carpm.plots.surface import Map, grid_of, projected
from carpm.reporting.names import Names, names_of
from carpm.tables.joining import id_columns
from carpm.tables.matching import row_labels


class Geography(NamedTuple):
    areas: GeoSeries | tuple[int, int] | None  # in the order of the ids, and numbered from zero
    names: list[str] | None
    is_scrambled: bool = False  # the model's neighbours are not near each other
    ids: pd.Index | None = None

    def called(self, ids: pd.Index) -> list[str]:
        """Return these areas' names with their ids, as the text gives them."""
        if self.names is None or self.ids is None:
            return level_texts(ids)
        names = [self.names[place] if place >= 0 else "" for place in locate(ids, self.ids)]
        return [f"{name} ({code})" if name not in ("", code) else code for name, code in zip(names, level_texts(ids))]


def geography_of(
    ids: pd.Index, recipe: Recipe | None, geometry: Map | None, map_area: Hashable, names: Names | pd.Series
) -> Geography:
    """`names` are their columns, or the names themselves by id."""
    graph = recipe.design.graph if recipe is not None and recipe.design.ids.equals(ids) else None
    sources = [] if recipe is None else [(recipe.design.table, recipe.design.labels)]
    if geometry is None and graph is not None and adjacency_of(graph).lattice:
        geometry = graph
    if map_area is not None and not isinstance(geometry, GeoDataFrame):
        raise CarpmError("map_area= names a column of geometry=, which must then be a GeoDataFrame.")
    if geometry is not None and not isinstance(geometry, GeoDataFrame | GeoSeries | Neighbors | tuple):
        raise CarpmError("geometry must be a GeoDataFrame, as from carpm.read_table('map.shp'), or (rows, cols).")
    is_scrambled = False
    areas: Any = None if geometry is None else grid_of(geometry)
    if areas is not None and np.prod(areas) != len(ids):
        raise CarpmError(f"A grid of {areas[0]} × {areas[1]} cells does not fit {len(ids):,} areas.")
    if isinstance(geometry, Neighbors) and geometry.has_ids and (locate(ids, geometry.ids) != range(len(ids))).any():
        raise CarpmError("The lattice does not have the model's ids in the model's order. Pass the model's own graph.")
    if isinstance(geometry, GeoDataFrame | GeoSeries):
        layer = GeoDataFrame(geometry=geometry) if isinstance(geometry, GeoSeries) else geometry
        labels = _labels(layer, ids, recipe, map_area)
        areas = _shapes(layer.geometry, labels, ids)
        is_scrambled = _is_scrambled(areas, graph, labels)
        sources.append((layer, labels))
    if isinstance(names, pd.Series):
        sources, names = [(names.to_frame("name"), names.index)], "name"
    return Geography(areas, names_of(ids, sources, names), is_scrambled, ids)


def _labels(layer: GeoDataFrame, ids: pd.Index, recipe: Recipe | None, map_area: Hashable) -> pd.Index:
    """The id of each of the map's rows."""
    name = ids.name if recipe is None else recipe.design.reading.labels.name
    if map_area is not None and map_area not in [*layer.columns, *layer.index.names]:
        raise CarpmError(f"map_area={map_area!r} is not a column of the map.{suggestion(str(map_area), layer.columns)}")
    if map_area is not None:
        return row_labels(layer, map_area)
    if recipe is not None and name is not None and name in [*layer.columns, *layer.index.names]:
        return row_labels(layer, name)
    index = as_index(layer.index)
    is_found = locate(ids, index.unique()) >= 0
    if not could_be_row_numbers(index):
        if is_found.mean() > 0.5:
            return index
    # Small numbers fit any others, so they must be the very same ones, or row numbers on both sides.
    elif is_found.all() and (len(ids) == len(index) or name is index.name is None):
        return index
    if name is None and ids.dtype.kind in "iu":
        raise CarpmError(
            "The model's areas are only row numbers, and the map's index does not have them. Pass the frame that the "
            "graph was built from, or build the model with area=."
        )
    columns = layer.reset_index(drop=layer.index.name is None)
    try:
        _, column = id_columns(pd.DataFrame(index=ids.rename(name or "id")), columns, None, None, ())
    except CarpmError as error:
        raise CarpmError(str(error).replace("area= and map_area=", "map_area=").replace("two columns", "one")) from None
    warn(f"The model's areas were joined to the map's {column}.")
    return row_labels(columns, column)


def _shapes(geometry: GeoSeries, labels: pd.Index, ids: pd.Index) -> GeoSeries:
    """An area's several rows may repeat its shape, as in a panel, or hold its parts."""
    places, shapes = locate(labels, ids), geometry.to_numpy()
    is_kept = (places >= 0) & ~shapely.is_missing(shapes) & ~shapely.is_empty(shapes)
    places, shapes = places[is_kept], shapes[is_kept]
    if not len(places):
        raise CarpmError(
            f"None of the ids {listing(ids, 3)} has a shape on the map, whose ids are {listing(labels, 3)}. Name its "
            "column of ids with map_area=."
        )
    found = np.full(len(ids), None)
    found[places] = shapes
    for place in np.unique(places[~shapely.equals_identical(found[places], shapes)]):
        found[place] = shapely.union_all(shapely.make_valid(shapes[places == place]))
    if len(absent := ids.delete(places)):
        warn(f"The areas {listing(absent)} have no shape, so they are in the report's table and not on its map.")
    return projected(GeoSeries(found, crs=geometry.crs))


def _is_scrambled(shapes: GeoSeries, graph: Neighbors | None, labels: pd.Index) -> bool:
    """Only small numbers can match the wrong shapes."""
    if graph is None or not graph.sparse.nnz or not could_be_row_numbers(labels):
        return False
    gap, by_chance = link_gaps(graph.sparse, shapely.bounds(shapes.to_numpy()))
    return bool(gap > 0.5 * by_chance > 0)

"""Put labelled inputs in a graph's order, and label results by its areas."""

from typing import Any

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, listing
from carpm.neighbors import ROW_NUMBERS, Neighbors, as_index, as_table_index, locate, provenance_of
from carpm.tables.matching import is_in_order, positions_of


def in_graph_order(values: Any, graph: Neighbors, name: str) -> Any:
    """A Series or frame as an array in the graph's order. Anything else is taken to be in it already."""
    if _holds_areas(values, -1, graph) and not _holds_areas(values, 0, graph):  # a batch of fields
        return in_graph_order(values.T, graph, name).T
    values = as_pandas(values, graph)
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values
    array, labels = values.to_numpy(dtype=float, na_value=np.nan), as_index(values.index)
    if not graph.has_ids:
        if len(labels) == graph.n:
            positions_of(labels, graph, are_areas=False)  # refuses an index in another order
        return array
    positions = locate(labels, graph.ids)
    if not np.array_equal(np.sort(positions), np.arange(graph.n)):
        odd = values.index[positions < 0] if (positions < 0).any() else graph.ids.delete(positions)
        raise CarpmError(
            f"The index of {name} must hold each of the graph's ids once (see {listing(odd) or 'its repeats'}). "
            "Index it by area id, or pass an array in the order of W.ids."
        )
    if provenance_of(graph).numbered_from == 0 and not is_in_order(positions):
        raise CarpmError(ROW_NUMBERS.format(what=f"the index of {name}"))
    return array[np.argsort(positions)]


def refuse_mixed_orders(graph: Neighbors, **inputs: Any) -> None:
    """Of inputs with a value for each area, only those with labels can be moved to the graph's order."""
    inputs = {name: as_pandas(values, graph) for name, values in inputs.items()}
    labelled = {name: values for name, values in inputs.items() if isinstance(values, pd.Series | pd.DataFrame)}
    bare = [name for name, values in inputs.items() if name not in labelled and values is not None]
    if not bare or not graph.has_ids:
        return
    moved = [name for name, v in labelled.items() if not is_in_order(locate(as_index(v.index), graph.ids))]
    if moved:
        raise CarpmError(
            f"The rows of {listing(moved)} are not in the graph's order, and {listing(bare)} has no labels to say "
            "which order it is in. Put the table in the graph's order first, with W.align(table)."
        )


def as_pandas(values: Any, graph: Neighbors) -> Any:
    """A DataArray whose first dimension holds the graph's ids, as a Series or a frame. Anything else as it is."""
    return values.to_pandas() if _holds_areas(values, 0, graph) else values


def by_area_and(ids: pd.Index, labels: pd.Index, areas: Array, levels: Array) -> pd.MultiIndex:
    """An index of these pairs of places among the `ids` and the `labels`."""
    ids = as_table_index(ids)[areas]
    arrays = [ids.get_level_values(k) for k in range(ids.nlevels)]
    names = ["area" if ids.nlevels == 1 and name is None else name for name in ids.names]
    return pd.MultiIndex.from_arrays([*arrays, labels[levels]], names=[*names, labels.name])


def _holds_areas(values: Any, axis: int, graph: Neighbors) -> bool:
    """Whether this is a DataArray with the graph's ids along an axis."""
    if not (hasattr(values, "indexes") and values.ndim in (1, 2) and values.dims[axis] in values.indexes):
        return False
    labels = as_index(values.indexes[values.dims[axis]])
    return graph.has_ids and (values.ndim == 1 or len(labels) == graph.n) and -1 not in locate(labels, graph.ids)

"""Rows meet areas by id."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from carpm.base.errors import CarpmError, listing, suggestion, warn
from carpm.base.types import Array
from carpm.neighbors import Neighbors
from carpm.neighbors.ids import as_index, locate

# How models treat a map in several pieces.
SEPARATE = "Components share the parameters and are otherwise independent; an island is independent of all."
SUM_ZERO = "The field sums to zero in each component, so on an island it is zero."
SCALED = "Each component is scaled and sums to zero on its own, and an island has an independent effect."


class Match(NamedTuple):
    graph: Neighbors  # with any islands that only the table knows
    ids: pd.Index  # of the graph's areas
    positions: Array  # of each row's area


def row_labels(data: pd.DataFrame, area: Any) -> pd.Index:
    """Each row's area id: the column named by `area`, else the index."""
    if area is None:
        labels = as_index(data.index)
    elif area in data.columns:
        labels = as_index(data[area])
    elif area in data.index.names:
        labels = as_index(data.index.get_level_values(area))
    else:
        raise CarpmError(f"area={area!r} is not a column of the table.{suggestion(str(area), data.columns)}")
    if labels.hasnans:
        raise CarpmError(f"The rows {listing(data.index[labels.isna()])} have no area id. Fill it in, or drop them.")
    return labels


def match_rows(data: pd.DataFrame, graph: Neighbors, area: Any) -> Match:
    labels = row_labels(data, area)
    if not graph.has_ids:
        return _by_position(labels, graph, area)
    positions = locate(labels, graph.ids)
    strangers = labels[positions < 0].unique()
    covered = np.bincount(positions[positions >= 0], minlength=graph.n) > 0
    if len(strangers) and covered.all() and graph._unlisted in (None, len(strangers)):
        # GWT files and edge lists have no line for an island.
        graph = graph._derived(
            ("with islands", frozenset(strangers)),
            lambda: Neighbors(graph, [*graph.ids, *sorted(strangers, key=str)]),
        )
        positions = locate(labels, graph.ids)
    elif len(strangers):
        source = "The table's index" if area is None else f"The column {area!r}"
        absent = f" The areas {listing(graph.ids[~covered])} have no row." if not covered.all() else ""
        raise CarpmError(
            f"{source} has ids that are not in the graph: {listing(strangers)}.{absent} {_mend(data, graph, area)}"
        )
    _check_one_spelling(labels, positions)
    return Match(graph, graph.ids, positions)


def in_graph_order(values: Any, graph: Neighbors, name: str) -> Any:
    """A Series or frame as an array in the graph's order. Anything else is taken to be in it already."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values
    array = values.to_numpy(dtype=float, na_value=np.nan)
    if not graph.has_ids:
        return array
    positions = locate(as_index(values.index), graph.ids)
    if not np.array_equal(np.sort(positions), np.arange(graph.n)):
        odd = values.index[positions < 0] if (positions < 0).any() else graph.ids.delete(positions)
        raise CarpmError(
            f"The index of {name} must hold each of the graph's ids once (see {listing(odd) or 'its repeats'}). "
            "Index it by area id, or pass an array in the order of W.ids."
        )
    return array[np.argsort(positions)]


def warn_of_pieces(graph: Neighbors, treatment: str) -> None:
    """One warning that names the islands and the other small components."""
    labels, islands = graph._labels(), graph.islands
    if not labels.any() and not len(islands):
        return
    sizes = np.bincount(labels)
    apart = graph.ids[(labels != sizes.argmax()) & (sizes[labels] > 1)]
    parts = [f"The map has {len(sizes):,} connected component{'s' * (len(sizes) > 1)}."]
    parts += [f"Islands: {listing(islands)}."] * bool(len(islands))
    parts += [f"Also apart from the largest component: {listing(apart)}."] * bool(len(apart))
    warn(" ".join([*parts, treatment]))


def _by_position(labels: pd.Index, graph: Neighbors, area: Any) -> Match:
    numbers = locate(labels, graph.ids) if area is not None or len(labels) == graph.n else np.array([-1])
    if area is not None and (numbers >= 0).all():
        return Match(graph, graph.ids, numbers)
    if len(labels) != graph.n or (area is not None and not labels.is_unique):
        raise CarpmError(
            f"The graph has no ids, so its {graph.n:,} areas meet the table's {len(labels):,} rows by position, "
            "one each. Give it ids with Neighbors(W, ids=...), or name in area= a column of positions from 0."
        )
    shuffled = (numbers >= 0).all() and (numbers != np.arange(graph.n)).any()
    if area is not None or shuffled:
        warn(
            "The graph has no ids, so rows meet areas by position, and the table's ids are ignored. If the "
            "rows are not in the graph's order, give it ids with Neighbors(W, ids=...)."
        )
    return Match(graph, labels if labels.is_unique else graph.ids, np.arange(graph.n))


def _mend(data: pd.DataFrame, graph: Neighbors, area: Any) -> str:
    for name in data.columns:
        column = data[name]
        if name == area or column.dtype.name == "geometry" or column.isna().any():
            continue
        try:
            if (locate(as_index(column.iloc[:20]), graph.ids) >= 0).all():
                found = locate(as_index(column), graph.ids)
                if (found >= 0).all() and len(np.unique(found)) > min(len(data), graph.n) / 2:
                    return f"The column {name!r} does match: pass area={name!r}."
        except (CarpmError, TypeError):
            continue
    return "Name the column of ids with area=, or drop the rows that are off the map."


def _check_one_spelling(labels: pd.Index, positions: Array) -> None:
    first = ~labels.duplicated()
    torn = pd.Index(positions[first]).duplicated(keep=False)
    if torn.any():
        raise CarpmError(
            f"The table's ids {listing([repr(label) for label in labels[first][torn]])} differ, yet would mean "
            "the same area. Spell each id one way."
        )

"""Rows meet areas: by id, or where the graph has none, by number or position."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from carpm.base import Array, CarpmError, listing, suggestion, warn
from carpm.neighbors import (
    ROW_NUMBERS,
    Neighbors,
    adjacency_of,
    as_index,
    link_gaps,
    locate,
    provenance_of,
    renamed,
    with_levels_like,
)

_NUMBERED_FROM = (
    "The ids in {area!r} could count the graph's areas from 0 or from 1, since the first or the last has no row. Give "
    "it a row with no response, or give the graph its ids, as in Neighbors(W.sparse, ids=range(1, n + 1))."
)
_REORDERED = (
    "The graph has no ids, and the table's are its numbers in another order, so rows could meet areas by number or by "
    "position. Sort the rows by those numbers, or give the graph ids with Neighbors(W, ids=...)."
)
_BY_POSITION = (
    "The graph has no ids, so rows meet areas by position, and the table's ids are ignored. If the rows are not in "
    "the graph's order, give it ids with Neighbors(W, ids=...)."
)


class RowMatch(NamedTuple):
    """One way for rows to meet areas."""

    graph: Neighbors  # under the ids that results will have, with any islands that only the table knows
    positions: Array  # of each row's area
    doubt: str = ""  # which only the table's geometry can settle


def row_labels(data: pd.DataFrame, area: Hashable) -> pd.Index:
    """Each row's area id: the column named by `area`, else the index."""
    if area is None:
        labels = as_index(data.index)
    elif not isinstance(area, Hashable):
        raise CarpmError("area must be the name of one column. For ids in several columns, index the table by them.")
    elif area in data.columns:
        labels = as_index(data[area])
    elif area in data.index.names:
        labels = as_index(data.index.get_level_values(area))
    else:
        raise CarpmError(f"area={area!r} is not a column of the table.{suggestion(str(area), data.columns)}")
    if labels.hasnans:
        raise CarpmError(f"The rows {listing(data.index[labels.isna()])} have no area id. Fill it in, or drop them.")
    return labels


def match_rows(data: pd.DataFrame, graph: Neighbors, area: Hashable) -> RowMatch:
    """Where the graph's areas are only numbered, the table's geometry chooses between the possible readings."""
    labels = row_labels(data, area)
    readings = _by_id(data, labels, graph, area) if graph.has_ids else _without_ids(labels, graph, area)
    readings = readings[:1] + [r for r in readings[1:] if not np.array_equal(r.positions, readings[0].positions)]
    is_numbered = graph.ids.dtype.kind in "iu" or provenance_of(graph).numbered_from is not None
    if is_numbered and getattr(data, "active_geometry_name", None) is not None:
        return _by_geometry(readings, shapely.bounds(data.geometry.to_numpy()))
    return _unless_in_doubt(readings[0])


def _unless_in_doubt(match: RowMatch) -> RowMatch:
    if match.doubt == _BY_POSITION:  # there is no other reading
        warn(match.doubt)
    elif match.doubt:
        raise CarpmError(match.doubt)
    return match


def positions_of(ids: pd.Index, graph: Neighbors, are_areas: bool) -> Array:
    """The place of each id in a graph that has none. They may be its areas' numbers if they `are_areas`."""
    return match_rows(pd.DataFrame(index=ids.rename("id")), graph, "id" if are_areas else None).positions


def _by_geometry(readings: list[RowMatch], row_boxes: Array) -> RowMatch:
    """The reading under which linked areas lie clearly closest together, or else the first."""
    gaps = []
    for graph, positions, _ in readings:
        boxes = np.full((graph.n, 4), np.nan)
        boxes[positions] = row_boxes
        gap, by_chance = link_gaps(graph.sparse, boxes)
        gaps.append(gap)
    best = int(np.argmin(gaps))
    if len(readings) > 1 and gaps[best] < min(0.5 * sorted(gaps)[1], 0.7 * by_chance):
        if best:
            warn(
                "The graph's areas are only numbered, and the table's geometry shows that they follow "
                f"{'its rows' if is_in_order(readings[best].positions) else 'its ids'}, so they were matched that "
                "way. A graph from carpm.Neighbors.contiguity carries the table's own ids."
            )
        return readings[best]
    # On a small or densely linked map, any two areas are close.
    is_sparse = graph.n >= 25 and graph.sparse.nnz < 0.25 * graph.n**2
    if gaps[0] > 0.7 * by_chance and is_sparse and not provenance_of(readings[0].graph).has_long_links:
        raise CarpmError(
            "The graph's neighbours are hardly closer together in the table's geometry than areas paired at random, "
            "so rows would meet the wrong areas. Build the graph from this table. If its links are not geographic, "
            "drop the table's geometry."
        )
    return _unless_in_doubt(readings[0])


def is_in_order(positions: Array) -> bool:
    return np.array_equal(pd.factorize(positions)[0], positions)


def _by_id(data: pd.DataFrame, labels: pd.Index, graph: Neighbors, area: Hashable) -> list[RowMatch]:
    if (ids := with_levels_like(graph.ids, labels)).name != graph.ids.name:
        graph = renamed(graph, ids)
    positions = locate(labels, graph.ids)
    unmatched = labels[positions < 0].unique()
    covered = np.bincount(positions[positions >= 0], minlength=graph.n) > 0
    if len(unmatched) and covered.all() and provenance_of(graph).unlisted in (None, len(unmatched)):
        # GWT files and edge lists have no line for an island.
        if provenance_of(graph).unlisted is None:
            warn(
                f"The edge list does not name {len(unmatched):,} of the table's {labels.nunique():,} areas, which were "
                f"taken for islands: {listing(unmatched)}. If the list covers only part of the map, that distorts the "
                "fit: drop the rows that are off the map. If they are islands, link each to itself in the list."
            )
        key, all_ids = ("with islands", frozenset(unmatched)), [*graph.ids, *sorted(unmatched, key=str)]
        graph = adjacency_of(graph).cached(key, lambda: Neighbors(graph, all_ids))
        positions = locate(labels, graph.ids)
    elif len(unmatched):
        source = "The table's index" if area is None else f"The column {area!r}"
        absent = f" The areas {listing(graph.ids[~covered])} have no row." if not covered.all() else ""
        raise CarpmError(
            f"{source} has ids that are not in the graph: {listing(unmatched)}.{absent} {_mend(data, graph, area)}"
        )
    _check_one_spelling(labels, positions)
    if isinstance(labels.name, tuple):  # a MultiIndex's results need its names to join
        graph = renamed(graph, graph.ids.rename(labels.name))
    first = provenance_of(graph).numbered_from
    moves_rows = (np.diff(pd.unique(positions)) < 0).any()
    doubt = ROW_NUMBERS.format(what="the table") if first == 0 and moves_rows else ""
    if first == 0 and area is not None and not covered[0]:
        doubt = doubt or _NUMBERED_FROM.format(area=area)
    if first is None or not covered.all():
        return [RowMatch(graph, positions, doubt)]
    in_order, ids = labels.factorize()
    return [RowMatch(graph, positions, doubt), RowMatch(renamed(graph, ids.rename(labels.name)), in_order)]


def _without_ids(labels: pd.Index, graph: Neighbors, area: Hashable) -> list[RowMatch]:
    """Rows meet areas by position, or by the areas' numbers in the table. The likeliest reading comes first."""
    numbers, own_first = locate(labels, pd.RangeIndex(graph.n + 1)), provenance_of(graph).numbered_from
    by_number = {}
    doubt = _NUMBERED_FROM.format(area=area) if numbers.min() >= 1 and numbers.max() < graph.n else ""
    if numbers.min() >= 0 and numbers.max() < graph.n:
        by_number[0] = RowMatch(graph, numbers, doubt)
    if numbers.min() >= 1:
        present, rows = np.unique(numbers, return_index=True)
        ids = labels[rows] if len(present) == graph.n else pd.RangeIndex(1, graph.n + 1, name=labels.name)
        by_number[1] = RowMatch(renamed(graph, ids), numbers - 1, doubt)
    by_position = []
    if len(labels) == graph.n and (area is None or labels.is_unique):
        numbered = list(by_number.values()) if labels.is_unique else []
        is_plain = is_in_order(numbered[0].positions) if numbered else area is None
        doubt = _REORDERED if numbered else _BY_POSITION
        named = renamed(graph, labels) if labels.is_unique else graph
        by_position = [RowMatch(named, np.arange(graph.n), "" if is_plain else doubt)]
    if area is not None:
        for first in [0] if own_first is None else [own_first, 1 - own_first]:
            if first in by_number:
                return [by_number.pop(first), *by_number.values(), *by_position]
    if not by_position:
        raise CarpmError(
            f"The graph has no ids, so its {graph.n:,} areas meet the table's {len(labels):,} rows by position, "
            "one each. Give it ids with Neighbors(W, ids=...), or name in area= a column of the areas' numbers, "
            f"from {own_first or 0}."
        )
    return by_position + numbered


def _mend(data: pd.DataFrame, graph: Neighbors, area: Hashable) -> str:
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
    if provenance_of(graph).numbered_from is not None and len(data) == graph.n:
        return "If the graph's ids are only row numbers, give it the table's: Neighbors(W.sparse, ids=table.index)."
    return "Name the column of ids with area=, or drop the rows that are off the map."


def _check_one_spelling(labels: pd.Index, positions: Array) -> None:
    first = ~labels.duplicated()
    ambiguous = pd.Index(positions[first]).duplicated(keep=False)
    if ambiguous.any():
        raise CarpmError(
            f"The table's ids {listing([repr(label) for label in labels[first][ambiguous]])} differ, yet would mean "
            "the same area. Spell each id one way."
        )

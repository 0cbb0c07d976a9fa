"""The table, the graph and the map of a run, joined by id."""

import re
from argparse import Namespace
from collections.abc import Hashable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from carpm import datasets
from carpm.base import CarpmError, listing, warn
from carpm.cli import inputs
from carpm.neighbors import (
    Neighbors,
    from_file,
    link_gaps,
    locate,
    provenance_of,
    read_graph_file,
    renamed,
    unfinished_file,
)
from carpm.reporting.names import Names, Source, names_of
from carpm.tables.matching import match_rows, row_labels

_RULE = re.compile(r"(queen|rook)|(queen|band):(\d+\.?\d*(?:e-?\d+)?) ?([a-z]*)|knn:(\d+)")
_LATTICE = re.compile(r"lattice:(\d+)x(\d+)")


class Study(NamedTuple):
    data: pd.DataFrame
    area: Hashable
    graph: Neighbors | None
    shapes: pd.Series | None
    names: pd.Series | None  # by id
    matched: str  # how many rows and areas met
    unmatched: pd.DataFrame  # the ids that only one side has


def study_of(options: Namespace, needs_graph: bool) -> Study:
    path, whole, area = inputs.map_path(options), inputs.table(options), options.area
    rule = None if path and not options.map else options.neighbors
    shapes, sources = None, []
    if path is not None:
        shapes, of_map, area = inputs.joined_shapes(path, whole, options)
        sources.append(of_map)
        whole = pd.DataFrame(whole.drop(columns=whole.select_dtypes("geometry").columns))
    labels = row_labels(whole, area)
    graph = _given_graph(rule, options, labels, shapes)
    if options.clip and graph is not None and not graph.has_ids:
        graph = match_rows(whole, graph, area).graph
    all_ids = graph.ids if graph is not None else labels.unique() if shapes is None else shapes.index
    data = whole
    if options.clip:
        data, graph, shapes = _clipped(whole, labels, graph, shapes, area)
        all_ids = all_ids if graph is None else all_ids.append(graph.ids[~graph.ids.isin(all_ids)])
    elif shapes is not None and (is_stray := locate(labels, shapes.index) < 0).any():
        raise CarpmError(
            f"{is_stray.sum():,} of the table's {len(labels):,} rows have ids that are not on the map: "
            f"{listing(labels[is_stray].unique())}. Mend them, or pass --clip to leave them out."
        )
    if shapes is not None:
        _warn_of_shared_ids(row_labels(data, area))
    if graph is None and (needs_graph or rule):
        graph = _built(rule or "queen", inputs.own_shapes(data, area) if shapes is None else shapes, options.data)
    if graph is not None and options.symmetrize:
        graph = graph.symmetrized()
    if shapes is None and options.out:
        shapes = inputs.own_shapes(data, area)
    names = None
    if options.out:
        sources.insert(0, inputs.named_rows(whole, area, options, partial(inputs.table, options)))
        ids = graph.ids if graph is not None and graph.has_ids else labels.unique() if shapes is None else shapes.index
        names = _names(ids, sources, options.names)
    return Study(data, area, graph, shapes, names, *_tally(labels, all_ids, data, graph, area, options.clip))


def _names(ids: pd.Index, sources: list[Source], wanted: Names) -> pd.Series | None:
    labels = sources[0][1].unique()
    ids = ids.append(labels[locate(labels, ids) < 0])  # the table's islands, which an edge list lacks
    found = names_of(ids, sources, wanted)
    return None if found is None else pd.Series(found, ids)


def _warn_of_shared_ids(labels: pd.Index) -> None:
    """In a panel every area has about as many rows. Names and short codes recur from state to state."""
    counts = labels.value_counts()
    if counts.min() < counts.max() and (counts == counts.max()).mean() < 0.5:
        warn(
            f"Areas have from {counts.min()} to {counts.max()} rows each (most in {listing(counts.index[:3])}), and "
            f"an area's rows are fitted as one place. If different places share a {labels.name}, join on a full code."
        )


def _given_graph(rule: str | None, options: Namespace, labels: pd.Index, shapes: pd.Series | None) -> Neighbors | None:
    """The graph, unless it is to be built from shapes."""
    if rule is None:
        is_usual = inputs.is_bundled(options) and options.area is None and shapes is None
        return datasets.neighbors(options.data) if is_usual else None
    if grid := _LATTICE.fullmatch(rule):
        return Neighbors.lattice(int(grid[1]), int(grid[2]))
    if _RULE.fullmatch(rule):
        return None
    if not Path(rule).exists():
        raise CarpmError(
            f"--neighbors {rule} is not a file, nor queen, rook, knn:K, band:DISTANCE or lattice:ROWSxCOLS."
        )
    has_ids = options.area is not None or labels.name is not None
    found = read_graph_file(Path(rule), options.weights, None, labels.unique() if has_ids else None)
    if found.unfinished:
        # An extract of a larger list stops short only of areas that the table does not have.
        if not options.symmetrize and (locate(labels, pd.Index(found.unfinished)) >= 0).any():
            raise CarpmError(unfinished_file(Path(rule), found.unfinished))
        if not options.clip:
            warn(unfinished_file(Path(rule), found.unfinished))
    graph = from_file(found, Neighbors)
    return graph if shapes is None else _named_by_map(graph, shapes, Path(rule).name)


def _named_by_map(graph: Neighbors, shapes: pd.Series, name: str) -> Neighbors:
    """A file that only numbers its areas was usually made from the map, in its order. The shapes can confirm that."""
    first = 0 if not graph.has_ids or locate(pd.Index([0]), graph.ids)[0] >= 0 else 1
    numbers = pd.RangeIndex(first, first + len(shapes))
    if (locate(graph.ids, numbers) < 0).any() or (not graph.has_ids and graph.n != len(shapes)):
        return graph
    if (locate(shapes.index, pd.RangeIndex(len(shapes) + 1)) >= 0).all():  # the ids are such numbers themselves
        return graph
    in_order = Neighbors(renamed(graph, graph.ids), numbers).sparse
    gap, by_chance = link_gaps(in_order, shapely.bounds(shapes.to_numpy()))
    if gap == 0 < by_chance:
        warn(f"{name} only numbers its areas. The shapes show that they are in the map's order.")
        return Neighbors(in_order, shapes.index)
    if not graph.has_ids:
        raise CarpmError(
            f"{name} only numbers its areas, and in the map's order some of its neighbours do not touch. Give the "
            "table and the map a column of the file's numbers and name it with --area, or leave out --neighbors."
        )
    return graph


def _built(rule: str, geometry: pd.Series | None, name: str) -> Neighbors:
    if geometry is None:
        raise CarpmError(f"{name} has no geometry. Give the map with --map FILE, or the graph with --neighbors FILE.")
    contiguity, measured, distance, unit, k = _RULE.fullmatch(rule).groups()  # type: ignore[union-attr]
    if k:
        return Neighbors.nearest(geometry, int(k))
    if measured == "band":
        return Neighbors.distance_band(geometry, float(distance), unit or None)
    if unit:
        raise CarpmError("The tolerance of --neighbors queen is in the map's own units. Leave out the unit.")
    return Neighbors.contiguity(geometry, rook=contiguity == "rook", tolerance=float(distance) if distance else None)


def _clipped(
    data: pd.DataFrame, labels: pd.Index, graph: Neighbors | None, shapes: pd.Series | None, area: Hashable
) -> tuple[pd.DataFrame, Neighbors | None, pd.Series | None]:
    """Only the areas that all sides have."""
    if graph is None and shapes is None:
        raise CarpmError("--clip needs a second side for the table to meet. Give --map FILE or --neighbors FILE.")
    if labels.name is None:
        raise CarpmError("--clip goes by id. Name the table's column of ids with --area.")
    kept = np.ones(len(data), dtype=bool)
    if graph is not None:
        is_listed = locate(labels, graph.ids) >= 0
        if labels[~is_listed].nunique() == provenance_of(graph).unlisted:  # a GWT file counts its islands
            graph = Neighbors(graph, [*graph.ids, *labels[~is_listed].unique()])
        kept &= locate(labels, graph.ids) >= 0
    if shapes is not None:
        kept &= locate(labels, shapes.index) >= 0
    if not kept.any():
        ids = shapes.index if graph is None else graph.ids  # type: ignore[union-attr]
        raise CarpmError(
            f"No id in {area} ({listing(labels.unique(), 3)}) is among the map's ({listing(ids, 3)}). Check --area."
        )
    if graph is not None:
        graph = graph.subset(graph.ids[np.unique(locate(labels[kept], graph.ids))])
    if shapes is not None:
        shapes = shapes.iloc[np.unique(locate(labels[kept], shapes.index))]
    return data[kept], graph, shapes


def _tally(
    labels: pd.Index, all_ids: pd.Index, data: pd.DataFrame, graph: Neighbors | None, area: Hashable, is_clipped: bool
) -> tuple[str, pd.DataFrame]:
    """`labels` are all the table's ids, and `all_ids` all the map's."""
    is_stray, used = np.zeros(len(labels), dtype=bool), row_labels(data, area).unique()
    if is_clipped:
        is_stray = ~labels.isin(used)
    elif graph is not None:
        match = match_rows(data, graph, area)
        if provenance_of(graph).unlisted is None:
            is_stray = match.positions >= graph.n
        all_ids = match.graph.ids[: graph.n] if is_stray.any() else match.graph.ids
        used = match.graph.ids[np.unique(match.positions)]
    strays, absent = labels[is_stray].unique(), all_ids[locate(all_ids, used) < 0]
    rows, areas = f"{(~is_stray).sum():,} of {len(labels):,}", f"{len(all_ids) - len(absent):,} of {len(all_ids):,}"
    lines = [f"{rows} rows and {areas} areas matched."]
    if len(strays):
        lines.append(
            f"Only in the table, and {'left out' if is_clipped else 'taken for islands'}: {listing(strays, 20)}."
        )
    if len(absent):
        fate = "left out" if is_clipped or graph is None else "kept as unobserved (--clip leaves them out)"
        lines.append(f"Only on the map, and {fate}: {listing(absent, 20)}.")
    sides = ["table"] * len(strays) + ["map"] * len(absent)
    return "\n".join(lines), pd.DataFrame({"only_in": sides}, pd.Index([*strays, *absent], name="id"))

"""Find the columns by which a table meets a map."""

import re
from collections.abc import Collection, Hashable
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, listing, suggestion
from carpm.neighbors import as_index, id_keys, key_places
from carpm.tables.matching import row_labels

_NAMES = re.compile(r"name|\dnm$|^(county|district|municipality|region|area|geography)$", re.I)


class Join(NamedTuple):
    area: Hashable  # the table's column, or None for its index
    map_area: Hashable
    shapes: Array  # each row's place in the map, or -1
    is_counter: bool  # the map's column counts its rows, so any small numbers would fit it

    @property
    def matched(self) -> int:
        return len(np.unique(self.shapes[self.shapes >= 0]))

    def agrees_with(self, other: "Join") -> bool:
        both = (self.shapes >= 0) & (other.shapes >= 0)
        return np.array_equal(self.shapes[both], other.shapes[both])

    def pools(self, ids: pd.Index) -> bool:
        """Whether it gives one shape rows with different `ids`, as a county's name does in a table of many states."""
        known = (self.shapes >= 0) & ~ids.isin(["nan", "None"])
        return bool((pd.Series(ids[known]).groupby(self.shapes[known]).nunique() > 1).any())


def id_columns(
    table: pd.DataFrame, shapes: pd.DataFrame, area: Hashable, map_area: Hashable, variables: Collection[Hashable]
) -> tuple[Hashable, Hashable]:
    """The table's column of ids and the map's: those given, or the only ones that fit but for the `variables`."""
    if map_area is not None and map_area not in shapes.columns:
        hint = suggestion(str(map_area), shapes.columns) or f" It has {listing(shapes.columns, 12)}."
        raise CarpmError(f"map_area={map_area!r} is not a column of the map.{hint}")
    ours = {name: _keys(table[name]) for name in _candidates(table) if name not in variables and area is None}
    if area is not None or table.index.name is not None:
        ours[area] = _keys(row_labels(table, area).to_series())
    theirs = {name: _keys(shapes[name]) for name in ([map_area] if map_area is not None else _candidates(shapes))}
    theirs = {name: keys for name, keys in theirs.items() if map_area is not None or keys.is_unique}
    joins = [join for pair in product(ours, theirs) if (join := _join(*pair, ours[pair[0]], theirs[pair[1]]))]
    if area is not None and map_area is not None:
        return area, map_area
    named_alike = [join for join in joins if str(join.area).lower() == str(join.map_area).lower()]
    if not joins:
        raise CarpmError(_no_fit(table, shapes, area))
    if all(join.is_counter for join in joins) and not (named_alike or area or map_area):
        raise CarpmError(
            f"Only {joins[0].area or table.index.name} fits the map, by its {joins[0].map_area}, which any small "
            "numbers would fit. If those are the ids, name them with area= and map_area=."
        )
    joins = [join for join in joins if not join.is_counter] or named_alike or joins
    joins = [join for join in joins if not any(join.pools(ours[other.area]) for other in joins)] or joins
    best = max(joins, key=lambda join: (join.matched, join in named_alike))
    if not all(best.agrees_with(join) for join in joins):
        pairs = [f"{join.area} with {join.map_area}" for join in joins]
        raise CarpmError(
            f"The table could meet the map in several ways: {listing(pairs)}. Choose with area= and map_area=."
        )
    if best.is_counter and not named_alike and map_area is None:
        raise CarpmError(
            f"The map's column {best.map_area} only numbers its shapes, so any small numbers would fit it. If "
            f"{best.area} holds those numbers, say so with map_area={best.map_area!r}."
        )
    return best.area, best.map_area


def name_column(frame: pd.DataFrame, labels: pd.Index) -> Hashable:
    """The column that holds the names of the areas with these `labels`, if one is called so and tells them apart."""
    counts = {}
    for name, column in frame.items():
        if _NAMES.search(str(name)) and pd.api.types.infer_dtype(column) in ("string", "categorical"):
            names = column.groupby(labels.factorize()[0])
            if names.nunique().max() == 1 and not str(column.dropna().iloc[0]).isdigit() and name != labels.name:
                counts[name] = column.nunique()
    best = max(counts, key=counts.__getitem__, default=None)
    return best if best is not None and counts[best] > labels.nunique() / 2 else None


def _candidates(frame: pd.DataFrame) -> list[Hashable]:
    """The columns of text or of whole numbers."""
    whole = [name for name in frame.select_dtypes("number") if (frame[name].dropna() % 1 == 0).all()]
    textual = [name for name in frame.columns if pd.api.types.infer_dtype(frame[name]) in ("string", "categorical")]
    return [name for name in frame.columns if name in whole or name in textual]


def _keys(column: pd.Series) -> pd.Index:
    codes, distinct = as_index(column).factorize(use_na_sentinel=False)
    return id_keys(distinct)[codes]


def _join(area: Hashable, map_area: Hashable, ours: pd.Index, theirs: pd.Index) -> Join | None:
    """Two columns fit if they share over half of the smaller side's ids."""
    theirs, (codes, distinct) = theirs.unique(), ours.factorize()
    is_counter = all(map(str.isdecimal, theirs)) and max(map(int, theirs)) <= 2 * len(theirs)
    join = Join(area, map_area, key_places(distinct, theirs)[codes], is_counter)
    return join if join.matched > max(1, min(ours.nunique(), len(theirs)) / 2) else None


def _no_fit(table: pd.DataFrame, shapes: pd.DataFrame, area: Hashable) -> str:
    examples = [f"{name} ({shapes[name].iloc[0]})" for name in _candidates(shapes)]
    ids = "the table's ids" if area is None else f"the ids in {area} ({listing(row_labels(table, area).unique(), 3)})"
    return (
        f"No column of the map names each of its shapes once, with {ids}. It has {listing(examples, 12) or 'no ids'}. "
        "Name the two columns with area= and map_area=; shapes that share an id are then merged."
    )

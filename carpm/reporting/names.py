"""What a reader calls each area."""

from collections.abc import Hashable

import pandas as pd

from carpm.base import CarpmError, suggestion
from carpm.neighbors import locate
from carpm.tables.hidden import HIDDEN
from carpm.tables.joining import name_column

Source = tuple[pd.DataFrame, pd.Index]  # a table or a map, and the id of each of its rows
Names = Hashable | list[Hashable]  # the columns that hold them


def names_of(ids: pd.Index, sources: list[Source], wanted: Names) -> list[str] | None:
    """Return a name for each id, or "". What one source lacks is taken from the next."""
    if wanted is not None:
        columns = wanted if isinstance(wanted, list) else [wanted]
        parts = [_wanted_column(ids, sources, column) for column in columns]
    else:
        found = [_by_area(ids, source, column) for source in sources for column in naming_columns(*source)]
        parts = [_first_known(found), *_region(ids, sources, _first_known(found))] if found else []
    return [", ".join(filter(None, texts)) for texts in zip(*(part.fillna("") for part in parts))] or None


def naming_columns(frame: pd.DataFrame, labels: pd.Index) -> list[Hashable]:
    """Return the one called like "name", or else the first whose words tell most areas apart, if there is either."""
    if (column := name_column(frame, labels)) is not None:
        return [column]
    if pd.Series(labels.unique()).map(_is_word).mean() > 0.5:  # the ids are names already
        return []
    return [name for name in _columns_of_words(frame, labels) if frame[name].nunique() > labels.nunique() / 2][:1]


def _region(ids: pd.Index, sources: list[Source], names: pd.Series) -> list[pd.Series]:
    """Return the column, such as a state, that groups the areas and tells most of those with one name apart."""
    known = names.dropna()
    if known.is_unique:
        return []

    def repeats(region: pd.Series) -> int:
        return int((known + "\n" + region[known.index].fillna("")).duplicated().sum())

    columns = [_by_area(ids, source, name) for source in sources for name in _columns_of_words(*source)]
    best = min((column for column in columns if column.nunique() <= len(ids) / 2), key=repeats, default=None)
    return [best.where(names.notna())] if best is not None and repeats(best) < known.duplicated().sum() / 2 else []


def _columns_of_words(frame: pd.DataFrame, labels: pd.Index) -> list[Hashable]:
    """Return those with one value for each area. Codes, and counts stored as text, are not words."""
    areas = labels.factorize()[0]
    return [
        name
        for name, column in frame.items()
        if pd.api.types.infer_dtype(column) in ("string", "categorical")
        and not str(name).endswith(HIDDEN)
        and column.groupby(areas).nunique().max() == 1
        and pd.Series(column.dropna().unique(), dtype=object).map(_is_word).mean() > 0.9
    ]


def _is_word(cell: object) -> bool:
    return isinstance(cell, str) and any(map(str.isalpha, cell)) and not any(map(str.isdigit, cell))


def _wanted_column(ids: pd.Index, sources: list[Source], column: Hashable) -> pd.Series:
    holders = [source for source in sources if isinstance(column, Hashable) and column in source[0].columns]
    if not holders:
        hint = suggestion(str(column), [name for frame, _ in sources for name in frame.columns])
        raise CarpmError(f"The names must be a column of the table or of the map, and {column!r} is not one.{hint}")
    return _first_known([_by_area(ids, source, column) for source in holders])


def _by_area(ids: pd.Index, source: Source, column: Hashable) -> pd.Series:
    frame, labels = source
    cells = frame[column].astype(object).set_axis(locate(labels, ids)).dropna()
    texts = cells[~cells.index.duplicated()].map(str)
    return texts[texts != ""].reindex(range(len(ids))).astype(object)


def _first_known(columns: list[pd.Series]) -> pd.Series:
    found = columns[0]
    for column in columns[1:]:
        found = found.where(found.notna(), column)
    return found

"""Arguments such as `exposure` that give a number for each row of a table."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from carpm.base import Array, CarpmError, Column, listing, suggestion
from carpm.neighbors import as_index, locate
from carpm.tables.matching import row_labels
from carpm.tables.numbers_as_text import refusal
from carpm.tables.numerals import Numerals


def numeric_column(data: pd.DataFrame, source: Column, name: str, area: Hashable = None) -> Array:
    """A number for each row, from a column's name, a Series, an array in the table's order or a constant."""
    if isinstance(source, str):
        if source not in data.columns:
            raise CarpmError(f"{name}={source!r} is not a column.{suggestion(source, data.columns)}")
        source = data[source]
    elif isinstance(source, xr.DataArray) and _labels_rows(source, data, area):
        return numeric_column(data, source.to_series(), name, area)
    elif isinstance(source, pd.Series):
        source = source.iloc[_places(data, source.index, name, area)]
    if isinstance(source, pd.Series) and source.dtype.kind not in "iufb" and len(source) == len(data):
        _check_text(source, name, row_labels(data, area))
    try:
        values = source.to_numpy(dtype=float, na_value=np.nan) if isinstance(source, pd.Series) else source
        return np.broadcast_to(np.asarray(values, dtype=float), len(data))
    except (TypeError, ValueError):
        raise CarpmError(f"{name} must be a column's name, or one number for each of the {len(data):,} rows.") from None


def _check_text(column: pd.Series, name: str, labels: pd.Index) -> None:
    """Plain numbers may be stored as text. Python would take 1.200 for 1.2, and the file may not mean that."""
    is_text = np.array([isinstance(cell, str) for cell in column], dtype=bool)
    texts = column[is_text].astype(str)
    if len(texts) and (pd.to_numeric(texts, errors="coerce").isna().any() or Numerals(texts.unique()).ambiguous):
        subject = name if column.name is None else f"The column {column.name}, given as {name},"
        raise CarpmError(refusal(subject, texts, labels[is_text]))


def columns_holding(data: pd.DataFrame, source: Column, values: Array) -> list[Hashable]:
    """The table's columns that an argument names, or repeats."""
    if isinstance(source, str):
        return [source]
    numeric = [name for name in data.columns if data[name].dtype.kind in "iuf" and np.ndim(source)]
    return [
        name for name in numeric if np.array_equal(data[name].to_numpy(float, na_value=np.nan), values, equal_nan=True)
    ]


def _labels_rows(values: xr.DataArray, data: pd.DataFrame, area: Hashable) -> bool:
    """Whether its coordinate is named after the table's keys, or holds all of them."""
    if values.ndim != 1 or values.dims[0] not in values.indexes:
        return False
    labels = as_index(values.indexes[values.dims[0]]).unique()
    keys = as_index(data.index), row_labels(data, area)
    return values.dims[0] in (area, data.index.name) or any((locate(key, labels) >= 0).all() for key in keys)


def _places(data: pd.DataFrame, index: pd.Index, name: str, area: Hashable) -> Array:
    """Each row's place in a Series, whose index holds the table's row labels or its areas."""
    keyed = index.name is not None and index.name != data.index.name
    if keyed and (index.name in data.columns or index.name in data.index.names):
        return _by_key(row_labels(data, index.name), index, name)
    # The table's own index, and not merely an equal one, marks a Series that was made from its columns.
    if index.is_(data.index) or (index.equals(data.index) and not index.is_unique):
        return np.arange(len(data))
    if not index.is_unique:
        raise CarpmError(f"The index of {name} has repeats, and is not the table's. Pass a column's name or an array.")
    by_row = locate(as_index(data.index), as_index(index))
    by_area = by_row if area is None else locate(row_labels(data, area), as_index(index))
    if (by_row < 0).any():
        return _by_key(row_labels(data, area), index, name)
    if (by_area >= 0).all() and (by_area != by_row).any():
        raise CarpmError(
            f"The index of {name} could hold the table's row labels or its {area!r}. If it is by area, name it so: "
            f"{name}.rename_axis({area!r}). If it is by row, make it a column of the table."
        )
    return by_row


def _by_key(keys: pd.Index, index: pd.Index, name: str) -> Array:
    if as_index(index).equals(keys):
        return np.arange(len(keys))
    places = locate(keys, as_index(index)) if index.is_unique else np.full(len(keys), -1)
    if (places < 0).any():
        raise CarpmError(
            f"The index of {name} is not the table's: it lacks or repeats {listing(keys[places < 0].unique())}. "
            "Pass a column's name or an array."
        )
    if name != "censored" and not keys.is_unique:
        raise CarpmError(
            f"{name} has one value for each of {listing(keys[keys.duplicated()].unique())}, which have several rows. "
            "Give each row its own, as expected_counts does without area=."
        )
    return places

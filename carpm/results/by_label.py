"""Match an argument's values to the rows of a table of results."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from carpm.base import Array, CarpmError, listing, warn
from carpm.neighbors import as_index, could_be_row_numbers, level_order, locate


def ids_of(index: pd.Index, further: int) -> pd.Index:
    """`index` labels the cells: by area, and then in so many `further` levels."""
    return as_index(index.droplevel(list(range(index.nlevels - further, index.nlevels))) if further else index)


def values_at(name: str, values: Any, index: pd.Index, further: int = 0) -> Array:
    """One number, or one for each cell. An array is taken to be in their order."""
    values = series_if_labelled(values)
    numbers = as_numbers(name, values)
    if isinstance(values, pd.Series):
        places = places_in(name, values, index, ids_of(index, further))
        if (places < 0).any():
            raise CarpmError(f"{name} has no entry for {listing(index[places < 0])}. {how_to_index(index, further)}")
        return numbers[places]
    if numbers.size != 1 and numbers.shape != (len(index),):
        raise CarpmError(f"{name} must be one number, a Series by area id, or an array of {len(index):,} numbers.")
    return numbers.reshape(()) if numbers.size == 1 else numbers


def how_to_index(index: pd.Index, further: int) -> str:
    if not further:
        return "Index it by area id."
    return f"Index it by area id, by {index.names[-1]} under that name, or as the result is, with the result's labels."


def is_one_value(values: Any) -> bool:
    return not isinstance(values, Mapping) and np.size(values) == 1  # NumPy takes any dict for one value


def one_threshold(threshold: Any, where: str) -> float:
    if not is_one_value(threshold):
        raise CarpmError(f"{where}, threshold must be one number.")
    return as_numbers("threshold", threshold).item()


def as_numbers(name: str, values: Any) -> Array:
    if isinstance(values, pd.Series):
        if not pd.api.types.is_numeric_dtype(values.infer_objects()):
            raise CarpmError(f"{name} must hold numbers, and holds values such as {listing(values, 3)}. Convert it.")
        return values.to_numpy(dtype=float, na_value=np.nan)
    with suppress(TypeError, ValueError):
        if values is not None:  # which NumPy would read as NaN
            return np.asarray(values, dtype=float)
    raise CarpmError(f"{name} must be a number, not {values!r:.40}.")


def places_in(name: str, values: pd.Series, index: pd.Index, ids: pd.Index) -> Array:
    """Of each cell among values by cell, by area or by a further level; −1 if it has none."""
    labels, further = values.index, index.names[len(ids.name) if isinstance(ids.name, tuple) else 1 :]
    if not labels.is_unique:
        raise CarpmError(f"The index of {name} has repeats. Index it by area id, or as the result is.")
    if labels.name is not None and labels.name in further and index.names.count(labels.name) == 1:
        return locate(as_index(index.get_level_values(labels.name)), as_index(labels))
    check_for_row_numbers(name, values, ids)
    if not labels.nlevels == index.nlevels > 1:
        places = locate(ids, as_index(labels))
        if (places >= 0).all():
            _check_is_by_area(name, labels, index, further)
        return places
    known, wanted = [], []
    for ours, theirs in enumerate(level_order(labels.names, index.names)):
        codes, level = as_index(labels.get_level_values(theirs)).factorize(use_na_sentinel=False)
        known.append(codes)
        wanted.append(locate(as_index(index.get_level_values(ours)), level))
    return pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(wanted))


def _check_is_by_area(name: str, labels: pd.Index, index: pd.Index, further: list[Hashable]) -> None:
    """Areas and periods may both be numbered from one."""
    if labels.nlevels > 1 and set(labels.names) & set(further) - {None}:
        raise CarpmError(f"The levels of {name} are {listing(labels.names)}. {how_to_index(index, len(further))}")
    is_named_for_areas = labels.name is not None and labels.name in ("id", "area", index.names[0])
    if further and not is_named_for_areas and set(labels) == set(index.get_level_values(-1)):
        warn(
            f"The index of {name} is read as area ids, but it may hold values of {further[-1]}. To say which, pass "
            f"pd.Series({name}).rename_axis('id') or .rename_axis({further[-1]!r})."
        )


def series_if_labelled(values: Any) -> Any:
    if isinstance(values, xr.DataArray) and values.indexes:
        return values.to_series()
    if not isinstance(values, Mapping):
        return values
    series = pd.Series(values)  # a dict's keys were chosen, as a named index's were
    return series.rename_axis("key") if series.index.nlevels == 1 else series


def check_for_row_numbers(name: str, values: pd.Series, ids: pd.Index) -> None:
    """A table's row numbers may well include every area's id."""
    labels = values.index
    if labels.name in ("id", "area") or labels.dtype.kind not in "iu":
        return
    mend = (
        "Index it by area id, as groupby and set_index do. If it does hold ids, pass "
        f"pd.Series({name}).rename_axis('id')."
    )
    are_small, others = could_be_row_numbers(labels), labels[locate(labels, ids.unique()) < 0]
    if len(others) and (labels.name is None or are_small):
        raise CarpmError(f"The index of {name} looks like row numbers: {listing(others, 3)} are not areas. {mend}")
    if are_small and labels.name is None and values.name is not None:
        raise CarpmError(f"The index of {name} could hold area ids, but it may be the row numbers of a table. {mend}")

"""Average draws by area into draws by region."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from carpm.base import Array, CarpmError, Sparse, listing, warn
from carpm.neighbors import as_index, could_be_row_numbers, locate
from carpm.tables.levels import groups_of

Regions: TypeAlias = pd.Series | Mapping[Any, Any]
Weights: TypeAlias = pd.Series | float


class RollUp(NamedTuple):
    shares: Sparse  # of each cell in each region
    index: pd.Index
    has_region: Array  # for each cell

    def of(self, draws: Array) -> Array:
        return (self.shares @ draws.T).T

    def area_counts(self) -> Array:
        return np.diff(self.shares.indptr)


def roll_up(index: pd.Index, further: int, regions: Regions, weights: Weights | None) -> RollUp:
    """`index` labels the cells: by area, and then in so many `further` levels, which are kept apart."""
    ids = as_index(index.droplevel(list(range(index.nlevels - further, index.nlevels))) if further else index)
    region = _regions_of(ids, regions)
    kept = np.flatnonzero(region.notna())
    if not len(kept):
        raise CarpmError("No area has a region. Check regions=.")
    values = _weights_of(index, ids, weights)[kept]
    if not (is_valid := np.isfinite(values) & (values >= 0)).all():
        raise CarpmError(f"weights is missing or negative for {listing(index[kept][~is_valid])}. Give each a number.")
    columns = [region, *(index.get_level_values(k).to_series() for k in range(index.nlevels - further, index.nlevels))]
    codes, labels = zip(*(groups_of(column.iloc[kept]) for column in columns))
    keys, groups = np.unique(np.transpose(codes), axis=0, return_inverse=True)
    groups, arrays = groups.ravel(), [names[key] for names, key in zip(labels, keys.T)]
    rolled, totals = pd.MultiIndex.from_arrays(arrays) if further else arrays[0], np.bincount(groups, values)
    if not totals.all():
        raise CarpmError(
            f"The weights of {listing(rolled[totals == 0])} sum to zero. Give their populations in weights=."
        )
    shares = sp.csr_array((values / totals[groups], (groups, kept)), (len(rolled), len(index)))
    shares.eliminate_zeros()
    return RollUp(shares, rolled, region.notna().to_numpy())


def _regions_of(ids: pd.Index, regions: Regions) -> pd.Series:
    if not isinstance(regions, pd.Series | Mapping):
        raise CarpmError("regions must be a Series or a dict that gives the region of each area id.")
    regions = _keyed(regions) if isinstance(regions, Mapping) else regions
    if regions.dtype == object and not all(isinstance(region, Hashable) for region in regions):
        raise CarpmError("regions must give one region for each area id, and not the areas of each region. Invert it.")
    _check_for_row_numbers("regions", regions, ids)
    pairs = pd.DataFrame({"id": as_index(regions.index), "region": regions.array}).drop_duplicates()
    known = as_index(pairs["id"])
    if not known.is_unique:
        raise CarpmError(
            f"The areas {listing(known[known.duplicated()].unique())} lie in several regions, or have none in some of "
            "their rows. Give each the same one throughout."
        )
    places = locate(ids, known)
    if (places < 0).any():
        raise CarpmError(
            f"regions has no entry for the areas {listing(ids[places < 0].unique())}. Index it by area id. To leave "
            "an area out, give it NaN."
        )
    found, others = pairs["region"].iloc[places], pairs.drop(index=pairs.index[places])
    if len(lacking := others["id"][others["region"].isin(found.dropna())]):
        warn(f"The areas {listing(lacking)} have no estimate, so the results for their regions leave them out.")
    return found.rename("region" if regions.name is None else regions.name)


def _weights_of(index: pd.Index, ids: pd.Index, weights: Any) -> Array:
    if isinstance(weights, Real):
        return np.full(len(index), float(weights))
    if isinstance(weights, Mapping):
        return _weights_of(index, ids, _keyed(weights))
    if not isinstance(weights, pd.Series):
        raise CarpmError(
            "regions= needs weights=: each area's population, as a Series by id, or 1 for a plain mean."
            + ("" if weights is None else f" The {type(weights).__name__} that it got has no ids.")
        )
    _check_for_row_numbers("weights", weights, ids)
    if not weights.index.is_unique:
        raise CarpmError("The index of weights has repeats. Sum it by area, or index it as the result is.")
    if not pd.api.types.is_numeric_dtype(weights.infer_objects()):
        raise CarpmError(f"weights must hold numbers, and holds values such as {weights.iloc[0]!r}. Convert it.")
    is_by_cell = weights.index.nlevels == index.nlevels > 1
    if is_by_cell:  # levels with a name in common meet by it, and the rest in their order
        theirs = list(weights.index.names)
        unnamed = iter(k for k, name in enumerate(theirs) if name is None or name not in index.names)
        weights = weights.reorder_levels([theirs.index(n) if n and n in theirs else next(unnamed) for n in index.names])
    places = weights.index.get_indexer(index) if is_by_cell else locate(ids, as_index(weights.index))
    return np.append(weights.to_numpy(dtype=float, na_value=np.nan), np.nan)[places]


def _keyed(values: Mapping[Any, Any]) -> pd.Series:
    """A dict's keys were chosen, as a named index's were."""
    series = pd.Series(values)
    return series.rename_axis("key") if series.index.nlevels == 1 else series


def _check_for_row_numbers(name: str, values: pd.Series, ids: pd.Index) -> None:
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
        warn(f"The index of {name} is read as area ids, but it may be the row numbers of a table's column. {mend}")

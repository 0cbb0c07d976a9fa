"""Average draws by area into draws by region."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from carpm.base import Array, CarpmError, Sparse, listing, warn
from carpm.formula.levels import groups_of
from carpm.neighbors import as_index, locate
from carpm.results.by_label import (
    as_numbers,
    check_for_row_numbers,
    how_to_index,
    ids_of,
    places_in,
    series_if_labelled,
)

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
    ids = ids_of(index, further)
    region = _regions_of(ids, regions)
    kept = np.flatnonzero(region.notna())
    if not len(kept):
        raise CarpmError("No area has a region. Check regions=.")
    values = _weights_of(index, ids, weights)[kept]
    if not (is_valid := np.isfinite(values) & (values >= 0)).all():
        raise CarpmError(
            f"weights is missing or negative for {listing(index[kept][~is_valid])}. Give each a number. "
            + how_to_index(index, further)
        )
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
    regions = series_if_labelled(regions)
    if not isinstance(regions, pd.Series):
        raise CarpmError("regions must be a Series or a dict that gives the region of each area id.")
    if regions.dtype == object and not all(isinstance(region, Hashable) for region in regions):
        raise CarpmError("regions must give one region for each area id, and not the areas of each region. Invert it.")
    check_for_row_numbers("regions", regions, ids)
    labels = as_index(regions.index)
    pairs = pd.DataFrame({"id": labels, "region": regions.array}).drop_duplicates()
    known = as_index(pairs["id"]).rename(labels.name)
    if not known.is_unique:
        raise CarpmError(
            f"The areas {listing(known[known.duplicated()].unique())} lie in several regions, or have none in some of "
            "their rows. Give each the same one throughout."
        )
    places = locate(ids, known)
    if (places < 0).any():
        raise CarpmError(
            f"regions has no entry for the areas {listing(ids[places < 0].unique())}. Give each a row in the "
            "table, or pass a Series by area id. To leave an area out, give it NaN."
        )
    found, others = pairs["region"].iloc[places], pairs.drop(index=pairs.index[places])
    if len(lacking := others["id"][others["region"].isin(found.dropna())]):
        warn(f"The areas {listing(lacking)} have no estimate, so the results for their regions leave them out.")
    return found.rename("region" if regions.name is None else regions.name)


def _weights_of(index: pd.Index, ids: pd.Index, weights: Any) -> Array:
    if isinstance(weights, Real):
        return np.full(len(index), float(weights))
    weights = series_if_labelled(weights)
    if not isinstance(weights, pd.Series):
        raise CarpmError(
            "regions= needs weights=: each area's population, as a Series by id, or 1 for a plain mean."
            + ("" if weights is None else f" The {type(weights).__name__} that it got has no ids.")
        )
    return np.append(as_numbers("weights", weights), np.nan)[places_in("weights", weights, index, ids)]

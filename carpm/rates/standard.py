"""Weights that turn an average of rows into a rate that is directly standardised to an outside population."""

from typing import Any

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, joint_codes, listing, warn
from carpm.formula.design import Design
from carpm.neighbors import as_index, locate


class Standard:
    def __init__(self, standard: Any, design: Design) -> None:
        if not isinstance(standard, pd.Series) or None in standard.index.names:
            raise CarpmError(
                "standard must be a Series of populations, whose index is named after the columns to adjust for. Name "
                "it as in standard.rename_axis('age'), or take one from carpm.datasets.standard_population."
            )
        exposure = design.columns.get("exposure", np.zeros(len(design.rows)))[design.has_response].sum()
        if abs(exposure - np.nansum(design.y)) < 0.01 * exposure:
            raise CarpmError(
                "standard= needs rates for each person, and the exposure adds up to the counts, as expected counts do. "
                "Fit the model with the population as its exposure."
            )
        self.columns, sizes = list(standard.index.names), pd.to_numeric(standard, errors="coerce").to_numpy(float)
        if not (np.isfinite(sizes) & (sizes >= 0)).all() or not standard.index.is_unique:
            raise CarpmError("standard must give each stratum once, with a population that is not missing or negative.")
        ours, theirs = [], []
        for name in self.columns:
            codes, labels = standard.index.get_level_values(name).factorize()
            ours.append(locate(as_index(design.column("standard", name)), as_index(labels)))
            theirs.append(codes)
        self.strata = pd.MultiIndex.from_arrays(theirs).get_indexer(pd.MultiIndex.from_arrays(ours))
        if (self.strata < 0).any():
            absent = design.table[self.columns][self.strata < 0].drop_duplicates().astype(str).agg(" ".join, axis=1)
            raise CarpmError(
                f"standard lacks the table's {listing(self.columns)} {listing(absent.tolist())}; it has "
                f"{listing(standard.index)}. Give it the same groups, as carpm.datasets.standard_population can."
            )
        self.sizes = sizes[self.strata]
        if not self.sizes.any():
            raise CarpmError("standard has no population in the table's strata. Give it some.")
        if len(unused := standard.index[(sizes > 0) & ~np.isin(np.arange(len(sizes)), self.strata)]):
            warn(f"The table has no rows of {listing(unused)}, so the rates are standardised over the other strata.")

    def weights(self, population: Array, is_counted: Array, groups: Array) -> Array:
        """Return each row's: its stratum's size in the standard, times its share of that stratum within its group."""
        cells, own = joint_codes(groups, self.strata), (np.nan_to_num(population) + 1e-100) * is_counted
        return self.sizes * own / (np.bincount(cells, own)[cells] + 1e-300)

    def counts(self, is_counted: Array, groups: Array, count: int) -> Array:
        """Return how many strata each group has."""
        rows = np.flatnonzero(is_counted & (self.sizes > 0))
        first = rows[np.unique(joint_codes(groups[rows], self.strata[rows]), return_index=True)[1]]
        return np.bincount(groups[first], minlength=count)

"""Each area's mean response for a unit of exposure: over all its rows, or over those at each level of a column."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from carpm.base import Array, CarpmError, listing, suggestion
from carpm.formula.design import is_constant_within
from carpm.formula.periods import check_apart_from_levels, doubt_of_forecasts
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import Samples
from carpm.neighbors import indicators
from carpm.rates.columns_read import ColumnsRead, columns_read, is_local
from carpm.rates.standardisation import Cells, Standardisation

Adjusted: TypeAlias = bool | str | Sequence[Hashable] | None
Adjustment: TypeAlias = tuple[Hashable, ...]  # the columns, in the formula's order


class AreaRates:
    """The mean of the inverse link by `weights`, over a cell's own rows, with the whole map's mix of some columns.

    A cell is an area, or with the rows' `levels`, an area and a level that have a row. A forecast counts only in a cell
    of forecasts, since the map's overall rate, with which cells are compared, has none. The map's mix is that of the
    rows behind that rate, `is_reference`.
    """

    def __init__(self, recipe: GLMMRecipe, weights: Array, is_reference: Array, levels: Array | None) -> None:
        design, weights, is_forecast = recipe.design, np.nan_to_num(weights), recipe.is_forecast
        self.design, self.predictor, self.effects = design, recipe.all_rows.predictor, recipe.effects
        self.link, self.size, self.trend, self.row_levels = (
            recipe.family.link,
            weights * is_reference,
            recipe.trend,
            levels,
        )
        self.areas, self.cells = np.arange(len(design.ids)), design.positions
        self.levels = np.zeros_like(self.areas)
        if levels is not None:
            pairs, self.cells = np.unique(design.positions * (levels.max() + 1) + levels, return_inverse=True)
            self.areas, self.levels = np.divmod(pairs, levels.max() + 1)
        count, self.used = len(self.areas), recipe.used
        self.is_counted = ~is_forecast | (np.bincount(self.cells, ~is_forecast, count) == 0)[self.cells]
        positive = (weights + 1e-300) * self.is_counted
        self.shares = positive / np.bincount(self.cells, positive, count)[self.cells]
        self.average = indicators(self.cells, count) @ sp.diags_array(self.shares)
        self._has_row = np.bincount(self.cells, minlength=count) > 0
        self._has_size = np.bincount(self.cells, weights * self.is_counted, count) > 0
        self._known: dict[Adjustment, list[Standardisation]] = {}

    @cached_property
    def adjustable(self) -> Adjustment:
        """The formula's columns, but for those that the level fixes or that only name places."""
        read, levels = self._read.columns, self.row_levels
        names = [name for name in self.design.covariate_columns if name in read]
        return tuple(name for name in names if levels is None or self._varies(name, levels, slice(None)))

    @cached_property
    def varying(self) -> Adjustment:
        """Those of them that vary among the rows of a cell."""
        return tuple(name for name in self.adjustable if self._varies(name, self.cells, self.is_counted))

    @cached_property
    def is_unknown(self) -> Array:
        """Only a row could say what a term of place adds in an area."""
        return ~self._has_row & any(effect.is_of_place and effect.name != "spatial" for effect in self.effects)

    def adjustment(self, adjusted: Adjusted) -> Adjustment:
        """The columns that the argument asks for, once it is clear that they can be adjusted for."""
        if isinstance(adjusted, Iterable):
            columns = self._named([adjusted] if isinstance(adjusted, str) else list(adjusted))
        elif adjusted is None or isinstance(adjusted, bool | np.bool_):
            columns = self.varying if adjusted is None else self.adjustable if adjusted else ()
            if self.row_levels is not None:
                check_apart_from_levels(self.design, self.row_levels, columns, {e.time for e in self.effects})
        else:
            raise CarpmError(f"adjusted must be True, False or a list of the formula's columns, not {adjusted!r}.")
        for standardisation in self._standardisations(columns):
            standardisation.check()
        return columns

    def doubt_of_forecasts(self) -> str:
        is_averaged = np.isin(self.cells, self.cells[self.used]) & (self.size > 0)
        return doubt_of_forecasts(self.design, self.used, is_averaged)

    def passes(self, columns: Adjustment) -> int:
        return max((standardisation.passes for standardisation in self._standardisations(columns)), default=0)

    def at(self, samples: Samples, columns: Adjustment) -> Array:
        """By draw and cell."""
        if columns:
            rates = np.zeros((len(self.areas), len(samples["beta"]))).T
        else:
            rates = (self.average @ self.link.inverse(self.predictor.by_row(samples))).T
        for standardisation in self._standardisations(columns):
            rates[:, standardisation.wanted] = standardisation.rates(samples, self.link)
        return rates

    @cached_property
    def _read(self) -> ColumnsRead:
        places = [effect for effect in self.effects if is_local(effect, self.design.positions)]
        return columns_read(self.design, self.predictor, self.effects, places, self.trend)

    def _varies(self, name: Hashable, groups: Array, rows: Array | slice) -> bool:
        column = self.design.table[name]
        values = column.to_numpy(float) if column.dtype.kind == "f" else pd.factorize(column)[0]
        return not is_constant_within(groups[rows], values[rows])

    def _named(self, names: list[Hashable]) -> Adjustment:
        known = [name for name in self.design.covariate_columns if name in self._read.columns]
        for name in names:
            if name not in known:
                raise CarpmError(
                    f"Cannot adjust for {name!r}, which is not among the formula's covariates "
                    f"({listing(known) or 'none'}). Add it to the formula, and fit again.{suggestion(str(name), known)}"
                )
        return tuple(name for name in self.adjustable if name in names)

    def _standardisations(self, columns: Adjustment) -> list[Standardisation]:
        """A cell whose rows have no size takes the map's mix of what varies; one with no row, of everything."""
        if columns in self._known:
            return self._known[columns]
        own = self._read
        wanted = [(self._has_size, own, {*columns}), (self._has_row & ~self._has_size, own, {*columns, *self.varying})]
        wanted = [(cells, reads, names) for cells, reads, names in wanted if names]
        if (is_absent := ~self._has_row & ~self.is_unknown).any():
            places = [effect for effect in self.effects if effect.is_of_place]
            reads = columns_read(self.design, self.predictor, self.effects, places, self.trend)
            wanted.append((is_absent, reads, reads.columns))
        cells = Cells(self.areas, self.cells, self.shares)
        self._known[columns] = [
            Standardisation(self.design, self.predictor, reads, self.size, cells, np.flatnonzero(among), names)
            for among, reads, names in wanted
            if among.any()
        ]
        return self._known[columns]

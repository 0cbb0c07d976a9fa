"""Each area's mean response for a unit of exposure: over all its rows, or over those at each level of a column."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from carpm.base import Array, CarpmError, listing, suggestion
from carpm.formula.design import Design, is_constant_within
from carpm.latent.families import Family
from carpm.models.effect import Effect
from carpm.models.linear_predictor import LinearPredictor
from carpm.models.periods import check_apart_from_levels
from carpm.models.readings import Readings, is_local, readings_of
from carpm.models.recipe import Samples
from carpm.models.standardisation import Cells, Standardisation
from carpm.neighbors import indicators

Adjusted: TypeAlias = bool | str | Sequence[Hashable] | None
Adjustment: TypeAlias = tuple[Hashable, ...]  # the columns, in the formula's order


class AreaRates:
    """The mean of the inverse link by `size`, over a cell's own rows, with the whole map's mix of some columns.

    A cell is an area, or with the rows' `levels`, an area and a level that have a row. `trend` holds the slopes that
    the main field leaves to β. Any `weights` take the place of `size`. A forecast counts only in a cell of forecasts,
    since the map's overall rate, with which cells are compared, has none. The map's mix is that of the rows behind
    that rate, `is_reference`.
    """

    def __init__(
        self,
        design: Design,
        predictor: LinearPredictor,
        effects: Sequence[Effect],
        family: Family,
        size: Array,
        is_forecast: Array,
        is_reference: Array,
        trend: Array,
        levels: Array | None = None,
        weights: Array | None = None,
    ) -> None:
        self.design, self.predictor, self.effects, self.family = design, predictor, effects, family
        weights = size if weights is None else np.nan_to_num(weights)
        self.size, self.trend, self.row_levels = weights * is_reference, trend, levels
        self.areas, self.cells = np.arange(len(design.ids)), design.positions
        self.levels = np.zeros_like(self.areas)
        if levels is not None:
            pairs, self.cells = np.unique(design.positions * (levels.max() + 1) + levels, return_inverse=True)
            self.areas, self.levels = np.divmod(pairs, levels.max() + 1)
        count = len(self.areas)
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
        read, levels = self._readings.columns, self.row_levels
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

    def passes(self, columns: Adjustment) -> int:
        return max((standardisation.passes for standardisation in self._standardisations(columns)), default=0)

    def at(self, samples: Samples, columns: Adjustment) -> Array:
        """By draw and cell."""
        if columns:
            rates = np.zeros((len(self.areas), len(samples["beta"]))).T
        else:
            rates = (self.average @ self.family.inverse_link(self.predictor.by_row(samples))).T
        for standardisation in self._standardisations(columns):
            rates[:, standardisation.wanted] = standardisation.rates(samples, self.family)
        return rates

    @cached_property
    def _readings(self) -> Readings:
        places = [effect for effect in self.effects if is_local(effect, self.design.positions)]
        return readings_of(self.design, self.predictor, self.effects, places, self.trend)

    def _varies(self, name: Hashable, groups: Array, rows: Array | slice) -> bool:
        column = self.design.table[name]
        values = column.to_numpy(float) if column.dtype.kind == "f" else pd.factorize(column)[0]
        return not is_constant_within(groups[rows], values[rows])

    def _named(self, names: list[Hashable]) -> Adjustment:
        known = [name for name in self.design.covariate_columns if name in self._readings.columns]
        for name in names:
            if name not in known:
                raise CarpmError(
                    f"adjusted names {name!r}, which is not among the formula's covariates ({listing(known) or 'none'})"
                    f". Add it to the formula, and fit again.{suggestion(str(name), known)}"
                )
        return tuple(name for name in self.adjustable if name in names)

    def _standardisations(self, columns: Adjustment) -> list[Standardisation]:
        """A cell whose rows have no size takes the map's mix of what varies; one with no row, of everything."""
        if columns in self._known:
            return self._known[columns]
        own = self._readings
        wanted = [(self._has_size, own, {*columns}), (self._has_row & ~self._has_size, own, {*columns, *self.varying})]
        wanted = [(cells, readings, names) for cells, readings, names in wanted if names]
        if (is_absent := ~self._has_row & ~self.is_unknown).any():
            places = [effect for effect in self.effects if effect.is_of_place]
            readings = readings_of(self.design, self.predictor, self.effects, places, self.trend)
            wanted.append((is_absent, readings, readings.columns))
        cells = Cells(self.areas, self.cells, self.shares)
        self._known[columns] = [
            Standardisation(self.design, self.predictor, readings, self.size, cells, np.flatnonzero(among), names)
            for among, readings, names in wanted
            if among.any()
        ]
        return self._known[columns]

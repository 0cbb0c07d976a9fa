"""Each area's mean response for a unit of exposure: over all its rows, or over those at each level of a column."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from carpm.base import Array, Sparse
from carpm.latent.families import Family
from carpm.models.effect import Effect
from carpm.models.linear_predictor import LinearPredictor
from carpm.models.recipe import Samples
from carpm.neighbors import indicators
from carpm.tables.design import Design, is_constant_within


class AreaRates:
    """The mean of the inverse link by `size`, over a cell's own rows or over the whole map's.

    A cell is an area, or with the rows' `levels`, an area and a level that have a row. `trend` holds the slopes that
    the main field leaves to β. Any `weights` take the place of `size` within a cell. A forecast counts only in a cell
    of forecasts, since the map's overall rate, with which cells are compared, has none.
    """

    def __init__(
        self,
        design: Design,
        predictor: LinearPredictor,
        effects: Sequence[Effect],
        family: Family,
        size: Array,
        is_forecast: Array,
        trend: Array,
        levels: Array | None = None,
        weights: Array | None = None,
    ) -> None:
        self.design, self.predictor, self.effects, self.family = design, predictor, effects, family
        self.size, self.trend, self.row_levels = size * ~is_forecast, trend, levels
        self.areas, self.cells = np.arange(len(design.ids)), design.positions
        self.levels = np.zeros_like(self.areas)
        if levels is not None:
            pairs, self.cells = np.unique(design.positions * (levels.max() + 1) + levels, return_inverse=True)
            self.areas, self.levels = np.divmod(pairs, levels.max() + 1)
        weights, count = size if weights is None else weights, len(self.areas)
        self.is_counted = ~is_forecast | (np.bincount(self.cells, ~is_forecast, count) == 0)[self.cells]
        weights = np.where(self.is_counted, weights, 0)
        positive = weights + 1e-300 * self.is_counted
        self.shares = positive / np.bincount(self.cells, positive, count)[self.cells]
        self.average = indicators(self.cells, count) @ sp.diags_array(self.shares)
        # A row with no size stands for its cell only where cells have one row each, and not one for each stratum.
        has_strata = levels is None and not design.labels.is_unique
        row_counts, has_no_size = np.bincount(self.cells, minlength=count), np.bincount(self.cells, weights, count) == 0
        self.lacks_rows = has_no_size if has_strata else row_counts == 0
        self.lacks_weights = has_no_size & (row_counts > 1) & ~self.lacks_rows
        # Only a row could say what a term adds in an area.
        has_terms_of_place = any(effect.is_of_place and effect.name != "spatial" for effect in effects)
        self.is_unknown = (row_counts == 0) & has_terms_of_place

    def own(self, samples: Samples) -> Array:
        """For each draw. An area with no rows gets its `standardised` rate."""
        rates = (self.average @ self.family.inverse_link(self.predictor.by_row(samples))).T
        if self.lacks_rows.any():
            rates[:, self.lacks_rows] = self._standardised(samples, *self._of_lacking)
        return rates

    def standardised(self, samples: Samples) -> Array:
        """With the whole map's mix of all that is not the cell's own."""
        return self._standardised(samples, *self._of_cells)

    def _standardised(self, samples: Samples, shifts: LinearPredictor, average: Sparse) -> Array:
        patterns, mix = self._mix
        return (average @ self.family.mean_rate(patterns.by_row(samples).T, mix, shifts.by_row(samples).T).T).T

    @cached_property
    def _own_parts(self) -> tuple[Array, Array, Array, list[str]]:
        """X's plane over the areas; its columns of that plane, and of the level; and the cells' own effects."""
        design, rng = self.design, np.random.default_rng(0)

        def is_of_level(column: Array) -> bool:
            return self.row_levels is not None and is_constant_within(self.row_levels, column)

        plane = np.column_stack([np.ones(len(design.ids)), self.trend])
        over_areas = plane @ np.linalg.lstsq(plane[design.positions], design.X)[0]
        of_place = np.abs(over_areas[design.positions] - design.X).max(axis=0) < 1e-6 * np.ptp(design.X, axis=0)
        of_level = np.array([is_of_level(column) for column in design.X.T]) & ~of_place
        own = [e.name for e in self.effects if e.is_of_place or is_of_level(e.design @ rng.random(e.design.shape[1]))]
        return over_areas, of_place, of_level, own

    @cached_property
    def _mix(self) -> tuple[LinearPredictor, Array]:
        (X, offset, designs), (_, of_place, of_level, own) = self.predictor, self._own_parts
        rest = LinearPredictor(X * ~(of_place | of_level), offset, {k: Z for k, Z in designs.items() if k not in own})
        first, pattern = rest.distinct()
        mix = np.bincount(pattern, self.size) / self.size.sum()
        return rest.of_rows(first[mix > 0]), mix[mix > 0]

    @cached_property
    def _of_cells(self) -> tuple[LinearPredictor, Sparse]:
        """The distinct shifts in each cell, and the matrix that averages them. An area with no row has one."""
        (X, _, designs), (over_areas, of_place, of_level, own) = self.predictor, self._own_parts
        empty = np.delete(np.arange(len(self.areas)), self.cells)
        cells, shares = np.append(self.cells, empty), np.append(self.shares, np.ones(len(empty)))
        columns = over_areas[self.areas[cells]] * of_place + np.pad(X * of_level, [(0, len(empty)), (0, 0)])
        extended = {}
        for name in own:
            width = designs[name].shape[1]
            more = indicators(empty, width).T if name == "spatial" else sp.csr_array((len(empty), width))
            extended[name] = sp.vstack([designs[name], more], format="csr")
        shifts = LinearPredictor(columns, np.zeros(len(cells)), extended)
        first, sets = shifts.distinct(cells)
        return shifts.of_rows(first), sp.csr_array((shares, (cells, sets)), (len(self.areas), len(first)))

    @cached_property
    def _of_lacking(self) -> tuple[LinearPredictor, Sparse]:
        shifts, average = self._of_cells
        needed = np.unique(average[self.lacks_rows].indices)
        return shifts.of_rows(needed), average[self.lacks_rows][:, needed]

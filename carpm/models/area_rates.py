"""Each area's mean response for a unit of exposure: over all its rows, or over those at each level of a column."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from carpm.base import Array
from carpm.latent.families import Family
from carpm.models.effect import Effect
from carpm.models.linear_predictor import LinearPredictor
from carpm.models.recipe import Samples
from carpm.models.standardisation import Cells, Standardisation
from carpm.neighbors import indicators
from carpm.tables.design import Design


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
        self._has_no_place = (row_counts == 0) & has_terms_of_place

    @cached_property
    def standardisation(self) -> Standardisation:
        return self._standardisation_of(np.arange(len(self.areas)))

    @cached_property
    def is_unknown(self) -> Array:
        is_too_costly = self._needs_mix.any() and not self._of_lacking.is_feasible
        return self._has_no_place | (self._needs_mix & is_too_costly)

    def own(self, samples: Samples) -> Array:
        """For each draw. An area with no rows gets its `standardised` rate."""
        rates = (self.average @ self.family.inverse_link(self.predictor.by_row(samples))).T
        if (self._needs_mix & ~self.is_unknown).any():
            rates[:, self._needs_mix] = self._of_lacking.rates(samples, self.family)
        return rates

    def standardised(self, samples: Samples) -> Array:
        """With the whole map's mix of all that is not the cell's own."""
        return self.standardisation.rates(samples, self.family)

    @property
    def _needs_mix(self) -> Array:
        return self.lacks_rows & ~self._has_no_place

    @cached_property
    def _of_lacking(self) -> Standardisation:
        return self._standardisation_of(np.flatnonzero(self._needs_mix))

    def _standardisation_of(self, wanted: Array) -> Standardisation:
        cells = Cells(self.areas, self.cells, self.shares, self.row_levels)
        return Standardisation(self.design, self.predictor, self.effects, self.size, self.trend, cells, wanted)

"""Each area's mean response for a unit of exposure: over all its rows, or over those at each level of a column."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp

from carpm.base import Array
from carpm.latent.families import Family
from carpm.models.effect import Effect
from carpm.models.linear_predictor import LinearPredictor
from carpm.models.recipe import Samples
from carpm.models.standardisation import Cells, Standardisation
from carpm.neighbors import indicators
from carpm.tables.design import Design, is_constant_within


class AreaRates:
    """The mean of the inverse link by `size`, over a cell's own rows or over the whole map's.

    A cell is an area, or with the rows' `levels`, an area and a level that have a row. `trend` holds the slopes that
    the main field leaves to β. Any `weights` take the place of `size` within a cell. A forecast counts only in a cell
    of forecasts, since the map's overall rate, with which cells are compared, has none. The map's mix is that of the
    rows behind that rate, `is_reference`.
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
        self.size, self.trend, self.row_levels = size * is_reference, trend, levels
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
        self._has_strata = levels is None and not design.labels.is_unique
        row_counts, has_no_size = np.bincount(self.cells, minlength=count), np.bincount(self.cells, weights, count) == 0
        self._has_no_row = row_counts == 0
        # A row with no size stands for its cell only where cells have one row each, and not one for each stratum.
        codes = (pd.factorize(design.table[name])[0] for name in design.covariate_columns if has_no_size.any())
        is_stratified = self._has_strata or not all(is_constant_within(self.cells, values) for values in codes)
        self._has_unweighted_rows = has_no_size & (row_counts > (0 if is_stratified else 1))

    @cached_property
    def standardisation(self) -> Standardisation:
        return self._standardisation_of(np.ones(len(self.areas), bool), self.row_levels)

    @cached_property
    def is_unknown(self) -> Array:
        """Only a row could say what a term of place adds in an area."""
        return self._has_no_row & any(effect.is_of_place and effect.name != "spatial" for effect in self.effects)

    @cached_property
    def lacks_weights(self) -> Array:
        """Cells whose rows have no size, where the map's mix cannot stand in."""
        return self._has_unweighted_rows & (self._of_unweighted is None)

    def own(self, samples: Samples) -> Array:
        """For each draw. An area whose rows do not give its mix takes the map's."""
        rates = (self.average @ self.family.inverse_link(self.predictor.by_row(samples))).T
        for standardisation in (self._of_absent, self._of_unweighted):
            if standardisation is not None:
                rates[:, standardisation.wanted] = standardisation.rates(samples, self.family)
        return rates

    def standardised(self, samples: Samples) -> Array:
        """With the whole map's mix of all that is not the cell's own."""
        return self.standardisation.rates(samples, self.family)

    @cached_property
    def _of_absent(self) -> Standardisation | None:
        is_wanted = self._has_no_row & ~self.is_unknown
        return self._standardisation_of(is_wanted, None) if is_wanted.any() else None

    @cached_property
    def _of_unweighted(self) -> Standardisation | None:
        """With each area as a level of its own, it keeps the covariates that depend on the area alone."""
        if not (self._has_strata and self._has_unweighted_rows.any()):
            return None
        found = self._standardisation_of(self._has_unweighted_rows, self.design.positions)
        return found if found.averages_only_strata else None

    def _standardisation_of(self, is_wanted: Array, row_levels: Array | None) -> Standardisation:
        cells, wanted = Cells(self.areas, self.cells, self.shares, row_levels), np.flatnonzero(is_wanted)
        return Standardisation(self.design, self.predictor, self.effects, self.size, self.trend, cells, wanted)

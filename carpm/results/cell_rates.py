"""The rates that a user asks for: of which cells, adjusted for what, over which baseline, and in which regions."""

from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse as sp
import xarray as xr

from carpm.base import Array, CarpmError, listing, warn
from carpm.formula.design import Design
from carpm.inference import fits
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import Samples
from carpm.neighbors import as_index, as_table_index, indicators, locate
from carpm.rates.area_rates import Adjusted
from carpm.rates.map_rates import rates_of
from carpm.rates.standard import Standard
from carpm.results.by_label import series_if_labelled, values_at
from carpm.results.regions import Regions, RollUp, Weights, roll_up
from carpm.tables.by_area import by_area_and
from carpm.tables.columns import numeric_column

Baseline: TypeAlias = float | pd.Series | str | None


class Request(NamedTuple):
    baseline: Baseline  # None for the map's overall rate
    adjusted: Adjusted
    by: Hashable
    regions: Regions | str | None
    weights: Weights | str | None
    standard: pd.Series | None
    is_risk: bool = True

    def for_means(self) -> "Request":
        adjusted = False if self.adjusted is None and self.standard is None else self.adjusted
        return self._replace(baseline=1.0, adjusted=adjusted, is_risk=False)


class CellRates:
    """A cell is an area, or an area at one value of `by`."""

    def __init__(self, recipe: GLMMRecipe, request: Request, may_round: bool = True) -> None:
        _check(recipe, request)
        self.recipe, self.request, self.whole, design = recipe, request, rates_of(recipe), recipe.design
        self._draws_of = partial(self.whole.draws, may_round=may_round)
        self.row_weights, self.cell_index = _row_weights(design, request.weights), as_table_index(design.ids)
        self.population = self.whole.population if self.row_weights is None else self.row_weights
        self.row_levels: Array | None = None
        if request.by is not None:
            self.row_levels, self.levels = design.groups(request.by)
        is_usual = request.by is None and self.row_weights is None
        self.rates = self.whole.by_area if is_usual else self.whole.by(self.row_levels, self.row_weights)
        if request.by is not None:
            self.cell_index = by_area_and(design.ids, self.levels, self.rates.areas, self.rates.levels)
        is_given = request.baseline is not None and not _is_within(request.baseline)
        self.baseline = self.by_cell("baseline", request.baseline) if is_given else None
        if self.baseline is not None and not np.all((self.baseline > 0) & np.isfinite(self.baseline)):
            raise CarpmError(f"baseline must be a positive rate, not {request.baseline!r}.")
        self.regions = self._roll_up()
        self.index = self.cell_index if self.regions is None else self.regions.index
        self.standard = None if request.standard is None else Standard(request.standard, design)
        self.columns = self.rates.adjustment(request.adjusted if self.standard is None else self.standard.columns)
        self.is_plain = request.by is None and self.regions is None and self.standard is None
        if self.standard is not None and not self.columns:
            raise CarpmError(
                "by= fixes the columns of the standard, so there is nothing to standardise. Give only one."
            )
        self._warn_of_left_out_rows()
        if set(self.rates.varying) - set(self.columns):
            self._warn_of_mix()

    def needed(self, model: pm.Model) -> list[str]:
        return [*(rv.name for rv in model.free_RVs), *(effect.name for effect in self.recipe.effects)]

    def samples_of(self, model: pm.Model, posterior: xr.Dataset) -> Samples:
        """Return the draws without a field's parts, which a joint model's outcome would first have to work out."""
        fits.require(posterior, self.needed(model))
        parts = [name for effect in self.recipe.effects if effect.prior.is_bym2 for name in effect.parts]
        return fits.flattened(posterior.drop_vars(parts))

    def draws(self, samples: Samples) -> Array:
        """Return them by draw and row of the `index`."""
        standard, regions = self.standard, self.regions
        draws = self._standardised(samples, standard) if standard else self._draws_of(samples, self.rates, self.columns)
        baseline: Any = self.baseline
        if baseline is None and (standard or _is_within(self.request.baseline)):
            baseline = self._mean_of_cells(samples, draws)
        elif baseline is None:
            baseline = self.whole.overall_rate(samples)
        if standard and regions:
            draws, regions = self._standardised_in_regions(samples, standard, regions)
        draws /= baseline
        if regions is None:
            draws[:, self.rates.is_unknown] = np.nan
        return draws if regions is None else regions.of(draws)

    def _mean_of_cells(self, samples: Samples, draws: Array) -> Array:
        """Return it over the whole map or within each cell's level. A standard's strata are pooled first."""
        rates, rows = self.rates, self.recipe.all_rows
        is_counted = rates.is_counted & np.isin(rows.areas, self.recipe.rows.areas)
        is_counted &= self.whole.is_reference | _is_within(self.request.baseline)
        levels = rates.levels * _is_within(self.request.baseline)
        weights = (np.nan_to_num(self.population) + 1e-100) * is_counted
        if self.standard is not None:
            weights = self.standard.weights(self.population, is_counted, levels[rates.cells])
            draws = np.nan_to_num(self._draws_of(samples, self.whole.by(self.row_levels, weights), ()))
        sizes = np.bincount(rates.cells, weights, len(rates.areas))
        sums = indicators(levels, int(levels.max()) + 1) @ sp.diags_array(sizes)
        return (draws @ sums.T / sums.sum(axis=1))[:, levels if levels.any() else [0]]

    def _standardised(self, samples: Samples, standard: Standard) -> Array:
        """A cell that lacks a stratum gets the rate that the model gives it there."""
        rates, count = self.rates, len(self.rates.areas)
        own = self.whole.by(self.row_levels, standard.weights(self.population, rates.is_counted, rates.cells))
        draws, levels = self._draws_of(samples, own, ()), rates.levels[rates.cells]
        wanted = standard.counts(rates.is_counted, levels, len(rates.areas))[rates.levels]
        if (is_short := standard.counts(rates.is_counted, rates.cells, count) < wanted).any():
            for level in np.unique(rates.levels[is_short]):
                is_like = (levels == level) | ~(self.whole.is_reference & (levels == level)).any()
                mix = standard.weights(self.population, self.whole.is_reference & is_like, 0 * levels)
                moved = self.whole.by(self.row_levels, self.population)
                moved.size, cells = mix, is_short & (rates.levels == level)
                draws[:, cells] = self._draws_of(samples, moved, self.columns)[:, cells]
        return draws

    def _standardised_in_regions(self, samples: Samples, standard: Standard, regions: RollUp) -> tuple[Array, RollUp]:
        """Each stratum's rate is pooled over the region first. Return the cells' parts, and how to sum them."""
        rates, shares = self.rates, regions.shares.tocoo()
        of_cell, share = np.full(len(rates.areas), len(regions.index)), np.zeros(len(rates.areas))
        of_cell[shares.col], share[shares.col] = shares.row, shares.data
        groups, levels = of_cell[rates.cells], rates.levels[rates.cells]
        counts = standard.counts(rates.is_counted, groups, len(regions.index) + 1)[of_cell]
        wanted = standard.counts(rates.is_counted, levels, len(rates.areas))[rates.levels]
        if len(short := np.unique(of_cell[(counts < wanted) & (share > 0)])):
            raise CarpmError(
                f"The regions {listing(regions.index[short])} lack a stratum. Add its rows, with no response."
            )
        weights = standard.weights(rates.shares * share[rates.cells], rates.is_counted, groups)
        summing = regions.shares.astype(bool) @ sp.diags_array(np.bincount(rates.cells, weights, len(share)))
        draws = self._draws_of(samples, self.whole.by(self.row_levels, weights), ())
        return draws, regions._replace(shares=sp.diags_array(1 / summing.sum(axis=1)) @ summing)

    def by_cell(self, name: str, value: Any) -> Array:
        design, index = self.recipe.design, self.cell_index
        if isinstance(value, str) and value in design.table.columns:
            raise CarpmError(f"{name} takes a number, and not a column. For results by {value}, write by={value!r}.")
        ids, value = as_table_index(design.ids), series_if_labelled(value)
        if isinstance(value, pd.Series):
            return values_at(
                name, _as_results_are_named(design, name, value, index), index, index.nlevels - ids.nlevels
            )
        numbers = values_at(name, value, ids)
        return numbers[self.rates.areas] if numbers.ndim else numbers

    def _roll_up(self) -> RollUp | None:
        regions, weights, design = self.request.regions, self.request.weights, self.recipe.design
        rates, index = self.rates, self.cell_index
        if regions is None:
            return None
        _refuse_series_by_row(design, "regions", regions)
        if isinstance(weights, pd.Series):
            weights = _as_results_are_named(design, "weights", weights, index)
        if isinstance(regions, str):
            regions = design.column("regions", regions).set_axis(design.labels.rename("area"))
        is_absent = np.zeros(len(index), bool)
        if isinstance(weights, str) or (weights is None and self.recipe.has_risks):
            is_known = design.has_response | design.predictable | isinstance(weights, str)
            is_absent = np.bincount(rates.cells, is_known & rates.is_counted, len(index)) == 0
            weights = pd.Series(
                np.bincount(rates.cells, np.where(rates.is_counted, self.population, 0), len(index)), index
            )
        rolled = roll_up(index, int(self.request.by is not None), regions, weights)
        if len(absent := index[is_absent & rolled.has_region]):
            warn(f"The regions leave out {listing(absent)}, which have no population. Give them one in weights=.")
        if len(unknown := index[rates.is_unknown & (rolled.shares.sum(axis=0) > 0)]):
            raise CarpmError(
                f"The areas {listing(unknown)} have no estimate. Give each a row, with a missing response."
            )
        return rolled

    def _warn_of_left_out_rows(self) -> None:
        for name, rows in self.recipe.forecasts.items():
            if all(effect.time != name for effect in self.recipe.effects) and not self.rates.is_counted[rows].all():
                values = listing(self.recipe.design.table[name][rows].unique())
                warn(f"No row with {name} {values} has data, so those rows are left out of the areas' averages.")

    def _warn_of_mix(self) -> None:
        """A result that keeps its own mix of rows depends on which rows the table has."""
        recipe, rates, design = self.recipe, self.rates, self.recipe.design
        if doubt := rates.doubt_of_forecasts():
            warn(doubt)
        is_blank = ~design.has_response & ~design.predictable & ~recipe.used & rates.is_counted
        is_partial = np.intersect1d(rates.cells[is_blank], rates.cells[self.whole.population * rates.is_counted > 0])
        if recipe.has_risks and len(is_partial) and self.row_weights is None:
            warn(
                f"The results for {listing(self.cell_index[is_partial])} leave out rows that have no exposure or "
                "trials, so they may have another mix of ages or periods than the rest. Fill those in."
            )


def _is_within(baseline: Baseline) -> bool:
    return isinstance(baseline, str) and baseline == "within"


def _check(recipe: GLMMRecipe, request: Request) -> None:
    if request.is_risk and not recipe.has_risks:
        raise CarpmError("A measurement has no relative risk. Use carpm.area_means or carpm.area_summary.")
    if (request.baseline is None or _is_within(request.baseline)) and not recipe.rows.high.any():
        raise CarpmError("Every count is zero, so the map has no rate to compare with. Pass one as baseline=.")
    if _is_within(request.baseline) and request.by is None:
        raise CarpmError("baseline='within' compares the areas at each value of a column. Name it, as in by='sex'.")
    if request.regions is None and request.weights is not None:
        raise CarpmError("weights= is for averaging areas into regions. Give regions= too.")
    if request.standard is not None and request.adjusted is not None:
        raise CarpmError("The index of standard= says what to adjust for. Leave out adjusted=.")


def _row_weights(design: Design, weights: Weights | str | None) -> Array | None:
    """They are NaN where they are not valid, which matters only within a region."""
    if not isinstance(weights, str):
        return None
    values = numeric_column(design.table, weights, "weights")
    return np.where(np.isfinite(values) & (values >= 0), values, np.nan)


def _as_results_are_named(design: Design, name: str, values: pd.Series, index: pd.Index) -> pd.Series:
    """The names in its index may be those of the table's columns."""
    _refuse_series_by_row(design, name, values)
    for level in values.index.names:
        if level in ("id", "area", None, *index.names) or level not in design.table.columns:
            continue
        if design.table[level].groupby(design.positions).nunique().max() > 1:
            raise CarpmError(
                f"{name} is indexed by {level}, which varies within an area. Pass by={level!r}, or index it by area id."
            )
    if values.index.nlevels == 1 or design.reading.area is None:
        return values
    return values.rename_axis(index={design.reading.area: index.names[0]})


def _refuse_series_by_row(design: Design, name: str, values: Any) -> None:
    """`exposure` takes a Series by row. Here its row labels would be taken for area ids."""
    if not isinstance(values, pd.Series) or values.index.nlevels > 1:
        return
    rows, areas = as_index(design.reading.index), design.reading.labels
    if values.index.name != rows.name:
        return
    if rows.isin(values.index).all() and not np.array_equal(locate(rows, design.ids), locate(areas, design.ids)):
        column = values.name if values.name in design.table.columns else "column"
        takes_column = name in ("regions", "weights")
        mend = f"Name a column of the table, as in {name}={column!r}." if takes_column else "Index it by area id."
        raise CarpmError(
            f"The index of {name} labels the table's rows, and not their areas. {mend} If the index does hold area "
            f"ids, pass {name}.rename_axis({design.reading.area!r})."
        )

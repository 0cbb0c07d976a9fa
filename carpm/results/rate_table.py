"""The table that `relative_risk` and `area_means` share."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from carpm import compat
from carpm.base import Array, CarpmError, listing, warn
from carpm.compat import Fit
from carpm.formula.design import Design
from carpm.inference import fits, stored_marginals
from carpm.inference.alignment import label_places, posterior_for
from carpm.inference.fits import PER_AREA_UP_TO
from carpm.linalg.marginals import Marginal
from carpm.models.area_rates import Adjusted, Adjustment, AreaRates
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.neighbors import as_index, as_table_index, locate
from carpm.results.by_label import one_threshold, series_if_labelled, values_at
from carpm.results.regions import Regions, RollUp, Weights, roll_up
from carpm.results.summary import marginal_table, posterior_table, with_exceedance
from carpm.tables.by_area import by_area_and
from carpm.tables.columns import numeric_column


class Request(NamedTuple):
    threshold: Any
    level: float
    baseline: Any  # None for the map's overall rate
    adjusted: Adjusted
    by: Hashable
    regions: Regions | str | None
    weights: Weights | str | None


def rate_table(model: pm.Model, recipe: GLMMRecipe, fit: Fit, request: Request) -> pd.DataFrame:
    rates, index = _cells(recipe, request.by, _row_weights(recipe, request.weights))
    baseline = None if request.baseline is None else _by_cell(recipe, rates, index, "baseline", request.baseline)
    threshold = _by_cell(recipe, rates, index, "threshold", request.threshold)
    if baseline is not None and not np.all((baseline > 0) & np.isfinite(baseline)):
        raise CarpmError(f"baseline must be a positive rate, not {request.baseline!r}.")
    regions, posterior = _roll_up(recipe, rates, index, request), posterior_for(model, fit)
    columns = rates.adjustment(request.adjusted)
    _warn_of_left_out_rows(recipe, rates)
    if set(rates.varying) - set(columns):
        _warn_of_mix(recipe, rates, index, isinstance(request.weights, str))
    row_counts = np.bincount(rates.cells[recipe.used], minlength=len(index))
    needed = [*(rv.name for rv in model.free_RVs), *(effect.name for effect in recipe.effects)]
    is_plain = request.by is None and regions is None
    marginal = _marginal(recipe, fit, posterior, needed, columns, baseline) if is_plain else None
    if marginal is not None:
        table = marginal_table(marginal, index, request.level, threshold, np.inf)
    elif is_plain and columns and compat.group(fit, "marginals") and not set(needed) <= set(posterior):
        raise CarpmError(
            f"The fit keeps no draws by area, and its marginals are not adjusted for {listing(list(columns))}. Sample "
            "with per_area=True, or pass adjusted=False."
        )
    else:
        samples = fits.flattened(posterior, needed)
        draws = recipe.area_rates(samples, rates, columns)
        draws /= recipe.overall_rate(samples) if baseline is None else baseline
        if regions is not None:
            draws, index, row_counts = regions.of(draws), regions.index, (regions.shares > 0) @ row_counts
        table = with_exceedance(
            posterior_table(draws, index, request.level), (draws > threshold).mean(axis=0), threshold
        )
    table.attrs["adjusted_for"] = list(columns)
    if regions is not None:
        return table.assign(rows=row_counts, areas=regions.area_counts())
    table.loc[rates.is_unknown] = np.nan
    return table.assign(rows=row_counts)


def _warn_of_left_out_rows(recipe: GLMMRecipe, rates: AreaRates) -> None:
    for name, rows in recipe.forecasts.items():
        if all(effect.time != name for effect in recipe.effects) and not rates.is_counted[rows].all():
            values = listing(recipe.design.table[name][rows].unique())
            warn(f"No row with {name} {values} has data, so those rows are left out of the areas' averages.")


def _warn_of_mix(recipe: GLMMRecipe, rates: AreaRates, index: pd.Index, has_weights: bool) -> None:
    """A result that keeps its own mix of rows depends on which rows the table has."""
    design = recipe.design
    if doubt := recipe.doubt_of_forecasts(rates):
        warn(doubt)
    is_blank = ~design.has_response & ~design.predictable & ~recipe.used & rates.is_counted
    is_partial = np.intersect1d(rates.cells[is_blank], rates.cells[recipe.size * rates.is_counted > 0])
    if recipe.has_risks and len(is_partial) and not has_weights:
        warn(
            f"The results for {listing(index[is_partial])} leave out rows that have no exposure or trials, so they may "
            "have another mix of ages or periods than the rest. Fill those in."
        )


def _row_weights(recipe: GLMMRecipe, weights: Weights | str | None) -> Array | None:
    """NaN where they are not valid, which matters only within a region."""
    if not isinstance(weights, str):
        return None
    values = numeric_column(recipe.design.table, weights, "weights")
    return np.where(np.isfinite(values) & (values >= 0), values, np.nan)


def _cells(recipe: GLMMRecipe, by: Hashable, weights: Array | None) -> tuple[AreaRates, pd.Index]:
    if by is None:
        return recipe.rates if weights is None else recipe.rates_by(None, weights), as_table_index(recipe.design.ids)
    codes, labels = recipe.design.groups(by)
    rates = recipe.rates_by(codes, weights)
    return rates, by_area_and(recipe.design.ids, labels, rates.areas, rates.levels)


def _by_cell(recipe: GLMMRecipe, rates: AreaRates, index: pd.Index, name: str, value: Any) -> Array:
    if isinstance(value, str) and value in recipe.design.table.columns:
        raise CarpmError(f"{name} takes a number, and not a column. For results by {value}, write by={value!r}.")
    ids, value = as_table_index(recipe.design.ids), series_if_labelled(value)
    if isinstance(value, pd.Series):
        return values_at(
            name, _as_results_are_named(recipe.design, name, value, index), index, index.nlevels - ids.nlevels
        )
    numbers = values_at(name, value, ids)
    return numbers[rates.areas] if numbers.ndim else numbers


def _roll_up(recipe: GLMMRecipe, rates: AreaRates, index: pd.Index, request: Request) -> RollUp | None:
    regions, weights, design = request.regions, request.weights, recipe.design
    if regions is None:
        if weights is not None:
            raise CarpmError("weights= is for averaging areas into regions. Give regions= too.")
        return None
    one_threshold(request.threshold, "With regions=")
    _refuse_series_by_row(design, "regions", regions)
    if isinstance(weights, pd.Series):
        weights = _as_results_are_named(design, "weights", weights, index)
    if isinstance(regions, str):
        regions = design.column("regions", regions).set_axis(design.labels.rename("area"))
    is_absent = np.zeros(len(index), bool)
    if isinstance(weights, str) or (weights is None and recipe.has_risks):
        by_row = _row_weights(recipe, weights)
        is_known = design.has_response | design.predictable | (by_row is not None)
        is_absent = np.bincount(rates.cells, is_known & rates.is_counted, len(index)) == 0
        counted = np.where(rates.is_counted, recipe.size if by_row is None else by_row, 0)
        weights = pd.Series(np.bincount(rates.cells, counted, len(index)), index)
    found = roll_up(index, int(request.by is not None), regions, weights)
    if len(absent := index[is_absent & found.has_region]):
        warn(f"The regions leave out {listing(absent)}, which have no population. Give them one in weights=.")
    is_counted = found.shares.sum(axis=0) > 0
    if len(unknown := index[rates.is_unknown & is_counted]):
        raise CarpmError(f"The areas {listing(unknown)} have no estimate. Give each a row, with a missing response.")
    return found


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


def _marginal(
    recipe: GLMMRecipe, fit: Fit, posterior: Any, needed: list[str], columns: Adjustment, baseline: Array | None
) -> Marginal | None:
    """Where the fit has no draws by area, or they would be too many."""
    by_draw = baseline is None and recipe.overall_rate_varies
    if columns not in recipe.kept_rates:
        return None
    name = recipe.kept_rates[columns] + ("risk" if by_draw else "rate")
    marginal: Marginal | None = None
    if not set(needed) <= set(posterior) and (group := stored_marginals.holding(fit, name)):
        places = label_places(recipe.design.ids, group.get_index("area"), "area")
        marginal = stored_marginals.read(group.isel(area=places), name)
    elif not recipe.has_field and posterior.sizes["chain"] * posterior.sizes["draw"] * recipe.rows.n > PER_AREA_UP_TO:
        marginal = recipe.marginals(fits.flattened(posterior, needed)).get(name)
    if marginal is None or by_draw:
        return marginal
    return marginal.divided(recipe.overall_rate({}) if baseline is None else baseline)

"""The public call, and the report that the command line shares with it."""

import json
from collections.abc import Callable, Hashable, Mapping
from datetime import date
from functools import partial
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from carpm import __version__
from carpm.base import CarpmError, check_count, recorded_warnings, showing, warn
from carpm.compat import Fit
from carpm.inference.alignment import check_responses, posterior_for
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.joint_recipe import JointRecipe
from carpm.models.recipe import Recipe, recipe_of
from carpm.neighbors import Neighbors
from carpm.plots.style import for_files
from carpm.plots.surface import Map
from carpm.rates.area_rates import Adjusted
from carpm.rates.map_rates import rates_of
from carpm.reporting import checks, description, estimates, figures
from carpm.reporting.area_results import area_results
from carpm.reporting.area_values import Wanted
from carpm.reporting.explorer import explorer_data
from carpm.reporting.figures import Picture
from carpm.reporting.findings import Findings
from carpm.reporting.geography import Geography, geography_of
from carpm.reporting.names import Names
from carpm.reporting.page import write_page
from carpm.reporting.preference import preference, standing
from carpm.reporting.priors import call_of
from carpm.reporting.row_checks import row_checks, thinned_samples
from carpm.reporting.strata import comparability, forecasts, step_of, strata_of
from carpm.reporting.verdict import Check, Status, verdict
from carpm.reporting.wording import TextTable, joined
from carpm.results.compare import compare as compare_scores
from carpm.results.model_probabilities import model_probabilities
from carpm.results.observed_rows import whole_of
from carpm.results.outcomes import for_each_outcome


class Options(NamedTuple):
    geometry: Map | None = None
    title: str | None = None
    map_area: Hashable = None
    names: Names | pd.Series = None
    wanted: Wanted = Wanted()
    cross_validate: bool | str = "auto"


class Run(NamedTuple):
    """How a fit came about."""

    source: str  # a sentence on where the data are from
    calls: list[str]
    warnings: list[str]
    comparison: pd.DataFrame | None = None
    name: Hashable = None  # of the reported model, in the comparison
    reworded: Callable[[str], str] = str  # puts a warning in the terms of the interface that was used


class _OfResponse(NamedTuple):
    """The parts of a page that a joint model has for each outcome."""

    responses: list[str]
    paragraphs: list[str]
    checks: list[Check]
    of_map: list[Check]  # those that bear on the results by area
    tables: list[TextTable]
    pictures: list[Picture]


def report(
    model: pm.Model,
    fit: Fit,
    path: str | PathLike[str],
    geometry: Map | None = None,
    *,
    title: str | None = None,
    map_area: Hashable = None,
    names: Names = None,
    threshold: float | None = None,
    baseline: float | None = None,
    adjusted: Adjusted = None,
    by: Hashable = None,
    var_name: str | None = None,
    compare: Mapping[Any, tuple[pm.Model, Fit]] | None = None,
    cross_validate: bool | str = "auto",
    mask_below: int = 5,
    outcome: Hashable = None,
) -> Path:
    """Write one HTML file that opens offline, for a reader who did not make the fit.

    It says what was fitted and whether it can be trusted. It has the estimates, a map and a table of the areas, the
    checks, the warnings, and the seed and versions. It holds each area's observed value, except for small counts.

    Parameters
    ----------
    model : pm.Model
    fit
        The model's own.
    path : str or Path
        The file to write, ending in .html. One that exists is replaced.
    geometry : GeoDataFrame, GeoSeries or (rows, cols), optional
        The areas' shapes, which are matched to them by id. A model on a lattice needs none.
    title : str, optional
    map_area : str, optional
        The column of `geometry` with the ids. By default it is the model's own column, the index, or the only column
        that fits.
    names : str or list of str, optional
        A column of the model's table or of `geometry` with the areas' names, or several to join, such as county and
        state. By default, one called like "name", or else one whose words tell most areas apart.
    threshold : float, optional
        For the exceedance probability. By default 1 for relative risks, and the response's mean for measurements.
        With `var_name` it is 0, or the areas' mean if the variable is always positive.
    baseline, adjusted : optional
        As in `relative_risk`.
    by : str, optional
        For a `glmm`, the column whose values the map steps through. By default, that of its term in time, or a
        column of its formula that holds dates or is called like "year".
    var_name : str, optional
        A variable by area to map, in place of the risks or the means. A model of your own has no map without it.
    compare : dict, optional
        Models to compare this one with, as `compare` takes them. It may be among them.
    cross_validate : bool or "auto"
        Whether to check the predictions with `loo`. "auto" does on up to 10,000 rows, or 50,000 of a Gaussian
        template.
    mask_below : int
        Counts from 1 to just under this are left out of the file, with whatever would give them away. 0 shows all.
    outcome : str, optional
        Of a `joint` model, the one to map. By default the map steps through them all.

    Returns
    -------
    Path

    Notes
    -----
    An area that the table does not name takes its name from the map. If names repeat and a coarser column tells most of
    them apart, it is added, as in "Washington, Georgia". `read_table` takes a name such as NA for a missing value,
    unless its column is in `as_text`.

    The values of `var_name` are called areas only if there are shapes, or its dimension is "area", or it is as long as
    the model's graph.

    Examples
    --------
    >>> carpm.report(model, fit, "report.html", geometry=counties, threshold=1.5)
    """
    if not isinstance(path, str | PathLike) or Path(path).suffix.lower() not in (".html", ".htm"):
        raise CarpmError("path must be the name of the file to write, and end in .html.")
    if Path(path).is_dir() or not Path(path).parent.is_dir():
        raise CarpmError(f"Cannot write {str(path)!r}: it is a folder, or its folder does not exist. Choose another.")
    for name, value in (("threshold", threshold), ("baseline", baseline)):
        if value is not None and not (isinstance(value, Real) and np.isfinite(float(value))):
            raise CarpmError(f"{name} must be one number, not {value!r}.")
    if cross_validate not in (True, False, "auto"):
        raise CarpmError(f"cross_validate must be True, False or 'auto', not {cross_validate!r}.")
    check_count("mask_below", mask_below, 0)
    run = _run_of(recipe_of(model), posterior_for(model, fit))
    if compare is not None:
        with recorded_warnings() as messages:
            comparison, own_name = _comparison(model, fit, compare)
        run = run._replace(comparison=comparison, name=own_name, warnings=[*run.warnings, *messages])
    wanted = Wanted(threshold, baseline, by, var_name, adjusted, mask_below, outcome)
    options = Options(geometry, title, map_area, names, wanted, cross_validate)
    write_report(model, fit, Path(path), options, run, Findings())
    return Path(path)


def _run_of(recipe: Recipe | None, posterior: xr.Dataset) -> Run:
    calls, messages = [], json.loads(posterior.attrs.get("warnings", "[]"))
    if recipe is not None:
        calls, messages = [f"model = {call_of(recipe)}"], [*recipe.call.warnings, *messages]
    if "call" in posterior.attrs:
        calls.append(f"fit = {posterior.attrs['call']}")
    return Run("", calls, messages)


def _comparison(model: pm.Model, fit: Fit, others: Mapping[Any, tuple[pm.Model, Fit]]) -> tuple[pd.DataFrame, Hashable]:
    if not isinstance(others, Mapping) or not all(isinstance(p, tuple | list) and len(p) == 2 for p in others.values()):
        raise CarpmError("compare= takes each model with its fit, as in {'no field': (other, its_fit)}.")
    name = next((name for name, pair in others.items() if pair[1] is fit), "reported model")
    # This model goes first, so that the scores are on the scale of its response.
    pairs = {name: (model, fit)} | dict(others)
    table = compare_scores(pairs, progressbar=False)
    try:
        return table.join(model_probabilities({key: pair[0] for key, pair in pairs.items()})), name
    except CarpmError as error:
        responses = {tuple(recipe.design.responses) for pair in pairs.values() if (recipe := recipe_of(pair[0]))}
        reason = "They need every model to have its response on one scale." if len(responses) > 1 else error
        warn(f"The report has no model probabilities. {reason}")
        return table, name


def write_report(model: pm.Model, fit: Fit, path: Path, options: Options, run: Run, findings: Findings) -> None:
    recipe, posterior = recipe_of(model), posterior_for(model, fit)
    check_responses(model, fit)
    with recorded_warnings() as messages, for_files(), showing(False):
        by_area, geography = _by_area(model, fit, recipe, options, findings)
        of_response = partial(_of_response, wanted=options.wanted, geography=geography, findings=findings)
        if isinstance(recipe, JointRecipe):
            own = _of_outcomes(fit, recipe, for_each_outcome(model, fit, of_response))
        else:
            own = of_response(model, fit)
        of_map = [*own.of_map, *checks.shapes(geography.is_scrambled)]
        found = [
            checks.computation(model, fit, posterior),
            *own.checks,
            checks.predictions(model, fit, recipe, options.cross_validate, findings),
            *of_map,
            *checks.choice_of_model(run.comparison, run.name),
        ]
    warnings = list(dict.fromkeys(map(run.reworded, [*run.warnings, *messages])))
    paragraphs = [*own.paragraphs[:-1], f"{own.paragraphs[-1]} {description.of_method(posterior)}".strip()]
    write_page(
        path,
        title=options.title or _title(own.responses, options.wanted.var_name, by_area),
        formula=recipe and recipe.call.formula,
        made=f"Made with carpm {__version__} on {date.today().isoformat()}",
        verdict=verdict(found, len(warnings)),
        paragraphs=[*paragraphs, run.source] if run.source else paragraphs,
        by_area=by_area,
        map_doubts=[check for check in of_map if check.status >= Status.CAUTION],
        tables=own.tables,
        pictures=own.pictures,
        checks=found,
        comparison=None if run.comparison is None else _compared(run.comparison, run.name),
        warnings=warnings,
        has_record="warnings" in posterior.attrs,
        calls=run.calls,
        seed=posterior.attrs.get("random_seed"),
        versions=json.loads(posterior.attrs.get("versions", "{}")),
        is_nuts=posterior.attrs.get("method") == "nuts",
    )


def _title(responses: list[str], var_name: str | None, by_area: dict[str, Any] | None) -> str:
    if by_area is None:
        return f"A model of {joined(responses)}" if responses else "Results"
    return f"{var_name or joined(responses)} by {by_area['unit']}"


def _of_response(model: pm.Model, fit: Fit, wanted: Wanted, geography: Geography, findings: Findings) -> _OfResponse:
    recipe, is_model_order = recipe_of(model), wanted.var_name is None
    of_rows, of_mix = _mixed_model_checks(model, fit, recipe, wanted, geography)
    return _OfResponse(
        [whole_of(model, rv).name for rv in model.observed_RVs] if recipe is None else recipe.design.responses,
        [description.of_model(model, recipe), description.of_data(recipe, geography) if recipe else ""],
        [*checks.likelihood(recipe), checks.spatial_pattern(model, fit, recipe, findings)],
        [*of_rows, *of_mix],
        estimates.tables(model, fit, recipe),
        figures.of_parameters(model, fit, recipe, geography.areas if is_model_order else None),
    )


def _of_outcomes(fit: Fit, recipe: JointRecipe, outcomes: dict[Any, _OfResponse]) -> _OfResponse:
    whole = _OfResponse([*map(str, outcomes)], [description.of_joining(recipe)], [], [], [], [])
    whole.tables.extend(estimates.of_joining(fit, recipe))
    for name, own in outcomes.items():
        whole.paragraphs.append(f"{name}: {' '.join(own.paragraphs)}")
        for ours, theirs in ((whole.checks, own.checks), (whole.of_map, own.of_map)):
            ours.extend(c._replace(name=f"{c.name} ({name})", gist=f"{name}: {c.gist}") for c in theirs)
        whole.tables.extend(table._replace(caption=f"{name}: {table.caption}") for table in own.tables)
        whole.pictures.extend(picture._replace(caption=f"{name}: {picture.caption}") for picture in own.pictures)
    return whole._replace(paragraphs=[*whole.paragraphs, ""])


def _mixed_model_checks(
    model: pm.Model, fit: Fit, recipe: Recipe | None, wanted: Wanted, geography: Geography
) -> tuple[list[Check], list[Check]]:
    """Those of the rows, and those of the areas' mix."""
    if not isinstance(recipe, GLMMRecipe):
        return [], []
    strata, samples = strata_of(recipe, wanted.by), thinned_samples(model, fit, recipe)
    if wanted.var_name is not None:
        return row_checks(recipe, strata, samples, geography), []
    adjusted = rates_of(recipe).by_area.adjustment(wanted.adjusted) if recipe.has_risks else ()
    crude = {name: codes for name, codes in strata.items() if name not in adjusted}
    of_mix = [comparability(recipe, crude, samples, step_of(recipe, wanted.by))] if crude else []
    of_mix += forecasts(recipe) if set(rates_of(recipe).by_area.varying) - set(adjusted) else []
    return row_checks(recipe, strata, samples, geography), of_mix + checks.population(recipe)


def _by_area(
    model: pm.Model, fit: Fit, recipe: Recipe | None, options: Options, findings: Findings
) -> tuple[dict[str, Any] | None, Geography]:
    on_map = None if isinstance(options.geometry, Neighbors | tuple) else options.geometry
    results = area_results(model, fit, recipe, options.wanted, on_map, findings)
    if results is None:
        if any(option is not None for option in (options.geometry, options.map_area, options.names)):
            raise CarpmError("carpm cannot tell what to map for a model of your own. Name a variable with var_name=.")
        return None, Geography(None, None)
    geography = geography_of(results.ids, recipe, options.geometry, options.map_area, options.names)
    if geography.areas is not None:
        results.dimension = None
    text = {"explanation": results.explanation, "step_name": results.step_name}
    text |= {"noun": results.noun, "unit": results.dimension or "area"}
    return text | {"data": explorer_data(results, geography)}, geography


def _compared(comparison: pd.DataFrame, name: Hashable) -> dict[str, Any]:
    return {
        "name": name,
        "standing": standing(comparison, name),
        "sentence": preference(comparison),
        "table": estimates.of_comparison(comparison),
    }

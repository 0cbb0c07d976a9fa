"""What `carpm fit` and `carpm compare` compute and print."""

import secrets
from argparse import Namespace
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pymc as pm

from carpm import compat
from carpm.base import CarpmError, listing, recorded_warnings, showing, warn, warnings_about
from carpm.cli.candidates import candidates
from carpm.cli.comparison import comparison_of
from carpm.cli.folder import Folder
from carpm.cli.result import RISK_PREFIXES, Result, period_columns
from carpm.cli.stages import Stages, shows_bars
from carpm.cli.study import study_of
from carpm.compat import Fit
from carpm.inference.fits import holds_free_variables
from carpm.inference.sample import sample
from carpm.models.gaussian_recipe import GaussianRecipe
from carpm.models.glmm_recipe import GLMMRecipe, MixedRecipe
from carpm.models.joint_recipe import JointRecipe
from carpm.models.recipe import Recipe, unchanged_recipe
from carpm.models.simultaneous import SimultaneousRecipe
from carpm.neighbors import Neighbors
from carpm.rates.area_rates import Adjusted
from carpm.rates.map_rates import rates_of
from carpm.reporting.findings import Findings
from carpm.reporting.preference import preference
from carpm.reporting.strata import is_compared_within
from carpm.results.area_summary import area_summary
from carpm.results.impacts import impacts
from carpm.results.outcomes import for_each_outcome
from carpm.results.summary import estimates_by_variable, with_diagnostics
from carpm.results.term_summary import term_summary
from carpm.results.variance_shares import variance_shares

Rates = Callable[..., pd.DataFrame]  # relative_risk or area_means
SHOWN_SETTINGS = ("kind", "prior", "family", "field", "between", "effects", "method")


def run(options: Namespace) -> str:
    """Do the work, write any files, and return what to print."""
    if options.seed is None:
        options.seed = secrets.randbits(32)
        options.words = [*options.words, "--seed", str(options.seed)]
    if options.seed < 0:
        raise CarpmError("--seed must not be negative.")
    with recorded_warnings() as notes:
        return _run(options, notes)


def _run(options: Namespace, notes: list[str]) -> str:
    inputs = [Path(name) for name in (options.data, options.neighbors, options.map) if name]
    folder = Folder(Path(options.out), inputs) if options.out else None
    wanted, stage = candidates(options), Stages()
    with stage("reading the table and the graph"):
        study = study_of(options, any(candidate.needs_graph(options.formula) for candidate in wanted.values()))
    with stage("building the models"):
        built = {name: candidate.build(options.formula, study) for name, candidate in wanted.items()}
    if folder is not None:
        from carpm.cli.outputs import possible_files, write_results  # loads Matplotlib

        folder.check_free(possible_files(built, study, options.by))
    results, findings = {}, Findings()
    for name, model in built.items():
        about = warnings_about(f"Model {name!r}") if len(built) > 1 else nullcontext()
        with about, stage(f"fitting {name}", has_bars=True):
            results[name] = _fit(model, options, findings)
    with stage("comparing the models", has_bars=True), showing(shows_bars()):
        comparison = comparison_of(results, findings)
    if folder is not None:
        with stage("writing the results"), folder.replacing() as scratch:
            write_results(scratch, options, results, comparison, study, notes, findings)
    first = next(iter(results.values())).recipe
    sections = [f"{options.formula}\n{len(first.design.ids):,} areas{_links(first.design.graph)}\n{study.matched}"]
    for name, result in results.items():
        settings = result.fit.posterior.attrs
        described = ", ".join(f"{key} {settings[key]}" for key in SHOWN_SETTINGS if key in settings)
        sections.append(f"{name} ({described}): posterior medians and 95% intervals\n{_shown(result.estimates)}")
        if result.estimates["sd"].isna().any():
            sections[-1] += "\nA dash is a mean or sd that the posterior lacks. Report the median and the interval."
        if result.impacts is not None:
            sections.append(f"Impacts\n{_shown(result.impacts)}")
        if result.shares is not None:
            sections.append(f"Shares of the variance\n{_shown(result.shares)}")
    title = "Leave-one-out scores and model probabilities" if len(results) > 1 else "Leave-one-out score"
    sections.append(f"{title}\n{_shown(comparison.dropna(axis=1, how='all'))}")
    if options.out:
        sections.append(f"Results are in {options.out}. Open report.html there.")
    if options.command == "compare":
        sections.append(preference(comparison))
    return "\n\n".join(sections)


def _fit(model: pm.Model, options: Namespace, findings: Findings) -> Result:
    recipe = unchanged_recipe(model, "The command line")
    arguments: dict[str, Any] = {}
    if isinstance(recipe, GaussianRecipe | SimultaneousRecipe) and not options.out:  # nothing by area is printed
        arguments = {"var_names": [rv.name for rv in model.free_RVs], "per_area": False}
    if options.by is not None and isinstance(recipe, MixedRecipe):
        arguments = {"per_area": True}
        for own in recipe.outcomes.values():
            own.design.groups(options.by)  # refuses a column with gaps, before the fit
    for own in recipe.outcomes.values() if options.out and isinstance(recipe, MixedRecipe) and recipe.has_risks else ():
        _announce_risks(own, options.adjusted, options.by)  # before the fit, which a refusal would lose
        if rates_of(own).by_area.adjustment(options.adjusted) not in rates_of(own).kept:
            arguments = {"per_area": True}
    seed, bars = options.seed, shows_bars()
    fit = sample(model, options.draws, method=options.method, random_seed=seed, progressbar=bars, **arguments)
    if fit.posterior.sizes["draw"] < options.draws:
        raise KeyboardInterrupt  # the sampler keeps what it has when it is stopped
    tables = estimates_by_variable(fit)
    estimates = with_diagnostics(fit, tables) if fit.posterior.attrs["method"] == "nuts" else pd.concat(tables.values())
    if not isinstance(recipe, JointRecipe):
        return _result(model, fit, estimates, options, findings)
    outcomes = for_each_outcome(model, fit, lambda own, its: _result(own, its, estimates, options, findings))
    return Result(
        model,
        recipe,
        fit,
        estimates,
        {},
        None,
        {},
        None,
        None,
        {recipe.prefixes[name][:-1]: own for name, own in outcomes.items()},
    )


def _result(model: pm.Model, fit: Fit, estimates: pd.DataFrame, options: Namespace, findings: Findings) -> Result:
    recipe = model.recipe
    effects = impacts(model, fit) if recipe.has_impacts else None
    rates = partial(_rates, findings, options)
    by_area = _by_area(model, recipe, fit, rates) if options.out else {}
    of_terms, shares = _of_terms(model, recipe, fit, rates if options.out else None, options.by)
    residuals = _residuals(model, recipe, fit, findings) if options.out else None
    if residuals is not None and recipe.design.panel:
        of_terms, residuals = {"residuals": residuals.to_frame()}, None
    return Result(model, recipe, fit, estimates, by_area, effects, of_terms, shares, residuals)


def _announce_risks(recipe: GLMMRecipe, adjusted: Adjusted, wanted_by: Hashable) -> None:
    if not recipe.has_size:
        warn("With no exposure= the results by area compare counts, and are not risks. Give each row's population.")
    for by in [None, *period_columns(recipe, wanted_by).values()]:
        if columns := rates_of(recipe).by(None if by is None else recipe.design.groups(by).codes).adjustment(adjusted):
            warn(f"The results by area{'' if by is None else f' and {by}'} are adjusted for {listing(list(columns))}.")
        if is_compared_within(recipe, by):
            warn(f"The results by area and {by} compare each area with the whole map at that value of {by}.")


def _rates(findings: Findings, options: Namespace, model: pm.Model, fit: Fit, by: Hashable = None) -> pd.DataFrame:
    """A measurement has no natural threshold to exceed."""
    table = findings.rates(model, fit, options.threshold, options.adjusted, by=by)
    return table if model.recipe.has_risks or options.threshold is not None else table.drop(columns="exceedance")


def _residuals(model: pm.Model, recipe: Recipe, fit: Fit, findings: Findings) -> pd.Series | None:
    graph = recipe.design.graph
    if graph is None or not graph.sparse.nnz or not holds_free_variables(fit.posterior, model):
        return None
    return findings.moran(model, fit, graph.n).residuals


def _by_area(model: pm.Model, recipe: Recipe, fit: Fit, rates: Rates) -> dict[str, pd.DataFrame]:
    held = {*fit.posterior.data_vars, *(compat.group(fit, "marginals") or ())}
    found = {key: area_summary(fit, key) for key in ("spatial", "y_missing") if key in held}
    if "y_missing" in found:
        predicted = found.pop("y_missing").drop(columns="exceedance")
        if recipe.design.labels.is_unique:  # else the predictions are by row
            found["predicted"] = predicted
    if isinstance(recipe, GLMMRecipe) and (
        compat.group(fit, "marginals") or holds_free_variables(fit.posterior, model)
    ):
        table = rates(model, fit)
        found = {RISK_PREFIXES.get(table.attrs["quantity"], "estimate"): table} | found
    return found


def _of_terms(
    model: pm.Model, recipe: Recipe, fit: Fit, rates: Rates | None, by: Hashable
) -> tuple[dict[str, pd.DataFrame], pd.DataFrame | None]:
    """The tables of a formula's terms and those by period, by file name; and the shares of the variance."""
    if not isinstance(recipe, GLMMRecipe) or not ((terms := recipe.terms) or by):
        return {}, None
    tables = {f"term_{term.name}": term_summary(model, fit, term.name) for term in terms if term.name in fit.posterior}
    if any(effect.name not in fit.posterior for effect in recipe.effects):
        warn("The fit is too large to keep draws by area, so the tables by period and some terms' are left out.")
        return tables, None
    if rates is not None:
        for word, column in period_columns(recipe, by).items():
            tables[f"areas_by_{word}"] = rates(model, fit, by=column)
    return tables, variance_shares(model, fit) if terms else None


def _links(graph: Neighbors | None) -> str:
    return "" if graph is None else f", {graph.sparse.nnz / graph.n:.1f} neighbours on average"


def _shown(table: pd.DataFrame) -> str:
    if table.empty:
        return "(left out)"
    return table.to_string(float_format=lambda x: f"{x:.1f}" if 1000 <= abs(x) < 1e12 else f"{x:.4g}", na_rep="-")

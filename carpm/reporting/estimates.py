"""The tables of a fit's coefficients, of its other parameters, and of its rivals."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pymc as pm

from carpm.base import Array, CarpmError, orthonormal, warn
from carpm.compat import Fit
from carpm.formula.design import Design
from carpm.inference import fits
from carpm.inference.alignment import posterior_for
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.joint_recipe import JointRecipe
from carpm.models.recipe import Recipe
from carpm.reporting.wording import (
    NOTHING,
    TextTable,
    capitalised,
    estimate_and_interval,
    fixed,
    probability,
    ratio_and_interval,
)
from carpm.results.impacts import impacts
from carpm.results.summary import estimates_by_variable, parameter_names, posterior_table
from carpm.results.variance_shares import variance_shares

MOST_VALUES = 60  # of a variable that is not a template's coefficients
ESTIMATE = ["Estimate", "95% interval"]
MEANINGS = {
    "sigma": "The scale of the variation that the covariates leave",
    "rho": "How strongly neighbours are alike; 0 is not at all. It is not a correlation.",
    "rho_error": "How strongly neighbours' errors are alike; 0 is not at all",
    "tau_c": "The noise's variance over the smooth map's; small means smooth",
    "alpha": "Small values mean more variation than Poisson counts have",
    "psi": "The share of rows that are not extra zeros",
    "zeros_beta": "What a term adds to the log odds of a zero that the rate does not explain",
    "kappa": "Small values mean more variation round the mean",
    "nu": "Small values mean more outliers",
    "correlation": "How alike two outcomes' maps are, from -1 to 1",
    "loading": "How strongly an outcome takes the shared map",
    "shared_sigma": "The scale of the shared map",
    "noise": "The standard deviation of a row round its mean",
}
SIGMA_GIVEN_NEIGHBOURS = "The scale of the variation that neither the covariates nor the neighbours explain"
OF_EFFECT = {"sigma": "The scale of {}", "rho": "How strongly neighbours are alike in {}; 0 is not at all"}
OF_EFFECT |= {"beta": "The slope of the true values in {}"}
OF_EFFECT |= {"ar": "How much of {} carries over from one period to the next"}


def tables(model: pm.Model, fit: Fit, recipe: Recipe | None) -> list[TextTable]:
    posterior, found = posterior_for(model, fit), []
    names = parameter_names(posterior)
    if recipe is not None and "beta" in posterior and posterior["beta"].dims[2:] in (("coef",), ("coef", "outcome")):
        beta = np.atleast_3d(fits.flattened(posterior[["beta"]])["beta"])
        found += [_coefficients(recipe, response, beta[..., k]) for k, response in enumerate(recipe.design.responses)]
        names.remove("beta")
    try:
        if recipe is not None and recipe.has_impacts:
            found.append(_impacts(impacts(model, fit), recipe.settings.family == "probit"))
        if isinstance(recipe, GLMMRecipe) and recipe.terms:
            found.append(_shares(variance_shares(model, fit)))
    except CarpmError as error:
        warn(f"The report leaves out the {'impacts' if recipe and recipe.has_impacts else 'variance shares'}. {error}")
    return [table for table in (*found, _parameters(fit, names, _meanings(recipe))) if table.rows]


def of_joining(fit: Fit, recipe: JointRecipe) -> list[TextTable]:
    """Return the table of what joins the outcomes, with each correlation once."""
    own = {prefix + name for prefix in recipe.outcomes for name in recipe.names_of(prefix)}
    table = _parameters(fit, [name for name in parameter_names(fits.posterior_of(fit)) if name not in own], MEANINGS)
    repeats = tuple(f"correlation[{a}, {b}]" for b, a in combinations_with_replacement(recipe.models, 2))
    rows = [row for row in table.rows if not row[0].endswith(repeats)]
    return [table._replace(caption="What joins the outcomes.", rows=rows)] if rows else []


def _coefficients(recipe: Recipe, response: str, draws: Array) -> TextTable:
    design = recipe.design
    table = posterior_table(draws, design.coefficients, 0.95)[["median", "lower", "upper"]].to_numpy()
    ratio = recipe.rows.family.ratio if isinstance(recipe, GLMMRecipe) else None
    is_level, notes = _spans_the_constant(design.X), _notes_on_terms(design)
    notes[is_level] = "A baseline level, not a comparison"
    for term in recipe.terms if isinstance(recipe, GLMMRecipe) else ():
        part = "the straight part" if term.by is None else "the middle"
        part += ", for one period," if term.time is not None and term.by is None else ""
        notes[term.carries(design.X)] = f"Only {part} of {term.text}: see its chart"
    rows = []
    for name, values, is_baseline, note in zip(design.coefficients, table, is_level, notes):
        with np.errstate(over="ignore"):
            ratios = [NOTHING] * 2 if is_baseline else ratio_and_interval(*np.exp(values))
        rows.append([name, *(ratios if ratio else []), *estimate_and_interval(*values), note])
    step = "for one unit more of a term, or for a level against its reference level, with the rest held fixed"
    if ratio:
        caption = f"Covariates. Unless a note says otherwise, each {ratio} multiplies the {ratio.split()[0]} {step}. "
        caption += "A ratio of 1 is no association."
        return TextTable(caption, ["Term", capitalised(ratio), ESTIMATE[1], "Coefficient", ESTIMATE[1], ""], rows, 4)
    caption = f"Covariates. Unless a note says otherwise, each is the difference in {response} {step}."
    if recipe.has_impacts:
        caption = (
            "Coefficients. In a model with lags a change spreads between areas, so read the impacts, and not these."
        )
    elif recipe.settings.note:
        caption = f"Covariates. Each coefficient is the change in the log odds or log mean {step}, neighbours too."
    return TextTable(caption, ["Term", *ESTIMATE, ""], rows, 2)


def _notes_on_terms(design: Design) -> Array:
    """For the coefficients that cannot be read alone."""
    notes = np.full(len(design.coefficients), "", dtype=object)
    for term, columns in design.terms.items():
        names = [design.coefficients[k] for k in columns]
        if any(name.endswith("]") and "[T." not in name for name in names):
            notes[columns] = f"One part of {term}, in that term's own coding"
        if ":" in term:
            notes[columns] = "An interaction: how one term's effect changes with the other"
    for variable in design.reading.covariates.side.variables:
        sharing = design.terms_reading(variable)
        for term in sharing if len(sharing) > 1 else ():
            if ":" not in term:
                notes[design.terms[term]] = f"Not the whole effect of {variable}, which is in other terms too"
    return notes


def _spans_the_constant(X: Array) -> Array:
    """The intercept; or without one, the levels of the factor that stands in for it."""
    basis, change, _ = orthonormal(X)
    coordinates = basis.sum(axis=0)
    if np.abs(basis @ coordinates - 1).max() > 1e-8:
        return np.zeros(X.shape[1], dtype=bool)
    return np.abs(change @ coordinates) * np.abs(X).max(axis=0) > 1e-6


def _impacts(table: pd.DataFrame, is_probit: bool) -> TextTable:
    caption = (
        f"Impacts of one unit more of a covariate{', on the probability' * is_probit}. The direct one is on the area "
        "itself, the indirect one is summed over all other areas, and each is averaged over the map."
    )
    values = table[["estimate", "lower", "upper"]].to_numpy()
    rows = [[f"{name}: {effect}", *estimate_and_interval(*row)] for (effect, name), row in zip(table.index, values)]
    return TextTable(caption, ["Impact", *ESTIMATE], rows, 2)


def _shares(table: pd.DataFrame) -> TextTable:
    rows = [[row.Index, f"{row.median:.0%}", f"{row.lower:.0%} to {row.upper:.0%}"] for row in table.itertuples()]
    return TextTable("How much of the modelled variation each part explains.", ["Part", *ESTIMATE], rows, 2)


def _meanings(recipe: Recipe | None) -> dict[str, str]:
    if not isinstance(recipe, GLMMRecipe):
        if recipe is None:
            return {}
        return MEANINGS | ({"sigma": SIGMA_GIVEN_NEIGHBOURS} if recipe.settings.template != "independent" else {})
    found = MEANINGS | ({} if recipe.has_risks else {"alpha": MEANINGS["kappa"]})
    found |= {"psi": "The share of rows that are above zero"} if recipe.family.zeros == "hurdle" else {}
    for effect in recipe.effects:
        subject = "the areas' own effects" if effect is recipe.effect else effect.text
        found |= {effect.named(part): text.format(subject) for part, text in OF_EFFECT.items()}
        if (levels := effect.levels) is not None:
            found[levels.named("sigma")] = f"How much the map's separate parts differ in {subject}"
            found[levels.name] = f"What one separate part of the map, named by its first area, adds to {subject}"
        if effect.prior.is_bym2:
            found[effect.named("rho")] = f"The share of the variance of {subject} that is spatial"
    return found


def _parameters(fit: Fit, names: list[str], meanings: dict[str, str]) -> TextTable:
    posterior, caption = fits.posterior_of(fit), "Other parameters." if meanings else "Parameters."
    sizes = {name: posterior[name][0, 0].size for name in names}
    if large := [name for name in names if sizes[name] > MOST_VALUES]:
        caption += f" Left out for their size: {', '.join(large)}."
    if "tau_c" in names:
        caption += " The interval of tau_c is the shortest one."
    found = estimates_by_variable(fit, [name for name in names if name not in large])
    rows = [
        [row.Index, *estimate_and_interval(row.median, row.lower, row.upper), meanings.get(name, "")]
        for name, table in found.items()
        for row in table.itertuples()
    ]
    return TextTable(caption, ["Parameter", *ESTIMATE, "Meaning" if meanings else ""], rows, 2)


def of_comparison(comparison: pd.DataFrame) -> TextTable:
    titles = {"probability": "Probability", "elpd": "Leave-one-out score", "elpd_diff": "Behind the best"}
    titles["dse"] = "Its standard error"
    table = comparison.rename(columns={"elpd_loo": "elpd"}).reindex(columns=list(titles)).dropna(axis=1, how="all")
    rows = [
        [str(name), *(probability(v) if column == "probability" else fixed(v, 1) for column, v in row.items())]
        for name, row in table.iterrows()
    ]
    caption = "The score says how well a model predicts each area from the others; higher is better."
    if "probability" in table:
        caption = f"A probability supposes that one of these models is right, and that all start equal. {caption}"
    return TextTable(caption, ["Model", *(titles[column] for column in table)], rows, len(table.columns))

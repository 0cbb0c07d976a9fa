"""What was fitted, to which data and how, in plain words."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.joint_recipe import JointRecipe
from carpm.models.recipe import Recipe
from carpm.neighbors import Neighbors, adjacency_of
from carpm.reporting.geography import Geography
from carpm.reporting.wording import counted, decimals_for, fixed, joined

MOST_PLACES = 50
TEMPLATES = {
    "independent": "a linear regression of {} that treats the areas as independent",
    "car": "a linear regression of {} in which neighbouring areas' errors may be alike (a conditional autoregression)",
    "sar": "a linear regression of {} in which neighbouring areas' errors may be alike (a simultaneous autoregression)",
    "spatial_lag": "a linear regression in which {} in each area also depends on its value in the neighbouring areas "
    "(a spatial lag model)",
    "icar": "a linear regression of {} with a smooth map under the noise (an intrinsic conditional autoregression)",
    "multivariate_car": "a joint linear regression of {}, whose errors may be alike between the responses and between "
    "neighbouring areas (a multivariate conditional autoregression)",
    "autologistic": "a logistic regression in which {} in each area depends on its value in the neighbouring areas",
    "auto_poisson": "a Poisson regression in which {} in each area depends on its value in the neighbouring areas",
}
FIELDS = {
    "bym2": "part of which it shares with its neighbours (the BYM2 model)",
    "icar": "which tends to be like its neighbours' (an intrinsic conditional autoregression)",
    "leroux": "which may be like its neighbours' (Leroux's model)",
    "car": "which may be like its neighbours' (a conditional autoregression)",
    "sar": "which may be like its neighbours' (a simultaneous autoregression)",
}
SIZES = {"exposure": "The counts are set against {}.", "trials": "The counts are out of {}."}
METHODS = {
    "exact": "The results come from {} of the exact posterior distribution.",
    "ep": "The results come from {} of an approximation to the posterior distribution, by expectation propagation.",
    "nuts": "The results come from {} of the posterior distribution, by Markov chain Monte Carlo (NUTS).",
}


def of_model(model: pm.Model, recipe: Recipe | None) -> str:
    if recipe is None:
        responses = joined([rv.name for rv in model.observed_RVs]) or "no data"
        return f"The model was written by its author in PyMC, and was fitted to {responses}."
    design, settings = recipe.design, recipe.settings
    kind = recipe.family.words if isinstance(recipe, GLMMRecipe) else TEMPLATES[settings.template]
    sentences = [f"The model is {kind.format(joined(design.responses))}."]
    covariates = [name for name, columns in design.terms.items() if np.ptp(design.X[:, columns], axis=0).any()]
    if covariates:
        sentences.append(
            f"Its covariates are {joined(covariates)}." if covariates[1:] else f"Its covariate is {covariates[0]}."
        )
    elif not design.calls:
        sentences.append("It has no covariates.")
    if isinstance(recipe, GLMMRecipe):
        sentences += _of_mixed_model(recipe)
    else:
        sentences += _of_extensions(recipe)
    if recipe.user_priors.given:
        sentences.append(f"The priors on {joined(list(recipe.user_priors.given))} are the author's own.")
    else:
        sentences.append("The priors are carpm's defaults." if settings.prior is None else _of_prior(recipe))
    if not model.is_unchanged():
        sentences.append("The author added to this model after it was built, and that is not described here.")
    return " ".join(sentences)


def of_joining(recipe: JointRecipe) -> str:
    effects = joined(["area effects" if name == "spatial" else name for name in recipe.joined])
    how = {
        "correlated": f"Their {effects} may be correlated, so each outcome borrows strength from the others.",
        "shared": f"Part of their {effects} is shared, so each outcome borrows strength from the others.",
        "independent": "Nothing is shared between them.",
    }
    return f"The outcomes {joined(list(recipe.models))} were fitted together. {how[str(recipe.settings.between)]}"


def _of_extensions(recipe: Recipe) -> list[str]:
    settings, time = recipe.settings, recipe.settings.time
    levels = {"area": "area", "time": time, "both": f"area and each {time}"}.get(str(settings.effects))
    sentences = {
        "It also has the neighbouring areas' covariates, which are marked lag().": recipe.design.lagged,
        "Neighbouring areas' errors may be alike too.": settings.has_error,
        "Its errors have Student's t distribution, which allows for outliers.": settings.family == "student_t",
        "That value is not seen: the data say only whether it is positive (a probit).": settings.family == "probit",
        f"Each {levels} has a level of its own (fixed effects).": levels,
    }
    return [sentence for sentence, applies in sentences.items() if applies]


def _of_prior(recipe: Recipe) -> str:
    name = str(recipe.settings.prior).replace("_", " ").replace("jeffreys", "Jeffreys")
    return f"The coefficients have flat priors, and the spatial dependence has the {name} prior."


def _of_mixed_model(recipe: GLMMRecipe) -> list[str]:
    sentences = [SIZES[name].format(size_name(recipe)) for name in SIZES if name in recipe.design.columns]
    if "se" in recipe.design.columns:
        sentences.append("Each value comes with its own known standard error.")
    if recipe.zeros is not None:
        sentences.append(f"The chance of a zero depends on {joined(list(recipe.zeros.terms)[1:]) or 'nothing else'}.")
    if recipe.effect is not None:
        field = FIELDS.get(str(recipe.settings.field), "which varies smoothly over the map")
        sentences.append(f"Each area has an effect of its own, {field}.")
        sentences.append("So an area with little data borrows strength from the others.")
    if recipe.settings.parts == "separate":
        sentences.append("Each separate part of the map has a level of its own.")
    if terms := [term.in_words for term in recipe.terms]:
        sentences.append(f"The model also has {'; '.join(terms[:-1]) + '; and ' if terms[1:] else ''}{terms[-1]}.")
    return sentences


def size_name(recipe: Recipe) -> str:
    """Of the exposure or the trials."""
    kind = "trials" if "trials" in recipe.design.columns else "exposure"
    source = recipe.design.reading.sizes.get(kind)
    has_offset = any(call.kind == "offset" for call in recipe.design.calls)
    return f"“{source}”" if isinstance(source, str) and not (has_offset and kind == "exposure") else f"the {kind}"


def of_data(recipe: Recipe, geography: Geography) -> str:
    design, used = recipe.design, recipe.used
    areas = len(np.unique(design.positions[used]))
    sentences = [f"The model was fitted to {counted(int(used.sum()), 'row')} of data from {counted(areas, 'area')}."]
    if isinstance(recipe, GLMMRecipe) and recipe.has_risks:
        is_hidden = recipe.rows.is_censored
        hidden, total = counted(int(is_hidden.sum()), "row"), f"{recipe.rows.low[~is_hidden].sum():,.0f}"
        if is_hidden.any():
            sentences.append(
                f"The count is suppressed in {hidden}, where the model uses only the range "
                f"that it lies in. The other counts add up to {total}."
            )
        else:
            sentences.append(f"The counts add up to {total}.")
    elif len(design.responses) == 1:
        y = design.y[used]
        low, mean, high = (fixed(value, decimals_for(y.std(), 3)) for value in (y.min(), y.mean(), y.max()))
        sentences.append(f"The response runs from {low} to {high}, with a mean of {mean}.")
    if unused := len(design.reading.labels) - int(used.sum()):
        sentences.append(f"The table has {counted(unused, 'more row')}, with no usable response.")
    if areas < len(design.ids):
        empty = design.ids.delete(np.unique(design.positions[used]))
        sentences.append(f"The map has {counted(len(empty), 'more area')} with no data: {_places(empty, geography)}.")
    if design.graph is not None:
        sentences += _of_graph(design.graph, geography)
    return " ".join(sentences)


def _places(ids: pd.Index, geography: Geography) -> str:
    more = f"; and {len(ids) - MOST_PLACES:,} more" if len(ids) > MOST_PLACES else ""
    return "; ".join(geography.called(ids[:MOST_PLACES])) + more


def _of_graph(graph: Neighbors, geography: Geography) -> list[str]:
    sentences = [f"An area has {graph.sparse.nnz / graph.n:.1f} neighbours on average."]
    if len(islands := graph.islands):
        sentences.append(f"There are no neighbours for {counted(len(islands), 'area')}: {_places(islands, geography)}.")
    if (parts := adjacency_of(graph).component_labels.max() + 1 - len(islands)) > 1:
        sentences.append(f"The areas with neighbours form {parts:,} separate groups.")
    return sentences


def of_method(posterior: xr.Dataset) -> str:
    draws = counted(posterior.sizes["chain"] * posterior.sizes["draw"], "draw")
    return METHODS.get(posterior.attrs.get("method"), "The results come from {} that PyMC made.").format(draws)

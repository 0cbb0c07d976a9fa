"""Whether a fit can be trusted: was it computed well, and does the model suit the data?"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from carpm import plots
from carpm.base import CarpmError
from carpm.compat import Fit, group
from carpm.inference.convergence import HIGHEST_R_HAT, LOWEST_ESS, diagnostics
from carpm.inference.fits import holds_free_variables
from carpm.models.gaussian_recipe import GaussianRecipe
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import Recipe
from carpm.models.simultaneous import SimultaneousRecipe
from carpm.neighbors import Neighbors
from carpm.reporting.figures import picture
from carpm.reporting.findings import Findings
from carpm.reporting.preference import clearly_better
from carpm.reporting.verdict import NO_DRAWS, Check, Status
from carpm.reporting.wording import counted, probability
from carpm.results.loo import LARGEST_PARETO_K
from carpm.results.observed_rows import graph_of
from carpm.validation.pit import shares_below

# Past any of these the draws are useless, and not only rough.
USELESS_R_HAT, USELESS_ESS, USELESS_DIVERGENCES = 1.05, 100, 0.01
MORAN_TAIL = 0.025
# The calibration fails where a miss is both significant at about 1%, and large enough to matter.
KOLMOGOROV_LIMIT, LEAST_MISS, LEAST_UNDERCOVERAGE = 1.63, 0.05, 0.03
USELESS_COVERAGE = 0.8
PREDICTIONS = "Predictions"
MOST_EXACT_ROWS, MOST_ROWS = 50_000, 10_000  # that are cross-validated unasked


def computation(model: pm.Model, fit: Fit, posterior: xr.Dataset) -> Check:
    name, method = "Computation", posterior.attrs.get("method")
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    if method not in ("exact", "ep"):
        return _of_chains(model, fit, count)
    if count < LOWEST_ESS:
        status, gist = Status.FAILED if count < USELESS_ESS else Status.CAUTION, "The fit has too few draws."
        details = f"{count:,} cannot fix the ends of an interval."
        return Check(name, status, gist, details, advice=f"Take at least {LOWEST_ESS}.")
    if doubts := posterior.attrs.get("doubts"):
        details = f"Its own checks found this: {doubts}."
        advice = "Fit the model again by NUTS."
        return Check(name, Status.CAUTION, "The approximation may be inaccurate here.", details, advice=advice)
    if method == "ep":
        return Check(name, Status.PASSED, "The approximation settled, and showed none of its signs of inaccuracy.")
    return Check(name, Status.PASSED, "The draws are exact and independent, so nothing had to converge.")


def _of_chains(model: pm.Model, fit: Fit, count: int) -> Check:
    name, found = "Computation", diagnostics(model, fit)
    details = f"It had {counted(found.divergences, 'divergence')} (there should be none). "
    if found.chains > 1:
        details += f"R-hat, which compares the chains, is at most {found.r_hat:.3f} (limit {HIGHEST_R_HAT}). "
    details += f"The draws are worth at least {found.ess:,.0f} independent ones ({LOWEST_ESS} are needed)."
    if found.has_converged and found.chains > 1:
        return Check(name, Status.PASSED, "The sampler converged.", details)
    if found.has_converged:
        gist = "The sampler ran one chain, which cannot be checked against others."
        return Check(name, Status.CAUTION, gist, details, advice="Run four chains.")
    advice = "Take more draws, or simplify the model."
    if found.r_hat > USELESS_R_HAT or found.divergences > USELESS_DIVERGENCES * count or not found.ess >= USELESS_ESS:
        return Check(name, Status.FAILED, "The sampler did not converge.", details, advice=advice)
    return Check(name, Status.CAUTION, "The sampler may not have converged.", details, advice=advice)


def choice_of_model(comparison: pd.DataFrame | None, own_name: Hashable) -> list[Check]:
    if comparison is None or (rival := clearly_better(comparison, own_name)) is None:
        return []
    gist = f"Another model, {rival[0]}, is clearly better than this one by {rival[1]}."
    return [
        Check(
            "Choice of model", Status.CAUTION, gist, "See the model comparison.", advice=f"Report {rival[0]} instead."
        )
    ]


def shapes(are_scrambled: bool) -> list[Check]:
    gist = "The results may be drawn on the wrong shapes."
    details = "On this map the model's neighbours are hardly closer than areas paired at random."
    advice = "Give the table and the map a column of real ids."
    return [Check("Map", Status.CAUTION, gist, details, advice=advice)] if are_scrambled else []


def likelihood(recipe: Recipe | None) -> list[Check]:
    if recipe is None or not recipe.settings.note:
        return []
    finding = "This model is fitted by a stand-in for its likelihood, so its intervals are approximate."
    advice = "Do not rest a conclusion on an interval that only just leaves out zero."
    return [Check("Likelihood", Status.CAUTION, finding, advice=advice)]


def population(recipe: GLMMRecipe) -> list[Check]:
    if recipe.has_size:
        return []
    finding = "The model has no population, so the map compares counts, and says nothing of risk."
    mend = "For risks, give each row's population or expected count as exposure=, or --exposure."
    return [Check("Population", Status.CAUTION, finding, advice=mend)]


def spatial_pattern(model: pm.Model, fit: Fit, recipe: Recipe | None, findings: Findings) -> Check:
    name = "Spatial pattern"
    if (graph := graph_of(model)) is None or not graph.sparse.nnz:
        return Check(name, Status.NOT_RUN, "This check needs a model with one graph.")
    if not holds_free_variables(fit.posterior, model):
        return Check(name, Status.NOT_RUN, NO_DRAWS)
    try:
        found = findings.moran(model, fit, graph.n)
    except CarpmError as error:
        return Check(name, Status.NOT_RUN, str(error))
    if not np.isfinite([found.observed, found.replicated]).all():
        return Check(name, Status.NOT_RUN, "Too few neighbouring areas have a known response.")
    status, meaning = Status.PASSED, "Neighbouring areas' residuals are about as alike as the model expects."
    advice = ""
    if found.p_value < MORAN_TAIL:
        status, meaning = Status.CAUTION, "The model misses a spatial pattern, so its intervals may be too narrow."
        advice = "Try a spatial model of another kind, or a covariate that follows the pattern."
    elif found.p_value > 1 - MORAN_TAIL:
        status, meaning = Status.CAUTION, "Neighbouring areas' residuals are less alike than the model expects."
        advice = "Compare it with a model that smooths less, or not at all."
    details = (
        f"The residuals' Moran's I is {found.observed.mean():.3f} on average, and that of data simulated from the "
        f"model {found.replicated.mean():.3f}. The share of draws in which the simulated one is the larger is "
        f"{probability(found.p_value)}; it should be from {MORAN_TAIL} to {1 - MORAN_TAIL}."
    )
    if recipe and recipe.design.panel:
        return Check(name, status, meaning, f"{details} All the periods are pooled.", advice=advice)
    scatter = plots.moran_scatter(found.residuals, Neighbors(graph, recipe.design.ids) if recipe else graph)
    caption = "Each dot is an area, at its mean residual. The check itself goes draw by draw, so its Moran's I differs."
    return Check(name, status, meaning, details, picture(scatter, caption), advice)


def predictions(model: pm.Model, fit: Fit, recipe: Recipe | None, wanted: bool | str, findings: Findings) -> Check:
    name = PREDICTIONS
    most = MOST_EXACT_ROWS if isinstance(recipe, GaussianRecipe | SimultaneousRecipe) else MOST_ROWS
    if not wanted:
        return Check(name, Status.NOT_RUN, "The author left this check out.")
    if wanted == "auto" and recipe is not None and recipe.used.sum() > most:
        reason = f"Past {most:,} rows it is slow, and is run only by carpm.report(..., cross_validate=True)."
        return Check(name, Status.NOT_RUN, reason)
    if recipe and fit.posterior.attrs.get("method") == "nuts" and group(fit, "log_likelihood") is None:
        return Check(name, Status.NOT_RUN, "The fit kept no log likelihood by area, and this check needs it.")
    try:
        table = findings.loo(model, fit).dropna(subset=["pit", "tie"])
    except CarpmError as error:
        return Check(name, Status.NOT_RUN, str(error))
    caption = "Level bars mean honest predictions. Tall bars at the ends mean too narrow ones, and a hump too wide."
    found = _calibration(table, "area" if recipe and not recipe.design.panel else "observation")
    return (
        found if found.status == Status.NOT_RUN else found._replace(picture=picture(plots.calibration(table), caption))
    )


def _calibration(table: pd.DataFrame, unit: str) -> Check:
    levels, count = np.linspace(0, 1, 41), len(table)
    shares = shares_below(levels, table["pit"].to_numpy(), table["tie"].to_numpy())
    covered, miss = shares[-2] - shares[1], np.abs(shares - levels).max()
    details = (
        f"Each of {counted(count, unit)} was left out in turn and predicted from the rest. The 95% prediction "
        f"intervals held {covered:.0%} of them"
    )
    details += ", where a count at the edge of its interval is held in part." if table["tie"].any() else "."
    if 0.95 - covered > max(LEAST_UNDERCOVERAGE, 2.6 * (0.95 * 0.05 / count) ** 0.5):
        is_useless = covered < USELESS_COVERAGE and 0.95 - covered > 5 * (0.95 * 0.05 / count) ** 0.5
        gist = f"The model is overconfident: its 95% prediction intervals hold only {covered:.0%} of the {unit}s."
        mend = "Try a model that allows more variation, such as one with a spatial field or another family."
        return Check(PREDICTIONS, Status.FAILED if is_useless else Status.CAUTION, gist, details, advice=mend)
    if miss > max(LEAST_MISS, KOLMOGOROV_LIMIT / count**0.5):
        gist = "The model's predictions have the wrong shape or width."
        mend = "Try another family, or a transformation of the response."
        return Check(PREDICTIONS, Status.CAUTION, gist, f"{details} But the chart's bars are not level.", advice=mend)
    if "pareto_k" in table and (doubtful := ~(table["pareto_k"] <= LARGEST_PARETO_K)).mean() > 0.05:
        gist = f"The method is unreliable for {doubtful.sum():,} of the {unit}s, so it gives no result."
        return Check(PREDICTIONS, Status.NOT_RUN, gist)
    return Check(
        PREDICTIONS, Status.PASSED, "The predictions are well calibrated, as far as these data can show.", details
    )

"""Whether a fit can be trusted: was it computed well, and does the model suit the data?"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from carpm import plots
from carpm.base import CarpmError
from carpm.compat import Fit
from carpm.inference.convergence import HIGHEST_R_HAT, LOWEST_ESS, diagnostics
from carpm.inference.loo import LARGEST_PARETO_K, loo
from carpm.inference.moran_check import moran_check
from carpm.models.gaussian_recipe import GaussianRecipe
from carpm.models.recipe import Recipe
from carpm.neighbors import Neighbors
from carpm.reporting.figures import Picture, picture
from carpm.reporting.wording import counted, joined, probability
from carpm.validation.pit import shares_below

# Past any of these the draws are useless, and not only rough.
USELESS_R_HAT, USELESS_ESS, USELESS_DIVERGENCES = 1.05, 100, 0.01
MORAN_TAIL, MORAN_DRAWS = 0.025, 500
# The calibration fails where a miss is both significant at about 1%, and large enough to matter.
KOLMOGOROV_LIMIT, LEAST_MISS, LEAST_UNDERCOVERAGE = 1.63, 0.05, 0.03
MOST_EXACT_ROWS, MOST_ROWS = 50_000, 10_000  # that are cross-validated unasked


class Status(IntEnum):
    PASSED = 0
    NOT_RUN = 1
    CAUTION = 2
    FAILED = 3

    @property
    def label(self) -> str:
        return self.name.replace("_", " ").capitalize()


class Check(NamedTuple):
    name: str
    status: Status
    finding: str
    picture: Picture | None = None


def verdict(checks: list[Check], warnings: int) -> Check:
    worst = max(check.status for check in checks)
    names = {status: joined([c.name.lower() for c in checks if c.status == status]) for status in Status}
    if worst == Status.FAILED:
        headline, sentences = "Do not rely on these results", [f"The check of the {names[worst]} failed."]
    elif worst == Status.CAUTION:
        headline, sentences = "Use these results with care", [f"There is doubt about the {names[worst]}."]
    else:
        headline = "The checks found no problem" if worst == Status.PASSED else "Only some checks could be run"
        sentences = [f"The fit passed the checks of its {names[Status.PASSED]}."]
    if names[Status.NOT_RUN]:
        sentences.append(f"Nothing was checked of the {names[Status.NOT_RUN]}.")
    if warnings:
        sentences.append(f"Read the {'warning' if warnings == 1 else counted(warnings, 'warning')} below, too.")
    return Check(headline, worst, " ".join(sentences))


def computation(model: pm.Model, fit: Fit, posterior: xr.Dataset) -> Check:
    name, method = "Computation", posterior.attrs.get("method")
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    if method not in ("exact", "ep"):
        return _of_chains(model, fit, count)
    if doubts := posterior.attrs.get("doubts"):
        status, finding = Status.CAUTION, f"The approximation may be inaccurate here: {doubts}. Check it against NUTS."
    elif method == "ep":
        status, finding = Status.PASSED, "The approximation settled, and showed none of its signs of inaccuracy."
    else:
        status, finding = Status.PASSED, "The draws are exact and independent, so nothing had to converge."
    if count < LOWEST_ESS:
        status = Status.FAILED if count < USELESS_ESS else Status.CAUTION
        finding += f" But {counted(count, 'draw')} cannot fix the ends of an interval. Take at least {LOWEST_ESS}."
    return Check(name, status, finding)


def _of_chains(model: pm.Model, fit: Fit, count: int) -> Check:
    found = diagnostics(model, fit)
    agreement = "One chain cannot be checked against others."
    if found.chains > 1:
        agreement = f"R-hat, which compares the chains, is at most {found.r_hat:.3f} (limit {HIGHEST_R_HAT})."
    finding = (
        f"The sampler had {counted(found.divergences, 'divergence')} (there should be none). {agreement} The draws "
        f"are worth at least {found.ess:,.0f} independent ones ({LOWEST_ESS} are needed)."
    )
    if found.has_converged:
        return Check("Computation", Status.PASSED if found.chains > 1 else Status.CAUTION, finding)
    is_useless = found.r_hat > USELESS_R_HAT or found.divergences > USELESS_DIVERGENCES * count
    status = Status.FAILED if is_useless or not found.ess >= USELESS_ESS else Status.CAUTION
    return Check("Computation", status, f"{finding} Take more draws, or simplify the model.")


def likelihood(recipe: Recipe | None) -> list[Check]:
    if recipe is None or not recipe.settings.note:
        return []
    finding = "This model is fitted by a stand-in for its likelihood, so its intervals are approximate."
    return [Check("Likelihood", Status.CAUTION, finding)]


def spatial_pattern(model: pm.Model, fit: Fit, recipe: Recipe | None) -> Check:
    name = "Spatial pattern"
    if recipe is None or (graph := recipe.design.graph) is None or not graph.sparse.nnz:
        return Check(name, Status.NOT_RUN, "This check needs a model from one of carpm's templates, with a graph.")
    try:
        draws = int(np.clip(2 * 10**7 // max(graph.n, len(recipe.used)), 40, MORAN_DRAWS))
        with np.errstate(all="ignore"):
            found = moran_check(model, fit, draws=draws, random_seed=0)
    except CarpmError as error:
        return Check(name, Status.NOT_RUN, str(error))
    if not np.isfinite([found.observed, found.replicated]).all():
        return Check(name, Status.NOT_RUN, "Too few neighbouring areas have a known response.")
    status, meaning = Status.PASSED, "Neighbouring areas' residuals are about as alike as the model expects."
    if found.p_value < MORAN_TAIL:
        status, meaning = Status.CAUTION, "The model misses a spatial pattern, so its intervals may be too narrow."
    elif found.p_value > 1 - MORAN_TAIL:
        status, meaning = Status.CAUTION, "Neighbouring areas' residuals are less alike than the model expects."
    low, high = np.quantile(found.replicated, [MORAN_TAIL, 1 - MORAN_TAIL])
    finding = (
        f"{meaning} Their Moran's I is {found.observed.mean():.3f}, and data simulated from the model give {low:.3f} "
        f"to {high:.3f}. The share of simulations that are more alike than the data is {probability(found.p_value)}."
    )
    scatter = plots.moran_scatter(found.residuals, Neighbors(graph, recipe.design.ids))
    caption = "Each dot is an area, at its mean residual. The check itself goes draw by draw, so its Moran's I differs."
    return Check(name, status, finding, picture(scatter, caption))


def predictions(model: pm.Model, fit: Fit, recipe: Recipe | None, wanted: bool | str) -> Check:
    name, most = "Predictions", MOST_EXACT_ROWS if isinstance(recipe, GaussianRecipe) else MOST_ROWS
    if not wanted:
        return Check(name, Status.NOT_RUN, "The author left this check out.")
    if wanted == "auto" and recipe is not None and recipe.used.sum() > most:
        reason = f"Past {most:,} rows it is slow, and is run only by carpm.report(..., cross_validate=True)."
        return Check(name, Status.NOT_RUN, reason)
    try:
        table = loo(model, fit, progressbar=False).dropna(subset=["pit", "tie"])
    except CarpmError as error:
        return Check(name, Status.NOT_RUN, str(error))
    caption = "Level bars mean honest predictions. Tall bars at the ends mean too narrow ones, and a hump too wide."
    return Check(name, *_calibration(table), picture(plots.calibration(table), caption))


def _calibration(table: pd.DataFrame) -> tuple[Status, str]:
    levels, count = np.linspace(0, 1, 41), len(table)
    shares = shares_below(levels, table["pit"].to_numpy(), table["tie"].to_numpy())
    covered, miss = shares[-2] - shares[1], np.abs(shares - levels).max()
    finding = (
        f"Each of {counted(count, 'area')} was left out in turn and predicted from the rest: {covered:.0%} fell "
        "within their 95% prediction intervals."
    )
    if 0.95 - covered > max(LEAST_UNDERCOVERAGE, 2.6 * (0.95 * 0.05 / count) ** 0.5):
        return Status.CAUTION, f"{finding} That is too few, so the model is overconfident."
    if miss > max(LEAST_MISS, KOLMOGOROV_LIMIT / count**0.5):
        return Status.CAUTION, f"{finding} But the predictions have the wrong shape or width: the bars are not level."
    if "pareto_k" in table and (doubtful := ~(table["pareto_k"] <= LARGEST_PARETO_K)).mean() > 0.05:
        return Status.NOT_RUN, f"{finding} But the method is unreliable for {doubtful.sum():,} of them."
    return Status.PASSED, f"{finding} The predictions are well calibrated, as far as these data can show."

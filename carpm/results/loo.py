"""Leave each area out, or each group, and predict it from the rest."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import logsumexp

from carpm import compat
from carpm.base import Array, CarpmError, listing, require_memory, showing, warn
from carpm.compat import Fit
from carpm.inference import fits, held_out, pointwise
from carpm.inference.alignment import check_responses, check_whole, posterior_for
from carpm.inference.approximate import approximation_of, reading_for, warn_of
from carpm.inference.independence import check_independence
from carpm.inference.records import text_coordinates
from carpm.latent import cross_validation as by_cavities
from carpm.models.glmm_recipe import MixedRecipe
from carpm.models.lag_probit import ProbitRecipe
from carpm.models.recipe import Recipe, kept_variables, recipe_of
from carpm.models.simultaneous import SimultaneousRecipe
from carpm.neighbors import GraphLike
from carpm.results.held_out_rows import Scheme, scheme_of, scheme_of_mixed, scheme_of_own
from carpm.validation.mixture import HeldOut

LARGEST_PARETO_K = 0.7


def loo(
    model: pm.Model,
    fit: Fit,
    *,
    by: Any = None,
    neighbors: bool | GraphLike = False,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Cross-validate: predict each area's responses as if they, and perhaps others, had been missing from the fit.

    It is exact for a Gaussian template with its default priors. For a fit by expectation
    propagation it comes from the cavities, and from a refit wherever what is left out moves the parameters far.
    Any other fit gets Pareto-smoothed importance sampling, which leaves out only one area at a time.

    Parameters
    ----------
    model : pm.Model
        A template's, or your own. In your own, each observed value is scored by itself.
    fit
        The model's own.
    by : str, optional
        A column of the model's table, such as the state or the year. Each of its groups is left out whole. For a model
        of your own, give a dimension of the responses, a ``pm.Data``'s name, a Series by label, or an array.
    neighbors : bool or graph
        Leave out each area together with its neighbours, in the model's graph or in this one.
    progressbar : bool

    Returns
    -------
    DataFrame
        By area; or by area and group, if areas lie in several groups; or with `time=`, by area and period. A joint
        model's begins with the outcome, whose rows are left out while the others' stay. `elpd` is the log predictive
        density of the area's responses, and its sum is the model's score. `mean` and `sd` are those of the prediction
        of their total, which was `observed`. `pit` is the chance of a lower total, plus half of `tie`, the chance of an
        equal one. Importance sampling adds `pareto_k`, and `by` adds `group`. `attrs["method"]` says which way ran.

    Notes
    -----
    Under a good model `pit` is uniform, except for small counts, where `tie` is large. Under expectation propagation it
    is simulated for an area with several counts, and good to about 0.01.

    Priors that depend on the rows stay as in the whole fit, except for `icar`'s reference prior on a map with a few
    separate parts. A result is NaN if the remaining data leave a coefficient undetermined, and `mean` and `sd` are
    where they do not exist.

    In a model of your own, a response is of the area whose value of a field it reads, or else of the area that its
    `dims` name. A fit whose ``pm.Data`` has since changed is refused.

    Examples
    --------
    >>> carpm.loo(model, fit, by="state")["elpd"].sum()
    """
    posterior, recipe = posterior_for(model, fit), recipe_of(model)
    check_responses(model, fit)
    check_independence(model)
    check_whole(posterior)
    recipe = recipe if recipe is not None and model.is_unchanged() else None
    neighbors = bool(neighbors) if isinstance(neighbors, np.bool_) else neighbors
    with showing(progressbar):
        if recipe is not None and not isinstance(recipe, MixedRecipe) and len(recipe.design.responses) == 1:
            scheme = scheme_of(recipe.design, recipe.used, by, neighbors)
            if (found := recipe.cross_validate(scheme.folds)) is not None:
                method = "ep" if isinstance(recipe, ProbitRecipe) else "exact"
                return _table(found, scheme.index, scheme.groups, _totals(recipe, scheme), method)
        if posterior.attrs.get("method") == "ep":
            return _by_ep(model, recipe, by, neighbors)
        if by is not None or neighbors is not False:
            raise CarpmError(
                "Importance sampling cannot leave out whole groups. They need a Gaussian template with its default "
                "priors, or a fit by expectation propagation."
            )
        samples, rng = fits.flattened(posterior, kept_variables(model)), np.random.default_rng(0)
        if isinstance(recipe, SimultaneousRecipe):
            densities, totals = recipe.log_likelihood(samples)[0], recipe.held_out_replicates(samples, rng)
            return _by_importance(densities, totals, scheme.index, _totals(recipe, scheme))
        if not isinstance(recipe, MixedRecipe):
            return _of_any_model(model, posterior, samples, rng)
        require_memory(
            40.0 * len(posterior.chain) * len(posterior.draw) * recipe.used.sum(), "Sampling", "Thin the fit."
        )
        scheme, totals = scheme_of_mixed(recipe, None, False), held_out.replicated_totals(model, samples, rng)
        return _by_importance(held_out.log_densities(model, samples), totals, scheme.index, _totals(recipe, scheme))


def _totals(recipe: Recipe, scheme: Scheme) -> tuple[Array, Array]:
    """Return the least and the most that each unit's responses add up to."""
    low, high = (scheme.folds.unit_members @ end for end in recipe.ranges)
    return low, high


def _by_ep(model: pm.Model, recipe: Recipe | None, by: Any, neighbors: bool | GraphLike) -> pd.DataFrame:
    reading = reading_for(model, "Leave-one-out of this fit", "Pass the model that was fitted.")
    if isinstance(recipe, MixedRecipe):
        scheme = scheme_of_mixed(recipe, by, neighbors)
        folds = held_out.on_rows_of(reading, recipe, scheme.folds)
    else:
        scheme = scheme_of_own(model, by, neighbors)
        folds = scheme.folds.moved(np.arange(len(scheme.folds.units)), len(reading.anchors))
    with approximation_of(reading) as (approximation, workers):
        results, doubts = by_cavities.cross_validate(approximation, folds, workers)
    warn_of(doubts)
    low, high = (folds.unit_members @ reading.description.likelihood.ranges().T).T
    return _table(results, scheme.index, scheme.groups, (low, high), "ep")


def _of_any_model(
    model: pm.Model, posterior: xr.Dataset, samples: dict[str, Array], rng: np.random.Generator
) -> pd.DataFrame:
    index = scheme_of_own(model, None, False).index
    with text_coordinates(model):
        parts = pointwise.replicates(model, posterior, samples, rng), pointwise.log_densities(model, posterior, samples)
    replicates, log_densities = (
        np.hstack([draws[rv.name].reshape(len(draws[rv.name]), -1) for rv in model.observed_RVs])
        for draws in map(fits.flattened, parts)
    )
    observed = np.concatenate([np.ravel(fits.observed_values(model, rv)) for rv in model.observed_RVs]) * 1.0
    if log_densities.shape != replicates.shape:
        raise CarpmError("carpm.loo needs a density for each observed value. For this model use az.loo.")
    return _by_importance(log_densities, replicates, index, (observed, observed))


def _by_importance(log_densities: Array, totals: Array, index: pd.Index, observed: tuple[Array, Array]) -> pd.DataFrame:
    """`totals` are replicates that match the densities."""
    log_weights, pareto_k = compat.smoothed_log_weights(log_densities)
    weights, (low, high) = np.exp(log_weights), observed
    mean = (weights * totals).sum(axis=0)
    variance = (weights * (totals - mean) ** 2).sum(axis=0)
    below, up_to = np.clip([(weights * (totals < low)).sum(axis=0), (weights * (totals <= high)).sum(axis=0)], 0, 1)
    found = HeldOut(logsumexp(log_weights + log_densities, axis=0), mean, variance, (below + up_to) / 2, up_to - below)
    if (is_doubtful := ~(pareto_k <= LARGEST_PARETO_K)).any():
        warn(
            f"Importance sampling is unreliable for {listing(index[is_doubtful])}, whose Pareto k is above "
            f"{LARGEST_PARETO_K}. Refit without them; or if the model is latent Gaussian, fit it with method='ep'."
        )
    return _table(found, index, None, observed, "importance sampling").assign(pareto_k=pareto_k)


def _table(
    found: HeldOut, index: pd.Index, groups: pd.Index | None, observed: tuple[Array, Array], method: str
) -> pd.DataFrame:
    cause = "what is left does not determine every coefficient, as when a level of a factor occurs nowhere else"
    if np.isnan(found.elpd).all():
        raise CarpmError(f"Nothing can be predicted: {cause}. Leave out smaller groups, or drop that term.")
    if np.isnan(found.elpd).any():
        warn(f"The results for {listing(index[np.isnan(found.elpd)])} are NaN: without them, {cause}.")
    (low, high), sd = observed, np.sqrt(found.variance)
    columns = {"elpd": found.elpd, "mean": found.mean, "sd": sd, "pit": found.pit, "tie": found.tie}
    table = pd.DataFrame(columns | {"observed": np.where(low == high, low, np.nan)}, index)
    if groups is not None:
        table["group"] = groups
    table.attrs["method"] = method
    return table

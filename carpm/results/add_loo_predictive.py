"""Predictive draws that match a fit's `log_likelihood`."""

from typing import Any

import numpy as np
import pymc as pm

from carpm import compat
from carpm.base import Array, CarpmError, Seed, showing
from carpm.compat import Fit
from carpm.inference import fits, held_out, pointwise
from carpm.inference.add_per_area import (
    add_log_likelihood,
    as_held_out,
    held_out_names,
    in_order_of,
)
from carpm.inference.alignment import check_responses, posterior_for
from carpm.inference.independence import check_independence
from carpm.inference.records import text_coordinates
from carpm.models.glmm_recipe import MixedRecipe
from carpm.models.recipe import Samples, kept_variables, recipe_of


def add_loo_predictive(model: pm.Model, fit: Fit, random_seed: Seed = None, progressbar: bool = True) -> Fit:
    """Fill in `posterior_predictive` so that ArviZ's ``loo_pit``, ``loo_metrics`` and ``loo_r2`` are right.

    Those calls reweight replicates by `log_likelihood`, which holds each area's density given the other areas.
    So each area's replicate must be drawn given the others too. ``pm.sample_posterior_predictive`` replicates the
    whole map, which suits ``plot_ppc`` but not them. These replicates and the observed data are named `y_held_out`, as
    the densities are, so that ArviZ can pair the densities with no others.

    Parameters
    ----------
    model : pm.Model
    fit
        It is changed in place, and returned. Any `posterior_predictive` that it had is replaced.
    random_seed : int or Generator, optional
    progressbar : bool
    """
    posterior, recipe, rng = posterior_for(model, fit), recipe_of(model), np.random.default_rng(random_seed)
    check_responses(model, fit)
    check_independence(model)
    samples, method = fits.flattened(posterior, kept_variables(model)), posterior.attrs.get("method")
    with showing(progressbar), text_coordinates(model):
        if isinstance(recipe, MixedRecipe) and model.is_unchanged():
            found = fits.dataset(_of_mixed_model(model, samples, rng), model.coords, posterior)
        elif recipe and model.is_unchanged() and (own := recipe.held_out_replicates(samples, rng)) is not None:
            found = fits.dataset({"y": (own, model.named_vars_to_dims["y"])}, model.coords, posterior)
        else:
            found = pointwise.replicates(model, posterior, samples, rng)
        # PyMC's own would not match, nor would a mixed model's that version 0.1 stored.
        if method is None or isinstance(recipe, MixedRecipe) or compat.group(fit, "log_likelihood") is None:
            add_log_likelihood(model, fit, posterior)
    # The fit's own copy of the responses may lack the labels by which these are put in order.
    like = found.isel(chain=0, draw=0, drop=True)
    observed = in_order_of(fit, like.copy(data={name: fits.observed_values(model, model[name]) for name in like}))
    densities, replicates = compat.group(fit, "log_likelihood"), in_order_of(fit, found)
    renamed = held_out_names(model, replicates)
    if densities is not None:  # an earlier release stored them under the responses' own names
        compat.set_group(fit, "log_likelihood", as_held_out(densities, [name for name in renamed if name in densities]))
    compat.set_group(fit, "posterior_predictive", as_held_out(replicates, renamed))
    compat.set_group(fit, "observed_data", as_held_out(observed, renamed))
    return fit


def _of_mixed_model(model: pm.Model, samples: Samples, rng: np.random.Generator) -> dict[str, tuple[Array, Any]]:
    if any(
        own.rows.is_censored.any() or not own.design.labels[own.used].is_unique
        for own in model.recipe.outcomes.values()
    ):
        raise CarpmError(
            "ArviZ needs one known response for each area, and this model has several rows for an area or censored "
            "counts. Use carpm.loo, which gives the mean, sd and PIT of each area's total."
        )
    totals = held_out.labelled(model.recipe, held_out.replicated_totals(model, samples, rng))
    return {name: (values.astype(model[name].dtype), (dim,)) for name, (values, dim, _) in totals.items()}

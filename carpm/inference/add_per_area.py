"""Add to a fit what the sampler does not give: predictions, fields, and leave-one-out densities."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from carpm import compat
from carpm.base import Array, CarpmError, Seed, showing, warn
from carpm.compat import Fit
from carpm.graph.reading import Reading
from carpm.inference import fits, held_out, pointwise
from carpm.inference.alignment import check_constants, check_whole, label_places, posterior_for
from carpm.inference.deferred import deferred
from carpm.inference.independence import doubt_of_independence
from carpm.inference.missing_responses import missing_responses
from carpm.inference.records import attrs_of, text_coordinates
from carpm.models.glmm_recipe import MixedRecipe
from carpm.models.lag_probit import ProbitRecipe
from carpm.models.recipe import LabelledDraws, kept_variables, lost_template, recipe_of
from carpm.neighbors import canonical_ranks

ONE_DRAW = {"chain": [0], "draw": [0]}


def add_per_area(model: pm.Model, fit: Fit, random_seed: Seed = None, progressbar: bool = True) -> Fit:
    """Give a fit from plain ``pm.sample`` what `sample` adds: `log_likelihood`, `spatial` and `y_missing`.

    Use it in place of ``pm.compute_log_likelihood``, which takes a whole field for one observation.

    Parameters
    ----------
    model : pm.Model
    fit
        It is changed in place, and returned.
    random_seed : int or Generator, optional
    progressbar : bool
    """
    posterior = posterior_for(model, fit)
    check_constants(model, fit)
    if recipe_of(model) is not None:
        fits.flattened(posterior, kept_variables(model))
    with showing(progressbar):
        complete(model, fit, posterior, np.random.default_rng(random_seed), per_area=True)
    return fit


def complete(
    model: pm.Model,
    fit: Fit,
    aligned: xr.Dataset,
    rng: np.random.Generator,
    per_area: bool,
    log_densities: Callable[[], Array] | None = None,
    with_log_likelihood: bool = True,
    reading: Reading | None = None,
) -> None:
    """`aligned` is the fit's posterior in the model's order. What is added to the fit takes the fit's order."""
    recipe, samples, posterior = recipe_of(model), fits.flattened(aligned), fits.posterior_of(fit)
    if recipe is None and (template := lost_template(model)):
        warn(
            f"This model was derived from the {template} template, as by pm.do or pm.observe, and has lost the "
            "template's results by area: icar's spatial, y_missing, and glmm's log_likelihood with each area's "
            "effect integrated out. For those, call the template again."
        )
    absent = set(kept_variables(model)) - set(samples)
    if recipe and absent <= set(recipe.per_area_variables):
        is_mixed = isinstance(recipe, MixedRecipe)
        drawn = (
            missing_responses(model.recipe, samples, rng) if is_mixed else recipe.predictions(samples, rng, per_area)
        )
        predicted = _labelled(drawn, fit)
        posterior = fits.drop_variables(posterior, [*recipe.scratch_variables, *predicted.data_vars])
        posterior = posterior.assign(predicted.data_vars)
    if per_area and not absent and pointwise.noisy_fields(model):
        with text_coordinates(model):
            posterior = posterior.assign(
                in_order_of(fit, pointwise.field_draws(model, aligned, samples, rng)).data_vars
            )
    compat.set_group(fit, "posterior", posterior.assign_attrs(attrs_of(model)))
    if per_area and with_log_likelihood and absent:
        warn("var_names leaves out some of the model's variables, so the fit has no log_likelihood.")
    elif per_area and with_log_likelihood:
        add_log_likelihood(model, fit, aligned, log_densities, reading)


def add_log_likelihood(
    model: pm.Model,
    fit: Fit,
    aligned: xr.Dataset,
    from_nodes: Callable[[], Array] | None = None,
    reading: Reading | None = None,
) -> None:
    """A mixed model's densities can cost as much as its fit, so they wait until they are read."""
    check_whole(aligned)
    recipe, samples, own = recipe_of(model), fits.flattened(aligned), None
    if isinstance(recipe, MixedRecipe) and model.is_unchanged():
        layout = _labelled(held_out.labelled(recipe, np.arange(held_out.count(recipe))[None]), fit, ONE_DRAW)
        function = from_nodes or partial(held_out.log_densities, model, samples, reading)
        layout = as_held_out(layout, list(layout))
        compat.set_group(fit, "log_likelihood", deferred(layout, function, fits.posterior_of(fit)))
        return
    if isinstance(recipe, ProbitRecipe) and (recipe.user_priors.given or not model.is_unchanged()):
        warn("The fit has no log_likelihood, which the lag probit has only as its template builds it by default.")
        return
    if recipe and model.is_unchanged() and (densities := recipe.log_likelihood(samples)):
        own = {"y": densities}
    if doubt := doubt_of_independence(model):
        warn(f"The fit has no log_likelihood. {doubt}")
        return
    with text_coordinates(model):
        results = pointwise.log_densities(model, aligned, samples) if own is None else _labelled(own, fit)
    if results.data_vars:
        compat.set_group(fit, "log_likelihood", as_held_out(in_order_of(fit, results), held_out_names(model, results)))


def held_out_names(model: pm.Model, results: xr.Dataset) -> list[str]:
    """The responses whose densities do not go with PyMC's replicates, which are of the whole map, in its order."""
    labelled = {dim for dim, labels in model.coords.items() if labels is not None}
    ordinary = [rv.name for rv in model.observed_RVs if recipe_of(model) is None and not pointwise.is_field(rv)]
    return [name for name, values in results.items() if name not in ordinary or labelled & set(values.dims)]


def as_held_out(results: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Under a name, a shape and an order that ArviZ can pair only with other such results."""
    results = in_order_of_labels(results)
    results = results.assign({name: compat.unpaired(results[name]) for name in names})
    return results.rename({name: f"{name}{fits.HELD_OUT}" for name in names})


def in_order_of_labels(results: xr.Dataset) -> xr.Dataset:
    """One order, whatever the graph's or the table's."""
    dims = [dim for dim, labels in results.indexes.items() if dim not in ("chain", "draw") and labels.is_unique]
    orders = {dim: np.argsort(canonical_ranks(results.indexes[dim])) for dim in dims}
    return results.isel({dim: order for dim, order in orders.items() if (np.diff(order) < 0).any()})


def in_order_of(fit: Fit, results: xr.Dataset) -> xr.Dataset:
    """The results under the fit's own labels, wherever it has the same ones in another order or spelling."""
    groups = [compat.group(fit, name) for name in ("observed_data", "posterior")]
    indexes = {dim: labels for group in groups if group is not None for dim, labels in group.indexes.items()}
    for dim, labels in results.indexes.items():
        if dim in indexes and not labels.equals(indexes[dim]):
            with suppress(CarpmError):
                results = results.isel({dim: label_places(indexes[dim], labels, dim)})
                results = results.assign_coords({dim: indexes[dim].to_numpy()})
    return results


def _labelled(results: dict[str, LabelledDraws], fit: Fit, like: Any = None) -> xr.Dataset:
    variables = {name: (values, (dim,)) for name, (values, dim, _) in results.items()}
    coords = {dim: labels for _, dim, labels in results.values()}
    return in_order_of(fit, fits.dataset(variables, coords, like or fits.posterior_of(fit)))

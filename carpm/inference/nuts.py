"""Run PyMC's NUTS with the settings that suit a template."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from carpm import compat
from carpm.base import Array, CarpmError, total_memory, usable_cores
from carpm.compat import Fit
from carpm.inference import fits
from carpm.inference.records import text_coordinates
from carpm.models.recipe import Recipe

TARGET_ACCEPT = 0.9  # for templates, whose long tails toward a bound now and then diverge at PyMC's 0.8


def by_nuts(model: pm.Model, recipe: Recipe | None, per_area: bool, seed: int, options: dict[str, Any]) -> Fit:
    if options.get("return_inferencedata") is False:
        raise CarpmError("carpm.sample always returns ArviZ's form. For a MultiTrace use pm.sample.")
    if options.get("cores") is None:  # PyMC would take half of them
        options = options | {"cores": min(usable_cores(), options["chains"])}
    if recipe and recipe.per_area_variables and not per_area:
        dropped = set(recipe.per_area_variables)
        # The fields are wanted for their marginals, beside the sampler's own coordinates.
        if 8.0 * options["draws"] * options["chains"] * recipe.values_per_draw(True) < 0.8 * total_memory():
            dropped -= set(recipe.fields)
        names = [rv.name for rv in (*model.free_RVs, *model.deterministics)]
        options = {"var_names": [name for name in names if name not in dropped]} | options
    # A large latent field is nearly normal in the sampler's coordinates, and needs no such care.
    careful = recipe and not (recipe.fields and len(recipe.design.ids) > 1000 and not recipe.settings.terms)
    if careful and not {"step", "nuts", "nuts_sampler_kwargs"} & set(options):
        options = {"target_accept": TARGET_ACCEPT} | options
    start = recipe.starting_values() if recipe else {}
    with text_coordinates(model), _starting_at(model, start):
        fit = pm.sample(model=model, random_seed=seed, **compat.nuts_options(pm.sample, model, options, start))
    posterior = fits.posterior_of(fit)
    transformed = [value.name for value in model.value_vars if value.name not in model.named_vars]
    if not (options.get("idata_kwargs") or {}).get("include_transformed"):
        compat.set_group(fit, "posterior", fits.drop_variables(posterior, transformed))
    return fit


@contextmanager
def _starting_at(model: pm.Model, draws: Mapping[str, Array]) -> Iterator[None]:
    """Each chain picks one of the draws, since nutpie takes no `initvals` by chain.

    Only for a while, since PyMC cannot copy a model that has initial values.
    """
    unset = [model[name] for name in draws if model.rvs_to_initial_values.get(model[name], "") is None]
    try:
        for rv in unset:
            pick = pm.Uniform.dist(0, len(draws[rv.name]) - 1e-3).astype("int64")
            model.rvs_to_initial_values[rv] = pt.constant(draws[rv.name])[pick]
        yield
    finally:
        model.rvs_to_initial_values.update(dict.fromkeys(unset))

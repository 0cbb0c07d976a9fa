"""Run PyMC's NUTS, in coordinates and with settings that suit the model."""

from typing import Any

import pymc as pm
import pytensor

from carpm import compat
from carpm.base import CarpmError, total_memory, usable_cores
from carpm.compat import Fit
from carpm.graph.reading import Reading
from carpm.graph.rewrite import with_templates_transforms
from carpm.graph.steering import steered
from carpm.inference import fits
from carpm.inference.records import text_coordinates
from carpm.models.recipe import recipe_of

TARGET_ACCEPT = 0.9  # since long tails toward a bound now and then diverge at PyMC's 0.8
_OF_OWN_VARIABLES = {"step", "initvals", "start", "trace", "scaling", "potential"}


def by_nuts(model: pm.Model, reading: Reading | None, per_area: bool, seed: int, options: dict[str, Any]) -> Fit:
    if options.get("return_inferencedata") is False:
        raise CarpmError("carpm.sample always returns ArviZ's form. For a MultiTrace use pm.sample.")
    if options.get("cores") is None:  # PyMC would take half of them
        options = options | {"cores": min(usable_cores(), options["chains"])}
    recipe, names = recipe_of(model), [rv.name for rv in (*model.free_RVs, *model.deterministics)]
    if recipe and recipe.per_area_variables and not per_area:
        dropped = set(recipe.per_area_variables)
        # The fields are wanted for their marginals, beside the sampler's own coordinates.
        if 8.0 * options["draws"] * options["chains"] * recipe.values_per_draw(True) < 0.8 * total_memory():
            dropped -= set(recipe.fields)
        options = {"var_names": [name for name in names if name not in dropped]} | options
    keeps_transformed = (options.get("idata_kwargs") or {}).get("include_transformed")
    with text_coordinates(model):
        sampled = model if keeps_transformed or _OF_OWN_VARIABLES & set(options) else sampler_model(model, reading)
        # A large latent field is nearly normal in the sampler's coordinates, and needs no such care.
        is_normal = recipe and recipe.fields and len(recipe.design.ids) > 1000 and not recipe.settings.terms
        if (
            (recipe or sampled is not model)
            and not is_normal
            and not {"step", "nuts", "nuts_sampler_kwargs"} & set(options)
        ):
            options = {"target_accept": TARGET_ACCEPT} | options
        started = [rv.name for rv in (reading.theta.rvs if reading and sampled is not model else ())]
        fit = pm.sample(model=sampled, random_seed=seed, **compat.nuts_options(pm.sample, sampled, options, started))
    if not keeps_transformed:
        posterior = fits.posterior_of(fit)
        compat.set_group(
            fit, "posterior", fits.drop_variables(posterior, [name for name in posterior if name not in names])
        )
    return fit


def sampler_model(model: pm.Model, reading: Reading | None) -> pm.Model:
    """Return the model that NUTS runs. It has the same posterior, and variables of the same names."""
    with pytensor.config.change_flags(floatX="float64"):
        return (reading and steered(reading)) or with_templates_transforms(model)

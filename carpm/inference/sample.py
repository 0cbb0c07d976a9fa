"""Draw from a model's posterior, exactly or by NUTS."""

import inspect
import time
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.step_methods.hmc.base_hmc import BaseHMC

from carpm import compat
from carpm.base import CarpmError, Seed, check_choice, check_count, listing, require_memory, showing, suggestion, warn
from carpm.compat import Fit
from carpm.exact.posterior import ExactPosterior
from carpm.inference import fits
from carpm.inference.add_per_area import complete
from carpm.inference.convergence import warn_unless_converged
from carpm.inference.records import text_coordinates
from carpm.models.recipe import Recipe, recipe_of, unchanged_recipe
from carpm.neighbors import as_coordinate

PER_AREA_UP_TO = 50_000_000  # draws × areas, which is 400 MB for each result
TARGET_ACCEPT = 0.9  # for templates, whose long tails toward a bound now and then diverge at PyMC's 0.8
# Arguments of pm.sample that would change what is returned, and not only how it is found.
_NUTS_ONLY = ("var_names", "idata_kwargs", "trace", "callback", "return_inferencedata")


def sample(
    model: pm.Model,
    draws: int = 1000,
    chains: int = 4,
    method: str = "auto",
    per_area: bool | str = "auto",
    random_seed: Seed = None,
    progressbar: bool = True,
    **nuts_kwargs: Any,
) -> Fit:
    """Draw from the posterior, and fill in `log_likelihood` so that leave-one-out is valid.

    Parameters
    ----------
    model : pm.Model
        A template's, or your own.
    draws, chains : int
    method : {"auto", "exact", "nuts"}
        "exact" gives independent draws from the closed form. "auto" takes it for a Gaussian template
        that has its default priors and has not been changed since it was built.
    per_area : bool or "auto"
        Whether to keep the draws × areas results, `log_likelihood` and `spatial`. "auto" leaves them
        out, with a warning, past 50 million values each.
    random_seed : int or Generator, optional
    progressbar : bool
    **nuts_kwargs
        For ``pm.sample``. Exact draws need none of them. For a template `target_accept` defaults to 0.9, except in
        a `glmm` of more than 1,000 areas.

    Returns
    -------
    What ``pm.sample`` returns: ``InferenceData`` under PyMC 5, a ``DataTree`` under PyMC 6. The
    posterior's `attrs` record the method and, for a template, its name, kind and prior.

    Warns
    -----
    CarpmWarning
        After NUTS, if there are divergences, an R-hat above 1.01 or an effective sample size below 400.
    """
    check_choice("method", method, ("auto", "exact", "nuts"))
    check_count("draws", draws)
    check_count("chains", chains)
    _check_keywords(nuts_kwargs)
    recipe, closed_form = recipe_of(model), None
    if method == "exact":
        closed_form = unchanged_recipe(model, "Exact sampling").exact()
    elif method == "auto":
        with suppress(CarpmError):
            closed_form = unchanged_recipe(model, "Exact sampling").exact()
    per_area = _keeps_areas(model, recipe, draws * chains, per_area)
    rng = np.random.default_rng(random_seed)
    with showing(bool(progressbar)):
        if closed_form is None:
            options = {"draws": draws, "chains": chains, "progressbar": progressbar} | nuts_kwargs
            fit = _by_nuts(model, recipe, per_area, int(rng.integers(2**30)), options)
        else:
            if unused := [name for name in _NUTS_ONLY if name in nuts_kwargs]:
                warn(f"Exact draws take no {listing(unused)}. Leave that out, or pass method='nuts'.")
            fit = _exactly(model, closed_form, draws, chains, rng)
        complete(model, fit, fits.posterior_of(fit), rng, per_area)
    fit.posterior.attrs["method"] = "nuts" if closed_form is None else "exact"
    if closed_form is None:
        warn_unless_converged(model, fit)
    return fit


def _keeps_areas(model: pm.Model, recipe: Recipe | None, count: int, per_area: bool | str) -> bool:
    if per_area not in (True, False, "auto"):
        raise CarpmError(f"per_area must be True, False or 'auto', not {per_area!r}.")
    sizes = [np.size(getattr(model.rvs_to_values[rv], "data", 0)) for rv in model.observed_RVs]
    areas = len(recipe.design.ids) if recipe else sum(sizes)
    if per_area == "auto" and count * areas > PER_AREA_UP_TO:
        warn(
            f"log_likelihood and spatial are left out, since {count:,} draws of {areas:,} areas take "
            f"{count * areas * 8 / 2**30:.1f} GiB for each. Pass per_area=True to keep them."
        )
        per_area = False
    if per_area:
        arrays = 2 + len(recipe.per_area_variables if recipe else ())
        what = f"Keeping {count:,} draws of {areas:,} areas"
        require_memory(8.0 * arrays * count * areas, what, "Use per_area=False.")
    missing = areas - recipe.design.has_response.sum() if recipe else 0
    require_memory(24.0 * count * max(missing + 20, 20), f"Making {count:,} draws", "Ask for fewer.")
    return bool(per_area)


def _check_keywords(options: dict[str, Any]) -> None:
    """PyMC 5 hands on what it does not know, and nutpie never sees it."""
    known = {"start", *(step.name for step in pm.STEP_METHODS)}
    known.update(*(inspect.signature(taker).parameters for taker in (pm.sample, pm.NUTS.__init__, BaseHMC.__init__)))
    unknown = [name for name in options if name not in known]
    if unknown:
        raise TypeError(f"sample() got unexpected arguments: {listing(unknown)}.{suggestion(unknown[0], known)}")


def _exactly(model: pm.Model, posterior: ExactPosterior, draws: int, chains: int, rng: np.random.Generator) -> Fit:
    start, regression = time.perf_counter(), posterior.regression
    u, sigma, beta = posterior.draw(draws * chains, rng)
    variables: dict[str, Any] = {"beta": (beta, ("coef",)), "sigma": (sigma, ())}
    link = regression.structure.link
    if link.name:
        variables[link.name] = link.backward(u), ()
    found = fits.dataset(variables, model.coords, {"chain": np.arange(chains), "draw": np.arange(draws)})
    found.attrs.update(inference_library="carpm", sampling_time=time.perf_counter() - start)
    (dim,), y = model.named_vars_to_dims["y"], regression.y[regression.structure.observed]
    data = xr.Dataset({"y": (dim, y)}, {dim: as_coordinate(model.coords[dim])})
    return compat.new_fit({"posterior": found, "observed_data": data})


def _by_nuts(model: pm.Model, recipe: Recipe | None, per_area: bool, seed: int, options: dict[str, Any]) -> Fit:
    if options.get("return_inferencedata") is False:
        raise CarpmError("carpm.sample always returns ArviZ's form. For a MultiTrace use pm.sample.")
    if recipe and recipe.per_area_variables and not per_area:
        names = [rv.name for rv in (*model.free_RVs, *model.deterministics)]
        options = {"var_names": [name for name in names if name not in recipe.per_area_variables]} | options
    # A large latent field is nearly normal in the sampler's coordinates, and needs no such care.
    careful = recipe and not (recipe.per_area_variables and len(recipe.design.ids) > 1000)
    if careful and not {"step", "nuts", "nuts_sampler_kwargs"} & set(options):
        options = {"target_accept": TARGET_ACCEPT} | options
    with text_coordinates(model):
        fit = pm.sample(model=model, random_seed=seed, **compat.nuts_options(pm.sample, model, options))
    posterior = fits.posterior_of(fit)
    transformed = [value.name for value in model.value_vars if value.name not in model.named_vars]
    if not (options.get("idata_kwargs") or {}).get("include_transformed"):
        compat.set_group(fit, "posterior", fits.drop_variables(posterior, transformed))
    return fit

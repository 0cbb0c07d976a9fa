"""Draw from a model's posterior, exactly, by NUTS or by expectation propagation."""

import inspect
import secrets
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.hmc.base_hmc import BaseHMC

from carpm import compat
from carpm.base import (
    Array,
    CarpmError,
    Executor,
    Seed,
    check_choice,
    check_count,
    listing,
    recorded_warnings,
    require_memory,
    showing,
    suggestion,
    total_memory,
    warn,
)
from carpm.compat import Fit
from carpm.distributions.labels import pass_on_labels
from carpm.inference import extras, fits, stored_marginals
from carpm.inference.add_per_area import complete
from carpm.inference.approximate import approximated, mixed_recipe, warn_of
from carpm.inference.convergence import warn_unless_converged
from carpm.inference.fits import PER_AREA_UP_TO
from carpm.inference.nuts import by_nuts
from carpm.inference.own_models import own_fit
from carpm.inference.pointwise import noisy_fields
from carpm.inference.records import run_record
from carpm.models.recipe import LabelledDraws, Recipe, recipe_of, unchanged_recipe
from carpm.neighbors import as_coordinate

# Arguments of pm.sample that would change what is returned, and not only how it is found.
_NUTS_ONLY = ("idata_kwargs", "trace", "callback", "return_inferencedata")


def sample(
    model: pm.Model | None = None,
    draws: int = 1000,
    chains: int = 4,
    method: str = "auto",
    per_area: bool | str = "auto",
    random_seed: Seed = None,
    progressbar: bool = True,
    *,
    executor: Executor | None = None,
    var_names: Sequence[str] | None = None,
    log_prior: bool | Sequence[str] = False,
    **nuts_kwargs: Any,
) -> Fit:
    """Draw from the posterior, and fill in `log_likelihood` so that leave-one-out is valid.

    Parameters
    ----------
    model : pm.Model, optional
        A template's, or your own. By default, that of the enclosing ``with`` block.
    draws, chains : int
    method : {"auto", "exact", "nuts", "ep"}
        "exact" gives independent draws from the closed form. "auto" takes it for a Gaussian template
        that has its default priors and has gained nothing but deterministic variables, and otherwise NUTS.
        "ep" gives independent draws from an approximation of a `glmm`'s posterior, by expectation propagation. It also
        takes a latent Gaussian model of your own: see `explain`.
    per_area : bool or "auto"
        Whether to keep the draws × areas results, `log_likelihood` and `spatial`. "auto" leaves them
        out, with a warning, past 50 million values each. Without them the fit has each area's `marginals`,
        from which `area_summary` and `relative_risk` work.
    random_seed : int or Generator, optional
        By default a fresh one is chosen, and recorded in the fit.
    progressbar : bool
    executor : concurrent.futures.Executor or Dask client, optional
        Where "ep" works out its points over the parameters. By default it uses threads, up to `cores`. The
        result does not depend on either.
    var_names : list of str, optional
        The variables that the posterior keeps.
    log_prior : bool or list of str
        Add the group `log_prior`, as ``idata_kwargs={"log_prior": True}`` does too. True leaves out the fields and
        random effects, which ``az.psense`` must not scale.
    **nuts_kwargs
        For ``pm.sample``. `cores` defaults to all that the process may use.
        For a template `target_accept` defaults to 0.9, except in
        a `glmm` of more than 1,000 areas.

    Returns
    -------
    What ``pm.sample`` returns: ``InferenceData`` under PyMC 5, a ``DataTree`` under PyMC 6. The
    posterior's `attrs` record the method, the seed, the versions, the warnings and, for a template, its name, kind
    and prior.

    Warns
    -----
    CarpmWarning
        After NUTS, if there are divergences, an R-hat above 1.01 or an effective sample size below 400.
        After expectation propagation, if its own checks fail.
    """
    check_choice("method", method, ("auto", "exact", "nuts", "ep"))
    check_count("draws", draws)
    check_count("chains", chains)
    _check_keywords(nuts_kwargs)
    model = model_or_context(model)
    if recipe_of(model) is None:
        pass_on_labels(model)
    method, random_seed = method_for(model, method), secrets.randbits(32) if random_seed is None else random_seed
    asked = {"draws": draws, "chains": chains, "method": method, "random_seed": random_seed} | nuts_kwargs
    asked |= {} if per_area == "auto" else {"per_area": per_area}
    with recorded_warnings() as messages:
        wanted = extras.requested(model, recipe_of(model), var_names, log_prior, nuts_kwargs)
        if executor is not None and (method != "ep" or recipe_of(model) is None):
            warn("executor= has no effect: only a glmm under method='ep' uses it. Leave it out.")
        rng = np.random.default_rng(random_seed)
        fit = _fitted(model, method, (chains, draws), per_area, wanted, rng, progressbar, executor, nuts_kwargs)
    fit.posterior.attrs.update(run_record(asked, messages))
    return fit


def _fitted(
    model: pm.Model,
    method: str,
    shape: tuple[int, int],
    per_area: bool | str,
    wanted: extras.Extras,
    rng: np.random.Generator,
    progressbar: bool,
    executor: Executor | None,
    nuts_kwargs: dict[str, Any],
) -> Fit:
    recipe, (chains, draws) = recipe_of(model), shape
    per_area = _keeps_areas(model, recipe, draws * chains, per_area)
    with_log_likelihood = per_area and wanted.log_likelihood
    if recipe and {"spatial", *recipe.per_area_variables}.intersection(wanted.var_names or ()):
        per_area = True
    with showing(bool(progressbar)):
        from_cavities = None
        if method == "ep" and recipe is None:
            fit = own_fit(model, shape, rng, nuts_kwargs)
        elif method == "ep":
            fit, from_cavities = _by_ep(model, shape, per_area, rng, executor, nuts_kwargs)
        elif method == "exact":
            if unused := [name for name in _NUTS_ONLY if name in nuts_kwargs]:
                warn(f"Exact draws take no {listing(unused)}. Leave that out, or pass method='nuts'.")
            fit = _exactly(model, shape, rng)
        else:
            options = {"draws": draws, "chains": chains, "progressbar": progressbar} | nuts_kwargs
            if recipe is None and wanted.var_names and not (wanted.log_prior or noisy_fields(model)):  # saves memory
                options["var_names"] = wanted.var_names
            fit = by_nuts(model, recipe, per_area, int(rng.integers(2**30)), options)
        complete(model, fit, fits.posterior_of(fit), rng, per_area, from_cavities, with_log_likelihood)
        if method != "nuts" and recipe:
            extras.add_deterministics(model, recipe, fit, rng)
        extras.add_log_prior(model, fit, wanted.log_prior)
        if method != "ep" and recipe and not per_area and wanted.var_names is None:
            _reduce_to_marginals(model, recipe, fit)
    fit.posterior.attrs["method"] = method
    if method == "nuts":
        warn_unless_converged(model, fit)
    if wanted.var_names is not None:
        extras.keep_only(fit, wanted.var_names)
    return fit


def model_or_context(model: pm.Model | None) -> pm.Model:
    if isinstance(model, int):
        raise CarpmError(f"The first argument is the model. Write carpm.sample(draws={model}).")
    if model is None and (model := pm.Model.get_context(error_if_none=False)) is None:
        raise CarpmError("There is no model. Pass one, or call carpm.sample inside 'with model:'.")
    return model


def method_for(model: pm.Model, method: str) -> str:
    if method == "ep" and recipe_of(model) is not None:
        mixed_recipe(model)
    elif method not in ("ep", "nuts"):
        try:
            unchanged_recipe(model, "Exact sampling").exact()
        except CarpmError:
            if method == "exact":
                raise
            return "nuts"
        return "exact"
    return method


def _keeps_areas(model: pm.Model, recipe: Recipe | None, count: int, per_area: bool | str) -> bool:
    if per_area not in (True, False, "auto"):
        raise CarpmError(f"per_area must be True, False or 'auto', not {per_area!r}.")
    sizes = [np.size(getattr(model.rvs_to_values[rv], "data", 0)) for rv in model.observed_RVs]
    areas = len(recipe.design.ids) if recipe else sum(sizes)
    size = 8.0 * count * (recipe.values_per_draw(True) if recipe else 2 * areas)
    if per_area == "auto" and (count * areas > PER_AREA_UP_TO or size > 0.4 * total_memory()):
        warn(
            f"log_likelihood and the draws of spatial are left out, since {count:,} draws of {areas:,} areas take "
            f"{size / 2**30:.1f} GiB. area_summary and relative_risk still work. Pass per_area=True to keep them."
        )
        per_area = False
    if per_area:
        require_memory(size, f"Keeping {count:,} draws of {areas:,} areas", "Use per_area=False.")
    elif recipe:
        require_memory(8.0 * count * recipe.values_per_draw(False), f"Keeping {count:,} draws", "Ask for fewer.")
    missing = areas - recipe.design.has_response.sum() if recipe else 0
    require_memory(24.0 * count * max(missing + 20, 20), f"Making {count:,} draws", "Ask for fewer.")
    return bool(per_area)


def _check_keywords(options: dict[str, Any]) -> None:
    """PyMC 5 hands on what it does not know, and nutpie never sees it."""
    known = {"start", *(step.name for step in STEP_METHODS)}
    known.update(*(inspect.signature(taker).parameters for taker in (pm.sample, pm.NUTS.__init__, BaseHMC.__init__)))
    unknown = [name for name in options if name not in known]
    if unknown:
        raise TypeError(f"sample() got unexpected arguments: {listing(unknown)}.{suggestion(unknown[0], known)}")


def _exactly(model: pm.Model, shape: tuple[int, int], rng: np.random.Generator) -> Fit:
    start, posterior = time.perf_counter(), unchanged_recipe(model, "Exact sampling").exact()
    u, sigma, beta = posterior.draw(shape[0] * shape[1], rng)
    samples, link = {"beta": beta, "sigma": sigma}, posterior.regression.structure.link
    if link.name:
        samples[link.name] = link.backward(u)
    return _new_fit(model, samples, shape, start)


def _by_ep(
    model: pm.Model,
    shape: tuple[int, int],
    per_area: bool,
    rng: np.random.Generator,
    executor: Executor | None,
    options: dict[str, Any],
) -> tuple[Fit, LabelledDraws | None]:
    """With the `log_likelihood`, if the cavities give it."""
    if unused := [name for name in options if name != "cores"]:
        warn(f"Expectation propagation takes no {listing(unused)}. Leave that out, or pass method='nuts'.")
    if options.get("cores") is not None:
        check_count("cores", options["cores"])
    start, recipe = time.perf_counter(), mixed_recipe(model)
    found = approximated(recipe, shape[0] * shape[1], per_area, rng, options.get("cores"), executor)
    fit = _new_fit(model, found.samples, shape, start)
    stored_marginals.store(fit, found.marginals, model)
    fit.posterior.attrs.update(approximation="expectation propagation", doubts="; ".join(found.doubts))
    warn_of(found.doubts)
    return fit, found.log_likelihood


def _new_fit(model: pm.Model, samples: dict[str, Array], shape: tuple[int, int], start: float) -> Fit:
    variables = {name: (values, tuple(model.named_vars_to_dims.get(name, ()))) for name, values in samples.items()}
    posterior = fits.dataset(variables, model.coords, {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])})
    groups = {"posterior": posterior.assign_attrs(inference_library="carpm", sampling_time=time.perf_counter() - start)}
    if "y" in model.named_vars:
        (dim,), y = model.named_vars_to_dims["y"], fits.observed_values(model, model["y"])
        groups["observed_data"] = xr.Dataset({"y": (dim, np.array(y))}, {dim: as_coordinate(model.coords[dim])})
    return compat.new_fit(groups)


def _reduce_to_marginals(model: pm.Model, recipe: Recipe, fit: Fit) -> None:
    posterior = fits.posterior_of(fit)
    if recipe.has_field and posterior.sizes["draw"]:
        stored_marginals.store(fit, recipe.marginals(fits.flattened(posterior)), model)
        compat.set_group(fit, "posterior", fits.drop_variables(posterior, recipe.per_area_variables))

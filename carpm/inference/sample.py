"""Draw from a model's posterior, exactly, by NUTS or by expectation propagation."""

import inspect
import secrets
import time
from collections.abc import Callable, Sequence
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
from carpm.graph.evaluation import Declined
from carpm.inference import extras, fits, stored_marginals
from carpm.inference.add_per_area import complete
from carpm.inference.approximate import NO_POSTERIOR, Approximated, approximated, refusing_failure, warn_of, workers_for
from carpm.inference.convergence import warn_unless_converged
from carpm.inference.explain import Choice, choose, model_or_context
from carpm.inference.fits import PER_AREA_UP_TO
from carpm.inference.nuts import by_nuts
from carpm.inference.pointwise import dims_of, noisy_fields
from carpm.inference.records import run_record
from carpm.latent.approximation import NoPosterior
from carpm.latent.lag_probit import LagProbit
from carpm.models.glmm_recipe import MixedRecipe
from carpm.models.recipe import Recipe, recipe_of, unchanged_recipe
from carpm.rates.map_rates import marginals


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
        "exact" gives independent draws from the closed form, which a Gaussian template has under its default priors.
        "ep" gives independent draws from an approximation, by expectation propagation, of any latent Gaussian model,
        such as a `glmm`. "auto" takes the first of those that applies, and otherwise NUTS. It takes NUTS too if
        expectation propagation fails its own checks, or if you pass an argument that only NUTS has. See `explain`.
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
        For a template or a latent Gaussian model, `target_accept` defaults to 0.9, except in a `glmm` of more than
        1,000 areas.

    Returns
    -------
    What ``pm.sample`` returns: ``InferenceData`` under PyMC 5, a ``DataTree`` under PyMC 6. The
    posterior's `attrs` record the method, the seed, the versions, the warnings and, for a template, its name, kind
    and prior.

    Warns
    -----
    CarpmWarning
        After NUTS, if there are divergences, an R-hat above 1.01 or an effective sample size below 400.
        If expectation propagation fails its own checks.
    """
    check_choice("method", method, ("auto", "exact", "nuts", "ep"))
    check_count("draws", draws)
    check_count("chains", chains)
    _check_keywords(nuts_kwargs)
    model = model_or_context(model)
    if recipe_of(model) is None:
        pass_on_labels(model)
    random_seed = secrets.randbits(32) if random_seed is None else random_seed
    asked = {"draws": draws, "chains": chains, "method": method, "random_seed": random_seed} | nuts_kwargs
    asked |= {} if per_area == "auto" else {"per_area": per_area}
    with recorded_warnings() as messages:
        wanted = extras.requested(model, recipe_of(model), var_names, log_prior, nuts_kwargs)
        choice = choose(model, method, [name for name in nuts_kwargs if name != "cores"])
        if executor is not None and (choice.method != "ep" or choice.reading is None):
            warn("executor= has no effect: only expectation propagation uses it. Leave it out.")
        rng = np.random.default_rng(random_seed)
        with showing(bool(progressbar)):
            options = {"draws": draws, "chains": chains, "progressbar": progressbar} | nuts_kwargs
            fit = _fitted(model, choice, per_area, wanted, rng, executor, options)
    fit.posterior.attrs.update(run_record(asked | {"method": fit.posterior.attrs["method"]}, messages))
    return fit


def _fitted(
    model: pm.Model,
    choice: Choice,
    per_area: bool | str,
    wanted: extras.Extras,
    rng: np.random.Generator,
    executor: Executor | None,
    options: dict[str, Any],
) -> Fit:
    recipe, method, shape = recipe_of(model), choice.method, (options["chains"], options["draws"])
    per_area = _keeps_areas(model, recipe, shape[0] * shape[1], per_area)
    with_log_likelihood, from_cavities = per_area and wanted.log_likelihood, None
    if recipe and {"spatial", *recipe.per_area_variables}.intersection(wanted.var_names or ()):
        per_area = True
    if method == "exact":
        fit = _exactly(model, shape, rng)
    elif method == "ep" and (
        result := _by_ep(model, choice, shape, per_area, rng.spawn(1)[0], options.get("cores"), executor)
    ):
        fit, from_cavities = result
    else:
        if recipe is None and wanted.var_names and not (wanted.log_prior or noisy_fields(model)):  # saves memory
            options["var_names"] = wanted.var_names
        method, fit = "nuts", by_nuts(model, choice.reading, per_area, int(rng.integers(2**30)), options)
    complete(model, fit, fits.posterior_of(fit), rng, per_area, from_cavities, with_log_likelihood, choice.reading)
    if method != "nuts" and recipe and choice.reading is None:
        extras.add_deterministics(model, recipe, fit, rng)
    extras.add_log_prior(model, fit, wanted.log_prior)
    if method != "ep" and recipe and not per_area and wanted.var_names is None:
        _reduce_to_marginals(model, recipe, fit)
    fit.posterior.attrs["method"] = method
    if method == "nuts":
        warn_unless_converged(model, fit)
    if wanted.var_names is not None:
        extras.keep_only(fit, wanted.var_names)
    if recipe and any(rv.name in recipe.per_area_variables for rv in model.free_RVs) and not per_area:
        _mark_without_effects(fit)
    return fit


def _keeps_areas(model: pm.Model, recipe: Recipe | None, count: int, per_area: bool | str) -> bool:
    if per_area not in (True, False, "auto"):
        raise CarpmError(f"per_area must be True, False or 'auto', not {per_area!r}.")
    sizes = [np.size(getattr(model.rvs_to_values[rv], "data", 0)) for rv in model.observed_RVs]
    areas = len(recipe.design.ids) * len(recipe.design.layout.periods) if recipe else sum(sizes)
    size = 8.0 * count * (recipe.values_per_draw(True) if recipe else 2 * areas)
    if per_area == "auto" and (count * areas > PER_AREA_UP_TO or size > 0.4 * total_memory()):
        warn(
            f"log_likelihood and the draws of spatial are left out, since {count:,} draws of {areas:,} areas take "
            f"{size / 2**30:.1f} GiB. area_summary and relative_risk still work. To keep them, as a glmm's "
            "pm.sample_posterior_predictive needs, pass per_area=True."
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
    start = time.perf_counter()
    samples = unchanged_recipe(model, "Exact sampling").exact_draws(shape[0] * shape[1], rng)
    return _new_fit(model, samples, shape, start)


def _by_ep(
    model: pm.Model,
    choice: Choice,
    shape: tuple[int, int],
    per_area: bool,
    rng: np.random.Generator,
    cores: int | None,
    executor: Executor | None,
) -> tuple[Fit, Callable[[], Array] | None] | None:
    """Return the fit, with its `log_likelihood` if the cavities give it; or None if NUTS must take over."""
    if cores is not None:
        check_count("cores", cores)
    start, count = time.perf_counter(), shape[0] * shape[1]
    with refusing_failure():
        try:
            if choice.reading is None:
                result = _of_probit(model.recipe.approximation, count, rng)
            else:
                with workers_for(choice.reading, cores, executor) as workers:
                    result = approximated(choice.reading, count, per_area, rng, workers, choice.may_fall_back)
        except (NoPosterior, Declined) as cause:
            if not choice.may_fall_back:
                raise
            result = Approximated({}, None, {}, [str(cause) or NO_POSTERIOR])
    if result.doubts and choice.may_fall_back:
        warn(f"NUTS was run, since expectation propagation failed its own checks: {'; '.join(result.doubts)}.")
        return None
    fit = _new_fit(model, result.samples, shape, start)
    stored_marginals.store(fit, result.marginals, model)
    fit.posterior.attrs.update(approximation="expectation propagation", doubts="; ".join(result.doubts))
    warn_of(result.doubts)
    return fit, result.log_densities


def _of_probit(approximation: LagProbit, count: int, rng: np.random.Generator) -> Approximated:
    return Approximated(dict(zip(("beta", "rho"), approximation.draw(count, rng))), None, {}, approximation.doubts())


def _new_fit(model: pm.Model, samples: dict[str, Array], shape: tuple[int, int], start: float) -> Fit:
    """It has the groups that PyMC's would, but for `sample_stats`."""

    def dataset(arrays: dict[str, Array], chains: int = 1, draws: int = 1) -> xr.Dataset:
        variables = {name: (values, dims_of(model, name, values.ndim - 1)) for name, values in arrays.items()}
        labelled = fits.dataset(variables, model.coords, {"chain": np.arange(chains), "draw": np.arange(draws)})
        return labelled.assign_coords(
            {dim: np.arange(n) for dim, n in labelled.sizes.items() if dim not in labelled.coords}
        )

    attrs = {"inference_library": "carpm", "sampling_time": time.perf_counter() - start}
    observed = {rv.name: fits.observed_values(model, rv) for rv in model.observed_RVs}
    constants = {v.name: v.get_value() for v in model.data_vars if v.name not in observed}
    groups = {"posterior": dataset(samples, *shape).assign_attrs(attrs)}
    for group, arrays in (("observed_data", observed), ("constant_data", constants)):
        if arrays:
            groups[group] = dataset({name: np.array(v)[None] for name, v in arrays.items()}).isel(
                chain=0, draw=0, drop=True
            )
    return compat.new_fit(groups)


def _reduce_to_marginals(model: pm.Model, recipe: Recipe, fit: Fit) -> None:
    posterior = fits.posterior_of(fit)
    if recipe.has_field and posterior.sizes["draw"]:
        samples = fits.flattened(posterior)
        summaries = marginals(recipe, samples) if isinstance(recipe, MixedRecipe) else recipe.marginals(samples)
        stored_marginals.store(fit, summaries, model)
        compat.set_group(fit, "posterior", fits.drop_variables(posterior, recipe.per_area_variables))


def _mark_without_effects(fit: Fit) -> None:
    """PyMC would draw the absent effects from their prior. It raises an error at a coordinate that has no length."""
    posterior = fits.posterior_of(fit)
    if "area" not in posterior.dims:
        compat.set_group(fit, "posterior", posterior.assign_coords(area="not kept: fit with per_area=True"))

"""Add to a fit what the sampler does not give: predictions, fields, and leave-one-out densities."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph.traversal import ancestors

from carpm import compat
from carpm.base import Array, CarpmError, Seed, showing, track, warn
from carpm.compat import Fit, Tensor
from carpm.distributions.base import Law, broadcast_parameters, law_of
from carpm.distributions.response import GaussianResponse
from carpm.exact.per_area import log_likelihood
from carpm.inference import fits
from carpm.inference.alignment import label_places, posterior_for
from carpm.inference.records import attrs_of, text_coordinates
from carpm.models.gaussian_recipe import parameters_of
from carpm.models.recipe import LabelledDraws, Samples, lost_template, recipe_of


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
    if recipe_of(model) is not None:
        fits.flattened(posterior, [rv.name for rv in model.free_RVs])
    with showing(progressbar):
        complete(model, fit, posterior, np.random.default_rng(random_seed), per_area=True)
    return fit


def complete(
    model: pm.Model,
    fit: Fit,
    aligned: xr.Dataset,
    rng: np.random.Generator,
    per_area: bool,
    leave_one_out: LabelledDraws | None = None,
) -> None:
    """`aligned` is the fit's posterior in the model's order. What is added to the fit takes the fit's order."""
    recipe, samples, posterior = recipe_of(model), fits.flattened(aligned), fits.posterior_of(fit)
    if recipe is None and (template := lost_template(model)):
        warn(
            f"This model was derived from the {template} template, as by pm.do or pm.observe, and has lost the "
            "template's results by area: icar's spatial, y_missing, and glmm's log_likelihood with each area's "
            "effect integrated out. For those, call the template again."
        )
    absent = {rv.name for rv in model.free_RVs} - set(samples)
    if recipe and absent <= set(recipe.per_area_variables):
        predicted = _labelled(recipe.predictions(samples, rng, per_area), fit)
        posterior = fits.drop_variables(posterior, [*recipe.scratch_variables, *predicted.data_vars])
        posterior = posterior.assign(predicted.data_vars)
    compat.set_group(fit, "posterior", posterior.assign_attrs(attrs_of(model)))
    if per_area and absent:
        warn("var_names leaves out some of the model's variables, so the fit has no log_likelihood.")
    elif per_area:
        own = leave_one_out or (recipe.log_likelihood(samples) if recipe and model.is_unchanged() else None)
        with text_coordinates(model):
            densities = _of_observed(model, aligned, samples) if own is None else _labelled({"y": own}, fit)
        if densities.data_vars:
            compat.set_group(fit, "log_likelihood", _in_order_of(fit, densities))


def _in_order_of(fit: Fit, results: xr.Dataset) -> xr.Dataset:
    """The results under the fit's own labels, wherever it has the same ones in another order or spelling."""
    groups = [compat.group(fit, name) for name in ("log_likelihood", "observed_data", "posterior")]
    indexes = {dim: labels for group in groups if group is not None for dim, labels in group.indexes.items()}
    for dim, labels in results.indexes.items():
        if dim in indexes and not labels.equals(indexes[dim]):
            with suppress(CarpmError):
                results = results.isel({dim: label_places(indexes[dim], labels, dim)})
                results = results.assign_coords({dim: indexes[dim].to_numpy()})
    return results


def _labelled(results: dict[str, LabelledDraws], fit: Fit) -> xr.Dataset:
    variables = {name: (values, (dim,)) for name, (values, dim, _) in results.items()}
    coords = {dim: labels for _, dim, labels in results.values()}
    return _in_order_of(fit, fits.dataset(variables, coords, fits.posterior_of(fit)))


def _of_observed(model: pm.Model, posterior: xr.Dataset, samples: Samples) -> xr.Dataset:
    variables, ordinary = {}, []
    for rv in model.observed_RVs:
        law = law_of(rv)
        if law is None or not law.shape:
            ordinary.append(rv.name)
            continue
        values = _conditional(model, rv, law, samples)
        if values is None:
            warn(f"{rv.name} is constrained, so no area can be left out of it. It has no log_likelihood.")
            continue
        named = model.named_vars_to_dims.get(rv.name) or [None] * rv.ndim
        dims = tuple(dim or f"{rv.name}_dim_{i}" for i, dim in enumerate(named))
        variables[rv.name] = values, dims[: values.ndim - 1]
    densities = fits.dataset(variables, model.coords, posterior)
    if not ordinary:
        return densities
    fit = compat.new_fit({"posterior": posterior})
    others = pm.compute_log_likelihood(
        fit, var_names=ordinary, model=model, extend_inferencedata=False, progressbar=False
    )
    return densities.assign(others.data_vars)


def _conditional(model: pm.Model, rv: Tensor, law: Law, samples: Samples) -> Array | None:
    """log p(y_i | y_−i, θ) for each draw, or None if the law has no such densities."""
    value, inputs = fits.observed_values(model, rv), list(rv.owner.op.dist_params(rv.owner))
    if isinstance(law, GaussianResponse):
        regression = law.given(value).regression
        dependence = regression.structure.link.name
        names = ["beta", "sigma", dependence] if dependence else ["beta", "sigma"]
        if not all(given.name == name and name in samples for given, name in zip(inputs, names)):
            samples = dict(zip(names, map(np.array, zip(*_evaluated(model, inputs, samples)))))
        return log_likelihood(regression, parameters_of(regression, samples))
    batch = value.shape[: value.ndim - len(law.shape)]
    count = len(samples[model.free_RVs[0].name])
    result = np.empty((count, *batch, law.shape[0]))
    for draw, parameters in enumerate(track(_evaluated(model, inputs, samples), "Leave-one-out", count)):
        broadcast = broadcast_parameters(law, parameters, batch)
        for index in np.ndindex(*batch):
            densities = law.conditional_logp(value[index], *(p[index] for p in broadcast))
            if densities is None:
                return None
            result[(draw, *index)] = densities
    return result


def _evaluated(model: pm.Model, expressions: list[Tensor], samples: Samples) -> Iterator[list[Array]]:
    """The expressions at each draw."""
    reached = set(ancestors(expressions, blockers=model.basic_RVs))
    free, observed = ([rv for rv in group if rv in reached] for group in (model.free_RVs, model.observed_RVs))
    function = pytensor.function(free + observed, expressions, on_unused_input="ignore", allow_input_downcast=True)
    data = [fits.observed_values(model, rv) for rv in observed]
    for draw in range(len(samples[model.free_RVs[0].name])):
        yield [np.array(result) for result in function(*(samples[rv.name][draw] for rv in free), *data)]

"""Add to a fit what the sampler does not give: predictions, fields, and leave-one-out densities."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from numpy.random import Generator
from pytensor.graph.traversal import ancestors

from carpm import compat
from carpm.base.errors import warn
from carpm.base.progress import showing, track
from carpm.base.types import Array, Fit, Seed, Tensor
from carpm.distributions.base import law_of
from carpm.distributions.regression import Response
from carpm.inference import fits
from carpm.models.linear import parameters_of
from carpm.models.recipe import Labelled, Samples, recipe_of
from carpm.posterior.per_area import log_likelihood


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
    recipe = recipe_of(model)
    if recipe is not None:
        fits.samples_for(model, recipe, fit)
    with showing(progressbar):
        complete(model, fit, np.random.default_rng(random_seed), per_area=True)
    return fit


def complete(model: pm.Model, fit: Fit, rng: Generator, per_area: bool) -> None:
    recipe, samples, posterior = recipe_of(model), fits.samples_of(fit), fits.posterior_of(fit)
    if any(rv.name not in samples for rv in model.free_RVs):
        if per_area:
            warn("var_names leaves out some of the model's variables, so the fit has no log_likelihood.")
        return
    predicted = recipe.predictions(samples, rng, per_area) if recipe else {}
    if predicted:
        compat.set_group(fit, "posterior", posterior.assign(_labelled(predicted, posterior)))
    if not per_area:
        return
    own = recipe.log_likelihood(samples) if recipe and recipe.describes(model) else None
    densities = _of_observed(model, fit, samples) if own is None else _labelled({"y": own}, posterior)
    if densities.data_vars:
        compat.set_group(fit, "log_likelihood", densities)


def _labelled(results: dict[str, Labelled], like: Any) -> Any:
    variables = {name: (values, (dim,)) for name, (values, dim, _) in results.items()}
    return fits.dataset(variables, {dim: labels for _, dim, labels in results.values()}, like)


def _of_observed(model: pm.Model, fit: Fit, samples: Samples) -> Any:
    variables, ordinary = {}, []
    for rv in model.observed_RVs:
        law = law_of(rv)
        if law is None or not law.shape:
            ordinary.append(rv.name)
            continue
        values = _conditional(model, rv, samples)
        if values is None:
            warn(f"{rv.name} is constrained, so no area can be left out of it. It has no log_likelihood.")
            continue
        named = model.named_vars_to_dims.get(rv.name) or [None] * rv.ndim
        dims = tuple(dim or f"{rv.name}_dim_{i}" for i, dim in enumerate(named))
        variables[rv.name] = values, dims[: values.ndim - 1]
    densities = fits.dataset(variables, model.coords, fits.posterior_of(fit))
    if not ordinary:
        return densities
    others = pm.compute_log_likelihood(
        fit, var_names=ordinary, model=model, extend_inferencedata=False, progressbar=False
    )
    return densities.assign(others.data_vars)


def _conditional(model: pm.Model, rv: Tensor, samples: Samples) -> Array | None:
    law = law_of(rv)
    assert law is not None
    value, inputs = _data(model, rv), rv.owner.inputs[2:]
    if isinstance(law, Response):
        regression = law.given(value).regression
        names = ["beta", "sigma", regression.structure.link.name]
        if all(given.name == name and name in samples for given, name in zip(inputs, filter(None, names))):
            return log_likelihood(regression, parameters_of(regression, samples))
        evaluated = dict(zip(names, map(np.array, zip(*_evaluated(model, inputs, samples)))))
        return log_likelihood(regression, parameters_of(regression, evaluated))  # type: ignore[arg-type]
    batch = value.shape[: value.ndim - len(law.shape)]
    count = len(samples[model.free_RVs[0].name])
    result = np.empty((count, *batch, law.shape[0]))
    for draw, parameters in enumerate(track(_evaluated(model, inputs, samples), "Leave-one-out", count)):
        spread = [np.broadcast_to(p, batch + p.shape[p.ndim - ndim :]) for p, ndim in zip(parameters, law.ndims)]
        for index in np.ndindex(*batch):
            densities = law.pointwise(value[index], *(p[index] for p in spread))
            if densities is None:
                return None
            result[(draw, *index)] = densities
    return result


def _evaluated(model: pm.Model, expressions: list[Tensor], samples: Samples) -> Iterator[list[Array]]:
    """The expressions at each draw."""
    reached = set(ancestors(expressions, blockers=model.basic_RVs))
    free, observed = ([rv for rv in group if rv in reached] for group in (model.free_RVs, model.observed_RVs))
    function = pytensor.function(free + observed, expressions, on_unused_input="ignore", allow_input_downcast=True)
    data = [_data(model, rv) for rv in observed]
    for draw in range(len(samples[model.free_RVs[0].name])):
        yield [np.array(result) for result in function(*(samples[rv.name][draw] for rv in free), *data)]


def _data(model: pm.Model, rv: Tensor) -> Array:
    value = model.rvs_to_values[rv]
    return value.data if hasattr(value, "data") else value.eval()

"""For each draw and observation of any model: its density, or a replicate, given the other observations."""

from collections.abc import Iterator, Sequence

import numpy as np
import pymc as pm
import xarray as xr
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.traversal import ancestors

from carpm import compat
from carpm.base import Array, CarpmError, track, warn
from carpm.compat import Tensor
from carpm.distributions.base import Law, broadcast_parameters, law_of
from carpm.distributions.noisy import NoisyField
from carpm.distributions.response import GaussianResponse
from carpm.exact.new_rows import drawn
from carpm.exact.per_area import log_likelihood
from carpm.exact.prediction import given_other_areas
from carpm.graph.evaluation import distribution_of
from carpm.inference import fits
from carpm.models.gaussian_recipe import parameters_of
from carpm.models.recipe import Samples
from carpm.ops.interpreter import Interpreted


def log_densities(model: pm.Model, posterior: xr.Dataset, samples: Samples) -> xr.Dataset:
    found, ordinary = _of_fields(model, posterior, samples, None)
    if not ordinary:
        return found
    if "approximation" in posterior.attrs:  # compiling would take longer than the fit
        return found.assign(_interpreted_densities(model, ordinary, posterior, samples).data_vars)
    fit = compat.new_fit({"posterior": posterior})
    others = pm.compute_log_likelihood(
        fit, var_names=ordinary, model=model, extend_inferencedata=False, progressbar=False
    )
    return found.assign(others.data_vars)


def _interpreted_densities(model: pm.Model, names: list[str], posterior: xr.Dataset, samples: Samples) -> xr.Dataset:
    free = {rv: rv.type() for rv in model.free_RVs}
    inputs = free | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    densities = [pm.logp(distribution_of(model[name], inputs), inputs[model[name]]) for name in names]
    function, count = Interpreted([*free.values()], densities, [*free.values()]), len(samples[model.free_RVs[0].name])
    parts = [function(*(samples[rv.name][start : start + 64] for rv in free)) for start in range(0, count, 64)]
    arrays = dict(zip(names, map(np.concatenate, zip(*parts))))
    variables = {name: (values, dims_of(model, name, values.ndim - 1)) for name, values in arrays.items()}
    return fits.dataset(variables, model.coords, posterior)


def replicates(model: pm.Model, posterior: xr.Dataset, samples: Samples, rng: np.random.Generator) -> xr.Dataset:
    found, ordinary = _of_fields(model, posterior, samples, rng)
    if not ordinary:
        return found
    compat.protect_observed(model)
    fit = compat.new_fit({"posterior": posterior})
    others = pm.sample_posterior_predictive(fit, model, var_names=ordinary, random_seed=rng, progressbar=False)
    return found.assign({name: others.posterior_predictive[name] for name in ordinary})


def is_field(rv: Tensor) -> bool:
    """Its values are drawn together."""
    law = law_of(rv)
    return law is not None and bool(law.shape)


def noisy_fields(model: pm.Model) -> dict[str, Tensor]:
    """The observed variables that have a field integrated out, by the name that the field gets."""
    return {f"{rv.name}_field": rv for rv in model.observed_RVs if isinstance(law_of(rv), NoisyField) and rv.ndim == 1}


def field_draws(model: pm.Model, posterior: xr.Dataset, samples: Samples, rng: np.random.Generator) -> xr.Dataset:
    variables, count = {}, posterior.sizes["chain"] * posterior.sizes["draw"]
    for name, rv in noisy_fields(model).items():
        value, by_draw = fits.observed_values(model, rv), evaluated(model, rv.owner.op.dist_params(rv.owner), samples)
        draws = [rv.owner.op.law.field_draw(rng, value, *given) for given in track(by_draw, "Drawing the field", count)]
        variables[name] = np.reshape(draws, (count, len(value))), dims_of(model, rv.name, 1)
    return fits.dataset(variables, model.coords, posterior)


def dims_of(model: pm.Model, name: str, ndim: int) -> tuple[str, ...]:
    """Of a variable's first axes, as PyMC names them."""
    named = model.named_vars_to_dims.get(name) or [None] * ndim
    return tuple(dim or f"{name}_dim_{i}" for i, dim in enumerate(named))[:ndim]


def _of_fields(
    model: pm.Model, posterior: xr.Dataset, samples: Samples, rng: np.random.Generator | None
) -> tuple[xr.Dataset, list[str]]:
    """Densities, or with an `rng` replicates; and the observed variables whose values are independent."""
    variables, ordinary = {}, []
    for rv in model.observed_RVs:
        law = law_of(rv)
        if law is None or not is_field(rv):
            ordinary.append(rv.name)
            continue
        values = _conditional(model, rv, law, samples, rng)
        if values is None and rng is not None:
            raise CarpmError(
                f"{rv.name} is constrained or has several outcomes, so an area has no replicate given the others. "
                "Use az.loo, if the fit has its log_likelihood."
            )
        if values is None:
            warn(f"{rv.name} is constrained, so no area can be left out of it. It has no log_likelihood.")
            continue
        variables[rv.name] = values, dims_of(model, rv.name, values.ndim - 1)
    return fits.dataset(variables, model.coords, posterior), ordinary


def _conditional(
    model: pm.Model, rv: Tensor, law: Law, samples: Samples, rng: np.random.Generator | None
) -> Array | None:
    value, inputs = fits.observed_values(model, rv), list(rv.owner.op.dist_params(rv.owner))
    if isinstance(law, GaussianResponse):
        regression = law.given(value).regression
        dependence = regression.structure.link.name
        names = ["beta", "sigma", dependence] if dependence else ["beta", "sigma"]
        if not all(given.name == name and name in samples for given, name in zip(inputs, names)):
            samples = dict(zip(names, map(np.array, zip(*evaluated(model, inputs, samples)))))
        parameters, observed = parameters_of(regression, samples), np.flatnonzero(regression.structure.observed)
        if rng is None:
            return log_likelihood(regression, parameters)
        return drawn(given_other_areas(regression, parameters, observed, rng, False), rng, False)
    batch = value.shape[: value.ndim - len(law.shape)]
    count = len(samples[model.free_RVs[0].name])
    result = np.empty((count, *batch, law.shape[0]))
    for draw, values in enumerate(track(evaluated(model, inputs, samples), "Leave-one-out", count)):
        broadcast = broadcast_parameters(law, values, batch)
        for index in np.ndindex(*batch):
            given = value[index], *(p[index] for p in broadcast)
            found = law.conditional_logp(*given) if rng is None else law.conditional_draw(rng, *given)
            if found is None:
                return None
            result[(draw, *index)] = found
    return result


def evaluated(
    model: pm.Model, expressions: Sequence[Tensor], samples: Samples, rng: np.random.Generator | None = None
) -> Iterator[list[Array]]:
    """The expressions at each draw. The `rng` is for any randomness of their own."""
    known = [v for v in (*model.free_RVs, *model.deterministics) if v.name in samples and v not in expressions]
    reached = set(ancestors(expressions, blockers=[*model.basic_RVs, *known]))
    given = [v for v in dict.fromkeys([*model.free_RVs, *known]) if v in reached]
    observed = [rv for rv in model.observed_RVs if rv in reached]
    inputs, outputs = given + observed, list(expressions)
    function = compile_graph(inputs, outputs, random_seed=rng, on_unused_input="ignore", allow_input_downcast=True)
    data = [fits.observed_values(model, rv) for rv in observed]
    for draw in range(len(next(iter(samples.values())))):
        yield [np.array(result) for result in function(*(samples[v.name][draw] for v in given), *data)]

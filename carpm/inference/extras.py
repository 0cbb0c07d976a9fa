"""What ``pm.sample`` gives on request, on every path: deterministic variables, `log_prior`, and only `var_names`."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from carpm import compat
from carpm.base import CarpmError, listing, suggestion, warn
from carpm.compat import Fit, Tensor
from carpm.distributions.base import law_of
from carpm.distributions.parameters import FlatPrior
from carpm.inference import fits
from carpm.inference.pointwise import dims_of, evaluated, is_field, noisy_fields
from carpm.inference.records import text_coordinates
from carpm.models.recipe import Recipe


class Extras(NamedTuple):
    var_names: list[str] | None
    log_prior: list[str]
    log_likelihood: bool


def requested(
    model: pm.Model,
    recipe: Recipe | None,
    names: Iterable[str] | None,
    log_prior: bool | Iterable[str],
    options: dict[str, Any],
) -> Extras:
    """Those that the `options` for ``pm.sample`` ask for are taken out of them."""
    given = dict(options.pop("idata_kwargs", None) or {})
    log_prior, log_likelihood = given.pop("log_prior", False) or log_prior, given.pop("log_likelihood", True)
    if given:
        options["idata_kwargs"] = given
    free = [rv.name for rv in model.free_RVs]
    if isinstance(log_prior, Iterable):
        priors = _checked("log_prior", log_prior, free)
    else:
        priors = [rv.name for rv in model.free_RVs if log_prior and not _is_latent(model, rv)]
    known = [
        *free,
        *(v.name for v in (*model.deterministics, *model.value_vars)),
        *(recipe.added_variables if recipe else noisy_fields(model)),
    ]
    return Extras(None if names is None else _checked("var_names", names, known), priors, bool(log_likelihood))


def _is_latent(model: pm.Model, rv: Tensor) -> bool:
    """A field or a set of random effects, whose density is part of the model, and no prior to be scaled."""
    if (law := law_of(rv)) is not None:
        return is_field(rv) and not isinstance(law, FlatPrior)
    return rv.ndim > 0 and not set(ancestors(rv.owner.inputs)).isdisjoint(model.free_RVs)


def _checked(argument: str, names: Iterable[str], known: list[str]) -> list[str]:
    names = [names] if isinstance(names, str) else list(names)
    if not names and argument == "var_names":
        raise CarpmError("var_names is empty. Name the variables to keep, or leave it out.")
    for name in names:
        if name not in known:
            plain = [other for other in dict.fromkeys(known) if not other.endswith("__")]
            hint = suggestion(str(name), plain) or f" It has {listing(plain, 20)}."
            raise CarpmError(f"{argument} names {name!r}, which the model does not have.{hint}")
    return names


def add_deterministics(model: pm.Model, recipe: Recipe, fit: Fit, rng: np.random.Generator) -> None:
    """Those that the user added to a template."""
    added = {v.name: v for v in model.deterministics if v.name not in recipe.own_variables}
    if found := _at_draws(model, fit, added, "", rng):
        compat.set_group(fit, "posterior", fits.posterior_of(fit).assign(found.data_vars))


def add_log_prior(model: pm.Model, fit: Fit, names: list[str]) -> None:
    densities = {name: pm.logp(model[name], model[name], warn_rvs=False) for name in names}
    if found := _at_draws(model, fit, densities, "the log_prior of ", None):
        compat.set_group(fit, "log_prior", found)


def _at_draws(
    model: pm.Model, fit: Fit, expressions: dict[str, Tensor], kind: str, rng: np.random.Generator | None
) -> Any:
    """A dataset, or None."""
    posterior = fits.posterior_of(fit)
    held = [v for v in (*model.free_RVs, *model.deterministics) if v.name in posterior]
    absent = set(model.free_RVs).difference(held)
    if lacking := [name for name, v in expressions.items() if absent & set(ancestors([v], held))]:
        warn(f"The fit keeps no draws by area, so it lacks {kind}{listing(lacking)}. Pass per_area=True.")
    expressions = {name: v for name, v in expressions.items() if name not in lacking}
    if not expressions or not posterior.sizes["draw"]:
        return None
    variables, by_draw = {}, evaluated(model, list(expressions.values()), fits.flattened(posterior), rng)
    for name, draws in zip(expressions, map(np.array, zip(*by_draw))):
        variables[name] = draws, dims_of(model, name, draws.ndim - 1)
    with text_coordinates(model):
        return fits.dataset(variables, model.coords, posterior)


def keep_only(fit: Fit, names: list[str]) -> None:
    posterior = fits.posterior_of(fit)
    unwanted = [name for name in posterior.data_vars if name not in names]
    compat.set_group(fit, "posterior", fits.drop_variables(posterior, unwanted))
